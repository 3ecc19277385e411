"""Geometric multigrid transfers for a space on a uniform box, in any partition."""

from __future__ import annotations

import math

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from fdal_dolfinx.meshes.grid import Grid
from fdal_dolfinx.support.linalg import times
from fdal_dolfinx.support.parallel import Exchange, global_sum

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
    position = grid.coordinates(points)
    nearest = np.rint(position)
    on_line = np.abs(position - nearest) < 1e-4
    np.copyto(position, nearest, where=on_line)
    lines = [np.arange(count + 1) for count in grid.counts]
    strength = _axis_strengths(A, nearest, free)
    higher_degree = comm.allreduce(not on_line.all(), MPI.LOR)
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


def _axis_strengths(A: PETSc.Mat, lattice: NDArray, free: NDArray) -> NDArray:
    """The energy of a zigzag along each axis: β/h² there, for stretched cells or materials."""
    energies = []
    for along in lattice:
        zigzag = (((along.astype(np.int32) & 1) - 0.5)[:, None] * free).ravel()
        energies.append(zigzag @ times(A, zigzag))
    return np.maximum(global_sum(A.getComm().tompi4py(), np.array(energies)), np.finfo(float).tiny)


def _coarsen(
    comm: MPI.Comm, lines: list[NDArray], position: NDArray, free: NDArray
) -> tuple[PETSc.Mat, NDArray, NDArray]:
    """The interpolation from the nodes on these lines, and those nodes' `position` and `free`."""
    size, kept = free.shape[1], np.ones(len(free), bool)
    # Each axis splits the entries of the rows that lie between two of its lines.
    counts = np.ones(len(free), PETSc.IntType)
    keys, weights = np.zeros(len(free), np.int64), np.ones(len(free))
    for line, along in zip(lines, position, strict=True):
        interval_of = np.searchsorted(line, np.arange(line[-1] + 1), side="right") - 1
        interval = interval_of[along.astype(np.int32)]
        fraction = (along - line[interval]) / np.diff(line, append=np.inf)[interval]
        between = fraction > 0
        split = np.repeat(between, counts)
        keys = np.repeat(keys * len(line) + np.repeat(interval, counts), 1 + split)
        upper = np.cumsum(1 + split)[split] - 1
        share = weights * np.repeat(fraction, counts)
        weights = np.repeat(weights - share, 1 + split)
        weights[upper] = share[split]
        keys[upper] += 1
        counts <<= between
        kept &= ~between

    starts = np.append(0, np.cumsum(counts)).astype(PETSc.IntType)
    coarse = int(kept.sum())
    numbers = sum(comm.allgather(coarse)[: comm.rank]) + np.arange(coarse)
    total = math.prod(map(len, lines))
    columns, alive = _look_up(comm, total, keys[starts[:-1][kept]], numbers, free[kept], keys)
    # Zeros stay in the pattern, so that the coarse matrix has a place for every diagonal entry.
    data = weights[:, None] * (np.repeat(free, counts, axis=0) & alive)
    if size > 1:
        rows = np.repeat(np.arange(len(free)), counts)
        entries = [np.add.outer(index * size, np.arange(size)).ravel() for index in (rows, columns)]
        csr = sp.csr_array((data.ravel(), entries), shape=(free.size, total * size))
        starts, columns, data = csr.indptr, csr.indices, csr.data
    transfer = PETSc.Mat().createAIJ(
        [(free.size, PETSc.DETERMINE), (coarse * size, PETSc.DETERMINE)],
        bsize=size,
        csr=(np.asarray(starts, PETSc.IntType), np.asarray(columns, PETSc.IntType), data.ravel()),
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
    number_at, free_at = np.zeros(share, PETSc.IntType), np.zeros((share, free.shape[1]), bool)
    number_at[slots], free_at[slots] = register.send(numbers), register.send(free)

    lowest = wanted.min(initial=total)
    wanted = wanted - lowest
    needed = np.zeros(wanted.max(initial=-1) + 1, bool)
    needed[wanted] = True
    distinct, back = np.flatnonzero(needed) + lowest, (np.cumsum(needed) - 1)[wanted]
    ask = Exchange(comm, distinct // share)
    slots = ask.send(distinct) % share
    return ask.reply(number_at[slots])[back], ask.reply(free_at[slots]).take(back, axis=0)
