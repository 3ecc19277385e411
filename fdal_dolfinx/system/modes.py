"""Constants and rigid motions: near-null spaces for multigrid, and the true null space."""

from __future__ import annotations

import itertools

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.support.linalg import times
from fdal_dolfinx.support.parallel import global_sum

# Relative to a matrix's diagonal, a response this small is rounding error.
_SINGULAR = 1e-13


def rigid_motions(offsets: NDArray, size: int) -> NDArray:
    """Translations, and rotations if the field is a vector, at nodes offset from a centre.

    Returns:
        A row for each node and component, and a column for each mode.
    """
    dim = offsets.shape[1]
    planes = list(itertools.combinations(range(dim), 2)) if size == dim else []
    modes = np.zeros((len(offsets), size, size + len(planes)))
    modes[:, range(size), range(size)] = 1
    for k, (i, j) in enumerate(planes, start=size):
        modes[:, i, k], modes[:, j, k] = -offsets[:, j], offsets[:, i]
    return modes.reshape(len(offsets) * size, size + len(planes))


def offsets_in_bodies(
    comm: MPI.Comm, points: NDArray, labels: NDArray, bodies: int, owned: int
) -> NDArray:
    """Each node's offset from the centre of its body, over that body's radius."""

    def means(values: NDArray) -> NDArray:
        sums = [np.bincount(labels[:owned], w, bodies).astype(float) for w in (None, *values.T)]
        totals = global_sum(comm, np.array(sums))
        return (totals[1:] / totals[0]).T[labels]

    offsets = points - means(points[:owned])
    return offsets / np.sqrt(means(np.square(offsets[:owned]).sum(axis=1, keepdims=True)))


def multiply(matrix: PETSc.Mat, columns: NDArray) -> NDArray:
    """The owned rows of a matrix times some columns."""
    return np.column_stack([times(matrix, column) for column in columns.T])


def null_combinations(comm: MPI.Comm, modes: NDArray, responses: NDArray) -> NDArray:
    """The combinations of the modes whose response, relative to the diagonal, vanishes."""
    count = modes.shape[1]
    # A Gram matrix would lose half the digits; stacked QR factors lose none.
    factor = np.linalg.qr(np.vstack([responses, np.zeros((count, count))]), mode="r")
    _, singular, directions = np.linalg.svd(np.vstack(comm.allgather(factor)), full_matrices=False)
    size = np.sqrt(comm.allreduce(np.square(modes[:, 0]).sum()))
    return directions[singular < _SINGULAR * size].T
