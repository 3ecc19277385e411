"""The paper's augmented Lagrangian preconditioners: `al`, the modified `mal`, and their ideals."""

from __future__ import annotations

from petsc4py import PETSc

import numpy as np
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


class Augmented(AugmentedSolver):
    """[[A_γ, Bᵀ], [0, -W/γ]], where CG with AMG on the two diagonal blocks solves with A_γ."""

    name = "al"

    def set_up(self) -> None:
        system, scaling = self.system, self.scaled.scaling
        gamma = self.options.positive("fdal_gamma", 10)
        self.set_up_equations(gamma, gamma)
        B = self.own(linalg.stacked([[system.C, self.second.coupling]]))
        plain = self.own(linalg.stacked([[system.A, None], [None, system.A2]]))
        primal = Equation("primal", plain, B, gamma, self.first.weight)
        if self.ideal:
            scale = np.concatenate([scaling.background, scaling.body])
            split = self.exact_block(primal, scale, system.singular)
        else:
            split = Split("primal", primal.augmented(B, plain), INNER_CG, self._block_diagonal_amg)
        blocks = [[split.matrix, self.own(linalg.transposed(B))], [B, None]]
        inner = self.set_up_triangular(blocks, [split, self.multiplier_split()])
        if not self.ideal and inner[0].getPC().getType() == "fieldsplit":
            background, _ = map(self.own, inner[0].getPC().getFieldSplitSubKSP())
            inner[0].setUpOnBlocks()
            self.multigrid = multigrid_name(background.getPC())

    def _block_diagonal_amg(self, ksp: PETSc.KSP) -> None:
        system = self.system
        A11 = self.for_amg(self.first, system.modes.background)
        A22 = self.for_amg(self.second, system.modes.body)
        diagonal = self.nest([[A11, None], [None, A22]])
        ksp.setOperators(self.own(ksp.getOperators()[0]), diagonal)
        pc, layout = ksp.getPC(), self.own(linalg.BlockVector([A11, A22]))
        pc.setType("fieldsplit")
        pc.setOptionsPrefix(f"{self.options.prefix}fieldsplit_primal_")
        pc.setFieldSplitType(PETSc.PC.CompositeType.ADDITIVE)
        kind = amg_kind(self.options)
        cycles = {"background": background_cycle(kind, system), "body": body_cycle(kind, system)}
        for i, (name, cycle) in enumerate(cycles.items()):
            pc.setFieldSplitIS((name, self.own(layout.index_set(i))))
            prefix = f"fieldsplit_primal_fieldsplit_{name}_"
            self.options.suggest(prefix, {"ksp_type": "preonly", **cycle})
        self.count_cycles(ksp)


class Modified(AugmentedSolver):
    """Drops the (2, 1) block of the augmented matrix, which a small γ₂ makes harmless."""

    name = "mal"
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
        block = sparse = self.for_amg(equation, modes)
        if equation.weight is not self.diagonal_weight:
            block = equation.augmented(equation.coupling, equation.plain)
        defaults = INNER_CG | cycle | {"pc_use_amat": False}
        return Split(equation.name, block, defaults, lambda ksp: ksp.setOperators(block, sparse))
