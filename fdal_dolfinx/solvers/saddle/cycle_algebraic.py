"""The cycle by BoomerAMG or GAMG, for any background."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.solvers.base import Context
from fdal_dolfinx.solvers.multigrid.amg import algebraic_multigrid
from fdal_dolfinx.solvers.multigrid.levels import make_regular
from fdal_dolfinx.solvers.saddle.cycle import PREFIX, Cycle
from fdal_dolfinx.support import linalg

# The stiffness of the ties, relative to A's diagonal.
_GAMMA = 4.0


class AlgebraicCycle(Cycle):
    """AMG on the augmented block diag(A, A₂) + [I, -1]ᵀ Γ [I, -1], for the interpolation I."""

    def __init__(self, context: Context, own: linalg.Owner, kind: str) -> None:
        super().__init__(context, own)
        system, ties = self._system, _GAMMA * self._scaling.body_share
        with linalg.Owner() as scratch:
            pull = scratch(linalg.scaled(system.interpolation, -ties))
            back = scratch(linalg.transposed(pull))
            hold = scratch(back.matMult(system.interpolation))
            hold.scale(-1)
            springs = scratch(linalg.diagonal_matrix(system.A2, ties))
            background = scratch(linalg.added(system.A, hold))
            body = scratch(linalg.added(scratch(self._stiffening()), springs))
            matrix = own(linalg.stacked([[background, back], [pull, body]]))
        # PETSc's pivot tolerances are absolute.
        matrix.scale(1 / self._scaling.unit)
        matrix.setBlockSize(system.block_size)
        make_regular(matrix, 1.0, system.singular)
        modes = np.vstack([system.modes.background, system.modes.body])
        self.ksp = own(
            algebraic_multigrid(matrix, modes, system.dimension, kind, self._options, PREFIX)
        )
        self._b, self._x = (own(linalg.BlockVector([system.A, system.A2])) for _ in range(2))

    def _solve(self, residual: list[NDArray], correction: list[NDArray]) -> None:
        for source, target in zip(residual, self._b.parts, strict=False):
            np.divide(source, self._scaling.unit, out=target)
        self._b.mark_changed()
        self.ksp.solve(self._b.whole, self._x.whole)
        correction[0][:], correction[1][:] = self._x.parts
