"""Geometric multigrid transfers for a space on a uniform box, in any partition."""

from __future__ import annotations

import itertools

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from fdal_dolfinx.linalg import times
from fdal_dolfinx.meshes.grid import Grid
from fdal_dolfinx.parallel import Exchange, global_sum

# Coarsening stops at a size that a direct solver handles at no cost worth mentioning.
_COARSEST = {2: 5_000, 3: 3_000}


def prolongations(
    comm: MPI.Comm, grid: Grid, points: NDArray, free: NDArray, A: PETSc.Mat
) -> list[PETSc.Mat]:
    """Multilinear interpolations from ever coarser subsets of the grid lines, finest first.

    A coarse node lives on the rank of the fine node that it coincides with.

    Args:
        comm: The communicator of the space.
        grid: The box.
        points: The owned nodes of the space.
        free: For each owned node and component, whether it has no Dirichlet condition.
        A: The stiffness matrix, which shows the axes along which smoothers are effective.
    """
    position = np.ascontiguousarray(grid.coordinates(points).T)
    nearest = np.rint(position)
    position = np.where(np.abs(position - nearest) < 1e-4, nearest, position)
    lines = [np.arange(count + 1) for count in grid.counts]
    strength = _axis_strengths(A, position, free)
    higher_degree = comm.allreduce(bool((position != nearest).any()), MPI.LOR)
    transfers: list[PETSc.Mat] = []
    while not transfers or transfers[-1].getSize()[1] > _COARSEST[len(lines)]:
        if transfers or not higher_degree:
            divisible = np.array([len(line) > 3 for line in lines])
            if not divisible.any():
                break
            for axis in np.flatnonzero(divisible & (strength > strength[divisible].max() / 2.5)):
                lines[axis] = np.union1d(lines[axis][::2], lines[axis][-1:])
                strength[axis] /= 4
        transfer, position, free = _coarsen(comm, lines, position, free)
        transfers.append(transfer)
    return transfers


def _axis_strengths(A: PETSc.Mat, position: NDArray, free: NDArray) -> NDArray:
    """The energy of a zigzag along each axis: β/h² there, for stretched cells or materials."""
    zigzags = [(np.cos(np.pi * along)[:, None] * free).ravel() for along in position]
    strengths = global_sum(A.getComm().tompi4py(), np.array([z @ times(A, z) for z in zigzags]))
    return np.maximum(strengths, np.finfo(float).tiny)


def _coarsen(
    comm: MPI.Comm, lines: list[NDArray], position: NDArray, free: NDArray
) -> tuple[PETSc.Mat, NDArray, NDArray]:
    """The interpolation from the nodes on these lines, and those nodes' `position` and `free`."""
    shape, size = [len(line) for line in lines], free.shape[1]
    strides = np.append(np.cumprod(shape[:0:-1])[::-1], 1)
    first, fractions = np.zeros(position.shape[1], np.int64), []
    for line, along, stride in zip(lines, position, strides, strict=True):
        interval_of = np.searchsorted(line[1:-1], np.arange(line[-1] + 1), side="right")
        interval = interval_of[along.astype(np.int64)]
        fraction = (along - line[interval]) / np.diff(line)[interval]
        first += interval * stride
        fractions.append((1 - fraction, fraction))

    corners = np.array(list(itertools.product((0, 1), repeat=len(lines))))
    weights = np.empty((len(first), len(corners)))
    for k, corner in enumerate(corners):
        weights[:, k] = np.prod([f[c] for f, c in zip(fractions, corner, strict=True)], axis=0)
    rows, corner = np.nonzero(weights)
    keys, weights = first[rows] + (corners @ strides)[corner], weights[rows, corner]

    kept, own_keys = rows[weights == 1], keys[weights == 1]
    numbers = sum(comm.allgather(len(kept))[: comm.rank]) + np.arange(len(kept))
    columns, alive = _look_up(comm, int(np.prod(shape)), own_keys, numbers, free[kept], keys)
    # Zeros stay in the pattern, so that the coarse matrix has a place for every diagonal entry.
    data = weights[:, None] * (free[rows] & alive)
    entries = [np.add.outer(index * size, np.arange(size)).ravel() for index in (rows, columns)]
    csr = sp.csr_array((data.ravel(), entries), shape=(free.size, int(np.prod(shape)) * size))
    transfer = PETSc.Mat().createAIJ(
        [(free.size, PETSc.DETERMINE), (len(kept) * size, PETSc.DETERMINE)],
        bsize=size,
        csr=(csr.indptr.astype(PETSc.IntType), csr.indices.astype(PETSc.IntType), csr.data),
        comm=comm,
    )
    return transfer, position[:, kept], free[kept]


def _look_up(
    comm: MPI.Comm, total: int, keys: NDArray, numbers: NDArray, free: NDArray, wanted: NDArray
) -> tuple[NDArray, NDArray]:
    """The number and `free` of each wanted lattice key, from a directory spread over the ranks."""
    share = -(-total // comm.size)
    register = Exchange(comm, keys // share)
    slots = register.send(keys) % share
    number_at, free_at = np.zeros(share, np.int64), np.zeros((share, free.shape[1]), bool)
    number_at[slots], free_at[slots] = register.send(numbers), register.send(free)

    lowest = wanted.min(initial=total)
    needed = np.zeros(max(wanted.max(initial=0) - lowest + 1, 0), bool)
    needed[wanted - lowest] = True
    distinct, back = np.flatnonzero(needed) + lowest, (np.cumsum(needed) - 1)[wanted - lowest]
    ask = Exchange(comm, distinct // share)
    slots = ask.send(distinct) % share
    return ask.reply(number_at[slots])[back], ask.reply(free_at[slots])[back]
