"""Finer meshes of any shape and order, with their tags and groups.

`halved` keeps the shape. `follow_spheres` and `remeshed` come closer to the true one, where the
mesh's `Origin` knows it.
"""

from __future__ import annotations

import warnings
from dataclasses import replace

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import scipy.spatial
from dolfinx import fem
from dolfinx.mesh import GhostMode, Mesh, MeshTags
from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.meshes.borders import (
    NO_TAG,
    CellTags,
    border_facets,
    facets_of_cells,
    nodes_on_sides,
    side_corners,
    summed_over_ranks,
    tag_of_each_cell,
    to_owners,
)
from fdal_dolfinx.meshes.box import subcells
from fdal_dolfinx.meshes.cells import (
    CellMaps,
    determinant,
    geometry_element,
    is_simplex,
    owned_cell_nodes,
    points_of,
)
from fdal_dolfinx.meshes.numbered import partitioned_mesh
from fdal_dolfinx.meshes.origin import groups_of, origin_of, timed
from fdal_dolfinx.support.parallel import global_max

# The mesher's default cells are about as large as the squares or cubes of which so many fill it.
_DEFAULT_CUBES = {2: 400, 3: 300}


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
    exchange, asked = to_owners(mesh.topology.index_map(dim), parents)

    for group in groups_of(mesh, facet_tags):
        of_parents = exchange.reply(np.isin(facets_of_cells(mesh)[asked], group.facets) * 1)
        inherited = np.einsum("csp,cp->cs", _in_sides(mesh, children)[child], of_parents) > 0
        facets = np.unique(facets_of_cells(fine)[inherited])
        owned = facets < fine.topology.index_map(dim - 1).size_local
        origin_of(fine).facet_groups.append(replace(group, facets=facets[owned]))

    if tags is None:
        return fine, None
    values = exchange.reply(tag_of_each_cell(mesh, tags, NO_TAG - 1)[asked])
    return fine, CellTags.of(fine, values, getattr(tags, "names", {}))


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
    return partitioned_mesh(comm, cells, element, x[: index_map.size_local], GhostMode.shared_facet)


def _in_sides(mesh: Mesh, children: NDArray) -> NDArray:
    """Whether a child's side lies in its parent's, as (child, its side, the parent's side)."""
    cell, corners = mesh.basix_cell(), side_corners(mesh)
    normals = basix.cell.facet_outward_normals(cell)
    levels = np.einsum("sa,sa->s", normals, basix.geometry(cell)[corners[:, 0]])
    return np.isclose(children[:, corners] @ normals.T, levels).all(axis=2)


def follow_spheres(coarse: Mesh, fine: Mesh) -> bool:
    """Move a refined mesh's boundary onto the coarse one's spheres, if it has any. Collective."""
    if (spheres := origin_of(coarse).spheres) is None:
        return False
    centres, radii = spheres
    # The user may have moved or deformed the mesh since.
    if global_max(coarse.comm, np.abs(_to_spheres(coarse, centres, radii))) > 1e-9 * radii.min():
        return False
    points_of(fine)[:] += _to_spheres(fine, centres, radii)
    origin_of(fine).spheres = spheres
    return True


def _to_spheres(mesh: Mesh, centres: NDArray, radii: NDArray) -> NDArray:
    """For each geometry node on the boundary, the step to its sphere; zero for the others."""
    pairs = border_facets(mesh, None)
    nodes = nodes_on_sides(geometry_element(mesh), owned_cell_nodes(mesh), pairs)
    x = points_of(mesh)[nodes]
    # With this further coordinate, the nearest centre is that of the sphere which holds a point.
    lifted = np.column_stack([centres, np.sqrt(radii.max() ** 2 - radii**2)])
    own = scipy.spatial.KDTree(lifted).query(np.pad(x.mean(axis=1), [(0, 0), (0, 1)]))[1]
    rays = x - centres[own, None]
    steps = rays * (radii[own, None, None] / np.linalg.norm(rays, axis=2, keepdims=True) - 1)
    counted = np.pad(steps, [(0, 0), (0, 0), (0, 1)], constant_values=1)
    sums = summed_over_ranks(mesh.geometry.index_map(), nodes, counted)
    return sums[:, :-1] / np.maximum(sums[:, -1:], 1)


def remeshed(mesh: Mesh, tags: MeshTags | None) -> tuple[Mesh, MeshTags | None] | None:
    """The mesh's files at half the size, unless it has none or differs from them. Collective."""
    if (cad := origin_of(mesh).cad) is None:
        return None
    same = np.array_equal(cad.points, mesh.geometry.x) and (
        tags is None or np.array_equal(cad.tags, tag_of_each_cell(mesh, tags))
    )
    if not mesh.comm.allreduce(same, MPI.LAND):
        return None
    # Above the default size, curvature sets the cells, and halving the size would not refine them.
    size = min(cad.mesh_size or np.inf, _default_size(mesh))
    try:
        # The first reading has given its warnings.
        with warnings.catch_warnings(action="ignore"):
            fine, fine_tags = cad.read(mesh_size=size / 2)
    except InputError:
        return None
    return fine, None if tags is None else fine_tags


def _default_size(mesh: Mesh) -> float:
    maps, dim = CellMaps(mesh), mesh.geometry.dim
    jacobians = maps.push_forward(np.arange(len(maps.nodes)), maps.midpoint)[1][:, 0]
    measure = np.abs(determinant(jacobians)).sum() * basix.cell.volume(mesh.basix_cell())
    return float((mesh.comm.allreduce(measure) / _DEFAULT_CUBES[dim]) ** (1 / dim))
