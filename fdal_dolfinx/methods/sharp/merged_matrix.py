"""The sum of the sharp method's three matrices, as the preconditioners need it."""

from __future__ import annotations

from typing import NamedTuple

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.support.linalg import Owner, diagonal, selection, stacked
from fdal_dolfinx.support.parallel import global_min


class Whole(NamedTuple):
    """The fields of `SharpSystem` that have these names."""

    matrix: PETSc.Mat
    free: NDArray
    band: NDArray


def whole_matrix(
    A: PETSc.Mat, A2: PETSc.Mat, interface: PETSc.Mat, given: NDArray, unit: float
) -> Whole:
    """The sum over `unit`. Free unknowns are those that have material and no given value."""
    size = A.getBlockSize()
    free = _free_unknowns(A, A2, interface, given)
    matrix = stacked([[A, None], [None, A2]])
    matrix.setBlockSize(size)
    matrix.axpy(1.0, interface, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    matrix.scale(1 / unit)
    with Owner() as own:
        matrix.zeroRowsColumns(own(selection(matrix, ~free)), 1.0)
    # Every row of the interface's matrix has its block on the diagonal.
    coupled = np.diff(interface.getValuesCSR()[0]) > size
    return Whole(matrix, free, band=free & coupled)


def _free_unknowns(A: PETSc.Mat, A2: PETSc.Mat, interface: PETSc.Mat, given: NDArray) -> NDArray:
    comm = A.getComm().tompi4py()
    entries = np.append(diagonal(A), diagonal(A2)) + diagonal(interface)
    free = ~given & (entries != 0)
    if not comm.allreduce(int(free.sum())):
        raise InputError(
            "No unknown is left: all have Dirichlet values, or lie in holes. Refine the meshes."
        )
    if not global_min(comm, entries[free]) > 0:
        raise InputError(
            "The forms are not positive definite: their matrix has a diagonal entry that is not "
            "positive. Check the signs of the forms and of their coefficients."
        )
    return free
