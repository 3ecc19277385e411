"""A composite's effective properties, as text for people and as JSON for programs."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.output.files import write_json
from fdal_dolfinx.output.report import NOISE
from fdal_dolfinx.studies.effective.homogenize import EffectiveProperties

_LABEL_WIDTH = 18
_FROM_REPORT = ("method", "dofs", "ranks", "bodies", "preconditioner")


def properties_summary(result: EffectiveProperties) -> str:
    """The tensor, its error, its bounds and the constants."""
    reports = [solution.report for solution in result.solutions.values()]
    background, body, _ = reports[0]["dofs"]
    iterations = ", ".join(str(report["iterations"]) for report in reports)
    rows = {
        "unknowns": f"{background:,} background + {body:,} body",
        "particles": str(reports[0]["bodies"]),
        "load cases": f"{', '.join(result.solutions)}; {iterations} iterations",
        "volume fractions": _named(result.volume_fractions),
        "tensor": _matrix(result.tensor),
        "error estimate": "none"
        if result.error_estimate is None
        else f"{result.error_estimate:.1e}",
        "constants": _named(result.constants),
        "Voigt bound": _matrix(result.voigt),
        "Reuss bound": _matrix(result.reuss),
        "Hashin-Shtrikman": "; ".join(
            f"{name} from {lower:.6g} to {upper:.6g}"
            for name, (lower, upper) in result.hashin_shtrikman.items()
        )
        or "none: they need isotropic phases in perfect contact",
    }
    return "\n".join(
        label.ljust(_LABEL_WIDTH) + text.replace("\n", "\n" + " " * _LABEL_WIDTH)
        for label, text in rows.items()
    )


def write_properties(result: EffectiveProperties, path: Path, extra: Mapping[str, Any]) -> None:
    """Write all but the fields, and any further keys, as JSON. Collective."""
    first = next(iter(result.solutions.values()))
    comm = first.u.function_space.mesh.comm
    content = {
        "load_cases": list(result.solutions),
        **{name: value for name, value in vars(result).items() if name != "solutions"},
        **{key: value for key, value in first.report.items() if key in _FROM_REPORT},
        "iterations": [solution.iterations for solution in result.solutions.values()],
        **extra,
    }
    write_json(comm, path, content)


def _named(values: Mapping[str, float]) -> str:
    # The stand-in keeps a name on the line of its value.
    text = ", ".join(f"{name} = {value:.6g}".replace(" ", "\0") for name, value in values.items())
    return textwrap.fill(text, 100 - _LABEL_WIDTH).replace("\0", " ")


def _matrix(tensor: NDArray) -> str:
    sizes = np.sqrt(np.abs(np.diag(tensor)))
    shown = np.where(np.abs(tensor) > NOISE * np.outer(sizes, sizes), tensor, 0)
    return "\n".join(" ".join(f"{value:<12.6g}" for value in row).rstrip() for row in shown)
