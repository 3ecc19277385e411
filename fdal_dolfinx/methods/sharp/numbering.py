"""Numbers the nodes of all regions together."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from petsc4py import PETSc

import numpy as np
from dolfinx.fem import FunctionSpace
from numpy.typing import NDArray

from fdal_dolfinx.assembly.block_assembly import MatrixSum
from fdal_dolfinx.geometry.locate import global_nodes
from fdal_dolfinx.support.linalg import Owner, stacked
from fdal_dolfinx.support.parallel import Exchange


@dataclass
class Block:
    """An assembled matrix K, whose energy is xᵀKx + 2 xᵀ`forces` + `energies`.

    The last two come from nodes whose values exceed their unknowns', as periodic images' do by the
    rise of a mean gradient. They have a row for each such load case, so mostly none.
    """

    matrix: PETSc.Mat
    forces: NDArray
    """On the rank's unknowns of all regions."""
    energies: NDArray

    def destroy(self) -> None:
        """Free the matrix."""
        self.matrix.destroy()


class Numbering:
    """Gives each node unknowns of its own.

    On each rank the background's nodes come first, then their copies, then the body's nodes.
    periodic/numbering.py has the numbering in which opposite faces share their unknowns.
    """

    def __init__(self, spaces: Sequence[FunctionSpace]) -> None:
        self.comm, self.size = spaces[0].mesh.comm, spaces[0].dofmap.index_map_bs
        self._spaces, self._owned = spaces, [s.dofmap.index_map.size_local for s in spaces]
        self.make_room(np.arange(0))

    def make_room(self, copied: NDArray) -> NDArray:
        """Number all anew, with a copy of each of these owned nodes of the background. Collective.

        Returns:
            The numbers of the copies.
        """
        self.copied = copied
        nodes = np.array(self.comm.allgather([self._owned[0], len(copied), self._owned[1]]))
        ends = np.cumsum(nodes).reshape(nodes.shape)
        self._starts = np.append(0, ends[:, -1])
        self.has_copies = bool(nodes[:, 1].any())
        """Whether any rank has one."""
        self.unknowns = self.size * int(nodes[self.comm.rank].sum())
        """How many this rank owns."""
        self.outer = self.size * (self._owned[0] + len(copied))
        """How many of those are the background's, with the copies."""
        shifts = (ends - np.cumsum(nodes, axis=0)).T[[0, 2]]
        self.numbers = list(map(self._numbers, self._spaces, shifts))
        """For each region, the numbers of its owned and ghost nodes."""
        return ends[self.comm.rank, 0] + np.arange(len(copied))

    def _numbers(self, space: FunctionSpace, shift: NDArray) -> NDArray:
        index_map = space.dofmap.index_map
        owners = np.append(np.full(index_map.size_local, self.comm.rank), index_map.owners)
        return (global_nodes(space) + shift[owners]).astype(PETSc.IntType)

    def images(self, nodes: NDArray, steps: NDArray) -> NDArray:
        """The numbers of some nodes after so many periods along each axis."""
        return nodes

    def originals(self, images: NDArray) -> NDArray:
        """The nodes whose unknowns some images have."""
        return images

    def with_copies(self, values: NDArray, factor: float = 1) -> NDArray:
        """Values by owned node or unknown of the background, then a multiple for each copy."""
        by_node = values.reshape(self._owned[0], values.size // max(self._owned[0], 1))
        copies = (factor * by_node[self.copied]).astype(values.dtype)
        return np.concatenate([values, copies.reshape(-1, *values.shape[1:])])

    def without_copies(self, values: NDArray) -> NDArray:
        """The values of the background's own unknowns, which come first."""
        return values[: self.size * self._owned[0]]

    def summed_over_copies(self, values: NDArray) -> NDArray:
        """For each of the background's own unknowns, the sum of its value and its copies'."""
        own, copies = np.split(values.reshape(-1, self.size).copy(), [self._owned[0]])
        np.add.at(own, self.copied, copies)
        return own.ravel()

    def to_owners(self, nodes: NDArray) -> tuple[Exchange, NDArray]:
        """An exchange with the owners of some nodes, and the places of those that arrive."""
        exchange = Exchange(self.comm, np.searchsorted(self._starts, nodes, side="right") - 1)
        return exchange, exchange.send(nodes) - self._starts[self.comm.rank]

    def gathered(self, values: NDArray, nodes: NDArray) -> NDArray:
        """From the owned unknowns' values, those of any nodes, as (..., component). Collective."""
        exchange, local = self.to_owners(self.originals(nodes).ravel())
        return exchange.reply(values.reshape(-1, self.size)[local]).reshape(*nodes.shape, self.size)

    def summed(self, nodes: NDArray, local: NDArray) -> NDArray:
        """The reverse: add values (..., component) up at the owned unknowns. Collective."""
        exchange, places = self.to_owners(self.originals(nodes).ravel())
        totals = np.zeros((self.unknowns // self.size, self.size))
        np.add.at(totals, places, exchange.send(local.reshape(-1, self.size).astype(float)))
        return totals.ravel()

    def on_background(self, matrix: PETSc.Mat) -> Block:
        """Take over a matrix that DOLFINx has assembled on the background's nodes."""
        return Block(self._padded(matrix), np.empty((0, self.unknowns)), np.empty((0, 0)))

    def _padded(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """Take over a matrix, and give it empty rows and columns for the copies."""
        if not self.has_copies:
            return matrix
        with Owner() as own:
            empty = own(MatrixSum(self.comm, len(self.copied), self.size).assembled())
            padded = stacked([[own(matrix), None], [None, empty]])
        padded.setBlockSize(self.size)
        return padded

    def matrix(self) -> MatrixSum:
        """An empty sum of local matrices."""
        return MatrixSum(self.comm, self.unknowns // self.size, self.size)

    def assembled(self, total: MatrixSum) -> Block:
        """Finish such a sum. Collective."""
        return Block(total.assembled(), np.empty((0, self.unknowns)), np.empty((0, 0)))

    def vector(self) -> PETSc.Vec:
        """A vector of zeros."""
        return PETSc.Vec().createMPI((self.unknowns, PETSc.DETERMINE), self.size, self.comm)

    def add_vectors(self, vector: PETSc.Vec, nodes: NDArray, local: NDArray) -> None:
        """Add vectors given as (cell, component, node)."""
        originals = self.originals(nodes).astype(PETSc.IntType).ravel()
        vector.setValuesBlocked(originals, local.mT.ravel(), PETSc.InsertMode.ADD_VALUES)
