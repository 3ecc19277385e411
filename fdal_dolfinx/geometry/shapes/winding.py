"""Tells what closed triangles enclose, by the signed count of those that a ray crosses.

libigl traces the rays. Its fast winding number works in single precision, so it errs in the thin
leaves along a surface, and it is slower on the needles of CAD files.
"""

from __future__ import annotations

from itertools import chain

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.errors import FdalError
from fdal_dolfinx.meshes.triangles import normals_of
from fdal_dolfinx.support.records import batches

# A ray in this direction is unlikely to graze an edge or a face.
_RAY = np.sqrt([0.13, 0.29, 0.58])
# libigl skips triangles under a fixed area, so it gets the surface at this size.
_SIZE = 1e9
# Unit normals with a mean of this length are parallel.
_PARALLEL = 0.9999


class Winding:
    """How often closed shells wind around points. They may cross each other and themselves."""

    def __init__(self, points: NDArray, triangles: NDArray, rounding: float) -> None:
        """Parallel faces less than `rounding` apart form a *seam*, and count as one.

        So no crack is left between shells that were drawn face to face, and no fin beside them.
        """
        try:
            import igl
        except ImportError as error:
            raise FdalError(
                f"A surface file needs libigl, which does not load ({error}). Run `pip install "
                "libigl`, or `conda install -c conda-forge igl`."
            ) from error
        self._lower, self._scale = points.min(axis=0), _SIZE / np.ptp(points, axis=0).max()
        self._upper, self._margin = self._scaled(points.max(axis=0)), rounding * self._scale
        self._mesh = self._scaled(points), np.ascontiguousarray(triangles, np.int64)
        self._tree = igl.AABB()
        self._tree.init(*self._mesh)
        normals = normals_of(self._mesh[0][triangles])
        self._signs = np.sign(normals @ _RAY)
        self._normals = normals * self._signs[:, None]

    def at(self, points: NDArray) -> tuple[NDArray, NDArray]:
        """The winding numbers, and the triangles of the seams that the points lie on.

        The number is 1 in a shell that faces outward, and 0 outside.
        """
        numbers, seams = np.zeros(len(points), np.int64), [np.arange(0)]
        scaled = self._scaled(points)
        starts = scaled - self._margin * _RAY
        near = np.flatnonzero(((scaled >= -self._margin) & (starts <= self._upper)).all(axis=1))
        for batch in batches(len(near), 40):
            numbers[near[batch]], triangles = self._traced(starts[near[batch]])
            seams.append(triangles)
        return numbers, np.unique(np.concatenate(seams))

    def _scaled(self, points: NDArray) -> NDArray:
        return np.ascontiguousarray((points - self._lower) * self._scale)

    def _traced(self, starts: NDArray) -> tuple[NDArray, NDArray]:
        count = len(starts)
        found = self._tree.intersect_ray(*self._mesh, starts, np.tile(_RAY, (count, 1)))
        ray = np.repeat(np.arange(count), np.fromiter(map(len, found), np.int64, count))
        hits = np.fromiter(chain.from_iterable(chain.from_iterable(found)), float).reshape(-1, 4)
        triangle, distances = hits[:, 0].astype(np.int64), hits[:, 1] - self._margin
        before, here, after = (
            np.bincount(ray, self._signs[triangle] * (distances > start), count)
            for start in (-np.inf, 0, self._margin)
        )

        close = distances <= self._margin
        ray, triangle, distances = ray[close], triangle[close], distances[close]
        faces, ahead = np.bincount(ray, minlength=count), np.bincount(ray, distances > 0, count)
        sums = [np.bincount(ray, along, count) for along in self._normals[triangle].T]
        is_seam = (faces > 1) & (np.linalg.norm(sums, axis=0) > _PARALLEL * faces)
        within = is_seam & (ahead > 0) & (ahead < faces)
        return np.where(within, np.where(before != 0, before, after), here), triangle[is_seam[ray]]
