"""Finds x = G(x) with PETSc's SNES, where each value of G takes a linear solve."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.errors import FdalError, SolverError
from fdal_dolfinx.support.linalg import Owner
from fdal_dolfinx.support.options import Options
from fdal_dolfinx.support.parallel import global_norm

_REASONS = PETSc.SNES.ConvergedReason
_RTOL = 1e-7
# Broyden's method takes one linear solve for each iteration, and Anderson's two.
_DEFAULTS: dict[str, object] = {
    "type": "qn",
    "qn_type": "broyden",
    "qn_scale_type": "none",
    "linesearch_type": "basic",
    "atol": 0.0,
    "max_it": 50,
}
# The share of a field that the linear solves leave uncertain, however little it varies.
_NOISE = 1e-10
# How often to go back half-way from an x where G has no value.
_RETREATS = 8


class Image(NamedTuple):
    """A value of G."""

    values: NDArray
    spread: float
    """The range of the field, against which its change is measured; the same on every rank."""


class FixedPoint:
    """SNES sees the residual x - G(x). After `solve`, the last value of G is the solution."""

    def __init__(
        self,
        comm: MPI.Comm,
        options: Options,
        function: Callable[[NDArray], Image],
        remedy: str,
        defaults: Mapping[str, object] | None = None,
    ) -> None:
        """`function` is collective, and raises an `FdalError` where it has no value.

        `defaults` are options of SNES, in the place of those for Broyden's method.
        """
        self._defaults = {**_DEFAULTS, **(defaults or {})}
        self._comm, self._options, self._function, self._remedy = comm, options, function, remedy
        self._iterations, self.residual = 0, np.inf
        """The last one, as a share of the field's range."""

    def solve(self, start: NDArray, image: Image, rtol: float | None) -> None:
        """Go on from a first x and its image, or raise `SolverError`. Collective."""
        self._measure(start, image)
        x = image.values
        for _ in range(_RETREATS + 1):
            self._fault: tuple[NDArray, FdalError] | None = None
            reason = self._run(x, max(rtol or 0, _RTOL))
            if self._fault is None:
                break
            x = (self._last + self._fault[0]) / 2
        if self._fault:
            cause = f"a later iterate has no solution ({str(self._fault[1]).rstrip('.')})"
        elif self._met:
            return
        else:
            cause = next(name for name, value in vars(_REASONS).items() if value == reason)
        raise SolverError(
            f"The nonlinear iteration did not converge: its last residual is {self.residual:.1e} "
            f"of the range of u, not {self._rtol:.1e}, after {self._iterations} iterations; "
            f"{cause}. {self._remedy} Or raise -{self._options.prefix}snes_max_it."
        )

    def _run(self, start: NDArray, rtol: float) -> int:
        with Owner() as own:
            snes = own(PETSc.SNES().create(self._comm))
            x = own(PETSc.Vec().createMPI((len(start), PETSc.DETERMINE), comm=self._comm))
            x.array[:] = start
            snes.setFunction(self._evaluate, own(x.duplicate()))
            # For the types that ask for a Jacobian, a step is then one linear solve.
            identity = own(PETSc.Mat().createConstantDiagonal([x.getSizes()] * 2, 1.0, self._comm))
            snes.setJacobian(lambda *_: None, identity)
            self._options.suggest("snes_", self._defaults | {"rtol": rtol})
            snes.setOptionsPrefix(self._options.prefix)
            snes.setFromOptions()
            self._rtol, self._atol, _, self._most = snes.getTolerances()
            self._met, self._before = False, self._iterations
            snes.setConvergenceTest(self._verdict)
            snes.solve(None, x)
            return int(snes.getConvergedReason())

    def _evaluate(self, _: PETSc.SNES, x: PETSc.Vec, residual: PETSc.Vec) -> None:
        """Once the outcome is known, no further solve may replace the last one."""
        residual.array[:] = 0
        if self._fault or self._met:
            return
        values = x.array_r.copy()
        try:
            # An iterate that runs away overflows, which the checks of the data then report.
            with np.errstate(all="ignore"):
                image = self._function(values)
        except FdalError as error:
            self._fault = values, error
            return
        residual.array[:] = values - image.values
        norm = self._measure(values, image)
        floor = max(self._atol, _NOISE * global_norm(self._comm, image.values))
        self._met = self.residual <= self._rtol or norm <= floor

    def _measure(self, x: NDArray, image: Image) -> float:
        norm, count = global_norm(self._comm, x - image.values), self._comm.allreduce(len(x))
        scale = max(image.spread, _NOISE * global_norm(self._comm, x) / count**0.5, 1e-300)
        self._last, self.residual = x, norm / count**0.5 / scale
        return norm

    def _verdict(self, _: PETSc.SNES, iteration: int, norms: tuple) -> int:
        self._iterations = self._before + iteration
        if self._fault:
            return _REASONS.DIVERGED_FUNCTION_DOMAIN
        if self._met:
            return _REASONS.CONVERGED_FNORM_RELATIVE
        return _REASONS.DIVERGED_MAX_IT if self._iterations >= self._most else _REASONS.ITERATING
