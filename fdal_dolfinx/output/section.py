"""Where to cut a body, and its outline there."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import NDArray

from fdal_dolfinx.geometry.facets import Facets
from fdal_dolfinx.geometry.shapes.body import shape_of
from fdal_dolfinx.meshes.borders import border_facets
from fdal_dolfinx.meshes.box import simplex_split, subcells
from fdal_dolfinx.meshes.cells import CellMaps, determinant, is_simplex, points_of
from fdal_dolfinx.methods.sharp.periodic.field import PeriodicField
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
    if shape := shape_of(body):
        areas[: len(shape.pieces)] *= shape.cut.pieces.weights[shape.pieces].sum(axis=1)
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
    if shape := shape_of(mesh):
        facets = shape.cut.patches.corners.mT
    else:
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


def image_outlines(field: PeriodicField, plane: Plane | None) -> NDArray:
    """This rank's segments of `outline` that lie in the cell, for all images. Collective."""
    body, cell = field.u2.function_space.mesh, field.cell
    if shape_of(body):
        return outline(body, plane)
    axes = [axis for axis in range(len(cell.lower)) if plane is None or axis != plane.axis]
    shifts, found = field.image_shifts(), []
    across = shifts[:, plane.axis] if plane else np.zeros(len(shifts))
    for depth in np.unique(across):
        moved = plane._replace(position=plane.position - depth) if plane else None
        own = outline(body, moved, field.description.body_tags)
        found += [own + shift[axes] for shift in shifts[across == depth]]
    segments = np.concatenate(found)
    middles = segments.mean(axis=1)
    return segments[((middles > cell.lower[axes]) & (middles < cell.upper[axes])).all(axis=1)]


def _flat_simplices(mesh: Mesh, pairs: NDArray) -> NDArray:
    """Some facets as straight segments or triangles: (simplex, vertex, axis)."""
    dim, facets = mesh.topology.dim, Facets.of(mesh, pairs[np.argsort(pairs[:, 1], kind="stable")])
    parts = 1 if mesh.geometry.cmaps[0].degree == 1 else _CURVE_PARTS
    flat = subcells(dim - 1, is_simplex(mesh), parts)
    if not is_simplex(mesh):
        flat = flat[:, simplex_split(dim - 1)]
    return facets.positions(facets.in_cell(flat.reshape(-1, dim - 1).T)).mT.reshape(-1, dim, dim)
