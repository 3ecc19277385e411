"""What a march comes to at each step, as a table and as a picture. Needs no communication."""

from __future__ import annotations

import io
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.output.files import check_file, replace_file, writing
from fdal_dolfinx.output.report import numbers_text
from fdal_dolfinx.results.solution import Solution

_COLUMNS = ("time", "u_max", "stored_heat")


class History:
    """A row for each finished step."""

    def __init__(self, probes: NDArray) -> None:
        self._probes = probes
        self.rows: list[dict[str, Any]] = []
        """As the report holds them; a probe in a hole has None."""

    def add(self, solution: Solution) -> None:
        """Record a step. Collective."""
        report = solution.report
        values = solution.at(self._probes) if len(self._probes) else np.empty(0)
        numbers = solution.time, report["u_max"], report["heat"]["stored"]
        probes = [None if np.isnan(u) else float(u) for u in values]
        self.rows.append({**dict(zip(_COLUMNS, numbers, strict=True)), "probes": probes})

    def write_table(self, path: Path) -> None:
        """Write a CSV file."""
        lines = [[*_COLUMNS, *(f'"{label}"' for label in self._labels)]]
        lines += [[f"{number:.12g}" for number in row] for row in self._table]
        replace_file(path, "".join(",".join(line) + "\n" for line in lines).encode())

    def draw(self, path: Path, title: str) -> None:
        """Draw the greatest u and that at the probes against time."""
        from matplotlib.figure import Figure

        figure = Figure((6.4, 4), dpi=120, layout="constrained")
        axes, (time, greatest, _, *probes) = figure.subplots(), self._table.T
        marker = "." if len(time) < 50 else None
        axes.plot(time, greatest, "--", color="0.4", marker=marker, label="max u")
        for label, values in zip(self._labels, probes, strict=True):
            axes.plot(time, values, marker=marker, label=label)
        axes.set(xlabel="time", ylabel="u")
        axes.set_title(title, parse_math=False)
        axes.legend()
        content = io.BytesIO()
        figure.savefig(content, format=path.suffix[1:].lower())
        replace_file(path, content.getvalue())

    @property
    def _labels(self) -> list[str]:
        return [f"u{numbers_text(point)}" for point in self._probes]

    @property
    def _table(self) -> NDArray:
        return np.array([[*map(row.get, _COLUMNS), *row["probes"]] for row in self.rows], float)


def check_table(path: Path) -> None:
    """Raise unless `write_table` can write here without replacing someone else's file."""
    check_file(path)
    with writing(path):
        if path.is_file() and not path.read_bytes().startswith(",".join(_COLUMNS).encode()):
            raise InputError(
                f"{path} was written by another program. Move it, or use another folder."
            )
