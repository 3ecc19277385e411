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
    """Gives each node unknowns of its own. On each rank the regions follow one another.

    periodic/numbering.py has the numbering in which opposite faces share theirs.
    """

    def __init__(self, spaces: Sequence[FunctionSpace]) -> None:
        self.comm, self.size = spaces[0].mesh.comm, spaces[0].dofmap.index_map_bs
        owned = [space.dofmap.index_map.size_local for space in spaces]
        self.unknowns = self.size * sum(owned)
        """How many this rank owns."""
        counts = np.array(self.comm.allgather(owned))
        in_system = np.cumsum(counts).reshape(counts.shape)
        shifts = in_system - np.cumsum(counts, axis=0)
        self.numbers = [self._numbers(s, shift) for s, shift in zip(spaces, shifts.T, strict=True)]
        """For each region, the numbers of its owned and ghost nodes."""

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

    def sharing(self, space: FunctionSpace) -> PETSc.Mat | None:
        """From a background space's unknowns to all its nodes; None if each has its own."""
        return None

    def on_background(self, matrix: PETSc.Mat) -> Block:
        """Take over a matrix that DOLFINx has assembled on the background's nodes."""
        return Block(matrix, np.empty((0, self.unknowns)), np.empty((0, 0)))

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
