"""Adds local matrices up into a PETSc matrix, without knowing its pattern beforehand."""

from __future__ import annotations

from dataclasses import dataclass

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.kernels import library
from fdal_dolfinx.support.parallel import Exchange
from fdal_dolfinx.support.records import joined, mapped, rows


@dataclass
class _Blocks:
    """Local matrices of one shape, and the numbers of their test and trial nodes."""

    rows: NDArray
    columns: NDArray
    values: NDArray


class MatrixSum:
    """Keeps the arrays that it is given, without copies, until it is assembled."""

    def __init__(self, comm: MPI.Comm, nodes: int, components: int) -> None:
        """Start a square matrix of which this rank owns so many nodes. Collective."""
        library.prepare(comm)
        self._comm, self._components = comm, components
        self._starts = np.cumsum([0, *comm.allgather(nodes)])
        self._first, self._end = self._starts[comm.rank : comm.rank + 2]
        # Solvers need each node's block on the diagonal, even where nothing is added.
        own = np.arange(self._first, self._end)[:, None]
        self._groups = [_Blocks(own, own, np.zeros((nodes, components, components, 1, 1)))]

    def add(self, nodes: NDArray, local: NDArray, trial_nodes: NDArray | None = None) -> None:
        """Add matrices given as (cell, test component, trial component, test node, trial node)."""
        if len(nodes):
            self._groups.append(
                _Blocks(nodes, nodes if trial_nodes is None else trial_nodes, local)
            )

    def add_with_transposes(self, nodes: NDArray, local: NDArray, trial_nodes: NDArray) -> None:
        """Add matrices between two sets of nodes, and their mirror images."""
        self.add(nodes, local, trial_nodes)
        self.add(trial_nodes, transposes(local), nodes)

    def assembled(self) -> PETSc.Mat:
        """The sum, which the caller must destroy. Collective."""
        groups, size, owned = self._groups, self._components, self._end - self._first
        self._groups = []
        numbers = np.arange(self._first, self._end)
        if self._comm.size > 1:
            groups, numbers = self._in_local_numbers(groups + self._from_other_ranks(groups))
        blocks = [_for_kernel(group) for group in groups]
        shape = {"components": size, "rows": owned, "columns": len(numbers)}
        total = {**shape, "groups": len(blocks), "blocks": blocks}

        couplings = np.zeros(owned, np.int64)
        library.call("count_couplings", total, couplings)
        starts = np.append(0, np.cumsum(np.repeat(size * couplings, size)))
        if self._comm.allreduce(int(starts[-1]), MPI.MAX) > np.iinfo(PETSc.IntType).max:
            raise InputError("A matrix has more entries than PETSc can count. Use more ranks.")
        csr = {
            "starts": starts.astype(PETSc.IntType),
            "columns": np.empty(starts[-1], PETSc.IntType),
            "values": np.zeros(starts[-1]),
        }
        library.call("sum_blocks", total, numbers, csr)
        sizes = [(size * owned, PETSc.DETERMINE)] * 2
        matrix = PETSc.Mat().createAIJWithArrays(sizes, tuple(csr.values()), comm=self._comm)
        matrix.setBlockSize(size)
        return matrix

    def _is_foreign(self, nodes: NDArray) -> NDArray:
        return (nodes < self._first) | (nodes >= self._end)

    def _from_other_ranks(self, groups: list[_Blocks]) -> list[_Blocks]:
        """Send each local matrix to the other owners of its rows, and return those that arrive."""
        comm, size = self._comm, self._components
        shared: dict[tuple[int, ...], list[_Blocks]] = {}
        for group in groups:
            leaving = rows(group, self._is_foreign(group.rows).any(axis=1))
            shared.setdefault(group.values.shape[-2:], []).append(leaving)
        arrived = []
        for height, width in sorted(set().union(*comm.allgather(set(shared)))):
            nodes = np.empty((0, height), np.int64), np.empty((0, width), np.int64)
            empty = _Blocks(*nodes, np.empty((0, size, size, height, width)))
            leaving = joined([empty, *shared.get((height, width), [])])
            owners = np.sort(np.searchsorted(self._starts, leaving.rows, side="right") - 1, axis=1)
            block, row = np.nonzero((np.diff(owners, prepend=-1) > 0) & (owners != comm.rank))
            arrived.append(mapped(Exchange(comm, owners[block, row]).send, rows(leaving, block)))
        return arrived

    def _in_local_numbers(self, groups: list[_Blocks]) -> tuple[list[_Blocks], NDArray]:
        """Rows from the rank's first, and columns among those that it has, with their numbers."""
        masks = [self._is_foreign(group.columns) for group in groups]
        foreign = [group.columns[mask] for group, mask in zip(groups, masks, strict=True)]
        others = np.unique(np.concatenate([np.arange(0), *foreign]))
        before = np.searchsorted(others, self._first)
        numbers = np.insert(others, before, np.arange(self._first, self._end))
        renumbered = []
        for group, mask, outside in zip(groups, masks, foreign, strict=True):
            columns = (group.columns - (self._first - before)).astype(np.int32)
            columns[mask] = np.searchsorted(numbers, outside)
            own_rows = np.clip(group.rows - self._first, -1, self._end - self._first)
            renumbered.append(_Blocks(own_rows, columns, group.values))
        return renumbered, numbers


def transposes(local: NDArray) -> NDArray:
    """A view of local matrices with their test and trial functions exchanged."""
    return local.transpose(0, 2, 1, 4, 3)


def _for_kernel(blocks: _Blocks) -> dict[str, object]:
    values = blocks.values
    count, _, _, height, width = values.shape
    return {
        "count": count,
        "height": height,
        "width": width,
        "rows": blocks.rows,
        "columns": blocks.columns,
        "values": library.Strided(values),
        "strides": np.array(values.strides) // values.itemsize,
    }
