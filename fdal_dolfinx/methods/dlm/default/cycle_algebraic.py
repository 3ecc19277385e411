"""The cycle by BoomerAMG or GAMG, for any background."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.methods.dlm.default.cycle import PREFIX, Cycle
from fdal_dolfinx.solvers.base import Context
from fdal_dolfinx.solvers.multigrid.amg import algebraic_multigrid, amg_defaults
from fdal_dolfinx.solvers.multigrid.levels import make_regular
from fdal_dolfinx.support import linalg

# The stiffness of the ties, relative to A's diagonal.
_GAMMA = 4.0
# From this many body unknowns to one of the background, the ties are weak connections for AMG.
_CROWDED = 8.0


class AlgebraicCycle(Cycle):
    """AMG on the augmented block diag(A, A₂) + [I, -1]ᵀ Γ [I, -1], for the interpolation I.

    Where a fine body adds little stiffness, its unknowns have no strong connection. AMG cannot
    coarsen them, and its coarse matrices fill. These followers hang on their ties alone, so they
    are eliminated beforehand: they pass their forces to the background, and move with it.
    """

    def __init__(self, context: Context, own: linalg.Owner, kind: str) -> None:
        super().__init__(context, own)
        system, ties = self._system, _GAMMA * self._scaling.body_share
        self._followers = self._find_followers()
        self._any_follower = system.comm.allreduce(bool(self._followers.any()), MPI.LOR)
        with linalg.Owner() as scratch:
            pull = scratch(linalg.scaled(system.interpolation, -ties * ~self._followers))
            back = scratch(linalg.transposed(pull))
            hold = scratch(back.matMult(system.interpolation))
            hold.scale(-1)
            springs = scratch(linalg.diagonal_matrix(system.A2, ties))
            background = scratch(linalg.added(system.A, hold))
            body = scratch(linalg.added(scratch(self._stiffening(~self._followers)), springs))
            matrix = own(linalg.stacked([[background, back], [pull, body]]))
        # PETSc's pivot tolerances are absolute.
        matrix.scale(1 / self._scaling.unit)
        matrix.setBlockSize(system.block_size)
        make_regular(matrix, 1.0, system.singular)
        modes = np.vstack([system.modes.background, system.modes.body])
        defaults = amg_defaults(kind, system.dimension, system.block_size)
        self.ksp = own(algebraic_multigrid(matrix, modes, defaults, self._options, PREFIX))
        self._b, self._x = (own(linalg.BlockVector([system.A, system.A2])) for _ in range(2))

    def _find_followers(self) -> NDArray:
        """Which body unknowns are crowded and weak; a node's components stay together."""
        scaling, size = self._scaling, self._system.block_size
        weak = (scaling.body_diagonal < scaling.body_share).reshape(-1, size).all(axis=1)
        crowded = (scaling.crowding > _CROWDED).reshape(-1, size).any(axis=1)
        return np.repeat(weak & crowded, size)

    def _solve(self, residual: list[NDArray], correction: list[NDArray]) -> None:
        for source, target in zip(residual, self._b.parts, strict=False):
            np.divide(source, self._scaling.unit, out=target)
        self._b.mark_changed()
        interpolation, followers = self._system.interpolation, self._followers
        if self._any_follower:
            forces = followers * self._b.body
            self._b.background[:] += linalg.times(interpolation, forces, transpose=True)
            self._b.body[followers] = 0
        self.ksp.solve(self._b.whole, self._x.whole)
        if self._any_follower:
            stretch = residual[1] / (_GAMMA * self._scaling.body_share)
            moved = linalg.times(interpolation, self._x.background) + stretch
            self._x.body[followers] = moved[followers]
        correction[0][:], correction[1][:] = self._x.parts
