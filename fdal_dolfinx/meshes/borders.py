"""The tags of cells, and where a mesh's parts end: at its boundary, its tags and its ranks."""

from __future__ import annotations

import basix
import numpy as np
from basix.finite_element import FiniteElement
from dolfinx import la
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh, MeshTags, meshtags
from numpy.typing import NDArray

from fdal_dolfinx.meshes.cells import owned_cell_nodes
from fdal_dolfinx.support.parallel import Exchange

NO_TAG = np.iinfo(np.int32).min


class CellTags(MeshTags):
    """The tags of a mesh's cells, ghosts included.

    Attributes:
        names: The tag of each named group; the same on every rank.
        hidden: The tags of shapes of which nothing lies in the background.
    """

    def __init__(self, tags: MeshTags, names: dict[str, int]) -> None:
        super().__init__(tags._cpp_object)
        self.hidden: set[int] = set()
        self.name = "cell_tags"
        self.names = names

    @classmethod
    def of(cls, mesh: Mesh, values: NDArray, names: dict[str, int]) -> CellTags:
        """From a value for each cell; one below the range of 32-bit integers stands for none."""
        cells = np.flatnonzero(values >= NO_TAG).astype(np.int32)
        return cls(meshtags(mesh, mesh.topology.dim, cells, values[cells].astype(np.int32)), names)


def tag_of_each_cell(mesh: Mesh, tags: MeshTags | None, missing: int = NO_TAG) -> NDArray:
    """The tags of the owned cells, with `missing` where there is none."""
    values = np.full(len(owned_cell_nodes(mesh)), missing)
    if tags is not None and tags.dim == mesh.topology.dim:
        owned = tags.indices < len(values)
        values[tags.indices[owned]] = tags.values[owned]
    return values


def facets_of_cells(mesh: Mesh) -> NDArray:
    """The facet on each side of the owned and ghost cells. Collective."""
    topology, dim = mesh.topology, mesh.topology.dim
    topology.create_entities(dim - 1)
    topology.create_connectivity(dim, dim - 1)
    return topology.connectivity(dim, dim - 1).array.reshape(-1, len(side_corners(mesh)))


def side_corners(mesh: Mesh) -> NDArray:
    """The corners of each side of the reference cell."""
    return np.array(basix.topology(mesh.basix_cell())[-2])


def nodes_on_sides(element: FiniteElement, nodes: NDArray, pairs: NDArray) -> NDArray:
    """From an element's nodes in each cell, those on each pair of a cell and a side."""
    return nodes[pairs[:, :1], np.array(element.entity_closure_dofs[-2])[pairs[:, 1]]]


def border_facets(mesh: Mesh, tags: MeshTags | None, boundary: bool = True) -> NDArray:
    """Pairs of an owned cell and a side where its tag ends. Collective.

    A facet between two tags comes once for each of its cells. `boundary` includes the mesh's own.
    """
    own = tag_of_each_cell(mesh, tags).astype(float)
    facets = facets_of_cells(mesh)[: len(own)]
    index_map = mesh.topology.index_map(mesh.topology.dim - 1)
    # Sums over the ranks need no ghost cells, which a mesh may lack.
    terms = np.column_stack([np.ones(len(own)), own])
    totals = summed_over_ranks(index_map, facets, terms[:, None])[facets]
    between = totals[..., 1] != 2 * own[:, None]
    return np.argwhere(np.where(totals[..., 0] == 1, boundary, between))


def to_owners(index_map: IndexMap, indices: NDArray) -> tuple[Exchange, NDArray]:
    """An exchange with the owners of some global indices, and the local ones asked of this rank."""
    comm, (first, end) = index_map.comm, index_map.local_range
    exchange = Exchange(comm, np.searchsorted(comm.allgather(end), indices, side="right"))
    return exchange, exchange.send(indices) - first


def summed_over_ranks(index_map: IndexMap, indices: NDArray, rows: NDArray) -> NDArray:
    """For each owned and ghost index, the sum of the rows that any rank gives it. Collective."""
    width = rows.shape[-1]
    vector = la.vector(index_map, width)
    totals = vector.array.reshape(-1, width)
    for k in range(width):
        terms = np.broadcast_to(rows[..., k], indices.shape)
        totals[:, k] = np.bincount(indices.ravel(), terms.ravel(), len(totals))
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    return totals.copy()


def marked_on_any_rank(index_map: IndexMap, indices: NDArray) -> NDArray:
    """Which owned and ghost indices are among those that some rank gives. Collective."""
    return summed_over_ranks(index_map, indices, np.ones(1))[:, 0] > 0
