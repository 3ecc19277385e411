"""Square PETSc matrices that share their entries with NumPy, so that neither copies them."""

from __future__ import annotations

from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.kernels import library

_ATTRIBUTE = "fdal_rows"


class Rows(NamedTuple):
    """Compressed rows with sorted columns."""

    starts: NDArray
    columns: NDArray
    values: NDArray

    @classmethod
    def empty(cls, rows: int, capacity: int) -> Rows:
        """Room for so many entries."""
        indices = np.zeros(rows + 1, PETSc.IntType), np.empty(capacity, PETSc.IntType)
        return cls(*indices, np.empty(capacity))

    def trimmed(self) -> Rows:
        """Views without the room that is not used."""
        return Rows(self.starts, self.columns[: self.starts[-1]], self.values[: self.starts[-1]])


class SplitRows(NamedTuple):
    """A rank's rows, as PETSc stores them."""

    own: Rows
    """The columns of the rank's own unknowns, counted from its first."""
    foreign: Rows
    """The other columns, in global numbers."""

    @classmethod
    def split(cls, comm: MPI.Comm, rows: Rows) -> SplitRows:
        """From rows with global columns, which are overwritten. Collective."""
        count = len(rows.starts) - 1
        foreign = Rows.empty(count, 0)
        if comm.size > 1:
            first = sum(comm.allgather(count)[: comm.rank])
            library.call("count_foreign", count, first, rows, foreign.starts)
            foreign = Rows.empty(0, foreign.starts[-1])._replace(starts=foreign.starts)
            library.call("move_foreign", count, first, rows, foreign)
        return cls(rows.trimmed(), foreign)

    @classmethod
    def of(cls, matrix: PETSc.Mat) -> SplitRows:
        """The rows of a matrix; for one from `as_matrix`, those it was made of. Collective."""
        known = matrix.getAttr(_ATTRIBUTE)
        return known or cls.split(matrix.getComm().tompi4py(), Rows(*matrix.getValuesCSR()))

    def as_matrix(self, comm: MPI.Comm, block_size: int) -> PETSc.Mat:
        """A matrix that takes these arrays over. Collective."""
        # PETSc renumbers the foreign columns where they stand.
        foreign = self.foreign._replace(columns=self.foreign.columns.copy())
        csr = (self.own, foreign) if comm.size > 1 else self.own
        sizes = [(len(self.own.starts) - 1, PETSc.DETERMINE)] * 2
        matrix = PETSc.Mat().createAIJWithArrays(sizes, csr, comm=comm)
        matrix.setBlockSize(block_size)
        matrix.setAttr(_ATTRIBUTE, self)
        return matrix
