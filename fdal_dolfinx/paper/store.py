"""An experiment's files. Each is replaced in one step, so that a stopped run leaves none broken."""

from __future__ import annotations

import io
import json
from pathlib import Path
from typing import Any

import numpy as np

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.output.files import replace_file
from fdal_dolfinx.paper import tables
from fdal_dolfinx.paper.experiments import Column, Experiment
from fdal_dolfinx.paper.measure import Result, spectrum
from fdal_dolfinx.paper.published import CITATION
from fdal_dolfinx.paper.tables import Rows

_PANELS = {
    "iterations": "outer iterations",
    "inner": "mean inner iterations",
    "solve": "seconds to solve",
    "L2": "error",
    "H1": "error",
}


def save(folder: Path, experiment: Experiment, rows: Rows) -> None:
    """Write NAME.json and NAME.md."""
    data = {
        "experiment": experiment.name,
        "title": experiment.title,
        "paper": CITATION,
        "rows": [
            {
                "level": level,
                "cells": [
                    {
                        "column": column.label,
                        "run": column.run.key,
                        "ours": tables.ours(column, results[column.run.key]),
                        "published": column.published(level),
                        "agrees": tables.agrees(column, level, results[column.run.key]),
                    }
                    for column in experiment.columns
                    if column.run.key in results
                ],
                "runs": results,
            }
            for level, results in sorted(rows.items())
        ],
    }
    text = json.dumps(data, indent=1, ensure_ascii=False)
    replace_file(folder / f"{experiment.name}.json", f"{text}\n".encode())
    text = f"{tables.markdown(experiment, rows)}\nThe paper: {CITATION}.\n"
    replace_file(folder / f"{experiment.name}.md", text.encode())


def load(folder: Path, experiment: Experiment) -> Rows:
    """What `save` has written; nothing if there is no file."""
    path = folder / f"{experiment.name}.json"
    try:
        return {row["level"]: dict(row["runs"]) for row in json.loads(path.read_bytes())["rows"]}
    except FileNotFoundError:
        return {}
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"Cannot resume from {path} ({error}). Remove it, or leave out --resume."
        ) from error


def save_picture(folder: Path, experiment: Experiment, rows: Rows) -> None:
    """Write NAME.png."""
    # Matplotlib is slow to import. A bare Figure draws with Agg and needs no display.
    from matplotlib.figure import Figure

    figure, picture = Figure(layout="constrained"), io.BytesIO()
    (_spectra if experiment.columns[0].run.measure is spectrum else _curves)(
        figure, experiment, rows
    )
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
        if columns[0].quantity in tables.COUNTS and axes.get_ylim()[1] < 120:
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
