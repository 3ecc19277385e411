"""The fields that a solve returns, and what can be read from them."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from dolfinx.fem import Function
from numpy.typing import ArrayLike, NDArray

from fdal_dolfinx.coupling.points import evaluate
from fdal_dolfinx.errors import InputError
from fdal_dolfinx.solvers.base import SolverReport


class Report(SolverReport):
    """What a solve reports, the same on every rank; docs/results.md explains each key."""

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


@dataclass(frozen=True, eq=False)
class Solution:
    """The result of `InterfaceProblem.solve`.

    Attributes:
        u: The field on the whole background, inside the body too.
        u2: The field on the body.
        multiplier: The Lagrange multiplier on the body.
        report: Sizes, iterations, residual and timings; the same on every rank.
        body_flux: For each body, the total flux or force that it takes from its surroundings.
        body_centres: For each body, its centroid; bodies are ordered by x, then y, then z.
    """

    u: Function
    u2: Function
    multiplier: Function
    report: Report
    body_flux: NDArray = field(repr=False)
    body_centres: NDArray = field(repr=False)

    @property
    def iterations(self) -> int:
        """The number of outer iterations."""
        return self.report["iterations"]

    def at(self, points: ArrayLike) -> NDArray:
        """The values of u at points, one to a row. Call it on every rank, with any points."""
        values = evaluate(self.u, points)
        outside = np.isnan(values).any(axis=tuple(range(1, values.ndim)))
        examples = np.atleast_2d(points)[outside][:1].tolist() if outside.any() else []
        comm = self.u.function_space.mesh.comm
        if comm.allreduce(len(examples)):
            first = next(found for found in comm.allgather(examples) if found)[0]
            raise InputError(f"The point {first} lies outside the background.")
        return values
