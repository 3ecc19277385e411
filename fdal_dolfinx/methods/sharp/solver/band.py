"""`band`: one multigrid cycle between two exact solves on the unknowns around the interface."""

from __future__ import annotations

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from fdal_dolfinx.methods.sharp.solver.cycle import SharpCycle
from fdal_dolfinx.methods.sharp.solver.scaling import ScaledSharp
from fdal_dolfinx.methods.sharp.system import SharpSystem
from fdal_dolfinx.solvers.base import Context
from fdal_dolfinx.solvers.factor import Factor
from fdal_dolfinx.support import linalg
from fdal_dolfinx.support.options import Options
from fdal_dolfinx.support.parallel import global_sum

# Multigrid finds the rigid motions of bodies up to this stiffness by itself.
_HARDLY_RIGID = 10.0


def factor_definite(matrix: PETSc.Mat, options: Options, prefix: str, remedy: str) -> Factor:
    """Factor a positive definite matrix, which needs no pivoting and no further scaling."""
    tuning = {"mat_mumps_cntl_1": 0.0, "mat_mumps_icntl_8": 0}
    return Factor([[matrix]], linalg.diagonal(matrix) ** -0.5, options, prefix, remedy, tuning)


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
        self.cycle = SharpCycle(context, multigrid, own, packed=groups > 1)
        # Bodies are numbered along x, so the groups are drawn at random.
        group_of = np.random.default_rng(0).permutation(system.modes.bodies) % groups
        self._parts = []
        for group in range(groups):
            bodies = group_of == group
            band = system.band & system.around_bodies(bodies) if groups > 1 else system.band
            if system.comm.allreduce(int(band.sum())):
                with linalg.Owner() as scratch:
                    fields = scratch(_band_fields(system, band, bodies))
                    self._parts.append(_Part(context, fields, own))
        self.solvers = [self.cycle.ksp, *(part.factor.ksp for part in self._parts)]

    def apply(self, residual: linalg.BlockVector, correction: linalg.BlockVector) -> None:
        """Write the correction; the residual is overwritten."""
        residual.array /= self._unit
        loads = [part.load(residual.array) for part in self._parts]
        amounts = [part.relieve(residual.array) for part in self._parts]
        residual.mark_changed()
        self.cycle.apply(residual.whole, correction.whole)
        correction.array[self._fixed] = 0
        # The last part's second solve replaces its first, which only served the cycle's residual.
        for part, own_amounts in zip(self._parts[:-1], amounts, strict=False):
            part.add(own_amounts, correction.array)
        for part, load in zip(self._parts[::-1], loads[::-1], strict=True):
            part.complete(load, correction.array)


class _Part:
    """Exact solves in the span of some fields. Only the rows that their forces reach are kept."""

    def __init__(self, context: Context[ScaledSharp], fields: PETSc.Mat, own: linalg.Owner) -> None:
        whole = context.scaled.system.matrix
        with linalg.Owner() as scratch:
            # Copying out the rows that matter would take longer than the product with all.
            forces = scratch(whole.matMult(fields))
            reached = np.diff(forces.getValuesCSR()[0]) > 0
            self._rows, rows = np.flatnonzero(reached), scratch(linalg.selection(whole, reached))
            self._fields = own(linalg.submatrix(fields, rows, None))
            self._forces = own(linalg.submatrix(forces, rows, None))
            matrix = scratch(scratch(linalg.transposed(self._fields)).matMult(self._forces))
            remedy = "Coarsen the meshes at the interface, or run with more memory."
            self.factor = own(factor_definite(matrix, context.options, "band_", remedy))
        self._amounts, self._values = map(own, self._fields.createVecs())

    def load(self, residual: NDArray) -> NDArray:
        """The work of a residual on each field."""
        return self._work(self._fields, residual)

    def relieve(self, residual: NDArray) -> NDArray:
        """Take this part out of a residual, and return the amounts of the fields that do so."""
        amounts = self.factor.solve(self.load(residual))
        residual[self._rows] -= self._combined(self._forces, amounts)
        return amounts

    def add(self, amounts: NDArray, correction: NDArray) -> None:
        """Add so much of each field to a correction."""
        correction[self._rows] += self._combined(self._fields, amounts)

    def complete(self, load: NDArray, correction: NDArray) -> None:
        """Add to a correction what it leaves of a load."""
        self.add(self.factor.solve(load - self._work(self._forces, correction)), correction)

    def _work(self, columns: PETSc.Mat, values: NDArray) -> NDArray:
        self._values.array[:] = values[self._rows]
        columns.multTranspose(self._values, self._amounts)
        return self._amounts.array_r.copy()

    def _combined(self, columns: PETSc.Mat, amounts: NDArray) -> NDArray:
        self._amounts.array[:] = amounts
        columns.mult(self._amounts, self._values)
        return self._values.array_r


def _band_fields(system: SharpSystem, chosen: NDArray, bodies: NDArray) -> PETSc.Mat:
    """A column for each chosen unknown, and each rigid motion of the inside of a stiff body."""
    comm, rigid = system.comm, system.modes
    background = len(system.free) - len(rigid.labels)
    stiff = np.bincount(
        rigid.labels, linalg.diagonal(system.A2) > _HARDLY_RIGID * system.unit, rigid.bodies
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
