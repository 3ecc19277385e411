"""Shapes that a formula gives. The cutter sees where its interpolant on a lattice is negative."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.geometry.overlap import place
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
    with_images,
)
from fdal_dolfinx.meshes.box import simplex_split, tensor_corners
from fdal_dolfinx.support.records import batches

# By the dimension and the elements' degree: the lattice's steps along a cell's width, and the least
# along the longest side of the background.
_STEPS_PER_CELL = {(2, 1): 4, (2, 2): 8, (3, 1): 1, (3, 2): 2}
_LEAST_STEPS = {2: 128, 3: 24}
_MOST_POINTS = 2**24
# The points beyond each end that the second differences need.
_HALO = 2
# The edges that a contour crosses in a simplex whose first one, two or three corners are inside.
_CROSSED = {
    2: [[(0, 1), (0, 2)], [(0, 2), (1, 2)]],
    3: [
        [(0, 1), (0, 2), (0, 3), (0, 3)],
        [(0, 2), (0, 3), (1, 3), (1, 2)],
        [(0, 3), (1, 3), (2, 3), (2, 3)],
    ],
}
# Corners and grazing edges also hide between points, but on fewer than this share of as many edges
# as cross the surface.
_HIDDEN_SHARE = 0.1


class Implicit(Shape):
    """The body where f(x) < 0. As in DOLFINx, x has three rows, and a column for each point.

    f should be continuous. In a periodic cell, the part within the cell repeats. To move the body
    between solves, change what f reads.

    Example:
        >>> rounded_square = Implicit(lambda x: x[0] ** 4 + x[1] ** 4 - 0.1)
    """

    def __init__(self, f: Callable[[NDArray], NDArray], tag: Tag = None) -> None:
        if not callable(f):
            raise InputError(f"Implicit takes a function of x, not a {type(f).__name__}.")
        self.f, self.tag = f, checked_tag(tag)

    @property
    def distinct_tags(self) -> list[Tag]:
        return [self.tag]

    def state(self, points: NDArray) -> list[NDArray]:
        return [self.values(points)]

    def near(self, view: View) -> Tiled:
        lengths, dim = view.domain.upper - view.domain.lower, len(view.domain.lower)
        step = view.width / _STEPS_PER_CELL[dim, view.degree]
        step = min(step, lengths.max() / _LEAST_STEPS[dim])
        step = max(step, (lengths.prod() / _MOST_POINTS) ** (1 / dim))
        # With even counts, the lattice is its own mirror image.
        counts = 2 * np.ceil(lengths / step / 2 - 0.01).astype(np.int64).clip(1)
        return with_images(partial(self._near, view, counts), view.domain, view)

    def values(self, points: NDArray) -> NDArray:
        """f at some points, a row for each."""
        x = np.zeros((3, len(points)))
        x[: points.shape[1]] = points.T
        with np.errstate(all="ignore"):
            values = np.asarray(self.f(x))
        if values.shape != (len(points),) or values.dtype.kind not in "fi":
            raise InputError(
                "The function of an Implicit must return a number for each column of x, negative "
                f"inside; for {len(points)} points it gave {values.dtype}, shaped {values.shape}."
            )
        return values.astype(float)

    def _near(self, view: View, counts: NDArray, region: Box) -> Tiled:
        lattice = _Lattice(self.values, view.domain, counts, region)
        contour, deviation = lattice.contour()
        tiles = [contour, *([_sides(view.domain)] if view.cell else [])]
        return Tiled(padded_together(tiles), lattice.grains_at, lattice.warnings, deviation)


def _sides(box: Box) -> NDArray:
    dim = len(box.lower)
    side = tensor_corners(dim - 1)[[0, 1, 3, 2][: 2 * dim - 2]]
    corners = [np.insert(side, axis, end, axis=1) for axis in range(dim) for end in (0, 1)]
    return np.where(corners, box.upper, box.lower)


class _Lattice:
    """Samples of a function around a region, interpolated on simplices.

    Neighbouring cubes are split as each other's mirror images, so that no direction is favoured.
    """

    def __init__(
        self, f: Callable[[NDArray], NDArray], domain: Box, counts: NDArray, region: Box
    ) -> None:
        self._domain, self._steps = domain, (domain.upper - domain.lower) / counts
        self._dim, self._f = len(counts), f
        first, last = ((corner - domain.lower) / self._steps for corner in region)
        self._first = np.clip(np.floor(first), 0, counts - 1).astype(np.int64)
        self._cubes = np.clip(np.ceil(last), self._first + 1, counts).astype(np.int64) - self._first
        shape = tuple(self._cubes + 1 + 2 * _HALO)
        samples = np.empty(np.prod(shape))
        for batch in batches(len(samples), 4):
            numbers = np.arange(*batch.indices(len(samples)))
            samples[batch] = f(self._places(np.transpose(np.unravel_index(numbers, shape)) - _HALO))
        self._samples = samples.reshape(shape)
        self._values = self._shifted(0, 0).copy()
        if len(faulty := np.argwhere(~np.isfinite(self._values))):
            raise InputError(
                f"The function of an Implicit is not finite at {place(self._places(faulty[0]))}. "
                "It must be so in the whole box around the background."
            )
        self.warnings = self._hidden_features()
        # Flat tiles would cut off what bulges. This much of the curvature makes up for it.
        for axis in range(self._dim):
            self._values -= self._curvatures(axis) / 12

    def _places(self, index: NDArray) -> NDArray:
        return self._domain.lower + (self._first + index) * self._steps

    def _shifted(self, axis: int, shift: int) -> NDArray:
        """The samples so many points along an axis from each of the region's."""
        starts = _HALO + shift * (np.arange(self._dim) == axis)
        return self._samples[tuple(map(slice, starts, starts + self._cubes + 1))]

    def _curvatures(self, axis: int) -> NDArray:
        """Second differences, at most twice those beside them, so that a kink counts for little."""
        along = partial(self._shifted, axis)
        with np.errstate(invalid="ignore"):
            three = [along(k - 1) - 2 * along(k) + along(k + 1) for k in (-1, 0, 1)]
        three = [2 * three[0], three[1], 2 * three[2]]
        least, most = np.fmin.reduce(three), np.fmax.reduce(three)
        return np.nan_to_num(np.maximum(least, 0) + np.minimum(most, 0), posinf=0, neginf=0)

    def _hidden_features(self) -> list[str]:
        """Looks between neighbours of one sign, where the slopes beyond them point to the other."""
        crossing, hidden = 0, []
        for axis in range(self._dim):
            before, here, there, after = (self._shifted(axis, k) for k in (-1, 0, 1, 2))
            crossing += int(np.count_nonzero((here < 0) != (there < 0)))
            with np.errstate(all="ignore"):
                to_zero, from_zero = here / (before - here), there / (after - there)
                valley = (here * there > 0) & (to_zero > 0) & (from_zero > 0)
                valley &= to_zero + from_zero < 1
            index = np.argwhere(valley).astype(float)
            index[:, axis] += (to_zero[valley] + 1 - from_zero[valley]) / 2
            points = self._places(index)
            hidden.append(points[self._f(points) * here[valley] < 0] if len(points) else points)
        points = np.vstack(hidden)
        if len(points) <= _HIDDEN_SHARE * crossing + 2 * self._dim:
            return []
        return [
            f"The formula has layers or gaps thinner than {self._steps.max():.3g}, the distance "
            f"between its samples, as near {place(points[len(points) // 2])}. They are lost in "
            "part. Refine the background, or give each face of a layer as a shape of its own, in "
            "a list."
        ]

    def contour(self) -> tuple[NDArray, float]:
        """The tiles on which the interpolant vanishes, and how far they are from where f does."""
        dim, inside, corners = self._dim, self._values < 0, tensor_corners(self._dim).astype(int)
        at_corners = [inside[tuple(map(slice, corner, corner + self._cubes))] for corner in corners]
        cubes = np.argwhere(np.any(at_corners, axis=0) & ~np.all(at_corners, axis=0))[:, None, None]
        index = cubes + (corners[simplex_split(dim)] ^ (self._first + cubes) % 2)
        index = index.reshape(-1, dim + 1, dim)
        values = self._values[tuple(index.T)].T
        negative = (values < 0).sum(axis=1)
        crossed = np.flatnonzero(negative % (dim + 1))[:, None]
        order = np.argsort(values[crossed[:, 0]], axis=1)
        edges = np.array(_CROSSED[dim])[negative[crossed[:, 0]] - 1]
        inner, outer = (
            (crossed, np.take_along_axis(order, end, axis=1)) for end in np.moveaxis(edges, 2, 0)
        )
        shares = (values[inner] / (values[inner] - values[outer]))[..., None]
        tiles = self._places(index[inner] + shares * (index[outer] - index[inner]))
        if not len(tiles):
            return tiles, 0.0
        misses = np.abs(self._f(tiles.mean(axis=1))) / np.ptp(values[crossed[:, 0]], axis=1)
        return tiles, 2 * min(np.nanmax(misses), 0.1) * self._steps.max()

    def grains_at(self, probes: Probes) -> NDArray:
        """Zero where the interpolant is negative."""
        index = (probes.points - self._domain.lower) / self._steps - self._first
        within = np.flatnonzero(((index >= 0) & (index <= self._cubes)).all(axis=1))
        cubes = np.minimum(index[within].astype(np.int64), self._cubes - 1)
        mirrored = (self._first + cubes) % 2
        corner, each = cubes + mirrored, np.arange(len(cubes))
        local = np.abs(index[within] - corner)
        values = last = self._values[tuple(corner.T)]
        # The simplex's edges lead from the first corner along the axes, the farthest first.
        for axis in np.argsort(-local, axis=1).T:
            corner[each, axis] += 1 - 2 * mirrored[each, axis]
            reached = self._values[tuple(corner.T)]
            values, last = values + local[each, axis] * (reached - last), reached
        tags = np.full(len(index), OUTSIDE)
        tags[within[values < 0]] = 0
        return tags
