"""Solves a cell's load cases with one set-up, and judges the result."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, TypedDict, cast

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fdal_dolfinx.errors import FdalError, InputError
from fdal_dolfinx.geometry.shapes.body import shape_of
from fdal_dolfinx.methods.sharp.periodic.assembler import PeriodicAssembler
from fdal_dolfinx.methods.sharp.periodic.field import PeriodicField
from fdal_dolfinx.physics.elasticity import elasticity
from fdal_dolfinx.physics.values.coefficients import Value
from fdal_dolfinx.problem import InterfaceProblem, Progress
from fdal_dolfinx.results.solution import Solution, has_pieces, with_materials
from fdal_dolfinx.studies.effective.cases import LoadCases
from fdal_dolfinx.studies.effective.estimate import body_error, coarser_grid, error_by_rate
from fdal_dolfinx.studies.effective.phases import Phases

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
# The error at a thin body's tip depends on its place in the cell, and may hardly fall.
_GAIN_AT_TIPS = 1.25
# Around shapes, necks converge far more slowly than smooth surfaces, so two grids measure the rate.
_COARSER = np.array([3 / 4, 1 / 2])
# A tensor's error is the square of its fields', so this is enough for a comparison.
_LOOSE_RTOL = 1e-6


class CellOptions(TypedDict, total=False):
    """The arguments of `InterfaceProblem` that apply to a periodic cell."""

    contact_resistance: Value | None
    preconditioner: str
    rtol: float | None
    petsc_options: Mapping[str, Any] | None
    petsc_options_prefix: str


@dataclass(frozen=True, eq=False)
class EffectiveProperties:
    """The result of `effective_conductivity` or `effective_stiffness`, the same on every rank.

    Attributes:
        tensor: The conductivity, or the stiffness in Voigt's order.
        error_estimate: For the error of any entry (i, j), over the geometric mean of the entries
            (i, i) and (j, j); None if it was not asked for.
        volume_fractions: Those of "matrix" and of "body", or of each tag by its name or number.
        voigt: The upper bound on the tensor: the mean of the materials.
        reuss: The lower bound: their harmonic mean, with any contact resistance in series.
        hashin_shtrikman: The lower and upper bounds on the entries "conductivity", or "bulk" and
            "shear", of `constants`. Empty unless the phases are isotropic and in perfect contact.
        constants: The engineering constants by name.
        solutions: The fields under each unit mean gradient: "x", "y", ..., or "xx", "yy", ...
        warnings: Why the tensor may be less accurate, and what to change.
    """

    tensor: NDArray
    error_estimate: float | None
    volume_fractions: dict[str, float]
    voigt: NDArray = field(repr=False)
    reuss: NDArray = field(repr=False)
    hashin_shtrikman: dict[str, tuple[float, float]] = field(repr=False)
    constants: dict[str, float] = field(repr=False)
    solutions: dict[str, Solution] = field(repr=False)
    warnings: list[str]


class _Solved(NamedTuple):
    tensor: NDArray
    solutions: dict[str, Solution]
    assembler: PeriodicAssembler
    """Without its matrices."""


def homogenize(
    make: Callable[..., InterfaceProblem], call: Mapping[str, Any]
) -> EffectiveProperties:
    """The tensor of a cell, and all that goes with it. Collective.

    `call` holds the arguments of `effective_conductivity` or `effective_stiffness`, by name.
    """
    given = dict(call)
    background, degree, options = map(given.pop, ("background", "degree", "options"))
    progress = given.pop("progress") or (lambda _: None)
    if unknown := options.keys() - CellOptions.__annotations__.keys():
        raise InputError(
            f"A periodic cell takes no argument {min(unknown)!r}. Besides materials it takes "
            f"degree, tags, estimate_error, progress, {', '.join(CellOptions.__annotations__)}."
        )
    if not isinstance(background, Mesh):
        raise InputError(
            f"The background must be a DOLFINx mesh, not a {type(background).__name__}."
        )
    cases = LoadCases(background.geometry.dim, elastic=make is elasticity)
    build = partial(make, **given, **options)
    solved = _solve(build, background, degree, cases, progress)
    tensor, phases = solved.tensor, Phases(solved.assembler, cases)
    texts = list(solved.solutions[cases.names[0]].report["warnings"])
    estimate = None
    if given["estimate_error"]:
        progress("Estimating the error")
        estimate = _estimate(build, background, degree, solved, cases, phases)
        if estimate > _LARGE_ERROR:
            texts.append(f"The tensor's error is estimated at {estimate:.0%}. {_REFINE}")
    result = EffectiveProperties(
        tensor=tensor,
        error_estimate=estimate,
        volume_fractions=phases.fractions(
            with_materials(solved.solutions[cases.names[0]]).description.body_tags
        ),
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
    # Where nothing passes along any axis, all entries are rounding errors.
    greatest = max(entries.max(), 1e-3 * phases.voigt().max())
    return np.maximum(entries, _LEAST_ENTRY * min(phases.matrix_modulus or np.inf, greatest))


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


def _solve(
    build: Build,
    background: Mesh,
    degree: int,
    cases: LoadCases,
    progress: Progress = lambda _: None,
) -> _Solved:
    periodic, solutions = partial(PeriodicAssembler, means=cases.gradients), {}
    progress("Cutting the cell")
    with build(
        background, bcs=[], method="sharp", degree=degree, assembler=periodic, periodic=True
    ) as problem:
        assembler = cast(PeriodicAssembler, problem.assembler)
        progress("Assembling")
        progress(f"Setting up the solver for {problem.unknowns():,} unknowns")
        for assembler.case, name in enumerate(cases.names):
            progress(f"Solving load case {name}")
            solution, mean = (
                problem.solve_once(reuse_operator=True),
                cases.gradients[assembler.case],
            )
            physical = PeriodicField.of(with_materials(solution), assembler.cell, mean)
            solutions[name] = replace(solution, physical=physical, side_flux={})
        for text in problem.option_warnings():
            warnings.warn(text, stacklevel=4)
        return _Solved(assembler.energies(), solutions, assembler)


def _estimate(
    build: Build, background: Mesh, degree: int, solved: _Solved, cases: LoadCases, phases: Phases
) -> float:
    """The change from coarser grids, plus the estimate for the body's mesh."""
    cell, inner = solved.assembler.cell, solved.assembler.materials.inner
    entries, counts = _entries(solved.tensor, phases), max(cell.lines.counts)

    def change(mesh: Mesh, degree: int) -> float:
        other = _solve(partial(build, rtol=_LOOSE_RTOL), mesh, degree, cases).tensor
        return float(np.max(np.abs(other - solved.tensor) / np.sqrt(np.outer(entries, entries))))

    has_shapes, is_thin = shape_of(inner.mesh), any(map(has_pieces, solved.solutions.values()))
    share = 1 / ((_GAIN_AT_TIPS if is_thin else _LEAST_GAIN) - 1)
    try:
        if counts < 4:
            raise InputError("There is no coarser grid.")
        if has_shapes:
            changes = [change(coarser_grid(background, cell, s), degree) for s in _COARSER]
            on_grid = error_by_rate(np.array(changes), counts / np.floor(_COARSER * counts), degree)
        else:
            on_grid = share * change(coarser_grid(background, cell), degree)
    except FdalError:
        # If a coarser grid fails, the other degree serves as well, at more cost.
        on_grid = (share + (degree == 1)) * change(background, 3 - degree)
    if has_shapes:
        return on_grid + _LEAST_ERROR
    in_body = [body_error(inner, solution.u2) for solution in solved.solutions.values()]
    return on_grid + float((in_body / entries).max() / cell.volume) + _LEAST_ERROR
