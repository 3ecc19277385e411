"""How far a mesh's facets lie from the smooth surface that they seem to stand for."""

from __future__ import annotations

import itertools

import basix
import numpy as np
import scipy.sparse as sp
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import NDArray

from fdal_dolfinx.meshes.basis import Basis, cofactors
from fdal_dolfinx.meshes.borders import border_facets, summed_over_ranks
from fdal_dolfinx.meshes.cells import geometry_element, owned_cell_nodes, points_of
from fdal_dolfinx.support.parallel import Exchange

# Facets that meet at a larger angle form a true edge. So an octagon counts as round.
_CREASE = np.radians(50)
# A smaller angle is the rounding of coordinates.
_FLAT = 1e-5


def shifts_to_smooth_surface(mesh: Mesh, tags: MeshTags | None) -> NDArray:
    """Moves of the geometry nodes that give each facet the smooth surface's mean position.

    The surface is read from the kinks between neighbours, on the boundary and between tags. Flat
    faces and their edges stay where they are. Collective.
    """
    element, dim = geometry_element(mesh), mesh.geometry.dim
    cells, sides = border_facets(mesh, tags).T
    nodes = owned_cell_nodes(mesh)[cells]
    corners = np.array(basix.topology(mesh.basix_cell())[dim - 1])[sides]
    vertices = np.take_along_axis(nodes, corners, axis=1)

    areas = _areas_at_corners(mesh, nodes, sides, corners)
    sizes = np.linalg.norm(areas, axis=2, keepdims=True)
    normals = areas / sizes
    kinks = _smooth_normals(mesh, vertices.ravel(), normals.reshape(-1, dim))
    heights = _mean_heights(points_of(mesh)[vertices], kinks.reshape(normals.shape) - normals)
    # A parabola through three points of a curve lies a fifth as far from it, for the same kinks.
    heights /= 1 if element.degree == 1 else 5

    weights = (sizes.mean(axis=1) * (heights[:, None] != 0))[:, None]
    terms = np.concatenate([heights[:, None, None] * normals.mean(1, keepdims=True), weights], 2)
    terms[..., :-1] *= weights
    on_facets = np.array(element.entity_closure_dofs[dim - 1])[sides]
    sums = summed_over_ranks(
        mesh.geometry.index_map(), np.take_along_axis(nodes, on_facets, axis=1), terms
    )
    return sums[:, :-1] / np.where(sums[:, -1:] > 0, sums[:, -1:], 1)


def _areas_at_corners(mesh: Mesh, nodes: NDArray, sides: NDArray, corners: NDArray) -> NDArray:
    """Each facet's outward normal times its density of area, as (facet, corner, axis)."""
    cell, x = mesh.basix_cell(), points_of(mesh)[nodes]
    reference = basix.geometry(cell)[corners].mT
    jets = Basis(geometry_element(mesh)).field_jets((x - x[:, :1]).mT, reference)
    adjugate, determinant = cofactors(jets[:, 1:])
    areas = np.einsum("cr,craq->cqa", basix.cell.facet_outward_normals(cell)[sides], adjugate)
    return areas * np.sign(determinant)[..., None]


def _smooth_normals(mesh: Mesh, vertices: NDArray, normals: NDArray) -> NDArray:
    """For each normal at a vertex, the mean of those there that no crease parts from it."""
    index_map = mesh.geometry.index_map()
    numbers = index_map.local_to_global(vertices.astype(np.int32))
    ends = mesh.comm.allgather(index_map.local_range[1])
    exchange = Exchange(mesh.comm, np.searchsorted(ends, numbers, side="right"))
    at, normals = exchange.send(numbers) - index_map.local_range[0], exchange.send(normals)

    shape = len(at), index_map.size_local
    incidence = sp.csr_array((np.ones(len(at)), (np.arange(len(at)), at)), shape=shape)
    one, other = (incidence @ incidence.T).nonzero()
    smooth = np.einsum("pa,pa->p", normals[one], normals[other]) > np.cos(_CREASE)
    sums = np.zeros_like(normals)
    np.add.at(sums, one[smooth], normals[other[smooth]])
    return exchange.reply(sums / np.linalg.norm(sums, axis=1, keepdims=True))


def _mean_heights(x: NDArray, kinks: NDArray) -> NDArray:
    """The mean height over each facet of the parabolas that its edges' kinks describe."""
    count = x.shape[1]
    edges = (
        [(0, 1), (0, 2), (1, 3), (2, 3)] if count == 4 else itertools.combinations(range(count), 2)
    )
    heights = np.zeros(len(x))
    for first, second in edges:
        edge = x[:, second] - x[:, first]
        rise, fall = (np.einsum("fa,fa->f", kinks[:, end], edge) for end in (first, second))
        # A kink at one end alone is the blunt edge of a flat face.
        curved = np.minimum(np.abs(rise), np.abs(fall)) > _FLAT * np.linalg.norm(edge, axis=1)
        heights += curved * (fall - rise) / 8
    return heights * (2 / 3 if count == 2 else 1 / 3)
