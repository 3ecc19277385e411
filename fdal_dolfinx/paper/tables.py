"""An experiment's results as a Markdown table, ours beside the published figures."""

from __future__ import annotations

import math

from fdal_dolfinx.paper.experiments import Column, Experiment
from fdal_dolfinx.paper.measure import Result
from fdal_dolfinx.paper.published import NO_CONVERGENCE

Rows = dict[int, dict[str, Result]]
"""Results by level and by the key of their run."""

COUNTS = ("iterations", "inner")
"""The quantities that count iterations."""

_OTHER_SETTING = "§"
_FORMATS = {"iterations": "d", "inner": ".1f", "L2": ".2e", "least": ".4g", "greatest": ".4g"}
_LEGEND = {
    NO_CONVERGENCE: "† did not converge.",
    "‡": "‡ met the stopping rule, but its true residual is too large.",
    "failed": "Where the set-up failed, the JSON file says why.",
    "**": "Bold: more than both 3 and 20% from the paper's count, from level 2 up; for inner "
    "iterations, above it.",
}


def ours(column: Column, result: Result | None) -> float | None:
    """Our figure, if the run was made and succeeded."""
    return result[column.quantity] if result and result["status"] == "ok" else None


def agrees(column: Column, level: int, result: Result | None) -> bool | None:
    """Whether a count is within 3 or 20% of the paper's; None where that does not apply.

    It does not apply to a run with another setting than the table's, nor to fewer inner
    iterations, which only show a stronger multigrid cycle.
    """
    figure, value = column.published(level), ours(column, result)
    if column.quantity not in COUNTS or level < 2 or not result or not figure:
        return None
    if column.run.other_setting(result):
        return None
    if isinstance(figure, str):
        return result["status"] == "unconverged"
    if value is None:
        return False
    close = abs(value - figure) <= max(3, 0.2 * figure)
    return None if column.quantity == "inner" and value < figure and not close else close


def cell(column: Column, level: int, result: Result | None) -> str:
    """Our figure, with the published one in parentheses."""
    style = _FORMATS.get(column.quantity, ".3g")
    value, figure = ours(column, result), column.published(level)
    if result is None:
        text = "not run"
    elif value is not None:
        text = format(value, style)
    elif result["status"] == "inaccurate":
        text = f"{result['iterations']}‡" if column.quantity == "iterations" else "‡"
    else:
        text = NO_CONVERGENCE if result["status"] == "unconverged" else "failed"
    if agrees(column, level, result) is False:
        text = f"**{text}**"
    if result and column.run.other_setting(result):
        text += _OTHER_SETTING
    if figure is None:
        return text
    return f"{text} ({format(figure, style) if isinstance(figure, float) else figure})"


def markdown(experiment: Experiment, rows: Rows) -> str:
    """The title, the table and its legend."""
    lines = [["level", "unknowns", *(column.label for column in experiment.columns)]]
    for level, results in sorted(rows.items()):
        cells = [_with_order(column, level, rows) for column in experiment.columns]
        lines.append([str(level), _unknowns(list(results.values())), *cells])
    if len(experiment.levels) == 1:
        lines = [list(line) for line in zip(*lines, strict=True)][1:]
    widths = [max(map(len, texts)) for texts in zip(*lines, strict=True)]
    lines.insert(1, ["-" * (width - 1) + ":" for width in widths])
    table = "\n".join(f"| {' | '.join(map(str.rjust, line, widths))} |" for line in lines)

    every = [result for results in rows.values() for result in results.values()]
    notes = [f"Ours, with {experiment.source} in parentheses.", *_settings(experiment, rows)]
    for name, label in (("ranks", "Ranks"), ("multigrid", "Multigrid")):
        if values := sorted({result[name] for result in every if result.get(name)}):
            notes.append(f"{label}: {', '.join(map(str, values))}.")
    notes += [text for mark, text in _LEGEND.items() if mark in table]
    return f"## {experiment.title}\n\n{table}\n\n{' '.join(notes)}\n"


def _settings(experiment: Experiment, rows: Rows) -> list[str]:
    """Sentences on the W and the restart of each solver, and of the runs that have others."""
    runs = [column.run for column in experiment.columns]
    notes = [f"`{run.solver}`: {run.setting}." for run in runs if run.solver]
    notes += [
        f"{_OTHER_SETTING} is a kept run of `{run.solver}` with {other}; leave out --resume to "
        "replace it."
        for run in runs
        for results in rows.values()
        if run.key in results and (other := run.other_setting(results[run.key]))
    ]
    return list(dict.fromkeys(notes))


def _with_order(column: Column, level: int, rows: Rows) -> str:
    """A cell; an error also gets its order of convergence from the level before."""
    before, result = (rows.get(k, {}).get(column.run.key) for k in (level - 1, level))
    text, coarse, fine = cell(column, level, result), ours(column, before), ours(column, result)
    if column.quantity in ("L2", "H1") and coarse and fine:
        text += f", order {math.log2(coarse / fine):.2f}"
    return text


def _unknowns(results: list[Result]) -> str:
    """The sizes of FD-DLM's spaces, or the background's where the body varies along the row."""
    with_multiplier = [result for result in results if len(result["dofs"]) == 3]
    sizes = {tuple(result["dofs"]) for result in with_multiplier or results}
    first = min(sizes)
    return " + ".join(f"{n:,}" for n in first) if len(sizes) == 1 else f"{first[0]:,} + body"
