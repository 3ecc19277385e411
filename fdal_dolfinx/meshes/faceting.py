"""How far a mesh's facets lie from the smooth surface that they seem to stand for."""

from __future__ import annotations

import itertools

import basix
import numpy as np
import scipy.sparse as sp
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import NDArray

from fdal_dolfinx.meshes.basis import basis_of, cofactors
from fdal_dolfinx.meshes.borders import (
    border_facets,
    nodes_on_sides,
    side_corners,
    summed_over_ranks,
    to_owners,
)
from fdal_dolfinx.meshes.cells import geometry_element, owned_cell_nodes, points_of
from fdal_dolfinx.meshes.origin import origin_of

# Facets that meet at a larger angle form a true edge. So an octagon counts as round.
CREASE = np.radians(50)
# A smaller angle is the rounding of coordinates.
FLAT = 1e-5


class Surface:
    """This rank's facets on a mesh's boundary and between its tags."""

    def __init__(self, mesh: Mesh, tags: MeshTags | None) -> None:
        """Collective."""
        self._mesh, pairs = mesh, border_facets(mesh, tags)
        cells, sides = pairs.T
        nodes, corners = owned_cell_nodes(mesh)[cells], side_corners(mesh)[sides]
        self._nodes = nodes_on_sides(geometry_element(mesh), owned_cell_nodes(mesh), pairs)
        self.vertices = np.take_along_axis(nodes, corners, axis=1)
        self.corners = points_of(mesh)[self.vertices]
        """As (facet, corner, axis)."""
        areas = _areas_at_corners(mesh, nodes, sides, corners)
        self._sizes = np.linalg.norm(areas, axis=2, keepdims=True)
        self.normals = areas / self._sizes
        """At the corners, outward."""

    def at_nodes(self, heights: NDArray) -> NDArray:
        """Moves of the geometry nodes that lift the facets by these heights. Collective."""
        # A flat face must not hold back the rim of a curved one.
        weights = self._sizes.mean(axis=1) * (heights[:, None] != 0)
        terms = np.hstack([weights * heights[:, None] * self.normals.mean(axis=1), weights])
        sums = summed_over_ranks(self._mesh.geometry.index_map(), self._nodes, terms[:, None])
        return sums[:, :-1] / np.where(sums[:, -1:] > 0, sums[:, -1:], 1)


def shifts_to_smooth_surface(mesh: Mesh, tags: MeshTags | None) -> NDArray:
    """Moves of the geometry nodes that give each facet the smooth surface's mean position.

    The surface is read from the kinks between neighbours. Flat faces and their edges stay where
    they are. Collective.
    """
    surface = Surface(mesh, tags)
    normals = surface.normals
    smooth = _smooth_normals(mesh, surface.vertices.ravel(), normals.reshape(-1, mesh.geometry.dim))
    heights = _mean_heights(surface.corners, smooth.reshape(normals.shape) - normals)
    # A parabola through three points of a curve lies a fifth as far from it, for the same kinks.
    heights /= 1 if mesh.geometry.cmaps[0].degree == 1 else 5
    return surface.at_nodes(heights) + origin_of(mesh).stl_shifts


def _areas_at_corners(mesh: Mesh, nodes: NDArray, sides: NDArray, corners: NDArray) -> NDArray:
    """Each facet's outward normal times its density of area, as (facet, corner, axis)."""
    cell, x = mesh.basix_cell(), points_of(mesh)[nodes]
    reference = basix.geometry(cell)[corners].mT
    jets = basis_of(geometry_element(mesh)).field_jets((x - x[:, :1]).mT, reference)
    adjugate, determinant = cofactors(jets[:, 1:])
    areas = np.einsum("cr,craq->cqa", basix.cell.facet_outward_normals(cell)[sides], adjugate)
    return areas * np.sign(determinant)[..., None]


def _smooth_normals(mesh: Mesh, vertices: NDArray, normals: NDArray) -> NDArray:
    """For each normal at a vertex, the mean of those there that no crease parts from it."""
    index_map = mesh.geometry.index_map()
    exchange, at = to_owners(index_map, index_map.local_to_global(vertices.astype(np.int32)))
    normals = exchange.send(normals)

    shape = len(at), index_map.size_local
    incidence = sp.csr_array((np.ones(len(at)), (np.arange(len(at)), at)), shape=shape)
    one, other = (incidence @ incidence.T).nonzero()
    smooth = np.einsum("pa,pa->p", normals[one], normals[other]) > np.cos(CREASE)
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
        curved = np.minimum(np.abs(rise), np.abs(fall)) > FLAT * np.linalg.norm(edge, axis=1)
        heights += curved * (fall - rise) / 8
    return heights * (2 / 3 if count == 2 else 1 / 3)
