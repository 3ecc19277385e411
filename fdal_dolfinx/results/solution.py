"""The fields that a solve returns, and what can be read from them."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NotRequired, TypedDict

import numpy as np
from dolfinx.fem import Function
from numpy.typing import ArrayLike, NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.geometry.points import checked_points, evaluate
from fdal_dolfinx.results.field import Field
from fdal_dolfinx.results.stress import PeakStress, peak_stress
from fdal_dolfinx.results.totals import Values
from fdal_dolfinx.solvers.base import SolverReport
from fdal_dolfinx.support.parallel import first_row


class Refinement(TypedDict):
    """One of the solves on the way to a tolerance."""

    unknowns: int
    error_estimate: float | None


class HeatTotals(TypedDict):
    """The heat that has been stored since a march began, and where it came from."""

    stored: float
    sources: float
    sides: dict[str, float]


class Report(SolverReport):
    """What a solve reports, the same on every rank; results.md and accuracy.md explain the keys."""

    method: str
    dofs: list[int]
    ranks: int
    iterations: int
    converged: bool
    residual: float
    u_max: float
    bodies: int
    body_measure: float
    mesh_ratio: float
    seconds: dict[str, float]
    warnings: list[str]
    error_estimate: float | None
    facet_error: float | None
    estimate_basis: str | None
    estimate_seconds: float
    peak_stress_converged: bool | None
    notes: list[str]
    refinements: NotRequired[list[Refinement]]
    tolerance_met: NotRequired[bool]
    nonlinear_solves: NotRequired[int]
    nonlinear_residual: NotRequired[float]
    time: NotRequired[float]
    heat: NotRequired[HeatTotals]


@dataclass(frozen=True, eq=False)
class Solution:
    """The result of `InterfaceProblem.solve`.

    Attributes:
        u: The field on the whole background, inside the body too. With the sharp method, a cell
            that the interface cuts holds the outer field throughout, and a hole holds zeros.
        u2: The field on the body.
        multiplier: The Lagrange multiplier on the body. With the sharp method it is the flux or
            traction into the body, on its boundary.
        report: Sizes, iterations, residual and timings; the same on every rank.
        body_flux: For each body, the total flux or force that it takes from its surroundings.
        body_centres: For each body, its centroid; bodies are ordered by x, then y, then z.
        side_flux: For each side of the background, the total flux or force that enters there.
        physical: Evaluates the fields; internal.
        body_values: The `mean`, `min` and `max` of u, each with a row for each body.
        tag_values: The same for each of the body's tags, if it has several.
        sources: The integral of f over all material; None with forms of the user's own.
        time: That at the end of its step, if `march` has made it.
    """

    u: Function
    u2: Function
    multiplier: Function
    report: Report
    body_flux: NDArray = field(repr=False)
    body_centres: NDArray = field(repr=False)
    side_flux: dict[str, Any] = field(default_factory=dict, repr=False)
    physical: Field | None = field(default=None, repr=False)
    body_values: Values | None = field(default=None, repr=False)
    tag_values: dict[str, Values] = field(default_factory=dict, repr=False)
    sources: NDArray | None = field(default=None, repr=False)
    time: float | None = None

    @property
    def iterations(self) -> int:
        """The number of outer iterations."""
        return self.report["iterations"]

    @cached_property
    def peak_stress(self) -> PeakStress | None:
        """In `elasticity`, the largest von Mises stress and its place. Collective at first."""
        elastic = self.physical is not None and self.physical.description.elastic
        return peak_stress(with_materials(self)) if elastic else None

    def at(self, points: ArrayLike) -> NDArray:
        """The values of u at points, one to a row; NaN in a hole.

        Call it on every rank, with any points.
        """
        x = checked_points(self.u.function_space.mesh, points)
        values, outside = values_at(self, x, rims=True)
        self._refuse_outside(x, outside)
        return values.reshape(len(x), *self.u.ufl_shape)

    def flux_at(self, points: ArrayLike) -> NDArray:
        """The flux -β∇u at points, a row for each; NaN in a hole. Call it on every rank."""
        if self.u.ufl_shape:
            raise InputError("flux_at is for a scalar field. Use stress_at in elasticity.")
        return -self._fluxes(points)[:, 0]

    def stress_at(self, points: ArrayLike) -> NDArray:
        """The stress at points, a d×d matrix for each; NaN in a hole. Call it on every rank."""
        if not self.u.ufl_shape:
            raise InputError("stress_at is for a vector field. Use flux_at in diffusion.")
        return self._fluxes(points)

    def _fluxes(self, points: ArrayLike) -> NDArray:
        x = checked_points(self.u.function_space.mesh, points)
        found = with_materials(self).fluxes(x)
        self._refuse_outside(x, found.outside)
        return found.values

    def _refuse_outside(self, points: NDArray, outside: NDArray) -> None:
        if (point := first_row(self.u.function_space.mesh.comm, points[outside])) is not None:
            raise InputError(f"The point {point.tolist()} lies outside the background.")


def values_at(solution: Solution, points: NDArray, rims: bool = False) -> tuple[NDArray, NDArray]:
    """u as (point, component), and which points lie outside; NaN there and in holes. Collective."""
    if field := sharp_field(solution):
        values, _, outside = field.values(points, rims)
        return values, outside
    values = evaluate(solution.u, points).reshape(-1, solution.u.function_space.value_size)
    return values, np.isnan(values).any(axis=1)


def known_peak_stress(solution: Solution) -> PeakStress | None:
    """The peak stress, if this rank can tell it without the others."""
    alone = solution.u.function_space.mesh.comm.size == 1
    return solution.peak_stress if alone or "peak_stress" in vars(solution) else None


def with_materials(solution: Solution) -> Field:
    """The field of a solution that a problem has made."""
    if solution.physical is None:
        raise InputError("This Solution knows no materials. Take one from a problem's solve().")
    return solution.physical


def sharp_field(solution: Solution) -> Field | None:
    """The field of a solution whose u is not the physical one everywhere; None for FD-DLM."""
    field = solution.physical
    return field if field is not None and field.solid is not None else None


def has_pieces(solution: Solution) -> bool:
    """Whether a thin body has given some nodes an unknown for each of its sides."""
    return solution.physical is not None and solution.physical.pieces is not None


def as_solved(solution: Solution) -> AbstractContextManager:
    """Puts the meshes back for a block, if the solution's fields only fit together there."""
    field = sharp_field(solution)
    return field.snapshot.restored() if field else nullcontext()
