"""Balls and disks, each of which the cutter sees as a polytope of the same volume."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.geometry.boxes import BoxTree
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
    require_like_size,
)
from fdal_dolfinx.support.records import batches, ranges

# By the dimension and the elements' degree: facets along a cell's width, and the least and the
# most along a quarter of the equator.
_FACETS_PER_CELL = {(2, 1): 4, (2, 2): 12, (3, 1): 1.2, (3, 2): 2}
_FACETS = {(2, 1): (16, 8192), (2, 2): (32, 8192), (3, 1): (4, 128), (3, 2): (6, 128)}
# Balls that overlap by less than this share of the smaller radius only touch: tables are rounded.
TOUCHING = 1e-4
# So narrow is the gap that is left between those, as the same share.
_LEAST_GAP = 1e-6
# A neck is unresolved if its radius is less than this share of a cell's width.
_NARROW_NECK = 0.5


class Balls(Shape):
    """Balls, or disks in 2D, as a body without a mesh. They may touch, overlap and stick out.

    Overlapping balls of one tag form one solid, and otherwise the later ball wins. Balls that do
    not overlap stay apart, however near. Change `centres` or `radii` to move them between solves.

    Example:
        >>> neck = Balls([[0.35, 0.5, 0.5], [0.65, 0.5, 0.5]], 0.2)
        >>> neck.radii
        array([0.2, 0.2])
    """

    def __init__(
        self, centres: ArrayLike, radii: ArrayLike, tags: Sequence[Tag] | NDArray | Tag = None
    ) -> None:
        """Give a row for each centre, and radii and tags for each ball or one for all."""
        try:
            self.centres = np.array(centres, float, ndmin=2)
            self.radii = np.array(np.broadcast_to(radii, len(self.centres)), float)
            each = np.broadcast_to(np.array(tags, object), len(self.centres)).tolist()
        except (ValueError, TypeError):
            raise InputError(
                "Balls takes a row of numbers for each centre, and then radii and tags: one for "
                "each ball, or one for all."
            ) from None
        self._tags = list(map(checked_tag, each))
        self._checked()

    @classmethod
    def joined(cls, several: Sequence[Balls]) -> Balls:
        """All in one, so that those which do not overlap stay apart."""
        centres, radii = zip(*(balls._checked() for balls in several), strict=True)
        if len({rows.shape[1] for rows in centres}) > 1:
            raise InputError("A list of shapes holds both disks and balls. Give one kind.")
        tags = [tag for balls in several for tag in balls._tags]
        return cls(np.vstack(centres), np.concatenate(radii), tags)

    @property
    def distinct_tags(self) -> list[Tag]:
        return list(dict.fromkeys(self._tags))

    def state(self, points: NDArray) -> list[NDArray]:
        return list(map(np.array, self._checked()))

    def bounds(self) -> Box:
        centres, radii = self._checked()
        return Box((centres - radii[:, None]).min(axis=0), (centres + radii[:, None]).max(axis=0))

    def near(self, view: View) -> Tiled:
        centres, radii = self._checked()
        require_dimension("the balls are", centres.shape[1], view)
        # Their neighbours decide how the balls in the region are trimmed.
        reach = (radii + 2.5 * radii.max())[:, None]
        if view.cell:
            require_like_size(2 * radii.max(keepdims=True), view.cell)
            sources, steps = view.cell.images(centres - reach, centres + reach, view.region)
            centres = centres[sources] + steps * view.cell.period
        else:
            sources = np.flatnonzero(_meets(view.region, centres, reach))
            centres = centres[sources]
        place = {tag: place for place, tag in enumerate(self.distinct_tags)}
        tags = np.array([place[tag] for tag in self._tags])
        packing = _Packing(centres, radii[sources], tags[sources], view)
        return Tiled(packing.tiles(), packing.tags_at, deviation=packing.deviation)

    def _checked(self) -> tuple[NDArray, NDArray]:
        """The centres and the radii as they are now."""
        centres, radii = np.array(self.centres, float, ndmin=2), np.asarray(self.radii, float)
        count = len(self._tags)
        if centres.shape not in [(count, 2), (count, 3)] or radii.shape not in [(), (count,)]:
            raise InputError(
                f"{count} balls need as many radii, and centres of 2 or 3 coordinates; got arrays "
                f"of the shapes {radii.shape} and {centres.shape}."
            )
        if not (count and np.isfinite(centres).all() and (np.isfinite(radii) & (radii > 0)).all()):
            raise InputError("Balls needs at least one finite centre, with a positive radius.")
        return centres, np.broadcast_to(radii, count)


def _meets(box: Box, centres: NDArray, reach: NDArray) -> NDArray:
    return ((centres + reach >= box.lower) & (centres - reach <= box.upper)).all(axis=1)


class _Polytope(NamedTuple):
    """Stands for the unit ball, and has the symmetries of a cube."""

    facets: NDArray
    planes: NDArray
    """Rows p with p·x < 1 inside, of the facets where 0 ≤ x ≤ y ≤ z."""
    inradius: float
    circumradius: float

    def holds(self, points: NDArray) -> NDArray:
        distances = np.linalg.norm(points, axis=1)
        inside = distances < self.circumradius
        doubtful = np.flatnonzero(inside & (distances >= self.inradius))
        for batch in batches(len(doubtful), len(self.planes)):
            folded = np.sort(np.abs(points[doubtful[batch]]), axis=1)
            inside[doubtful[batch]] = (folded @ self.planes.T).max(axis=1) < 1
        return inside


@functools.lru_cache(maxsize=256)
def _polytope(dim: int, count: int) -> _Polytope:
    """With so many facets along a quarter of the equator. Each lies as much in the ball as out."""
    slopes = np.tan(np.pi / 4 * np.arange(1 - count, count, 2) / count)
    face = np.array(list(itertools.product(slopes, repeat=dim - 1)))
    normals = np.vstack([np.insert(face, a, sign, axis=1) for a in range(dim) for sign in (1, -1)])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)

    def measured(offsets: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """The facets, their areas, and their mean squared distances from their middles."""
        facets = _facets(normals, offsets)
        ends = facets - (normals * offsets[:, None])[:, None]
        others = np.roll(ends, 1, axis=1) * (dim - 2)
        areas = np.linalg.norm(ends if dim == 2 else np.cross(ends, others) / 2, axis=2)
        squares = (ends**2 + others**2 + ends * others).sum(axis=2) / (3 * (dim - 1))
        return facets, areas.sum(axis=1), (areas * squares).sum(axis=1) / areas.sum(axis=1)

    offsets = 1 / np.sqrt(1 + measured(np.ones(len(normals)))[2])
    facets, areas, _ = measured(offsets)
    scale = (2 * (dim - 1) * np.pi / (areas @ offsets)) ** (1 / dim)
    facets, offsets = scale * facets, scale * offsets
    folded = (np.diff(normals, axis=1, prepend=0) >= -1e-12).all(axis=1)
    return _Polytope(
        facets,
        normals[folded] / offsets[folded, None],
        float(offsets.min()),
        float(np.linalg.norm(facets, axis=2).max()),
    )


def _facets(normals: NDArray, offsets: NDArray) -> NDArray:
    """The polygons that bound the half-spaces normal·x < offset, padded with last corners."""
    from scipy.spatial import ConvexHull

    dim, dual = normals.shape[1], ConvexHull(normals / offsets[:, None])
    # Where more planes meet than must, the hull lists their corner several times.
    vertices, vertex_of = np.unique(dual.equations, axis=0, return_inverse=True)
    pairs = np.unique(dual.simplices.ravel() * np.int64(len(vertices)) + np.repeat(vertex_of, dim))
    facet, vertex = np.divmod(pairs, len(vertices))
    corners = -vertices[vertex, :dim] / vertices[vertex, dim:]
    if dim == 3:
        one = np.cross(normals, np.eye(3)[np.abs(normals).argmin(axis=1)])
        along = [(corners * axis[facet]).sum(axis=1) for axis in (one, np.cross(normals, one))]
        corners = corners[np.lexsort((np.arctan2(*along), facet))]
    counts = np.bincount(facet)[:, None]
    return corners[
        np.cumsum(counts)[:, None] - counts + np.minimum(np.arange(counts.max()), counts - 1)
    ]


class _Packing:
    """The polytopes of the balls around a region."""

    def __init__(self, centres: NDArray, radii: NDArray, tags: NDArray, view: View) -> None:
        self._centres, self._radii, self._tags, self._region = centres, radii, tags, view.region
        self._dim = dim = centres.shape[1]
        wanted = np.pi / 2 * radii / view.width * _FACETS_PER_CELL[dim, view.degree]
        # A few sizes serve all radii. No round number of cells falls on the border between two.
        counts = np.ceil(1.15 ** np.ceil(np.log(wanted) / np.log(1.15) - 0.01))
        counts, self._kinds = np.unique(
            np.clip(counts, *_FACETS[dim, view.degree]), return_inverse=True
        )
        self._polytopes = [_polytope(dim, int(count)) for count in counts]
        self._reach = radii * np.array([p.circumradius for p in self._polytopes])[self._kinds]
        self.deviation = float(np.max(self._reach - radii, initial=0))
        self._tree = BoxTree(centres - self._reach[:, None], centres + self._reach[:, None])
        self._trim()

    def _trim(self) -> None:
        """Polytopes stick out of their balls. Planes hold them back where they might then meet."""
        ball, other = self._tree.collisions(self._tree)
        ball, other = np.column_stack([ball, other])[np.argsort(ball, kind="stable")].T
        radii, between = self._radii, self._centres[other] - self._centres[ball]
        distances, smaller = np.linalg.norm(between, axis=1), np.minimum(radii[ball], radii[other])
        gaps = distances - radii[ball] - radii[other]
        close = distances < self._reach[ball] + self._reach[other] + _LEAST_GAP * smaller
        close &= gaps > -TOUCHING * smaller
        self._trimmed, self._normals = ball[close], between[close] / distances[close, None]
        self._offsets = (radii[ball] - np.maximum(_LEAST_GAP * smaller - gaps, 0) / 2)[close]

    def tiles(self) -> NDArray:
        centres, reach, dim = self._centres, self._reach, self._dim
        seen, groups = _meets(self._region, centres, reach[:, None]), []
        for kind, polytope in enumerate(self._polytopes):
            chosen = seen & (self._kinds == kind), None, None
            facets = centres[chosen] + self._radii[chosen][..., None] * polytope.facets
            groups.append(facets.reshape(-1, *polytope.facets.shape[1:]))

        ball, normals, offsets = self._trimmed, self._normals, self._offsets
        if dim == 2:
            spans = [normals[:, ::-1] * [1, -1]]
        else:
            one = np.cross(normals, np.eye(3)[np.abs(normals).argmin(axis=1)])
            one /= np.linalg.norm(one, axis=1, keepdims=True)
            spans = [one + np.cross(normals, one), one - np.cross(normals, one)]
        spread = np.sqrt(reach[ball] ** 2 - offsets**2)[:, None, None]
        middles = centres[ball] + offsets[:, None] * normals
        groups.append(middles[:, None] + spread * np.stack(spans + [-s for s in spans], axis=1))
        return padded_together(groups)

    def tags_at(self, probes: Probes) -> NDArray:
        cell, ball = BoxTree(*probes.boxes).collisions(self._tree)
        starts = np.searchsorted(probes.cells, np.arange(len(probes.boxes.lower) + 1))
        pair, probe = ranges(starts[cell], starts[cell + 1])
        ball = ball[pair]
        offsets = probes.points[probe] - self._centres[ball]
        inside = np.zeros(len(ball), bool)
        for kind, polytope in enumerate(self._polytopes):
            chosen = np.flatnonzero(self._kinds[ball] == kind)
            inside[chosen] = polytope.holds(offsets[chosen] / self._radii[ball[chosen], None])
        probe, ball, offsets = probe[inside], ball[inside], offsets[inside]

        starts = np.searchsorted(self._trimmed, np.arange(len(self._radii) + 1))
        pair, plane = ranges(starts[ball], starts[ball + 1])
        beyond = np.einsum("pa,pa->p", offsets[pair], self._normals[plane]) > self._offsets[plane]
        ball[pair[beyond]] = -1
        last = np.full(len(probes.points), -1)
        np.maximum.at(last, probe, ball)
        return np.append(self._tags, OUTSIDE)[last]
