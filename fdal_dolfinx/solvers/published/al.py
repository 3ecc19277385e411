"""`al` and `al-ideal`: the paper's augmented Lagrangian preconditioner."""

from __future__ import annotations

from petsc4py import PETSc

import numpy as np

from fdal_dolfinx.solvers.multigrid.amg import attach_near_null_space, multigrid_name
from fdal_dolfinx.solvers.published.augmented import INNER_CG, AugmentedSolver
from fdal_dolfinx.solvers.published.triangular import Split, set_up_triangular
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
        primal = self.augmented(B, gamma, B, plain)
        if self.ideal:
            with linalg.Owner() as own:
                regular = own(plain.copy())
                if system.singular:
                    linalg.shift_off_null_space(regular)
                scale = np.concatenate([scaling.background, scaling.body])
                split = self.exact_block("primal", primal, regular, B, gamma, scale)
        else:
            split = Split("primal", primal, INNER_CG, self._block_diagonal_amg)
        blocks = [[primal, self.own(linalg.transposed(B))], [B, None]]
        inner = set_up_triangular(self, blocks, [split, self.multiplier_split()])
        if not self.ideal and inner[0].getPC().getType() == "fieldsplit":
            background, _ = map(self.own, inner[0].getPC().getFieldSplitSubKSP())
            inner[0].setUpOnBlocks()
            self.multigrid = multigrid_name(background.getPC())

    def _block_diagonal_amg(self, ksp: PETSc.KSP) -> None:
        system, gamma = self.system, self.gammas[0]
        A11 = self.augmented(system.C, gamma, system.C, system.A)
        A22 = self.augmented(self.minus_C2, gamma, self.minus_C2, system.A2)
        attach_near_null_space(system.comm, A11, system.modes.background)
        attach_near_null_space(system.comm, A22, system.modes.body)
        diagonal = self.nest([[A11, None], [None, A22]])
        ksp.setOperators(self.own(ksp.getOperators()[0]), diagonal)
        pc, layout = ksp.getPC(), self.own(linalg.BlockVector([A11, A22]))
        pc.setType("fieldsplit")
        pc.setOptionsPrefix(f"{self.options.prefix}fieldsplit_primal_")
        pc.setFieldSplitType(PETSc.PC.CompositeType.ADDITIVE)
        for i, name in enumerate(("background", "body")):
            pc.setFieldSplitIS((name, self.own(layout.index_set(i, i))))
            prefix = f"fieldsplit_primal_fieldsplit_{name}_"
            self.options.suggest(prefix, {"ksp_type": "preonly", **self.amg()})
        self.count_cycles(ksp)


class IdealAugmented(Augmented):
    """The same with an exact solve and W = M²."""

    name, ideal = "al-ideal", True
