"""The solid that triangles enclose. The cutter takes them as they are, so its volume is exact."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.geometry.shapes.base import (
    OUTSIDE,
    Box,
    Probes,
    Shape,
    Tag,
    Tiled,
    View,
    checked_tag,
    padded_together,
    require_dimension,
    with_images,
)
from fdal_dolfinx.geometry.shapes.mending import mended
from fdal_dolfinx.geometry.shapes.winding import Winding
from fdal_dolfinx.meshes.triangles import normals_of

# Beyond this, and below its inverse, volumes leave the range of double precision.
_LARGEST = 1e50


class Solid(Shape):
    """What triangles enclose, as a body without a mesh. `notes` lists the flaws that were mended.

    Its point x lies at `rotation @ x + position`. Change those two to move it between solves.

    Example:
        >>> points = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]])
        >>> tetrahedron = Solid(points[[[0, 2, 1], [0, 1, 3], [0, 3, 2], [1, 2, 3]]])
        >>> tetrahedron.position += [0.1, 0, 0]
    """

    def __init__(self, corners: ArrayLike, tag: Tag = None) -> None:
        """Give the corners as (triangle, corner, axis), the same on every rank."""
        self.tag = checked_tag(tag)
        self.position, self.rotation = np.zeros(3), np.eye(3)
        self._shells = mended(_checked_corners(corners))
        self.notes = tuple(self._shells.notes)

    @property
    def distinct_tags(self) -> list[Tag]:
        return [self.tag]

    @property
    def corners(self) -> NDArray:
        """Those of the mended triangles, where they now lie."""
        return self._points()[self._shells.triangles]

    def state(self, points: NDArray) -> list[NDArray]:
        return list(self._placement())

    def bounds(self) -> Box:
        points = self._points()
        return Box(points.min(axis=0), points.max(axis=0))

    def near(self, view: View) -> Tiled:
        require_dimension("a surface of triangles is", 3, view)
        shells, (rotation, position) = self._shells, self._placement()
        winding = Winding(shells.points, shells.triangles, shells.rounding)
        tiles = self.corners
        if len(shells.seams):
            tiles = padded_together([tiles, _fences(tiles[shells.seams], shells.rounding)])
        lower, upper, back = tiles.min(axis=1), tiles.max(axis=1), np.linalg.inv(rotation)

        def grains_at(probes: Probes) -> NDArray:
            numbers, _ = winding.at((probes.points - position) @ back.T)
            return np.where(numbers != 0, 0, OUTSIDE)

        def within(region: Box) -> Tiled:
            meets = ((upper >= region.lower) & (lower <= region.upper)).all(axis=1)
            return Tiled(tiles[meets], grains_at)

        return with_images(within, self.bounds(), view)

    def _points(self) -> NDArray:
        rotation, position = self._placement()
        return self._shells.points @ rotation.T + position

    def _placement(self) -> tuple[NDArray, NDArray]:
        """Copies of the rotation and the position as they are now."""
        try:
            rotation = np.array(self.rotation, float).reshape(3, 3)
            position = np.array(self.position, float).reshape(3)
            if np.isfinite(position).all() and np.allclose(
                rotation @ rotation.T, np.eye(3), atol=1e-3
            ):
                return rotation, position
        except (TypeError, ValueError):
            pass
        raise InputError(
            "A solid's position must be 3 finite numbers, and its rotation an orthogonal 3×3 "
            f"matrix; got {self.position!r} and {self.rotation!r}."
        )


def _fences(corners: NDArray, height: float) -> NDArray:
    """Tiles across the edges of some triangles. They part the inside of a seam from the outside."""
    ends, up = np.roll(corners, -1, axis=1), height * normals_of(corners)[:, None]
    return np.stack([corners - up, ends - up, ends + up, corners + up], axis=2).reshape(-1, 4, 3)


def _checked_corners(given: ArrayLike) -> NDArray:
    try:
        corners = np.asarray(given, float)
    except (TypeError, ValueError):
        corners = np.empty(0)
    if corners.shape[1:] != (3, 3):
        raise InputError(
            "Solid takes an array of (triangle, corner, axis), such as points[triangles]."
        )
    if not len(corners):
        raise InputError("The surface encloses nothing: it has no triangles. Export it again.")
    if not np.isfinite(corners).all():
        raise InputError("A vertex has a NaN or infinite coordinate. Export the surface again.")
    if (reach := np.abs(corners).max()) > _LARGEST or 0 < reach < 1 / _LARGEST:
        raise InputError(f"Coordinates of {reach:.3g} are beyond double precision. Scale them.")
    return corners
