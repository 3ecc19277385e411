"""What the paper's four augmented Lagrangian preconditioners share: W and the inner solves."""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.solvers.factor import Factor
from fdal_dolfinx.solvers.multigrid.amg import amg_defaults, amg_kind
from fdal_dolfinx.solvers.published.outer import PaperSolver
from fdal_dolfinx.solvers.published.triangular import Split, exact_split
from fdal_dolfinx.support import linalg

# The paper's tolerance is absolute: FGMRES passes unit vectors.
INNER_CG = {
    "ksp_type": "cg",
    "ksp_atol": 1e-2,
    "ksp_rtol": 1e-20,
    "ksp_min_it": 1,
    "ksp_max_it": 2000,
    "ksp_norm_type": "unpreconditioned",
    "ksp_divtol": 1e30,
}
_REMEDY = "Use a coarser mesh, or an inexact preconditioner."


class AugmentedSolver(PaperSolver):
    """Adds γ₁CᵀW⁻¹ times the constraint to the first equation, and -γ₂C₂ᵀW⁻¹ to the second."""

    ideal: ClassVar[bool]
    """Exact solves with W = M², rather than CG and AMG with W = diag(M²)."""
    gammas: tuple[float, float]

    def set_up_weight(self) -> None:
        """Prepare W, and -C₂ as `minus_C2`."""
        M = self.system.M
        self.minus_C2 = self.own(linalg.scaled(self.system.C2, -1.0))
        with linalg.Owner() as own:
            ones = np.ones(M.getLocalSize()[0])
            self._diagonal = linalg.times(own(linalg.entrywise(np.square, M)), ones)
        if self.ideal:
            self._W = self.own(M.matMult(M))
            scale = linalg.diagonal(M) ** -0.5
            self._mass = self.own(Factor([[M]], scale, self.options, "mass_", _REMEDY))
        else:
            self._W = self.own(linalg.diagonal_matrix(M, self._diagonal))

    def solve_weight(self, values: NDArray) -> NDArray:
        """Apply W⁻¹."""
        return self._mass.solve(self._mass.solve(values)) if self.ideal else values / self._diagonal

    def augmented(
        self, left: PETSc.Mat, gamma: float, right: PETSc.Mat, plus: PETSc.Mat | None = None
    ) -> PETSc.Mat:
        """plus + γ leftᵀ W⁻¹ right: sparse for a diagonal W, otherwise known by its action."""
        if self.ideal:

            def action(x: PETSc.Vec, y: PETSc.Vec) -> None:
                weighted = gamma * self.solve_weight(linalg.times(right, x.array_r))
                y.array[:] = linalg.times(left, weighted, transpose=True)
                if plus is not None:
                    plus.multAdd(x, y, y)

            sizes = left.getSizes()[1], right.getSizes()[1]
            return self.own(linalg.shell_matrix(sizes, action, left.getComm()))
        with linalg.Owner() as own:
            back = own(linalg.transposed(own(linalg.scaled(left, gamma / self._diagonal))))
            product = back.matMult(right)
            return self.own(product if plus is None else linalg.added(plus, own(product)))

    def exact_block(
        self,
        name: str,
        matrix: PETSc.Mat,
        plain: PETSc.Mat,
        B: PETSc.Mat,
        gamma: float,
        scale: NDArray,
    ) -> Split:
        """Solve with plain + γBᵀW⁻¹B by factoring [[plain, Bᵀ], [B, -W/γ]], which is sparse."""
        with linalg.Owner() as own:
            lower = [[plain], [B, own(linalg.scaled(self._W, -1 / gamma))]]
            scale = np.concatenate([scale, self._diagonal**-0.5])
            factor = self.own(Factor(lower, scale, self.options, f"exact_{name}_", _REMEDY))
        return exact_split(name, matrix, factor.apply)

    def multiplier_split(self) -> Split:
        """The Schur complement's stand-in, -W/γ₁."""
        matrix = self.own(linalg.scaled(self._W, -1 / self.gammas[0]))

        def solve(b: PETSc.Vec, x: PETSc.Vec) -> None:
            x.array[:] = -self.gammas[0] * self.solve_weight(b.array_r)

        return exact_split("multiplier", matrix, solve)

    def amg(self) -> dict[str, object]:
        """The options of one AMG cycle."""
        kind = amg_kind(self.options)
        defaults = amg_defaults(kind, self.system.dimension, self.system.block_size)
        if kind == "gamg":
            # As the paper's ML: its threshold, large aggregates and Chebyshev-Jacobi smoothing.
            defaults["pc_gamg_threshold"] = 1e-3
            defaults["pc_gamg_aggressive_coarsening"] = 1
            defaults["mg_levels_pc_type"] = "jacobi"
        return defaults

    def count_cycles(self, ksp: PETSc.KSP) -> None:
        """Count a cycle for each iteration of an inner solver."""

        def count(_: PETSc.KSP, iteration: int, __: float) -> None:
            self.cycles += iteration > 0

        ksp.setMonitor(count)

    def augment(self, load: linalg.BlockVector) -> None:
        weighted = self.solve_weight(load.parts[2])
        couplings: Sequence[PETSc.Mat] = (self.system.C, self.minus_C2)
        for part, gamma, coupling in zip(load.parts, self.gammas, couplings, strict=False):
            part += gamma * linalg.times(coupling, weighted, transpose=True)
