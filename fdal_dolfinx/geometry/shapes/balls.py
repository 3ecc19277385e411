"""Balls and disks, each of which the cutter sees as a polytope of the same volume."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.geometry.boxes import BoxTree
from fdal_dolfinx.geometry.shapes.base import (
    OUTSIDE,
    Box,
    Contacts,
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
from fdal_dolfinx.support.records import batches, ranges, rows

# By the dimension and the elements' degree: facets along a cell's width, and the least and the
# most along a quarter of the equator.
_FACETS_PER_CELL = {(2, 1): 4, (2, 2): 12, (3, 1): 1.2, (3, 2): 2}
_FACETS = {(2, 1): (16, 8192), (2, 2): (32, 8192), (3, 1): (4, 128), (3, 2): (6, 128)}
# Balls that overlap by less than this share of the smaller radius only touch: tables are rounded.
TOUCHING = 1e-4
# A neck with less than this share of the smaller ball's radius lies in a sharp crevice.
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
        return Tiled(
            packing.tiles(),
            packing.grains_at,
            (),
            packing.deviation,
            tags[sources],
            packing.contacts,
        )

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
        along = np.einsum("cka,ca->kc", _across(normals)[facet], corners)
        corners = corners[np.lexsort((np.arctan2(*along), facet))]
    counts = np.bincount(facet)[:, None]
    return corners[
        np.cumsum(counts)[:, None] - counts + np.minimum(np.arange(counts.max()), counts - 1)
    ]


class _Packing:
    """The polytopes of the balls around a region.

    Polytopes stick out of their balls, and fall short of them. That must not decide whether two
    meet, or how widely. So planes hold them back where they come close, and a prism of the true
    cross-section bridges each narrow neck.
    """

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
        self._find_contacts()

    def _find_contacts(self) -> None:
        pairs = np.column_stack(self._tree.collisions(self._tree))
        pairs = pairs[pairs[:, 0] < pairs[:, 1]]
        radii, between = self._radii[pairs], np.diff(self._centres[pairs], axis=1)[:, 0]
        distances, smaller = np.linalg.norm(between, axis=1), radii.min(axis=1)
        gaps, slack = distances - radii.sum(axis=1), (self._reach[pairs] - radii).sum(axis=1)
        distances = np.maximum(distances, 1e-9 * smaller)
        # From the first centre to the plane in which the two spheres meet.
        to_neck = (distances + (radii[:, 0] ** 2 - radii[:, 1] ** 2) / distances) / 2
        necks = np.sqrt(np.maximum(radii[:, 0] ** 2 - to_neck**2, 0))
        is_apart = gaps > -TOUCHING * smaller
        is_narrow = (necks < _NARROW_NECK * smaller) & (to_neck > 0) & (to_neck < distances)
        is_alike = self._tags[pairs[:, 0]] == self._tags[pairs[:, 1]]
        is_neck = ~is_apart & is_narrow & (is_alike | (gaps > -slack))

        # Two flat faces conduct as much as the true gap if they are about this far apart.
        widths = np.maximum(gaps, slack / 4)
        middles = np.where(is_neck, to_neck, radii[:, 0] + gaps / 2)
        normals = between / distances[:, None]
        close = np.flatnonzero(is_neck | (is_apart & (gaps < 1.25 * slack)))
        offsets = (
            np.append(middles[close], (distances - middles)[close]) - np.tile(widths[close], 2) / 2
        )
        planes = _Planes(
            pairs[close].T.ravel(), np.vstack([normals[close], -normals[close]]), offsets
        )
        self._planes = rows(planes, np.argsort(planes.balls, kind="stable"))

        centres = self._centres[pairs[:, 0]] + middles[:, None] * normals
        self._bridges = _Bridges(
            pairs[is_neck], centres[is_neck], normals[is_neck], necks[is_neck], 2 * slack[is_neck]
        )
        tight = (is_neck | (is_apart & (gaps < widths))) & _meets(
            self._region, centres, 2 * necks[:, None]
        )
        self.contacts = Contacts(pairs[tight], (necks * is_neck)[tight])

    def tiles(self) -> NDArray:
        centres, reach, planes = self._centres, self._reach, self._planes
        seen, groups = _meets(self._region, centres, reach[:, None]), []
        for kind, polytope in enumerate(self._polytopes):
            chosen = seen & (self._kinds == kind), None, None
            facets = centres[chosen] + self._radii[chosen][..., None] * polytope.facets
            groups.append(facets.reshape(-1, *polytope.facets.shape[1:]))
        middles = centres[planes.balls] + planes.offsets[:, None] * planes.normals
        spreads = np.sqrt(np.maximum(reach[planes.balls] ** 2 - planes.offsets**2, 0))
        groups.append(_squares(middles, planes.normals, spreads))
        return padded_together([*groups, self._bridges.tiles()])

    def grains_at(self, probes: Probes) -> NDArray:
        cells = BoxTree(*probes.boxes)
        ball, probe = _near(probes, cells, self._tree)
        offsets = probes.points[probe] - self._centres[ball]
        inside = np.zeros(len(ball), bool)
        for kind, polytope in enumerate(self._polytopes):
            chosen = np.flatnonzero(self._kinds[ball] == kind)
            inside[chosen] = polytope.holds(offsets[chosen] / self._radii[ball[chosen], None])
        probe, ball, offsets, planes = probe[inside], ball[inside], offsets[inside], self._planes

        starts = np.searchsorted(planes.balls, np.arange(len(self._radii) + 1))
        pair, plane = ranges(starts[ball], starts[ball + 1])
        beyond = np.einsum("pa,pa->p", offsets[pair], planes.normals[plane]) > planes.offsets[plane]
        ball[pair[beyond]] = OUTSIDE
        last = np.full(len(probes.points), OUTSIDE)
        np.maximum.at(last, probe, ball)
        bridge, probe = _near(probes, cells, self._bridges.tree)
        np.maximum.at(last, probe, self._bridges.balls_at(bridge, probes.points[probe]))
        return last


@dataclass
class _Planes:
    """Each holds a ball to normal·(x - centre) < offset."""

    balls: NDArray
    normals: NDArray
    offsets: NDArray


class _Bridges:
    """Prisms on octagons, or rectangles in 2D, of which each half belongs to one ball of a pair."""

    def __init__(
        self, pairs: NDArray, centres: NDArray, axes: NDArray, radii: NDArray, reaches: NDArray
    ) -> None:
        """They have the cross-sections of circles of these radii, and reach so far both ways."""
        self._pairs, self._centres, self._axes, self._reaches = pairs, centres, axes, reaches
        self._across, dim = _across(axes), axes.shape[1]
        angles = np.pi / 4 * np.arange(8)
        self._sides = (
            np.array([[1], [-1]]) if dim == 2 else np.column_stack([np.cos(angles), np.sin(angles)])
        )
        self._widths = radii * (1 if dim == 2 else np.sqrt(np.pi / 8 / np.tan(np.pi / 8)))
        extents = (1.1 * radii + reaches)[:, None]
        self.tree = BoxTree(centres - extents, centres + extents)

    def tiles(self) -> NDArray:
        """The sides, both ends, and the middle."""
        along, widths = self._reaches[:, None] * self._axes, self._widths[:, None, None]
        tiles = [_squares(self._centres + k * along, self._axes, self._widths) for k in (-1, 0, 1)]
        middles = self._centres[:, None] + widths * (self._sides @ self._across)
        corners = [-along[:, None], along[:, None]]
        if along.shape[1] == 3:
            sideways = np.tan(np.pi / 8) * widths * (np.roll(self._sides, 2, axis=0) @ self._across)
            corners = [end + sideways for end in corners] + [
                end - sideways for end in corners[::-1]
            ]
        sides = np.stack([middles + corner for corner in corners], axis=2)
        return np.vstack([*tiles, sides.reshape(-1, *sides.shape[2:])])

    def balls_at(self, bridges: NDArray, points: NDArray) -> NDArray:
        """The ball that each of some bridges gives a point to, or `OUTSIDE`."""
        offsets = points - self._centres[bridges]
        along = np.einsum("pa,pa->p", offsets, self._axes[bridges])
        across = np.einsum("pka,pa->pk", self._across[bridges], offsets) @ self._sides.T
        inside = (np.abs(along) < self._reaches[bridges]) & (
            across.max(axis=1) < self._widths[bridges]
        )
        return np.where(inside, self._pairs[bridges, 1 * (along > 0)], OUTSIDE)


def _near(probes: Probes, cells: BoxTree, boxes: BoxTree) -> tuple[NDArray, NDArray]:
    """The pairs of one of some boxes and a probe whose cell meets it."""
    cell, box = cells.collisions(boxes)
    starts = np.searchsorted(probes.cells, np.arange(len(probes.boxes.lower) + 1))
    pair, probe = ranges(starts[cell], starts[cell + 1])
    return box[pair], probe


def _across(normals: NDArray) -> NDArray:
    """Unit vectors at right angles to each normal, as (normal, vector, axis)."""
    if normals.shape[1] == 2:
        return (normals[:, ::-1] * [1, -1])[:, None]
    one = np.cross(normals, np.eye(3)[np.abs(normals).argmin(axis=1)])
    one /= np.linalg.norm(one, axis=1, keepdims=True)
    return np.stack([one, np.cross(normals, one)], axis=1)


def _squares(middles: NDArray, normals: NDArray, halves: NDArray) -> NDArray:
    """Tiles that reach so far each way from their middles; segments in 2D."""
    corners = [[1], [-1]] if normals.shape[1] == 2 else [[1, 1], [1, -1], [-1, -1], [-1, 1]]
    return middles[:, None] + halves[:, None, None] * (np.array(corners) @ _across(normals))
