"""The matrix W of the augmentation γBᵀW⁻¹B, which is M² or its diagonal."""

from __future__ import annotations

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.solvers.factor import Factor
from fdal_dolfinx.support import linalg
from fdal_dolfinx.support.options import Options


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
