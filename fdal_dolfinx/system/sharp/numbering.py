"""Numbers the unknowns of both meshes together."""

from __future__ import annotations

from petsc4py import PETSc

import numpy as np
from dolfinx.fem import FunctionSpace
from numpy.typing import NDArray

from fdal_dolfinx.coupling.facets import Facets
from fdal_dolfinx.coupling.locate import global_nodes
from fdal_dolfinx.system.sums import MatrixSum


class Numbering:
    """On each rank the background's nodes come first and the body's follow, as in `BlockVector`."""

    def __init__(self, space: FunctionSpace, body_space: FunctionSpace) -> None:
        self.comm, self.size = space.mesh.comm, space.dofmap.index_map_bs
        self._spaces = space, body_space
        owned = [s.dofmap.index_map.size_local for s in self._spaces]
        counts = np.array(self.comm.allgather(owned))
        ends = np.cumsum(counts, axis=0)
        self.unknowns = self.size * sum(owned)
        self._background = self._numbers(space, shift=(ends - counts)[:, 1])
        self._body = self._numbers(body_space, shift=ends[:, 0])

    def _numbers(self, space: FunctionSpace, shift: NDArray) -> NDArray:
        index_map = space.dofmap.index_map
        owners = np.append(np.full(index_map.size_local, self.comm.rank), index_map.owners)
        return (global_nodes(space) + shift[owners]).astype(PETSc.IntType)

    def of_background(self, cells: NDArray) -> NDArray:
        """The numbers of the nodes of some of the background's cells."""
        return self._background[self._spaces[0].dofmap.list[cells]]

    def of_body(self, cells: NDArray) -> NDArray:
        """The numbers of the nodes of some of the body's cells."""
        return self._body[self._spaces[1].dofmap.list[cells]]

    def on_facets(self, nodes: NDArray, facets: Facets) -> NDArray:
        """The numbers of the body's nodes where these facets, a row of nodes for each, now lie."""
        return nodes

    def matrix(self) -> MatrixSum:
        """An empty matrix."""
        return MatrixSum(self.comm, self.unknowns // self.size, self.size)

    def vector(self) -> PETSc.Vec:
        """A vector of zeros."""
        return PETSc.Vec().createMPI((self.unknowns, PETSc.DETERMINE), self.size, self.comm)


def add_vectors(vector: PETSc.Vec, nodes: NDArray, local: NDArray) -> None:
    """Add vectors given as (cell, component, node)."""
    vector.setValuesBlocked(nodes.ravel(), local.mT.ravel(), PETSc.InsertMode.ADD_VALUES)
