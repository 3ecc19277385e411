"""Solves a cell's load cases with one set-up, and judges the result."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import NDArray

from fdal_dolfinx.errors import FdalError, InputError
from fdal_dolfinx.methods.sharp.periodic.assembler import PeriodicAssembler
from fdal_dolfinx.methods.sharp.periodic.field import PeriodicField
from fdal_dolfinx.problem import InterfaceProblem, make_periodic
from fdal_dolfinx.results.solution import Solution
from fdal_dolfinx.studies.effective.cases import LoadCases
from fdal_dolfinx.studies.effective.estimate import body_error, coarser_grid
from fdal_dolfinx.studies.effective.phases import Phases
from fdal_dolfinx.studies.effective.properties import EffectiveProperties

Build = Callable[..., InterfaceProblem]
"""`diffusion` or `elasticity`, with the body and the materials filled in."""

# Errors count against a diagonal entry, or this share of the matrix's modulus if that is more.
_LEAST_ENTRY = 1e-6
# What the cut cells' least energy and the solver may add to any estimate.
_LEAST_ERROR = 1e-7
_LARGE_ERROR = 0.05
# Round particles far apart all but attain a bound, so the least error can take them past it.
_BEYOND_BOUND = 1e-3
_REFINE = "Refine the background, and the body's mesh if that does not help."
# Halving the cells divides the error by at least this: the rate at a stiff square's corner.
_LEAST_GAIN = 2.5


class _Solved(NamedTuple):
    tensor: NDArray
    solutions: dict[str, Solution]
    assembler: PeriodicAssembler
    """Without its matrices."""


def homogenize(
    build: Build,
    background: Mesh,
    degree: int,
    tags: MeshTags | None,
    estimate_error: bool,
    elastic: bool,
) -> EffectiveProperties:
    """The tensor of a cell, and all that goes with it. Collective."""
    solved, cases = _solve(build, background, degree, elastic)
    tensor, phases = solved.tensor, Phases(solved.assembler, cases)
    texts = list(solved.solutions[cases.names[0]].report["warnings"])
    estimate = None
    if estimate_error:
        estimate = _estimate(build, background, degree, solved, cases, phases)
        if estimate > _LARGE_ERROR:
            texts.append(f"The tensor's error is estimated at {estimate:.0%}. {_REFINE}")
    result = EffectiveProperties(
        tensor=tensor,
        error_estimate=estimate,
        volume_fractions=phases.fractions(tags),
        voigt=phases.voigt(),
        reuss=phases.reuss(),
        hashin_shtrikman=phases.hashin_shtrikman(),
        constants=cases.constants(tensor),
        solutions=solved.solutions,
        warnings=texts,
    )
    texts += _beyond_bounds(result, _entries(tensor, phases))
    for text in texts:
        warnings.warn(text, stacklevel=3)
    return result


def _entries(tensor: NDArray, phases: Phases) -> NDArray:
    """The diagonal entries, against which errors count."""
    entries = np.diag(tensor)
    return np.maximum(entries, _LEAST_ENTRY * min(phases.matrix_modulus or np.inf, entries.max()))


def _beyond_bounds(result: EffectiveProperties, entries: NDArray) -> list[str]:
    """A warning of the bound that the tensor passes by most, if any: its error is at least that."""
    scales = np.sqrt(np.outer(entries, entries))
    excess = {
        "above Voigt's bound": np.linalg.eigvalsh((result.tensor - result.voigt) / scales)[-1],
        "below Reuss's bound": np.linalg.eigvalsh((result.reuss - result.tensor) / scales)[-1],
    }
    # These hold for the mean over all orientations, and not for single entries.
    for name, (lower, upper) in result.hashin_shtrikman.items():
        mean, bound = result.constants[name], f"Hashin and Shtrikman's bound on its {name}"
        excess[f"above {bound}"] = mean / upper - 1 if upper else 0
        excess[f"below {bound}"] = 1 - mean / lower if lower else 0
    where, most = max(excess.items(), key=lambda item: item[1])
    if most <= _BEYOND_BOUND:
        return []
    return [f"The tensor lies {most:.2%} {where}, so its error is at least that. {_REFINE}"]


def _solve(build: Build, background: Mesh, degree: int, elastic: bool) -> tuple[_Solved, LoadCases]:
    if not isinstance(background, Mesh):
        raise InputError(
            f"The background must be a DOLFINx mesh, not a {type(background).__name__}."
        )
    cases, solutions = LoadCases(background.geometry.dim, elastic), {}
    problem = build(background, bcs=[], method="sharp", degree=degree, estimate_error=False)
    with problem, warnings.catch_warnings(record=True, action="always") as caught:
        assembler = make_periodic(problem, cases.gradients)
        for assembler.case, name in enumerate(cases.names):
            solution = problem.solve(reuse_operator=True)
            assert solution.physical is not None
            field = PeriodicField.of(
                solution.physical, assembler.cell, cases.gradients[assembler.case]
            )
            solutions[name] = dataclasses.replace(solution, physical=field, side_flux={})
        tensor = assembler.energies()
    # Each solve repeats the warnings of the report; the caller gives those once.
    for warning in caught:
        if str(warning.message) not in solution.report["warnings"]:
            warnings.warn(warning.message, stacklevel=4)
    return _Solved(tensor, solutions, assembler), cases


def _estimate(
    build: Build, background: Mesh, degree: int, solved: _Solved, cases: LoadCases, phases: Phases
) -> float:
    """The change from a coarser grid, plus the estimate for the body's mesh."""
    cell, inner = solved.assembler.cell, solved.assembler.materials.inner
    share = 1 / (_LEAST_GAIN - 1)
    try:
        if max(cell.lines.counts) < 4:
            raise InputError("There is no coarser grid.")
        other = _solve(build, coarser_grid(background, cell), degree, cases.elastic)[0].tensor
    except FdalError:
        # Thin pores may leak on the coarser grid. The other degree serves as well, at more cost.
        other = _solve(build, background, 3 - degree, cases.elastic)[0].tensor
        share += degree == 1
    entries = _entries(solved.tensor, phases)
    on_grid = share * np.abs(other - solved.tensor) / np.sqrt(np.outer(entries, entries))
    in_body = [body_error(inner, solution.u2) for solution in solved.solutions.values()]
    return float(on_grid.max() + (in_body / entries).max() / cell.volume) + _LEAST_ERROR
