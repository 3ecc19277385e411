"""FGMRES on the scaled system, ending only when the true residual agrees."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.errors import SolverError
from fdal_dolfinx.solvers.balance import BALANCED
from fdal_dolfinx.solvers.base import (
    DEFAULT_RTOL,
    Context,
    Outcome,
    ScaledT,
    Solver,
    SolverReport,
    reason_name,
)
from fdal_dolfinx.solvers.factor import Factor
from fdal_dolfinx.solvers.multigrid import Cycle
from fdal_dolfinx.support.linalg import BlockVector, Owner, use_shell, weakly
from fdal_dolfinx.support.parallel import global_norm

# A method that has another behind it must gain this factor in so many iterations.
_STALL_FACTOR, _STALL_ITERATIONS = 20.0, 8
# A smooth load leaves the residual flat at first, however good the method.
_FLAT_START = 4
_TIGHTEST = 1e-13
# A floor above this means that the system is all but singular.
_HIGHEST_FLOOR = 1e-5
# Multipliers that the background hardly sees raise the floor by an amount that only restarts
# reveal. Up to this, it does not harm the field.
_HARMLESS_FLOOR = 1e-8


class Method(Protocol):
    """A preconditioner for the unaugmented system, in physical units."""

    solvers: list[PETSc.KSP]

    @property
    def cycle(self) -> Cycle | None:
        """The multigrid cycle in it, if there is one."""

    def apply(self, residual: BlockVector, correction: BlockVector) -> None:
        """Write the correction; the residual may be overwritten."""


@dataclass(frozen=True)
class Attempt:
    """A method to try."""

    name: str
    multigrid: str | None
    reason: str
    least_gain: float = _STALL_FACTOR
    """Less than this is a stall. It is lower where the next method costs far more."""


@dataclass
class _Iterate:
    """How far the solve for one scaled load b has come."""

    b: NDArray
    size: float
    """The norm of b."""
    y: NDArray
    remainder: NDArray
    """The true residual."""
    residual: float
    """Its norm over `size`."""
    floor: float = 0.0
    """The least that rounding lets this become."""
    iterations: int = 0
    cycles: int = 0


class ScaledSolver(Solver[ScaledT]):
    """Tries methods in turn; each goes on from where the one before stalled."""

    default_rtol = DEFAULT_RTOL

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
        use_shell(self.ksp.getPC(), weakly(self._precondition), weakly(self._describe))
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

    def _precondition(self, source: PETSc.Vec, target: PETSc.Vec) -> None:
        """Apply the current method in the scaled variables."""
        self.scaled.unscale_residual(source.array_r, self._residual.array)
        self.method.apply(self._residual, self._correction)
        self.scaled.scale_solution(self._correction.array, target.array)
        self.scaled.remove_null_space(target.array)

    def _describe(self, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"{self.attempt.name}: {self.attempt.reason}\n")
        for inner in self.method.solvers:
            inner.view(viewer)

    def _watch_for_stall(self, _: PETSc.KSP, iteration: int, norm: float) -> int:
        self._norms[iteration:] = [norm]
        if self._remaining and iteration >= _FLAT_START + _STALL_ITERATIONS:
            stalled = self.attempt.least_gain * norm > self._norms[iteration - _STALL_ITERATIONS]
            if stalled:
                return PETSc.KSP.ConvergedReason.DIVERGED_BREAKDOWN
        return PETSc.KSP.ConvergedReason.ITERATING

    def solve(self, load: NDArray) -> Outcome:
        if not self._ready:
            self._next_method()
        asked, atol, _, most = self.ksp.getTolerances()
        rtol = max(asked * self.scaled.tightening(load), min(asked, _TIGHTEST))
        b = self.scaled.scale_residual(load)
        self.scaled.remove_null_space(b)
        size = global_norm(self.system.comm, b)
        state = _Iterate(b, size, np.zeros_like(b), remainder=b, residual=float(size > 0))
        rtol = max(rtol, atol / (size or 1))
        try:
            if not self._iterate(state, rtol, most):
                raise SolverError(self._failure(state.iterations, state.residual, rtol, most))
            outcome = self._outcome(state, rtol)
            # Whoever loosens a tolerance wants the solve to stop there.
            if max(asked, rtol) > DEFAULT_RTOL:
                return outcome
            return self._close_balance(state, outcome, rtol, most)
        finally:
            self.ksp.setTolerances(rtol=asked, max_it=most)

    def _close_balance(self, state: _Iterate, best: Outcome, rtol: float, most: int) -> Outcome:
        """Go on until the heat or forces balance, or the residual can fall no further."""
        while best.balance and best.balance.share > BALANCED:
            if state.residual <= state.floor or state.iterations >= most:
                break
            target = max(state.residual * BALANCED / best.balance.share / 10, state.floor)
            reached = self._iterate(state, target, most)
            if state.residual < best.residual:
                best = self._outcome(state, rtol)
            best.iterations, best.details["cycles"] = state.iterations, state.cycles
            if not reached:
                break
        return best

    def _iterate(self, state: _Iterate, rtol: float, most: int) -> bool:
        """Improve the iterate, and say whether it has reached `rtol` or the rounding floor."""
        while state.residual > max(rtol, state.floor):
            before = state.residual
            self.ksp.setTolerances(rtol=rtol / before, max_it=most - state.iterations)
            self._correct(state)
            claimed = self.ksp.getConvergedReason() > 0
            gaining = claimed and state.residual < before / 2
            if claimed and not gaining:
                state.floor = max(state.floor, _HARMLESS_FLOOR)
            if state.residual <= max(rtol, state.floor) or (gaining and state.iterations < most):
                continue
            if not self._remaining or state.iterations >= most:
                return False
            self._reasons.append(f"{self.attempt.name} stalled after {state.iterations} iterations")
            with self.context.stopwatch.phase("setup"):
                self._next_method()
        return True

    def _correct(self, state: _Iterate) -> None:
        """Solve once for the remainder, and measure the new one."""
        self._norms: list[float] = []
        if self.method.cycle:
            self.method.cycle.applications = 0
        with Owner() as own:
            correction, remainder = map(own, self.scaled.operator.createVecs())
            remainder.array[:] = state.remainder
            self.ksp.solve(remainder, correction)
            state.y += correction.array_r
        state.iterations += self.ksp.getIterationNumber()
        state.cycles += self.method.cycle.applications if self.method.cycle else 0
        state.remainder = self.scales.residual(state.b, state.y)
        state.residual = global_norm(self.system.comm, state.remainder) / state.size
        if not state.residual <= 1:
            state.y[:], state.remainder, state.residual = 0, state.b, 1.0
        state.floor = min(self.scales.rounding(state.y) / state.size, _HIGHEST_FLOOR)

    def _outcome(self, state: _Iterate, rtol: float) -> Outcome:
        details: SolverReport = {
            "preconditioner": self.attempt.name,
            "multigrid": self.method.cycle.name if self.method.cycle else None,
            "reason": "; ".join(self._reasons),
            "true_residual": state.residual,
            "cycles": state.cycles,
            "rounding_floor": state.residual > rtol,
        }
        x = self.scaled.unscale_solution(state.y)
        balance = self.scales.weigh(state.b, state.y, state.remainder)
        return Outcome(x, state.iterations, state.residual, details, balance)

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


class Direct(ScaledSolver[ScaledT]):
    """Factors the whole system. The iteration removes the factors' rounding errors."""

    default_rtol = 1e-12

    def __init__(
        self, context: Context[ScaledT], factor: Callable[[Context[ScaledT], Owner], Method]
    ) -> None:
        super().__init__(context)
        self._factor = factor

    def attempts(self) -> list[Attempt]:
        return [Attempt("direct", None, "requested")]

    def build(self, attempt: Attempt, own: Owner) -> Method:
        return self._factor(self.context, own)


class Exact:
    """The factors of the whole system, as a `Method`."""

    cycle = None

    def __init__(
        self, factor: Factor, unknowns: NDArray | slice = np.s_[:], unit: float = 1.0
    ) -> None:
        """`factor` is that of the matrix over `unit`, on some unknowns. The others stay zero."""
        self._factor, self._unknowns, self._unit = factor, unknowns, unit
        self.solvers = [factor.ksp]

    def apply(self, residual: BlockVector, correction: BlockVector) -> None:
        chosen = self._unknowns
        correction.array[:] = 0
        correction.array[chosen] = self._factor.solve(residual.array[chosen] / self._unit)
