"""`band`: one multigrid cycle between two exact solves on the unknowns around the interface."""

from __future__ import annotations

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp

from fdal_dolfinx.solvers.base import Context
from fdal_dolfinx.solvers.factor import Factor
from fdal_dolfinx.solvers.sharp.cycle import SharpCycle
from fdal_dolfinx.solvers.sharp.scaling import ScaledSharp
from fdal_dolfinx.support import linalg
from fdal_dolfinx.support.options import Options
from fdal_dolfinx.support.parallel import global_sum
from fdal_dolfinx.system.sharp.blocks import SharpSystem

# Multigrid finds the rigid motions of bodies up to this stiffness by itself.
_SMALL_JUMP = 10.0


def factor_definite(matrix: PETSc.Mat, options: Options, prefix: str, remedy: str) -> Factor:
    """Factor a positive definite matrix, which needs no pivoting."""
    scale = linalg.diagonal(matrix) ** -0.5
    return Factor([[matrix]], scale, options, prefix, remedy, pivot_threshold=0.0)


class Band:
    """The band is a surface, so its factors stay small; in it lie all the irregular entries.

    The exact solves also move the inside of each stiff body rigidly. That leaves no net force on
    any body, and multigrid need not find motions that cost almost no energy.
    """

    def __init__(self, context: Context[ScaledSharp], multigrid: str, own: linalg.Owner) -> None:
        system = context.scaled.system
        self._unit, self._fixed = system.unit, np.flatnonzero(~system.free)
        self.cycle = SharpCycle(context, multigrid, own)
        self.solvers = [self.cycle.ksp]
        self._factor = None
        if not system.comm.allreduce(int(system.band.sum())):
            return
        self._fields = own(_band_fields(system))
        self._forces = own(system.matrix.matMult(self._fields))
        with linalg.Owner() as scratch:
            matrix = scratch(self._fields.transposeMatMult(self._forces))
            remedy = "Coarsen the meshes at the interface, or run with more memory."
            self._factor = own(factor_definite(matrix, context.options, "band_", remedy))
        self.solvers.append(self._factor.ksp)
        self._amounts, self._load = (own(self._fields.createVecRight()) for _ in range(2))

    def apply(self, residual: linalg.BlockVector, correction: linalg.BlockVector) -> None:
        """Write the correction; the residual is overwritten."""
        residual.array /= self._unit
        residual.mark_changed()
        if self._factor:
            self._fields.multTranspose(residual.whole, self._load)
            self._amounts.array[:] = -self._factor.solve(self._load.array_r)
            self._forces.multAdd(self._amounts, residual.whole, residual.whole)
        self.cycle.apply(residual.whole, correction.whole)
        correction.array[self._fixed] = 0
        if self._factor:
            # The second solve replaces the first, whose only purpose was the cycle's residual.
            self._forces.multTranspose(correction.whole, self._amounts)
            self._amounts.array[:] = self._factor.solve(self._load.array_r - self._amounts.array_r)
            self._fields.multAdd(self._amounts, correction.whole, correction.whole)


def _band_fields(system: SharpSystem) -> PETSc.Mat:
    """A column for each unknown of the band, and for each rigid motion of a stiff body's inside."""
    comm, rigid = system.comm, system.modes
    background = len(system.free) - len(rigid.labels)
    stiff = np.bincount(
        rigid.labels, linalg.diagonal(system.A2) > _SMALL_JUMP * system.unit, rigid.bodies
    )
    inside = (system.free & ~system.band)[background:] & (
        global_sum(comm, stiff.astype(float)) > 0
    )[rigid.labels]
    modes, labels = rigid.centred[inside], rigid.labels[inside]
    grams = np.zeros((rigid.bodies, modes.shape[1], modes.shape[1]))
    np.add.at(grams, labels, modes[:, :, None] * modes[:, None])
    # A body with few inner nodes has fewer independent motions.
    sizes, directions = np.linalg.eigh(global_sum(comm, grams))
    present = sizes > 1e-8 * sizes[:, -1:]
    modes = np.einsum("im,imk->ik", modes, directions[labels])

    # The last rank owns the motions.
    band = np.flatnonzero(system.band)
    counts = comm.allgather(len(band))
    row, mode = np.nonzero(present[labels])
    numbers = sum(counts) - 1 + np.cumsum(present).reshape(present.shape)
    rows = np.append(band, background + np.flatnonzero(inside)[row])
    columns = np.append(sum(counts[: comm.rank]) + np.arange(len(band)), numbers[labels[row], mode])
    values = np.append(np.ones(len(band)), modes[row, mode])
    shape = len(system.free), sum(counts) + int(present.sum())
    csr = sp.csr_array((values, (rows, columns)), shape=shape)
    owned = len(band) + int(present.sum()) * (comm.rank == comm.size - 1)
    return PETSc.Mat().createAIJ(
        [(shape[0], PETSc.DETERMINE), (owned, shape[1])],
        csr=(csr.indptr.astype(PETSc.IntType), csr.indices.astype(PETSc.IntType), csr.data),
        comm=comm,
    )
