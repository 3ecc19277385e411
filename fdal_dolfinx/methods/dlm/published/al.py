"""`al` and `al-ideal`: the paper's augmented Lagrangian preconditioner."""

from __future__ import annotations

from petsc4py import PETSc

import numpy as np

from fdal_dolfinx.methods.dlm.published.augmented import INNER_CG, AugmentedSolver
from fdal_dolfinx.methods.dlm.published.cycles import background_cycle, body_cycle
from fdal_dolfinx.methods.dlm.published.outer import Split
from fdal_dolfinx.solvers.multigrid import amg_kind, multigrid_name
from fdal_dolfinx.support import linalg


class Augmented(AugmentedSolver):
    """[[A_γ, Bᵀ], [0, -W/γ]], where CG with AMG on the two diagonal blocks solves with A_γ."""

    name, ideal = "al", False

    def set_up(self) -> None:
        system, scaling = self.system, self.scaled.scaling
        gamma = self.options.positive("fdal_gamma", 10)
        self.gammas = gamma, gamma
        self.set_up_weight()
        B = self.own(linalg.stacked([[system.C, self.minus_C2]]))
        plain = self.own(linalg.stacked([[system.A, None], [None, system.A2]]))
        primal = self.weight.augmented(B, gamma, B, plain)
        if self.ideal:
            with linalg.Owner() as own:
                regular = own(plain.copy())
                if system.singular:
                    linalg.shift_off_null_space(regular)
                scale = np.concatenate([scaling.background, scaling.body])
                split = self.exact_block("primal", primal, regular, B, gamma, self.weight, scale)
        else:
            split = Split("primal", primal, INNER_CG, self._block_diagonal_amg)
        blocks = [[primal, self.own(linalg.transposed(B))], [B, None]]
        inner = self.set_up_triangular(blocks, [split, self.multiplier_split()])
        if not self.ideal and inner[0].getPC().getType() == "fieldsplit":
            background, _ = map(self.own, inner[0].getPC().getFieldSplitSubKSP())
            inner[0].setUpOnBlocks()
            self.multigrid = multigrid_name(background.getPC())

    def _block_diagonal_amg(self, ksp: PETSc.KSP) -> None:
        system, gamma = self.system, self.gammas[0]
        A11 = self.for_amg(system.A, gamma, system.C, system.modes.background)
        A22 = self.for_amg(system.A2, gamma, self.minus_C2, system.modes.body)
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


class IdealAugmented(Augmented):
    """The same with an exact solve, and by default W = M²."""

    name, ideal = "al-ideal", True
