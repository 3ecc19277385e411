"""`mal` and `mal-ideal`: the paper's modified augmented Lagrangian preconditioner."""

from __future__ import annotations

from fdal_dolfinx.solvers.multigrid.amg import attach_near_null_space, multigrid_name
from fdal_dolfinx.solvers.published.augmented import INNER_CG, AugmentedSolver
from fdal_dolfinx.solvers.published.triangular import Split, set_up_triangular
from fdal_dolfinx.support import linalg


class Modified(AugmentedSolver):
    """Drops the (2, 1) block of the augmented matrix, which a small γ₂ makes harmless."""

    name, ideal = "mal", False

    def set_up(self) -> None:
        system, scaling = self.system, self.scaled.scaling
        gamma1 = self.options.positive("fdal_gamma1", 10)
        gamma2 = self.options.positive("fdal_gamma2", 1e-2)
        self.gammas = gamma1, gamma2
        self.set_up_weight()
        C, C2 = system.C, self.minus_C2
        A11, A22 = self.augmented(C, gamma1, C, system.A), self.augmented(C2, gamma2, C2, system.A2)
        blocks = [
            [A11, self.augmented(C, gamma1, C2), self.own(linalg.transposed(C))],
            [self.augmented(C2, gamma2, C), A22, self.own(linalg.transposed(C2))],
            [C, C2, None],
        ]
        if self.ideal:
            splits = [
                self.exact_block("background", A11, system.A, C, gamma1, scaling.background),
                self.exact_block("body", A22, system.A2, C2, gamma2, scaling.body),
            ]
        else:
            attach_near_null_space(system.comm, A11, system.modes.background)
            attach_near_null_space(system.comm, A22, system.modes.body)
            inner = {**INNER_CG, **self.amg()}
            splits = [Split("background", A11, inner, self.count_cycles), Split("body", A22, inner)]
        solvers = set_up_triangular(self, blocks, [*splits, self.multiplier_split()])
        if not self.ideal:
            self.multigrid = multigrid_name(solvers[0].getPC())


class IdealModified(Modified):
    """The same with exact solves and W = M²."""

    name, ideal = "mal-ideal", True
