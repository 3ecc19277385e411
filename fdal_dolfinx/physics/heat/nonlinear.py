"""Nonlinear diffusion, as a sequence of linear problems around the last iterate.

Sources, reactions and radiation are linearised as by Newton, as far as that keeps the matrix
definite. The conductivity and the capacity are frozen, since their derivatives would make it
unsymmetric, and SNES makes up for that.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from typing import get_args

import ufl
from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError, SolverError
from fdal_dolfinx.physics.model import ByMaterial, Dial, Model
from fdal_dolfinx.physics.values.iterate import Iterate, Place
from fdal_dolfinx.results.solution import Solution, with_materials
from fdal_dolfinx.solvers.fixed_point import FixedPoint, Image
from fdal_dolfinx.support.options import Options

_REMEDY = (
    "A steady state may not exist. If it does, give Nonlinear a start nearer to it, raise the "
    "loads over several solves, or march there in shorter steps."
)
_MISFIT = (
    "A condition that depends on u reads it with a mean error of {share:.0%} of its range, since "
    "some cells have several faces at different values. Refine the background."
)
_NOTICEABLE = 0.02


def tangent_terms(
    model: Model, load: ByMaterial, reaction: ByMaterial | None, dial: Dial
) -> tuple[ByMaterial, ByMaterial]:
    """What to add to the reaction and to the load, for the slope of reaction × u - load."""
    values = ByMaterial(*map(model.iterate.value, get_args(Place)))
    slopes = []
    for u, f, c in zip(values, load, reaction or [None] * 3, strict=True):
        slope = -ufl.diff(f, u) if model.iterate.enters(f) else 0 * u
        slope += u * ufl.diff(c, u) if model.iterate.enters(c) else 0
        # A law such as a root has no finite slope at the start.
        finite = ufl.And(ufl.gt(slope, 0), ufl.lt(slope, 1e300))
        slopes.append(ufl.conditional(finite, slope, 0 * u))
    added = dial.by_material.times(ByMaterial(*slopes))
    return added, added.times(values)


class NonlinearSolve:
    """One solve, from the present iterate."""

    def __init__(self, iterate: Iterate, solve_linear: Callable[[], Solution]) -> None:
        self._iterate, self._solve_linear = iterate, solve_linear
        self._seconds, self._solves = Counter[str](), 0

    def run(self, options: Options, rtol: float | None, active: Callable[[], NDArray]) -> Solution:
        """`active` gives the background's nodes that count, after a linear solve. Collective."""
        iterate = self._iterate
        try:
            self._solve()
        except (InputError, SolverError) as error:
            raise type(error)(
                f"{error} This is at the first iterate of a nonlinear problem. If a law causes "
                "it, give Nonlinear another start."
            ) from None
        field = with_materials(self._solution)
        start = iterate.follow(field, active())
        self._image = iterate.image(field)
        iteration = FixedPoint(field.u.function_space.mesh.comm, options, self._next, _REMEDY)
        iteration.solve(start, self._image, rtol)

        report = self._solution.report
        report["nonlinear_solves"], report["nonlinear_residual"] = self._solves, iteration.residual
        report["seconds"] = dict(self._seconds)
        if iterate.misfit > _NOTICEABLE * self._image.spread + 1e-9 * abs(report["u_max"]):
            report["warnings"].append(_MISFIT.format(share=iterate.misfit / self._image.spread))
        return self._solution

    def finish(self) -> None:
        """Make the solution the iterate that the next solve starts from. Collective."""
        self._iterate.take(self._image.values)

    def _next(self, values: NDArray) -> Image:
        self._iterate.take(values)
        try:
            self._solve()
        except InputError:
            # The law may fail only where the field of a cut cell goes on beyond its material.
            self._iterate.take(values, narrow=True)
            self._solve()
        self._image = self._iterate.image(with_materials(self._solution))
        return self._image

    def _solve(self) -> None:
        self._solution = self._solve_linear()
        self._solves += 1
        self._seconds.update(self._solution.report["seconds"])
