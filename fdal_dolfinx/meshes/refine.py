"""Halves the cells of a distributed mesh of any shape and order, with its tags and groups."""

from __future__ import annotations

from dataclasses import replace

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import NDArray

from fdal_dolfinx.meshes.borders import NO_TAG, tag_of_each_cell
from fdal_dolfinx.meshes.box import subcells
from fdal_dolfinx.meshes.cells import geometry_element, is_simplex, owned_cell_nodes, points_of
from fdal_dolfinx.meshes.clock import timed
from fdal_dolfinx.meshes.facet_groups import FacetGroup, attach_groups, groups_of
from fdal_dolfinx.reading import CellTags
from fdal_dolfinx.support.parallel import Exchange


@timed
def halved(
    mesh: Mesh, tags: MeshTags | None = None, facet_tags: MeshTags | None = None
) -> tuple[Mesh, MeshTags | None]:
    """The same shape with each cell split in 2^d, and its cell tags. Collective.

    The facet groups, of these tags or of the mesh's file, stay with the new mesh.
    """
    dim, simplex = mesh.topology.dim, is_simplex(mesh)
    children = subcells(dim, simplex, 2)
    fine = _split(mesh, children)

    # Each new cell, ghosts included, asks the rank of its parent.
    parents, child = np.divmod(fine.topology.original_cell_index, len(children))
    first, end = mesh.topology.index_map(dim).local_range
    ranks = np.searchsorted(mesh.comm.allgather(end), np.asarray(parents), side="right")
    exchange = Exchange(mesh.comm, ranks)
    asked = exchange.send(parents) - first

    groups: list[FacetGroup] = []
    for group in groups_of(mesh, facet_tags):
        of_parents = exchange.reply(np.isin(_facets_of_cells(mesh)[asked], group.facets) * 1)
        inherited = np.einsum("csp,cp->cs", _in_sides(mesh, children)[child], of_parents) > 0
        facets = np.unique(_facets_of_cells(fine)[inherited])
        owned = facets < fine.topology.index_map(dim - 1).size_local
        groups.append(replace(group, facets=facets[owned]))
    attach_groups(fine, groups)

    if tags is None:
        return fine, None
    values = exchange.reply(tag_of_each_cell(mesh, tags, NO_TAG - 1)[asked])
    cells = np.flatnonzero(values >= NO_TAG).astype(np.int32)
    fine_tags = dolfinx.mesh.meshtags(fine, dim, cells, values[cells].astype(np.int32))
    return fine, CellTags(fine_tags, getattr(tags, "names", {}))


def _split(mesh: Mesh, children: NDArray) -> Mesh:
    """The nodes of the children are those of a Lagrange space of twice the mesh's order."""
    comm, cell, dim = mesh.comm, mesh.basix_cell(), mesh.topology.dim
    order, equispaced = mesh.geometry.cmaps[0].degree, basix.LagrangeVariant.equispaced
    lattice = basix.ufl.element("Lagrange", cell, 2 * order, equispaced)
    variant = equispaced if order > 2 else basix.LagrangeVariant.unset
    element = basix.ufl.element("Lagrange", cell, order, variant, shape=(dim,))
    dofmap, points = fem.functionspace(mesh, lattice).dofmap, lattice.basix_element.points

    along_axes = np.arange(1, dim + 1) if is_simplex(mesh) else 2 ** np.arange(dim)
    axes = children[:, along_axes] - children[:, :1]
    reference = children[:, :1] + element.basix_element.points @ axes
    local = np.abs(reference[:, :, None] - points).sum(axis=3).argmin(axis=2)

    owned = np.arange(len(owned_cell_nodes(mesh)))
    index_map, nodes = dofmap.index_map, dofmap.list[owned]
    table = geometry_element(mesh).tabulate(0, points)[0, :, :, 0]
    x = np.empty((index_map.size_local + index_map.num_ghosts, dim))
    x[dofmap.list] = table @ points_of(mesh)[mesh.geometry.dofmaps[0]]
    cells = index_map.local_to_global(nodes[:, local].ravel()).reshape(-1, local.shape[1])
    partitioner = None
    if comm.allreduce(len(cells)) < 16 * comm.size:
        # Graph partitioners fail on a mesh that is too small to share.
        to_first = dolfinx.cpp.graph.AdjacencyList_int32(np.zeros((len(cells), 1), np.int32))
        partitioner = lambda *_: to_first  # noqa: E731
    elif comm.size > 1:
        partitioner = dolfinx.mesh.create_cell_partitioner(dolfinx.mesh.GhostMode.shared_facet, 2)
    x = x[: index_map.size_local]
    return dolfinx.mesh.create_mesh(comm, cells, ufl.Mesh(element), x, partitioner)


def _facets_of_cells(mesh: Mesh) -> NDArray:
    topology, dim = mesh.topology, mesh.topology.dim
    topology.create_entities(dim - 1)
    topology.create_connectivity(dim, dim - 1)
    sides = len(basix.topology(mesh.basix_cell())[dim - 1])
    return topology.connectivity(dim, dim - 1).array.reshape(-1, sides)


def _in_sides(mesh: Mesh, children: NDArray) -> NDArray:
    """Whether a child's side lies in its parent's, as (child, its side, the parent's side)."""
    cell = mesh.basix_cell()
    corners = np.array(basix.topology(cell)[mesh.topology.dim - 1])
    normals = basix.cell.facet_outward_normals(cell)
    levels = np.einsum("sa,sa->s", normals, basix.geometry(cell)[corners[:, 0]])
    return np.isclose(children[:, corners] @ normals.T, levels).all(axis=2)
