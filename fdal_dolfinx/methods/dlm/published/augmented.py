"""What the paper's four augmented Lagrangian preconditioners share.

That is the matrix W of the augmentation γBᵀW⁻¹B, which is M² or its diagonal, and the inner solves.
"""

from __future__ import annotations

from typing import ClassVar

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.methods.dlm.published.outer import PaperSolver, Split, exact_split
from fdal_dolfinx.solvers.factor import Factor
from fdal_dolfinx.solvers.multigrid import attach_near_null_space
from fdal_dolfinx.support import linalg
from fdal_dolfinx.support.options import Options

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


class DiagonalWeight:
    """W = diag(M²), which keeps the augmented blocks sparse."""

    def __init__(self, M: PETSc.Mat, own: linalg.Owner) -> None:
        self._own = own
        with linalg.Owner() as temporary:
            squares = temporary(linalg.entrywise(np.square, M))
            self.diagonal = linalg.times(squares, np.ones(M.getLocalSize()[0]))
        self.matrix = own(linalg.diagonal_matrix(M, self.diagonal))

    def solve(self, values: NDArray) -> NDArray:
        """Apply W⁻¹."""
        return values / self.diagonal

    def augmented(
        self, left: PETSc.Mat, gamma: float, right: PETSc.Mat, plus: PETSc.Mat | None = None
    ) -> PETSc.Mat:
        """The sparse matrix plus + γ leftᵀ W⁻¹ right."""
        with linalg.Owner() as own:
            back = own(linalg.transposed(own(linalg.scaled(left, gamma / self.diagonal))))
            product = back.matMult(right)
            return self._own(product if plus is None else linalg.added(plus, own(product)))


class FullWeight:
    """W = M², whose inverse is dense and is applied by two solves with M."""

    def __init__(self, M: PETSc.Mat, own: linalg.Owner, options: Options) -> None:
        self._own = own
        self.matrix = own(M.matMult(M))
        scale, remedy = linalg.diagonal(M) ** -0.5, "Use a coarser mesh, or weight='diagonal'."
        self._mass = own(Factor([[M]], scale, options, "mass_", remedy))

    def solve(self, values: NDArray) -> NDArray:
        """Apply W⁻¹."""
        return self._mass.solve(self._mass.solve(values))

    def augmented(
        self, left: PETSc.Mat, gamma: float, right: PETSc.Mat, plus: PETSc.Mat | None = None
    ) -> PETSc.Mat:
        """The matrix plus + γ leftᵀ W⁻¹ right, known by its action."""

        def action(x: PETSc.Vec, y: PETSc.Vec) -> None:
            weighted = gamma * self.solve(linalg.times(right, x.array_r))
            y.array[:] = linalg.times(left, weighted, transpose=True)
            if plus is not None:
                plus.multAdd(x, y, y)

        sizes = left.getSizes()[1], right.getSizes()[1]
        return self._own(linalg.shell_matrix(sizes, action, left.getComm()))


Weight = DiagonalWeight | FullWeight


class AugmentedSolver(PaperSolver):
    """Adds γ₁CᵀW⁻¹ times the constraint to the first equation, and -γ₂C₂ᵀW⁻¹ to the second."""

    ideal: ClassVar[bool]
    """Exact solves, by default with W = M², rather than CG and AMG with W = diag(M²)."""
    gammas: tuple[float, float]
    more_weights: ClassVar[tuple[str, ...]] = ()
    """Values of -fdal_weight besides "full" and "diagonal"."""
    weight: Weight
    """The W of the background's equation and of the multiplier's block."""
    body_weight: Weight

    def set_up_weight(self) -> None:
        """Prepare the W that -fdal_weight chooses, and -C₂ as `minus_C2`."""
        M = self.system.M
        self.minus_C2 = self.own(linalg.scaled(self.system.C2, -1.0))
        choices = ("full", "diagonal") if self.ideal else ("diagonal", "full")
        choice = self.options.choice("fdal_weight", choices + self.more_weights)
        self.weight = self.body_weight = self.diagonal_weight = DiagonalWeight(M, self.own)
        if choice != "diagonal":
            self.body_weight = FullWeight(M, self.own, self.options)
        if choice == "full":
            self.weight = self.body_weight

    def for_amg(
        self, plain: PETSc.Mat, gamma: float, coupling: PETSc.Mat, modes: NDArray
    ) -> PETSc.Mat:
        """The block plain + γ couplingᵀ W⁻¹ coupling with W = diag(M²): AMG needs its entries."""
        block = self.diagonal_weight.augmented(coupling, gamma, coupling, plain)
        # Otherwise GAMG adds the transpose to each level's graph.
        block.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        attach_near_null_space(self.system.comm, block, modes)
        return block

    def exact_block(
        self,
        name: str,
        matrix: PETSc.Mat,
        plain: PETSc.Mat,
        B: PETSc.Mat,
        gamma: float,
        weight: Weight,
        scale: NDArray,
    ) -> Split:
        """Solve with plain + γBᵀW⁻¹B by factoring [[plain, Bᵀ], [B, -W/γ]], which is sparse."""
        with linalg.Owner() as own:
            lower = [[plain], [B, own(linalg.scaled(weight.matrix, -1 / gamma))]]
            scale = np.concatenate([scale, self.diagonal_weight.diagonal**-0.5])
            factor = self.own(Factor(lower, scale, self.options, f"exact_{name}_", _REMEDY))
        return exact_split(name, matrix, factor.apply)

    def multiplier_split(self) -> Split:
        """The Schur complement's stand-in, -W/γ₁."""
        matrix = self.own(linalg.scaled(self.weight.matrix, -1 / self.gammas[0]))

        def solve(b: PETSc.Vec, x: PETSc.Vec) -> None:
            x.array[:] = -self.gammas[0] * self.weight.solve(b.array_r)

        return exact_split("multiplier", matrix, solve)

    def count_cycles(self, ksp: PETSc.KSP) -> None:
        """Count a cycle for each iteration of an inner solver."""

        def count(_: PETSc.KSP, iteration: int, __: float) -> None:
            self.cycles += iteration > 0

        ksp.setMonitor(count)

    def augment(self, load: linalg.BlockVector) -> None:
        rows = (
            (load.background, self.system.C, self.weight),
            (load.body, self.minus_C2, self.body_weight),
        )
        for (part, coupling, weight), gamma in zip(rows, self.gammas, strict=True):
            part += gamma * linalg.times(coupling, weight.solve(load.multiplier), transpose=True)
