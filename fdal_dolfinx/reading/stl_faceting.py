"""How far an STL file's own triangles lie from a smooth surface, which finer cells would hide."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import scipy.spatial
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import NDArray

from fdal_dolfinx.meshes.faceting import CREASE, FLAT, Surface
from fdal_dolfinx.meshes.origin import origin_of
from fdal_dolfinx.reading.formats import stl
from fdal_dolfinx.reading.formats.text import load
from fdal_dolfinx.reading.parts import Part
from fdal_dolfinx.support.parallel import Exchange, fail_together


def note_stl_facets(mesh: Mesh, tags: MeshTags | None, parts: Sequence[Part]) -> None:
    """Give each facet of the mesh the step to the smooth surface of its triangle. Collective."""
    parts = [part for part in parts if Path(part.path).suffix.lower() == ".stl"]
    if not parts:
        return
    surface = Surface(mesh, tags)
    to_reader = Exchange(mesh.comm, np.zeros(len(surface.corners), int))
    centres, normals = (to_reader.send(v.mean(axis=1)) for v in (surface.corners, surface.normals))
    heights = np.zeros(len(centres))
    with fail_together(mesh.comm):
        for part in parts if mesh.comm.rank == 0 else ():
            for solid in stl.parse(load(Path(part.path))):
                shift = 0 if part.position is None else np.ravel(part.position)
                points, triangles = part.scale * solid.points + shift, np.vstack(solid.shells)
                size = np.ptp(points, axis=0).max()
                low, high = points.min(axis=0) - 1e-6 * size, points.max(axis=0) + 1e-6 * size
                near = ((low < centres) & (centres < high)).all(axis=1)
                points, at = (points - low) / size, (centres[near] - low) / size
                heights[near] = size * _heights_at(points, triangles, at, normals[near])
    origin_of(mesh).stl_shifts = surface.at_nodes(to_reader.reply(heights))


def _heights_at(points: NDArray, triangles: NDArray, centres: NDArray, normals: NDArray) -> NDArray:
    """Along each normal, the height over the triangle whose plane is most like the facet's."""
    own_normals, heights = _triangle_heights(points, triangles)
    planes = _planes(points[triangles[:, 0]], own_normals)
    # A shell may turn either way.
    nearest = scipy.spatial.KDTree(np.vstack([planes, -planes])).query(_planes(centres, normals))[1]
    return np.append(heights, -heights)[nearest]


def _planes(points: NDArray, normals: NDArray) -> NDArray:
    return np.column_stack([normals, np.einsum("pa,pa->p", points, normals)])


def _triangle_heights(points: NDArray, triangles: NDArray) -> tuple[NDArray, NDArray]:
    """The normals, and the mean height of the smooth surface over each triangle.

    Where triangles of width w meet at an angle θ, a volume of θw²/12 is missing along each length
    of their edge. The narrower one counts, so that a flat face beside a fillet stays flat.
    """
    x = points[triangles]
    normals = np.cross(x[:, 1] - x[:, 0], x[:, 2] - x[:, 0])
    areas = np.maximum(np.linalg.norm(normals, axis=1) / 2, np.finfo(float).tiny)
    normals /= 2 * areas[:, None]

    ends = np.stack([triangles, np.roll(triangles, -1, axis=1)], axis=2).reshape(-1, 2)
    names = np.sort(ends, axis=1) @ [len(points), 1]
    order = np.argsort(names)
    shared = np.flatnonzero(np.diff(names[order]) == 0)
    one, other = order[shared] // 3, order[shared + 1] // 3
    edges = np.diff(points[ends[order[shared]]], axis=1)[:, 0]
    lengths = np.linalg.norm(edges, axis=1)
    sines = np.einsum("ea,ea->e", np.cross(normals[one], normals[other]), edges) / lengths
    angles = np.arctan2(sines, np.einsum("ea,ea->e", normals[one], normals[other]))
    widths = 2 * np.minimum(areas[one], areas[other]) / lengths
    volumes = (
        (np.abs(angles) < CREASE) * (np.abs(angles) > FLAT) * angles * lengths * widths**2 / 12
    )
    halves = np.bincount(np.append(one, other), np.tile(volumes / 2, 2), len(triangles))
    return normals, halves / areas
