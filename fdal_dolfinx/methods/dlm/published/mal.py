"""`mal` and `mal-ideal`: the paper's modified augmented Lagrangian preconditioner."""

from __future__ import annotations

from petsc4py import PETSc

from numpy.typing import NDArray

from fdal_dolfinx.methods.dlm.published.augmented import (
    INNER_CG,
    AugmentedSolver,
    Equation,
    background_cycle,
    body_cycle,
)
from fdal_dolfinx.methods.dlm.published.outer import Split
from fdal_dolfinx.solvers.multigrid import amg_kind, multigrid_name
from fdal_dolfinx.support import linalg


class Modified(AugmentedSolver):
    """Drops the (2, 1) block of the augmented matrix, which a small γ₂ makes harmless."""

    name, ideal = "mal", False
    more_weights = ("mixed",)

    def set_up(self) -> None:
        system, scaling, modes = self.system, self.scaled.scaling, self.system.modes
        gamma1 = self.options.positive("fdal_gamma1", 10)
        gamma2 = self.options.positive("fdal_gamma2", 1e-2)
        self.set_up_equations(gamma1, gamma2)
        first, second = self.first, self.second
        if self.ideal:
            background = self.exact_block(first, scaling.background)
            body = self.exact_block(second, scaling.body)
        else:
            kind = amg_kind(self.options)
            background = self._inexact_split(
                first, modes.background, background_cycle(kind, system)
            )
            body = self._inexact_split(second, modes.body, body_cycle(kind, system))
        C, C2 = first.coupling, second.coupling
        blocks = [
            [background.matrix, first.augmented(C2), self.own(linalg.transposed(C))],
            [second.augmented(C), body.matrix, self.own(linalg.transposed(C2))],
            [C, C2, None],
        ]
        solvers = self.set_up_triangular(blocks, [background, body, self.multiplier_split()])
        if not self.ideal:
            self.count_cycles(solvers[0])
            self.multigrid = multigrid_name(solvers[0].getPC())

    def _inexact_split(self, equation: Equation, modes: NDArray, cycle: dict[str, object]) -> Split:
        """CG with an AMG cycle."""
        sparse = self.for_amg(equation, modes)
        is_sparse = equation.weight is self.diagonal_weight
        if is_sparse:
            # Products are bound by memory traffic, which storing one triangle halves.
            block = self.own(sparse.convert("sbaij", PETSc.Mat()))
        else:
            block = equation.augmented(equation.coupling, equation.plain)
        defaults = INNER_CG | cycle | {"pc_use_amat": is_sparse}
        return Split(equation.name, block, defaults, lambda ksp: ksp.setOperators(block, sparse))


class IdealModified(Modified):
    """The same with exact solves, and by default W = M²."""

    name, ideal = "mal-ideal", True
