"""The sum of the sharp method's three matrices, as the preconditioners need it."""

from __future__ import annotations

from typing import NamedTuple

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.assembly.rows import Rows, SplitRows
from fdal_dolfinx.errors import InputError
from fdal_dolfinx.kernels import library
from fdal_dolfinx.support.linalg import Owner, diagonal, selection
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
    comm, size = A.getComm().tompi4py(), A.getBlockSize()
    free = _free_unknowns(A, A2, interface, given)
    # Multigrid expects whole blocks, so only nodes without any free unknown lose their entries.
    kept = np.repeat(free.reshape(-1, size).any(axis=1), size)
    added, blocks = SplitRows.of(interface), [SplitRows.of(A), SplitRows.of(A2)]
    own, foreign = (
        Rows.empty(len(free), sum(len(rows.values) for rows in parts) + size * len(free))
        for parts in zip(added, *blocks, strict=True)
    )
    begin, firsts = 0, interface.getOwnershipRanges()[:-1]
    for block, rows in zip((A, A2), blocks, strict=True):
        ranges = block.getOwnershipRanges()
        end = begin + len(rows.own.starts) - 1
        merge = {"begin": begin, "end": end, "factor": 1 / unit, "kept": kept}
        on_diagonal = {**merge, "shift": begin, "diagonal": size}
        library.call("merge_rows", on_diagonal, rows.own, added.own, own)
        # In the whole matrix, each rank's unknowns of this block follow those of the one before.
        columns = rows.foreign.columns
        owners = np.searchsorted(ranges, columns, side="right") - 1
        renumbered = rows.foreign._replace(columns=columns + (firsts - ranges[:-1])[owners])
        off_diagonal = {**merge, "shift": 0, "diagonal": 0}
        library.call("merge_rows", off_diagonal, renumbered, added.foreign, foreign)
        begin, firsts = end, firsts + np.diff(ranges)

    matrix = SplitRows(own.trimmed(), foreign.trimmed()).as_matrix(comm, size)
    with Owner() as scratch:
        matrix.zeroRowsColumns(scratch(selection(matrix, ~free)), 1.0)
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return Whole(matrix, free, band=free & (np.diff(added.own.starts) > 0))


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
