"""The reports of a solve and of a periodic cell, as text for people and as JSON for programs."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fdal_dolfinx.output.files import StrPath, write_json
from fdal_dolfinx.results.solution import Solution, known_peak_stress, with_materials
from fdal_dolfinx.results.totals import Values
from fdal_dolfinx.studies.effective.homogenize import EffectiveProperties

_MULTIGRIDS = {
    "geometric": "geometric multigrid",
    "gamg": "GAMG",
    "boomeramg": "hypre BoomerAMG",
    "two-level": "factored linear elements",
}
_LISTED_BODIES = 6
_NOISE = 1e-9
"""Beside the largest of some numbers, this share of it is the solver's or rounding's error."""

Rows = list[tuple[str, str]]
_LABEL_WIDTH = 18
_FROM_REPORT = ("method", "dofs", "ranks", "bodies", "preconditioner")


def numbers_text(values: ArrayLike, digits: int = 7) -> str:
    """A number, or several in brackets."""
    text = ", ".join(f"{value + 0.0:.{digits}g}" for value in np.ravel(values))
    return f"({text})" if np.size(values) > 1 else text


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
        *_nonlinear_rows(solution),
        ("seconds", ", ".join(f"{phase} {s:.2f}" for phase, s in report["seconds"].items())),
        ("max |u|" if vector else "max u", f"{report['u_max']:.7g}"),
        *_body_flux_rows(solution),
        *_value_rows(solution),
        *_side_rows(solution),
        *_peak_rows(solution),
        *_error_rows(solution),
        *(extra or {}).items(),
    ]
    width = max(len(label) for label, _ in rows) + 2
    return "\n".join(
        textwrap.fill(text, 100, initial_indent=label.ljust(width), subsequent_indent=" " * width)
        for label, text in rows
    )


def write_report(solution: Solution, path: StrPath, extra: Mapping[str, Any] | None = None) -> None:
    """Write the report, what bodies and sides come to, and any further keys as JSON. Collective."""
    keys: dict[str, Any] = {
        **solution.report,
        "body_centres": solution.body_centres,
        "body_flux": solution.body_flux,
        "side_flux": solution.side_flux,
        "sources": solution.sources,
    }
    if solution.body_values is not None:
        keys |= {f"body_{name}": rows for name, rows in _plain(solution.body_values).items()}
    keys["tag_values"] = {tag: _plain(values) for tag, values in solution.tag_values.items()}
    keys["peak_stress"] = solution.peak_stress._asdict() if solution.peak_stress else None
    write_json(solution.u.function_space.mesh.comm, path, {**keys, **(extra or {})})


def _plain(values: Values) -> dict[str, Any]:
    """JSON has no NaN."""
    return {
        name: np.where(np.isnan(numbers), np.array(None), numbers).tolist()
        for name, numbers in values._asdict().items()
    }


def _without_noise(numbers: NDArray) -> NDArray:
    return np.where(np.abs(numbers) < _NOISE * np.nanmax(np.abs(numbers), initial=0), 0, numbers)


def _body_names(solution: Solution) -> list[str]:
    centres = _without_noise(solution.body_centres)
    if len(centres) == 1:
        return ["the body"]
    return [f"the body at {numbers_text(centre, 4)}" for centre in centres]


def _nonlinear_rows(solution: Solution) -> Rows:
    if (solves := solution.report.get("nonlinear_solves")) is None:
        return []
    residual = solution.report["nonlinear_residual"]
    return [("nonlinear", f"{solves} linear solves, to a residual of {residual:.1e}")]


def _body_flux_rows(solution: Solution) -> Rows:
    flux, label = solution.body_flux, "force" if solution.u.ufl_shape else "flux"
    if len(flux) > _LISTED_BODIES:
        return [(label, f"{numbers_text(flux.sum(axis=0), 6)} into all bodies together")]
    return [
        (label, f"{numbers_text(value, 6)} into {name}")
        for value, name in zip(flux, _body_names(solution), strict=True)
    ]


def _value_rows(solution: Solution) -> Rows:
    bodies, parts = solution.body_values, {}
    if bodies is None or np.isnan(bodies.mean).all():
        return []
    rows = []
    if len(bodies.mean) <= _LISTED_BODIES:
        parts = dict(zip(_body_names(solution), map(Values, *bodies), strict=True))
    else:
        low, high = np.nanmin(bodies.min, axis=0), np.nanmax(bodies.max, axis=0)
        rows.append(("u", f"{numbers_text(low, 6)} to {numbers_text(high, 6)} in all bodies"))
    if len(solution.tag_values) <= 2 * _LISTED_BODIES:
        parts |= {f"tag {tag}": values for tag, values in solution.tag_values.items()}
    for name, values in parts.items():
        if not np.isnan(values.mean).any():
            mean, least, most = (numbers_text(v, 6) for v in _without_noise(np.array(values)))
            rows.append(("mean u", f"{mean} in {name}, from {least} to {most}"))
    return rows


def _side_rows(solution: Solution) -> Rows:
    sides, sources = solution.side_flux, solution.sources
    if not sides:
        return []
    totals = _without_noise(np.array([*sides.values()]))
    label, verb = ("side force", "on") if solution.u.ufl_shape else ("side flux", "in through")
    rows = [
        (label, f"{numbers_text(total, 6)} {verb} {side}")
        for side, total in zip(sides, totals, strict=True)
        if np.any(total)
    ]
    if heat := solution.report.get("heat"):
        entered = sum(heat["sides"].values())
        text = f"by time {solution.time:.7g}, sides {entered:.6g} + sources {heat['sources']:.6g}"
        text += f" - stored {heat['stored']:.6g} = {entered + heat['sources'] - heat['stored']:.2g}"
        rows.append(("balance", text + _where_the_rest_goes(solution)))
    elif sources is not None and solution.physical is not None:
        entering = sum(sides.values())
        text = f"sides {numbers_text(entering, 6)} + sources {numbers_text(sources, 6)} = "
        rest = _where_the_rest_goes(solution)
        rows.append(("balance", text + numbers_text(entering + sources, 6 if rest else 2) + rest))
    return rows


def _where_the_rest_goes(solution: Solution) -> str:
    problem = with_materials(solution).description
    ways = ["the reaction term absorbs"] * problem.absorbs + [
        "the flow carries off"
    ] * problem.flows
    return f", which {' or '.join(ways)}" if ways else ""


def _peak_rows(solution: Solution) -> Rows:
    if solution.physical is None or not solution.physical.description.elastic:
        return []
    if (peak := known_peak_stress(solution)) is None:
        return [("peak stress", "not found yet: read solution.peak_stress on every rank first")]
    verdict = {True: "converged", False: "not converged", None: "convergence not checked"}
    text = (
        f"{peak.von_mises:.4g} (von Mises) at {numbers_text(_without_noise(peak.point), 4)}, "
        f"{'in' if peak.in_body else 'outside'} the body; "
        f"{verdict[solution.report['peak_stress_converged']]}"
    )
    return [("peak stress", text)]


def _error_rows(solution: Solution) -> Rows:
    report = solution.report
    estimate, basis = report["error_estimate"], report["estimate_basis"]
    if basis is None:
        return []
    if estimate is None:
        return [("error", f"not estimated: {basis}")]
    text = f"about {estimate:.1e} of u, estimated from {basis}"
    if report["facet_error"]:
        text += f"; the body's facets cause {report['facet_error']:.1e} of it"
    if "tolerance_met" in report:
        text += f"; the tolerance is {'met' if report['tolerance_met'] else 'not met'}"
    return [("error", text), *(("note", note) for note in report["notes"])]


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
    shown = np.where(np.abs(tensor) > _NOISE * np.outer(sizes, sizes), tensor, 0)
    return "\n".join(" ".join(f"{value:<12.6g}" for value in row).rstrip() for row in shown)
