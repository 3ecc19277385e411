"""An experiment's results as a picture."""

from __future__ import annotations

import io
from pathlib import Path
from typing import Any

import numpy as np

from fdal_dolfinx.output.files import replace_file
from fdal_dolfinx.paper import tables
from fdal_dolfinx.paper.experiments import Column, Experiment
from fdal_dolfinx.paper.measure import Result
from fdal_dolfinx.paper.tables import Rows

_PANELS = {
    "iterations": "outer iterations",
    "inner": "mean inner iterations",
    "solve": "seconds to solve",
    "L2": "error",
    "H1": "error",
}


def save(folder: Path, experiment: Experiment, rows: Rows) -> None:
    """Write NAME.png."""
    # Matplotlib is slow to import. A bare Figure draws with Agg and needs no display.
    from matplotlib.figure import Figure

    figure, picture = Figure(layout="constrained"), io.BytesIO()
    (_spectra if experiment.name == "spectra" else _curves)(figure, experiment, rows)
    figure.savefig(picture, format="png", dpi=100)
    replace_file(folder / f"{experiment.name}.png", picture.getvalue())


def _curves(figure: Any, experiment: Experiment, rows: Rows) -> None:
    panels: dict[str, list[Column]] = {}
    for column in experiment.columns:
        if column.quantity in _PANELS:
            panels.setdefault(_PANELS[column.quantity], []).append(column)
    figure.set_size_inches(max(4.5 * len(panels), 7), 4.2)
    figure.suptitle(f"{experiment.title}: ours solid, {experiment.source} dashed")
    levels = sorted(rows)
    for axes, (label, columns) in zip(
        figure.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True
    ):
        for column in columns:
            ours = [_comparable(column, rows[level].get(column.run.key)) for level in levels]
            theirs = [column.published(level) for level in levels]
            (line,) = axes.plot(levels, _numbers(ours), "o-", label=column.label)
            axes.plot(levels, _numbers(theirs), "s--", c=line.get_color(), mfc="none", ms=9)
        axes.set(xlabel="level", ylabel=label, xticks=levels)
        if label.endswith("iterations") and axes.get_ylim()[1] < 120:
            axes.set_ylim(0, 1.1 * max(axes.dataLim.y1, 1))
            axes.locator_params(axis="y", integer=True)
        elif np.isfinite(axes.dataLim.y1):
            axes.set_yscale("log")
        axes.grid(alpha=0.3)
        axes.legend(fontsize="small", ncols=1 + len(columns) // 6)


def _comparable(column: Column, result: Result | None) -> float | None:
    """Our figure, unless a kept run has another W or restart than its table."""
    return None if result and column.run.other_setting(result) else tables.ours(column, result)


def _numbers(values: list[Any]) -> list[float]:
    """A missing or unconverged figure leaves a gap."""
    return [value if isinstance(value, int | float) else np.nan for value in values]


def _spectra(figure: Any, experiment: Experiment, rows: Rows) -> None:
    figure.set_size_inches(11, 9)
    figure.suptitle("Eigenvalues of the preconditioned matrix")
    figure.supxlabel("real part")
    figure.supylabel("imaginary part")
    for axes, column in zip(figure.subplots(4, 3).flat, experiment.columns, strict=True):
        axes.set_title(column.label, fontsize="medium")
        if column.run.key not in rows[0]:
            continue
        values = rows[0][column.run.key]["eigenvalues"]
        axes.plot([1, *values["real"]], [0, *values["imaginary"]], ".")
        # Rounding must not fill the axis of a real spectrum.
        height = max(1.1 * np.abs(values["imaginary"]).max(), 0.01)
        axes.set_ylim(-height, height)
        if column.quantity == "least":
            axes.set_xlim(0, 1.05)
        else:
            axes.set(xscale="log", xlim=(0.1, 120))
        axes.grid(alpha=0.3)
