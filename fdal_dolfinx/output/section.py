"""Where to cut a body, and its outline there."""

from __future__ import annotations

from typing import NamedTuple

import basix
import numpy as np
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import NDArray

from fdal_dolfinx.meshes.borders import border_facets
from fdal_dolfinx.meshes.box import simplex_split, subcells
from fdal_dolfinx.meshes.cells import CellMaps, determinant, is_simplex, points_of
from fdal_dolfinx.output.lattice import mapped
from fdal_dolfinx.support.parallel import bounds, global_min, global_sum

# Straight parts that stand for a curved edge.
_CURVE_PARTS = 4


class Plane(NamedTuple):
    """The points whose coordinate along an axis has a given value."""

    axis: int
    position: float


def cutting_plane(body: Mesh) -> Plane:
    """A plane across the body's thinnest direction, with a large section near the middle."""
    comm, maps = body.comm, CellMaps(body)
    lower, upper = bounds(comm, points_of(body))
    extent = upper - lower
    axis = int(np.flatnonzero(extent <= 1.05 * extent.min())[-1])
    along = points_of(body)[maps.nodes, axis]
    low, high = along.min(axis=1), along.max(axis=1)
    jacobians = maps.push_forward(np.arange(len(along)), maps.midpoint)[1][:, 0]
    areas = np.abs(determinant(jacobians)) / (high - low)
    # Evenly spaced planes can all miss thin bodies; one through a cell's centre cannot.
    even = (lower[axis] + upper[axis]) / 2 + extent[axis] * np.arange(-15, 16) / 32
    positions = np.append(even, global_min(comm, along.mean(axis=1)))
    sections = global_sum(comm, np.array([areas[(low < p) & (p <= high)].sum() for p in positions]))
    large = positions[sections >= 0.7 * sections.max()]
    return Plane(axis, float(large[np.abs(large - even[15]).argmin()]))


def outline(
    mesh: Mesh, plane: Plane | None, tags: MeshTags | None = None, boundary: bool = True
) -> NDArray:
    """This rank's segments of `border_facets`, or of their cut: (segment, end, 2). Collective."""
    facets = _flat_simplices(mesh, border_facets(mesh, tags, boundary))
    if plane is None:
        return facets
    # A vertex in the plane counts as above it, so a triangle has two crossing edges or none.
    # The level is lowered a little, lest rounding put that vertex below for some of its cells.
    lower, upper = (corner[plane.axis] for corner in bounds(mesh.comm, points_of(mesh)))
    level = plane.position - 1e-9 * (upper - lower) - 64 * np.spacing(abs(plane.position))
    start, end = facets, np.roll(facets, 1, axis=1)
    crossing = (start[..., plane.axis] < level) != (end[..., plane.axis] < level)
    start, step = start[crossing], (end - start)[crossing]
    share = (level - start[:, plane.axis]) / step[:, plane.axis]
    return np.delete(start + share[:, None] * step, plane.axis, axis=1).reshape(-1, 2, 2)


def _flat_simplices(mesh: Mesh, pairs: NDArray) -> NDArray:
    """Some sides of cells as straight segments or triangles: (simplex, vertex, axis)."""
    dim, (cells, sides) = mesh.topology.dim, pairs.T
    reference_facets = basix.topology(mesh.basix_cell())[dim - 1]
    parts = 1 if mesh.geometry.cmaps[0].degree == 1 else _CURVE_PARTS
    flat = subcells(dim - 1, is_simplex(mesh), parts)
    if not is_simplex(mesh):
        flat = flat[:, simplex_split(dim - 1)]
    found = []
    for k, vertices in enumerate(reference_facets):
        origin, *ends = basix.geometry(mesh.basix_cell())[vertices[:dim]]
        reference = origin + flat.reshape(-1, dim - 1) @ (np.array(ends) - origin)
        found.append(mapped(mesh, mesh.geometry.dofmaps[0][cells[sides == k]], reference))
    return np.concatenate(found).reshape(-1, dim, dim)
