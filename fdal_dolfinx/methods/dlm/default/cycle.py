"""One multigrid cycle for the background with the body tied to it at its nodes.

Tying by nodes, not by C, keeps the matrix as sparse as A. It is right for smooth errors; the rough
ones near the body are left to a local solver.
"""

from __future__ import annotations

from functools import partial

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.solvers.base import Context
from fdal_dolfinx.solvers.multigrid import SMALL_JUMP, Cycle, amg_defaults
from fdal_dolfinx.support import linalg
from fdal_dolfinx.support.parallel import global_sum

# The stiffness of the ties, relative to A's diagonal.
_GAMMA = 4.0
# From this many body unknowns to one of the background, the ties are weak connections for AMG.
_CROWDED = 8.0


class TiedCycle(Cycle):
    """Maps a residual on the background and the body to a correction."""

    def __init__(self, context: Context, own: linalg.Owner) -> None:
        super().__init__(context, own)
        self._scaling = context.scaled.scaling
        rigid, null = self._system.modes, self._system.null_modes
        self._null = rigid.background @ null, rigid.body @ null
        self._null_gram = global_sum(self._system.comm, self._null[0].T @ self._null[0])
        blocks = [self._system.A, self._system.A2]
        self._b, self._x = (own(linalg.BlockVector(blocks)) for _ in range(2))

    def apply(self, residual: list[NDArray], correction: list[NDArray]) -> None:
        """Write the correction's two blocks; the residual is overwritten."""
        self.applications += 1
        if self._null_gram.size:
            total = self._null[0].T @ residual[0] + self._null[1].T @ residual[1]
            total = global_sum(self._system.comm, total)
            residual[0] -= self._null[0] @ np.linalg.solve(self._null_gram, total)
        self._solve(residual, correction)

    def _solve(self, residual: list[NDArray], correction: list[NDArray]) -> None:
        raise NotImplementedError

    def _stiffening(self, kept: NDArray | bool = True) -> PETSc.Mat:
        """A₂ on some unknowns, without its soft parts, which could make the matrix indefinite."""
        stiff = ((self._scaling.body_diagonal > 0) & kept).astype(float)
        return linalg.scaled(self._system.A2, stiff, stiff)

    def _make_regular(self, matrix: PETSc.Mat, unit: float) -> None:
        """Fill empty rows with a typical entry, and shift a singular matrix off rounding."""
        entries, shift = linalg.diagonal(matrix), 1e-10 * unit * self._system.singular
        linalg.set_diagonal(matrix, np.where(entries == 0, unit, entries) + shift)


class AlgebraicCycle(TiedCycle):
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
        self._make_regular(matrix, 1.0)
        self.ksp = self._algebraic(matrix, amg_defaults(kind, system.dimension, system.block_size))
        self.ksp.setUp()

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


class GeometricCycle(TiedCycle):
    """Galerkin multigrid on a box for A + IᵀA₂I: rigid ties, so the body has no unknowns.

    The finest matrix is never formed. Its smoother keeps off the unknowns under the body, and on
    all others the matrix is A.
    """

    def __init__(self, context: Context, own: linalg.Owner) -> None:
        super().__init__(context, own)
        system = self._system
        transfers = self._grid_transfers()
        with linalg.Owner() as scratch:
            on_body = scratch(system.interpolation.matMult(transfers[0]))
            body = scratch(scratch(self._stiffening()).ptap(on_body))
            first = own(linalg.added(scratch(system.A.ptap(transfers[0])), body))
        regularise = partial(self._make_regular, unit=self._scaling.unit)
        regularise(first)
        defaults, smoothing = self._defaults(len(transfers)), own(self._outer_diagonal())
        self.ksp = self._on_levels([system.A, first], transfers, regularise, defaults, smoothing)
        self.ksp.setUp()

    def _outer_diagonal(self) -> PETSc.Mat:
        """A's diagonal times a bound on D⁻¹A, and practically infinite under the body."""
        system, scaling = self._system, self._scaling
        diagonal = scaling.background_diagonal * scaling.background_bound
        diagonal[scaling.under_body] *= 1e30
        return linalg.diagonal_matrix(system.A, diagonal)

    def _defaults(self, finest: int) -> dict[str, object]:
        return {
            # Every level sees a stiff body larger than the one before, so V-cycles degrade.
            "pc_mg_cycle_type": "w" if self._scaling.jump > SMALL_JUMP else "v",
            f"mg_levels_{finest}_ksp_type": "chebyshev",
            f"mg_levels_{finest}_ksp_chebyshev_eigenvalues": "0.3,1.0",
            f"mg_levels_{finest}_ksp_max_it": 2,
            f"mg_levels_{finest}_pc_type": "jacobi",
        }

    def _solve(self, residual: list[NDArray], correction: list[NDArray]) -> None:
        b, x, interpolation = self._b, self._x, self._system.interpolation
        b.background[:], b.body[:] = residual[:2]
        interpolation.multTransposeAdd(b.blocks[1], b.blocks[0], b.blocks[0])
        x.mark_changed()
        self.ksp.solve(b.blocks[0], x.blocks[0])
        interpolation.mult(x.blocks[0], x.blocks[1])
        correction[0][:], correction[1][:] = x.parts
