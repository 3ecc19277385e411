"""Where the materials of a mesh end: at its boundary, and between cells of different tags."""

from __future__ import annotations

import basix
import numpy as np
from dolfinx import la
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import NDArray

from fdal_dolfinx.meshes.cells import owned_cell_nodes

NO_TAG = np.iinfo(np.int32).min


def tag_of_each_cell(mesh: Mesh, tags: MeshTags | None, missing: int = NO_TAG) -> NDArray:
    """The tags of the owned cells, with `missing` where there is none."""
    values = np.full(len(owned_cell_nodes(mesh)), missing)
    if tags is not None and tags.dim == mesh.topology.dim:
        owned = tags.indices < len(values)
        values[tags.indices[owned]] = tags.values[owned]
    return values


def border_facets(mesh: Mesh, tags: MeshTags | None, boundary: bool = True) -> NDArray:
    """Pairs of an owned cell and a side where its tag ends. Collective.

    A facet between two tags comes once for each of its cells. `boundary` includes the mesh's own.
    """
    topology, dim = mesh.topology, mesh.topology.dim
    topology.create_entities(dim - 1)
    topology.create_connectivity(dim, dim - 1)
    own = tag_of_each_cell(mesh, tags).astype(float)
    sides = len(basix.topology(mesh.basix_cell())[dim - 1])
    facets = topology.connectivity(dim, dim - 1).array.reshape(-1, sides)[: len(own)]
    # Sums over the ranks need no ghost cells, which a mesh may lack.
    terms = np.column_stack([np.ones(len(own)), own])
    totals = summed_over_ranks(topology.index_map(dim - 1), facets, terms[:, None])[facets]
    between = totals[..., 1] != 2 * own[:, None]
    return np.argwhere(np.where(totals[..., 0] == 1, boundary, between))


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
