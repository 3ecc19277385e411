"""`band`: one multigrid cycle between two exact solves on the unknowns around the interface."""

from __future__ import annotations

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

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

    Among densely packed particles the band fills the volume. They are then dealt into `groups`,
    whose bands overlap but are surfaces again, and are solved in turn.
    """

    def __init__(
        self, context: Context[ScaledSharp], multigrid: str, own: linalg.Owner, groups: int = 1
    ) -> None:
        system = context.scaled.system
        self._unit, self._fixed = system.unit, np.flatnonzero(~system.free)
        self.cycle = SharpCycle(context, multigrid, own)
        around = system.around_bodies
        self._parts = []
        for group in range(groups):
            bodies = np.arange(system.modes.bodies) % groups == group
            band = system.band & around(bodies) if around and groups > 1 else system.band
            if system.comm.allreduce(int(band.sum())):
                self._parts.append(_Part(context, own(_band_fields(system, band, bodies)), own))
        self.solvers = [self.cycle.ksp, *(part.factor.ksp for part in self._parts)]

    def apply(self, residual: linalg.BlockVector, correction: linalg.BlockVector) -> None:
        """Write the correction; the residual is overwritten."""
        residual.array /= self._unit
        residual.mark_changed()
        for part in self._parts:
            part.fields.multTranspose(residual.whole, part.load)
        for part in self._parts:
            part.relieve(residual.whole, first=part is self._parts[0])
        self.cycle.apply(residual.whole, correction.whole)
        correction.array[self._fixed] = 0
        # The last part's second solve replaces its first, which only served the cycle's residual.
        for part in self._parts[:-1]:
            part.amounts.scale(-1)
            part.fields.multAdd(part.amounts, correction.whole, correction.whole)
        for part in reversed(self._parts):
            part.complete(correction.whole)


class _Part:
    """Exact solves in the span of some fields."""

    def __init__(self, context: Context[ScaledSharp], fields: PETSc.Mat, own: linalg.Owner) -> None:
        self.fields, self._forces = fields, own(context.scaled.system.matrix.matMult(fields))
        with linalg.Owner() as scratch:
            matrix = scratch(fields.transposeMatMult(self._forces))
            remedy = "Coarsen the meshes at the interface, or run with more memory."
            self.factor = own(factor_definite(matrix, context.options, "band_", remedy))
        self.amounts, self.load = (own(fields.createVecRight()) for _ in range(2))

    def relieve(self, residual: PETSc.Vec, first: bool) -> None:
        """Take this part out of a residual; `amounts` is then minus the solution."""
        if not first:
            self.fields.multTranspose(residual, self.amounts)
        self.amounts.array[:] = -self.factor.solve((self.load if first else self.amounts).array_r)
        self._forces.multAdd(self.amounts, residual, residual)

    def complete(self, correction: PETSc.Vec) -> None:
        """Add to a correction what it leaves of `load`."""
        self._forces.multTranspose(correction, self.amounts)
        self.amounts.array[:] = self.factor.solve(self.load.array_r - self.amounts.array_r)
        self.fields.multAdd(self.amounts, correction, correction)


def _band_fields(system: SharpSystem, chosen: NDArray, bodies: NDArray) -> PETSc.Mat:
    """A column for each chosen unknown, and each rigid motion of the inside of a stiff body."""
    comm, rigid = system.comm, system.modes
    background = len(system.free) - len(rigid.labels)
    stiff = np.bincount(
        rigid.labels, linalg.diagonal(system.A2) > _SMALL_JUMP * system.unit, rigid.bodies
    )
    inside = (system.free & ~system.band)[background:] & (
        bodies & (global_sum(comm, stiff.astype(float)) > 0)
    )[rigid.labels]
    modes, labels = rigid.centred[inside], rigid.labels[inside]
    grams = np.zeros((rigid.bodies, modes.shape[1], modes.shape[1]))
    np.add.at(grams, labels, modes[:, :, None] * modes[:, None])
    # A body with few inner nodes has fewer independent motions.
    sizes, directions = np.linalg.eigh(global_sum(comm, grams))
    present = sizes > 1e-8 * sizes[:, -1:]
    modes = np.einsum("im,imk->ik", modes, directions[labels])

    # The last rank owns the motions.
    band = np.flatnonzero(chosen)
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
