"""`mal` and `mal-ideal`: the paper's modified augmented Lagrangian preconditioner."""

from __future__ import annotations

from petsc4py import PETSc

from numpy.typing import NDArray

from fdal_dolfinx.solvers.multigrid.amg import amg_kind, multigrid_name
from fdal_dolfinx.solvers.published.augmented import INNER_CG, AugmentedSolver
from fdal_dolfinx.solvers.published.cycles import background_cycle, body_cycle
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
        C, C2, augmented = system.C, self.minus_C2, self.weight.augmented
        if self.ideal:
            A11, A22 = augmented(C, gamma1, C, system.A), augmented(C2, gamma2, C2, system.A2)
            background = self.exact_block(
                "background", A11, system.A, C, gamma1, scaling.background
            )
            body = self.exact_block("body", A22, system.A2, C2, gamma2, scaling.body)
        else:
            kind, modes = amg_kind(self.options), system.modes
            background = self._inexact_block(
                "background", system.A, gamma1, C, modes.background, background_cycle(kind, system)
            )
            body = self._inexact_block(
                "body", system.A2, gamma2, C2, modes.body, body_cycle(kind, system)
            )
        blocks = [
            [background.matrix, augmented(C, gamma1, C2), self.own(linalg.transposed(C))],
            [augmented(C2, gamma2, C), body.matrix, self.own(linalg.transposed(C2))],
            [C, C2, None],
        ]
        solvers = set_up_triangular(self, blocks, [background, body, self.multiplier_split()])
        if not self.ideal:
            self.count_cycles(solvers[0])
            self.multigrid = multigrid_name(solvers[0].getPC())

    def _inexact_block(
        self,
        name: str,
        plain: PETSc.Mat,
        gamma: float,
        coupling: PETSc.Mat,
        modes: NDArray,
        cycle: dict[str, object],
    ) -> Split:
        """CG with an AMG cycle on plain + γ couplingᵀ W⁻¹ coupling."""
        sparse = self.for_amg(plain, gamma, coupling, modes)
        is_sparse = self.weight is self.diagonal_weight
        if is_sparse:
            # Products are bound by memory traffic, which storing one triangle halves.
            block = self.own(sparse.convert("sbaij", PETSc.Mat()))
        else:
            block = self.weight.augmented(coupling, gamma, coupling, plain)
        defaults = INNER_CG | cycle | {"pc_use_amat": is_sparse}
        return Split(name, block, defaults, lambda ksp: ksp.setOperators(block, sparse))


class IdealModified(Modified):
    """The same with exact solves, and by default W = M²."""

    name, ideal = "mal-ideal", True
