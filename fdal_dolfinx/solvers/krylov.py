"""FGMRES on the scaled system, ending only when the true residual agrees."""

from __future__ import annotations

import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.errors import SolverError
from fdal_dolfinx.solvers.base import Outcome, ScaledT, Solver, SolverReport, reason_name
from fdal_dolfinx.support.linalg import BlockVector, Owner, weakly

# A method that has another behind it must gain this factor in so many iterations.
_STALL_FACTOR, _STALL_ITERATIONS = 20.0, 8
# A smooth load leaves the residual flat at first, however good the method.
_FLAT_START = 4
# The scaled operator has norm of order one, so rounding leaves this times the solution's norm.
_ROUNDING = 16 * np.finfo(float).eps
_TIGHTEST = 1e-13
# A floor above this means that the system is all but singular.
_HIGHEST_FLOOR = 1e-5
# Multipliers that the background hardly sees raise the floor by an amount that only restarts
# reveal. Up to this, it does not harm the field.
_HARMLESS_FLOOR = 1e-8


class CountedCycle(Protocol):
    """A multigrid cycle, as the report sees it."""

    applications: int

    @property
    def name(self) -> str:
        """The kind of multigrid."""


class Method(Protocol):
    """A preconditioner for the unaugmented system, in physical units."""

    solvers: list[PETSc.KSP]

    @property
    def cycle(self) -> CountedCycle | None:
        """The multigrid cycle in it, if there is one."""

    def apply(self, residual: BlockVector, correction: BlockVector) -> None:
        """Write the correction; the residual may be overwritten."""


@dataclass(frozen=True)
class Attempt:
    """A method to try."""

    name: str
    multigrid: str | None
    reason: str


class ScaledSolver(Solver[ScaledT]):
    """Tries methods in turn; each goes on from where the one before stalled."""

    default_rtol = 1e-8

    def attempts(self) -> Sequence[Attempt]:
        """The methods, the cheapest first."""
        raise NotImplementedError

    def build(self, attempt: Attempt, own: Owner) -> Method:
        """Set up a method."""
        raise NotImplementedError

    def set_up(self) -> None:
        self._residual, self._correction = self.scaled.block_vector(), self.scaled.block_vector()
        self._method_objects = self.own(Owner())
        self._remaining, self._reasons = list(self.attempts()), list[str]()
        self.ksp = self.own(PETSc.KSP().create(self.system.A.getComm()))
        self.ksp.setOperators(self.scaled.operator)
        self.ksp.getPC().setType("python")
        self.ksp.getPC().setPythonContext(_Shell(weakref.proxy(self)))
        self.ksp.setTolerances(rtol=self.context.rtol or self.default_rtol, atol=0, max_it=500)
        self.options.configure_outer(self.ksp, {"ksp_type": "fgmres", "ksp_gmres_restart": 40})
        self.ksp.addConvergenceTest(weakly(self._watch_for_stall))
        self._next_method()

    def _next_method(self) -> None:
        self._ready = False
        while not self._ready:
            self._method_objects.destroy()
            self.options.forget_defaults(("cycle_", "local_"))
            self.attempt = self._remaining[0]
            self._reasons.append(self.attempt.reason)
            try:
                self.method = self.build(self.attempt, self._method_objects)
                self._ready = True
            except SolverError as error:
                # The last method stays in line, so that another solve tries it again.
                if len(self._remaining) == 1:
                    raise
                self._reasons.append(f"{self.attempt.name} could not be set up ({error})")
            del self._remaining[0]

    def precondition(self, source: PETSc.Vec, target: PETSc.Vec) -> None:
        """Apply the current method in the scaled variables."""
        self.scaled.unscale_residual(source.array_r, self._residual.array)
        self.method.apply(self._residual, self._correction)
        self.scaled.scale_solution(self._correction.array, target.array)
        self.scaled.remove_null_space(target.array)

    def _watch_for_stall(self, _: PETSc.KSP, iteration: int, norm: float) -> int:
        self._norms[iteration:] = [norm]
        if self._remaining and iteration >= _FLAT_START + _STALL_ITERATIONS:
            stalled = _STALL_FACTOR * norm > self._norms[iteration - _STALL_ITERATIONS]
            if stalled:
                return PETSc.KSP.ConvergedReason.DIVERGED_BREAKDOWN
        return PETSc.KSP.ConvergedReason.ITERATING

    def solve(self, load: NDArray) -> Outcome:
        if not self._ready:
            self._next_method()
        asked, atol, _, most = self.ksp.getTolerances()
        rtol = max(asked * self.scaled.tightening(load), min(asked, _TIGHTEST))
        try:
            self.ksp.setTolerances(rtol=rtol)
            with Owner() as own:
                y, b = map(own, self.scaled.operator.createVecs())
                b.array[:] = self.scaled.scale_residual(load)
                self.scaled.remove_null_space(b.array)
                return self._iterate(b, y, max(rtol, atol / (b.norm() or 1)), most)
        finally:
            self.ksp.setTolerances(rtol=asked, max_it=most)

    def _iterate(self, b: PETSc.Vec, y: PETSc.Vec, rtol: float, most: int) -> Outcome:
        y.zeroEntries()
        iterations = cycles = 0
        size = b.norm()
        residual, floor = float(size > 0), 0.0
        while residual > max(rtol, floor):
            self._norms: list[float] = []
            self.ksp.setInitialGuessNonzero(iterations > 0)
            self.ksp.setTolerances(max_it=most - iterations)
            if self.method.cycle:
                self.method.cycle.applications = 0
            self.ksp.solve(b, y)
            iterations += self.ksp.getIterationNumber()
            cycles += self.method.cycle.applications if self.method.cycle else 0
            before, residual = residual, self.scaled.residual(b, y)
            if not residual <= 1:
                y.zeroEntries()
                residual = 1.0
            floor = min(_ROUNDING * y.norm() / size, _HIGHEST_FLOOR)
            claimed = self.ksp.getConvergedReason() > 0
            gaining = claimed and residual < before / 2
            if claimed and not gaining:
                floor = max(floor, _HARMLESS_FLOOR)
            if residual <= max(rtol, floor) or (gaining and iterations < most):
                continue
            if not self._remaining or iterations >= most:
                raise SolverError(self._failure(iterations, residual, rtol, most))
            self._reasons.append(f"{self.attempt.name} stalled after {iterations} iterations")
            with self.context.stopwatch.phase("setup"):
                self._next_method()

        details: SolverReport = {
            "preconditioner": self.attempt.name,
            "multigrid": self.method.cycle.name if self.method.cycle else None,
            "reason": "; ".join(self._reasons),
            "true_residual": residual,
            "cycles": cycles,
            "rounding_floor": residual > rtol,
        }
        return Outcome(self.scaled.unscale_solution(y.array_r), iterations, residual, details)

    def _failure(self, iterations: int, residual: float, rtol: float, most: int) -> str:
        if iterations >= most:
            remedy = f"Raise -{self.options.prefix}ksp_max_it, or try"
        else:
            remedy = "Check the boundary conditions and any PETSc options, or try"
        others = {"al-smooth": "'al-factor' or 'direct'", "direct": "a smaller jump"}
        return (
            f"{self.attempt.name} did not converge: the relative residual is {residual:.1e}, not "
            f"{rtol:.1e}, after {iterations} iterations ({reason_name(self.ksp)}). "
            f"{remedy} {others.get(self.attempt.name, 'the preconditioner direct')}."
        )


class _Shell:
    """The solver's current method as a PETSc preconditioner."""

    def __init__(self, solver: ScaledSolver) -> None:
        self._solver = solver

    def apply(self, _: PETSc.PC, source: PETSc.Vec, target: PETSc.Vec) -> None:
        self._solver.precondition(source, target)

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"{self._solver.attempt.name}: {self._solver.attempt.reason}\n")
        for inner in self._solver.method.solvers:
            inner.view(viewer)
