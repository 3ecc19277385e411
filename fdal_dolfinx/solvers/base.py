"""What every solver offers."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Generic, TypedDict, TypeVar

from petsc4py import PETSc

from numpy.typing import NDArray

from fdal_dolfinx.solvers.balance import Balance, Scales
from fdal_dolfinx.solvers.scaled import ScaledSystem
from fdal_dolfinx.support.linalg import Owner
from fdal_dolfinx.support.options import Options
from fdal_dolfinx.support.timing import Stopwatch

ScaledT = TypeVar("ScaledT", bound=ScaledSystem)

DEFAULT_RTOL = 1e-8


@dataclass
class Context(Generic[ScaledT]):
    """What a solver is built from."""

    scaled: ScaledT
    options: Options
    stopwatch: Stopwatch
    rtol: float | None


class SolverReport(TypedDict):
    """What the report says about how a solution was reached."""

    preconditioner: str
    multigrid: str | None
    reason: str
    true_residual: float
    cycles: int
    rounding_floor: bool


@dataclass
class Outcome:
    """A solution, and how it was reached."""

    x: NDArray
    """The rank's part of u, u₂ and λ, in physical units."""
    iterations: int
    residual: float
    """The relative residual that the stopping rule saw."""
    details: SolverReport
    balance: Balance | None = None
    """The balance of heat or force, if the solver has measured it."""


class Solver(Generic[ScaledT]):
    """Is set up once for an operator, and solves for any number of loads."""

    ksp: PETSc.KSP

    def __init__(self, context: Context[ScaledT]) -> None:
        self.context, self.options = context, context.options
        self.scaled, self.system = context.scaled, context.scaled.system
        self.own = Owner()

    def set_up(self) -> None:
        """Build the preconditioner; `destroy` frees what a failed attempt has made."""
        raise NotImplementedError

    def solve(self, load: NDArray) -> Outcome:
        """Solve for the rank's part of a physical right-hand side, or raise `SolverError`."""
        raise NotImplementedError

    def balance_warnings(self, load: NDArray, outcome: Outcome) -> list[str]:
        """A warning, if the solution for this load does not balance. Collective."""
        rtol, _, _, most = self.ksp.getTolerances()
        allowed = max(rtol, DEFAULT_RTOL) ** 0.5
        if outcome.balance is None:
            b, y = self.scaled.scale_residual(load), self.scaled.scale_solution(outcome.x)
            self.scaled.remove_null_space(b)
            balance = self.scales.weigh(b, y, self.scales.residual(b, y))
            found = balance.warnings(allowed, "Use the preconditioner 'auto'.")
            # The paper's solvers leave the offset in, so their errors give an even field a flux.
            return [] if found and self.scales.drives_nothing(b) else found
        if outcome.iterations >= most:
            remedy = f"Raise -{self.options.prefix}ksp_max_it."
        elif rtol > DEFAULT_RTOL:
            remedy = "Lower rtol, or leave it out."
        else:
            remedy = "Try the preconditioner 'direct', or a smaller contrast."
        return outcome.balance.warnings(allowed, remedy)

    @cached_property
    def scales(self) -> Scales:
        """Measures the balance of this system's solutions."""
        return Scales(self.scaled)

    def destroy(self) -> None:
        """Free all PETSc objects."""
        self.own.destroy()


def reason_name(ksp: PETSc.KSP) -> str:
    """PETSc's name for why a solver stopped."""
    reasons = {v: k for k, v in vars(PETSc.KSP.ConvergedReason).items() if k.isupper()}
    return reasons.get(ksp.getConvergedReason(), "UNKNOWN")
