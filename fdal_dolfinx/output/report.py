"""The run report, as text for people and as JSON for programs."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping
from typing import Any

from fdal_dolfinx.output.files import StrPath, write_json
from fdal_dolfinx.output.findings import finding_keys, finding_rows, numbers_text
from fdal_dolfinx.results.solution import Solution

__all__ = ["numbers_text", "summary", "write_report"]

_MULTIGRIDS = {
    "geometric": "geometric multigrid",
    "gamg": "GAMG",
    "boomeramg": "hypre BoomerAMG",
}


def summary(solution: Solution, extra: Mapping[str, str] | None = None) -> str:
    """Sizes, method, iterations, results and timings in a few lines, with any further rows.

    One rank may call it alone.
    """
    report, vector = solution.report, bool(solution.u.ufl_shape)
    background, body, multiplier = report["dofs"]
    method, multigrid = report["preconditioner"], report["multigrid"]
    effort = f"{report['iterations']}, to a relative residual of {report['residual']:.1e}"
    if report["rounding_floor"]:
        effort += " (the limit of rounding)"
    if multigrid:
        method += f" with {_MULTIGRIDS.get(multigrid, multigrid)}"
        effort += f"; {report['cycles']} multigrid cycles"
    ranks = f"{report['ranks']} rank{'s' * (report['ranks'] > 1)}"
    measure = "area" if solution.body_centres.shape[1] == 2 else "volume"
    unknowns = f"{background:,} background + {body:,} body"
    title = "sharp" if report["method"] == "sharp" else "FD-DLM"
    rows = [
        ("unknowns", unknowns + (f" + {multiplier:,} multiplier" if multiplier else "")),
        ("bodies", f"{report['bodies']}, of {measure} {report['body_measure']:.6g}"),
        ("method", f"{title}; {method}, on {ranks}"),
        ("why", report["reason"]),
        ("iterations", effort),
        ("seconds", ", ".join(f"{phase} {s:.2f}" for phase, s in report["seconds"].items())),
        ("max |u|" if vector else "max u", f"{report['u_max']:.7g}"),
        *finding_rows(solution),
        *(extra or {}).items(),
    ]
    width = max(len(label) for label, _ in rows) + 2
    return "\n".join(
        textwrap.fill(text, 100, initial_indent=label.ljust(width), subsequent_indent=" " * width)
        for label, text in rows
    )


def write_report(solution: Solution, path: StrPath, extra: Mapping[str, Any] | None = None) -> None:
    """Write the report, what bodies and sides come to, and any further keys as JSON. Collective."""
    comm = solution.u.function_space.mesh.comm
    write_json(comm, path, {**solution.report, **finding_keys(solution), **(extra or {})})
