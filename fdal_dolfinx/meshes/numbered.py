"""Makes DOLFINx's meshes and spaces of arrays of cells and nodes."""

from __future__ import annotations

from typing import NamedTuple

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.common import IndexMap
from dolfinx.mesh import CellType, GhostMode, Mesh
from numpy.typing import NDArray

from fdal_dolfinx.support.parallel import Exchange
from fdal_dolfinx.support.records import hashed

# Any number will do that DOLFINx's own messages do not use at the same time.
_MESSAGE_TAG = 1203


class Numbered(NamedTuple):
    """A rank's owned cells or vertices, then its ghosts."""

    index_map: IndexMap
    rows: NDArray
    """Each cell's local vertices, or each vertex's coordinates."""
    original: NDArray
    """Numbers that do not depend on the partition."""


def numbered_mesh(comm: MPI.Comm, cell_type: CellType, cells: Numbered, points: Numbered) -> Mesh:
    """The mesh of straight cells that are already partitioned and numbered. Collective.

    `dolfinx.mesh.create_mesh` would spend seconds finding a partition and an ordering.
    """
    element = basix.ufl.element("Lagrange", cell_type.name, 1, shape=(points.rows.shape[1],))
    topology = dolfinx.cpp.mesh.Topology(
        cell_type,
        points.index_map,
        cells.index_map,
        dolfinx.cpp.graph.AdjacencyList_int32(cells.rows),
        cells.original,
    )
    geometry = dolfinx.cpp.mesh.Geometry_float64(
        points.index_map,
        cells.rows,
        dolfinx.fem.coordinate_element(element.basix_element)._cpp_object,
        points.rows,
        points.original,
    )
    return Mesh(dolfinx.cpp.mesh.Mesh_float64(comm, topology, geometry), ufl.Mesh(element))


def partitioned_mesh(
    comm: MPI.Comm, cells: NDArray, element: basix.ufl._ElementBase, x: NDArray, ghosts: GhostMode
) -> Mesh:
    """The mesh of cells that any ranks give, shared out by DOLFINx. Collective."""
    partitioner = dolfinx.mesh.create_cell_partitioner(ghosts, 2) if comm.size > 1 else None
    if comm.allreduce(len(cells)) < 16 * comm.size or comm.allreduce(cells.size - len(x)) == 0:
        # Graph partitioners fail on a mesh that is too small to share, or has no shared node.
        to_first = dolfinx.cpp.graph.AdjacencyList_int32(np.zeros((len(cells), 1), np.int32))
        partitioner = lambda *_: to_first  # noqa: E731
    return dolfinx.mesh.create_mesh(comm, cells, ufl.Mesh(element), x, partitioner)


def space_with_nodes(mesh: Mesh, like: fem.FunctionSpace, keys: NDArray) -> fem.FunctionSpace:
    """A space of another's element, whose cells share a node where their keys agree. Collective.

    `keys` go by owned and ghost cell, and by node.
    """
    comm, dofmap = mesh.comm, like.dofmap
    keys, nodes = np.unique(keys, return_inverse=True)
    in_owned_cell = np.zeros(len(keys), bool)
    in_owned_cell[nodes[: mesh.topology.index_map(mesh.topology.dim).size_local]] = True

    exchange = Exchange(comm, hashed(keys) % comm.size)
    distinct, arrived = np.unique(exchange.send(keys), return_inverse=True)

    def greatest(offers: NDArray) -> NDArray:
        best = np.full(len(distinct), -1)
        np.maximum.at(best, arrived, exchange.send(offers))
        return exchange.reply(best[arrived])

    owners = greatest(np.where(in_owned_cell, comm.rank, -1))
    owned = owners == comm.rank
    first = sum(comm.allgather(int(owned.sum()))[: comm.rank])
    numbers = greatest(np.where(owned, first + np.cumsum(owned) - 1, -1))
    ghosts = numbers[~owned], owners[~owned].astype(np.int32)
    index_map = IndexMap(comm, int(owned.sum()), *ghosts, _MESSAGE_TAG)
    places = np.argsort(np.argsort(~owned, kind="stable")).astype(np.int32)
    cells = dolfinx.graph.adjacencylist(places[nodes])._cpp_object
    own = dolfinx.cpp.fem.DofMap(
        dofmap.dof_layout, index_map, dofmap.index_map_bs, cells, dofmap.bs
    )
    compiled = type(like._cpp_object)(mesh._cpp_object, like.element._cpp_object, own)
    return fem.FunctionSpace(mesh, like.ufl_element(), compiled)
