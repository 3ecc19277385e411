"""Finds where the parts of a body lie against one another, across a periodic cell's faces too.

Their meshes need not match: each tile is split into what it shares with each opposite tile, and
what stays bare. Flat faces must coincide. Two meshes of one curved surface cannot, so their facets
are joined where they reach into each other, which facets with a true clearance never do.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.geometry.boxes import BoxTree
from fdal_dolfinx.geometry.cut.cutter import Cutter
from fdal_dolfinx.geometry.cut.fragments import Fragments
from fdal_dolfinx.geometry.cut.tiles import Tiles
from fdal_dolfinx.geometry.surfaces import Surface
from fdal_dolfinx.support.parallel import global_sum
from fdal_dolfinx.support.records import hashed, joined, rows

# Flat faces coincide within this share of the background; files often hold only six digits.
_GAP = 3e-6
# By the degree of the facets, the share of their length between two meshes of one curved surface.
_FACETING = {1: 0.1, 2: 0.02}
# The cosine of the angle within which two facets face each other.
_FACING = 0.85
# Of two opposite facets, the front one faces more this way, which no modeller would choose.
_FORWARD = np.sqrt([1.0, 0.41, 0.137]) / np.sqrt(1.547)
# Tiles that share less of the smaller one's area only graze each other.
_GRAZING = 1e-7


@dataclass
class Sorted:
    """Tiles that are either bare, or lie against one facet."""

    tiles: Tiles
    against: NDArray
    """That facet, or -1."""
    is_front: NDArray
    """Which of two joined tiles carries their integrals."""
    gaps: NDArray
    """The greatest distance from the opposite tile."""

    @classmethod
    def bare(cls, tiles: Tiles) -> Sorted:
        """Tiles that lie against nothing."""
        count = len(tiles)
        return cls(tiles, np.full(count, -1), np.zeros(count, bool), np.zeros(count))


def flat_gap(cutter: Cutter) -> float:
    """How far apart flat faces may be, and still be joined."""
    return _GAP * cutter.extent


def faceting(surface: Surface) -> NDArray:
    """How far each facet may lie from another mesh of the same curved surface."""
    return _FACETING[min(surface.basis.degree, 2)] * np.ptp(surface.nodes, axis=2).max(axis=1)


def sort_tiles(
    cutter: Cutter, surface: Surface, tiles: Tiles, on_any_rank: Callable[[NDArray], NDArray]
) -> Sorted:
    """Split a surface's tiles where they lie against each other. Collective.

    `on_any_rank` tells, for a mask of the facets, whether any rank that has each chooses it.
    """
    comm = cutter.mesh.comm
    # A thin part must not be joined through.
    thinnest = comm.allreduce(surface.depths.min(initial=np.inf), MPI.MIN)
    gap = min(flat_gap(cutter), 0.1 * thinnest)
    fronts, backs = _facing_tiles(surface, tiles, gap)
    if not comm.allreduce(len(fronts)):
        return Sorted.bare(tiles)
    pairs = _Pairs(surface, tiles, fronts, backs)
    chosen = pairs.distances <= gap
    chosen |= _in_curved_contact(cutter, pairs, gap, on_any_rank)
    chosen &= pairs.overlapping
    chosen &= ~pairs.behind_another_part(chosen)

    shared = rows(pairs.shared, chosen[pairs.shared.cells])
    pair = shared.cells
    covered = np.bincount(shared.tiles, shared.shares, len(tiles))
    partly = np.flatnonzero((covered > 0) & (covered < 1 - _GRAZING))
    left = Fragments.uncovered(partly, pairs.ours[chosen], pairs.levels[chosen])
    against = tiles.facets[pairs.theirs[pair]]
    return joined(
        [
            Sorted.bare(rows(tiles, covered == 0)),
            Sorted.bare(left.as_tiles(tiles)),
            Sorted(shared.as_tiles(tiles), against, pair < len(fronts), pairs.distances[pair]),
        ]
    )


def _facing_tiles(surface: Surface, tiles: Tiles, gap: float) -> tuple[NDArray, NDArray]:
    """Front and back tiles that are near enough to be joined. The facets are sifted first."""
    reach, normals = faceting(surface) + gap, surface.normals()
    lower, upper = tiles.facet_bounds(len(surface))
    fronts, backs = _facing(lower, upper, reach, normals)
    centres = surface.positions(surface.centre)[..., 0]
    heights = np.einsum("pa,pa->p", centres[backs] - centres[fronts], normals[fronts])
    # A part meets itself only in a flat seam.
    kept = _are_distinct(surface, fronts, backs) | (np.abs(heights) <= gap)
    fronts, backs = fronts[kept], backs[kept]

    among = np.flatnonzero(np.isin(tiles.facets, np.append(fronts, backs)))
    near = rows(tiles, among)
    ours, theirs = _facing(*near.bounds, reach[near.facets], near.normals)
    sifted = hashed(np.append(fronts, backs), np.append(backs, fronts))
    kept = np.isin(hashed(near.facets[ours], near.facets[theirs]), sifted)
    return among[ours[kept]], among[theirs[kept]]


def _facing(
    lower: NDArray, upper: NDArray, reach: NDArray, normals: NDArray
) -> tuple[NDArray, NDArray]:
    """Pairs of boxes within reach of each other, with opposite normals and the front one first."""
    forward = normals @ _FORWARD[: normals.shape[1]]
    lower, upper = lower - reach[:, None], upper + reach[:, None]
    sides = [np.flatnonzero(sign * forward > -np.sqrt((1 - _FACING) / 2)) for sign in (1, -1)]
    trees = [BoxTree(lower[side], upper[side]) for side in sides]
    fronts, backs = (
        side[hit] for side, hit in zip(sides, trees[0].collisions(trees[1]), strict=True)
    )
    kept = np.einsum("pa,pa->p", normals[fronts], normals[backs]) < -_FACING
    kept &= forward[fronts] > forward[backs]
    return fronts[kept], backs[kept]


def _are_distinct(surface: Surface, ours: NDArray, theirs: NDArray) -> NDArray:
    """Whether facets belong to two parts, or to two images of one."""
    moved = (surface.steps[ours] != surface.steps[theirs]).any(axis=1)
    return moved | (surface.parts[ours] != surface.parts[theirs])


class _Pairs:
    """Tiles that face each other: each front one with its back one, then the other way round."""

    def __init__(self, surface: Surface, tiles: Tiles, fronts: NDArray, backs: NDArray) -> None:
        self.surface, self.tiles = surface, tiles
        self.ours, self.theirs = ours, theirs = np.append(fronts, backs), np.append(backs, fronts)
        origins = tiles.corners[theirs, :, :1]
        axes = np.dstack([tiles.corners[theirs, :, 1:] - origins, -tiles.normals[ours]])
        along = np.linalg.solve(axes, tiles.corners[ours] - origins)
        self.levels = np.hstack([1 - along[:, :-1].sum(axis=1, keepdims=True), along[:, :-1]])
        """Where our corners lie in their tile, seen along our normal."""
        found = Fragments.above(self.levels, ours, np.arange(len(ours)))
        self.shared = found = rows(found, found.shares > 0)
        """What our tile shares with theirs; the `cells` are the pairs."""
        self.heights = np.einsum("fck,fk->fc", found.corners, along[found.cells, -1])
        """Of their tile over the corners of those fragments; negative if the parts overlap."""
        self.areas = np.bincount(found.cells, found.areas(tiles), len(ours))
        smaller = np.minimum(tiles.sizes[ours], tiles.sizes[theirs])
        self.overlapping = self.either(self.areas > _GRAZING * smaller)
        distances = np.zeros(len(ours))
        np.maximum.at(distances, found.cells, np.abs(self.heights).max(axis=1))
        self.distances = self.either(distances)

    def behind_another_part(self, chosen: NDArray) -> NDArray:
        """Where chosen pairs cover a tile twice, those that reach across a thin part."""
        ours, tiles, shared = self.ours, self.tiles, self.shared
        covered = np.bincount(ours, chosen * self.areas, len(tiles)) / tiles.sizes
        heights = np.bincount(
            shared.cells, shared.areas(tiles) * self.heights.mean(axis=1), len(ours)
        )
        parts = self.surface.parts[tiles.facets[self.theirs]]
        group = np.unique(hashed(ours, parts), return_inverse=True)[1]
        areas = np.bincount(group, chosen * self.areas)[group]
        means = np.full(len(ours), np.inf)
        np.divide(np.bincount(group, chosen * heights)[group], areas, out=means, where=areas > 0)
        least = np.full(len(tiles), np.inf)
        np.minimum.at(least, ours, means)
        return self.either((covered[ours] > 1.5) & (means > least[ours]))

    @staticmethod
    def either(values: NDArray) -> NDArray:
        """The greater of the values that a pair has in its two orders."""
        return np.tile(values.reshape(2, -1).max(axis=0), 2)


def _in_curved_contact(
    cutter: Cutter, pairs: _Pairs, gap: float, on_any_rank: Callable[[NDArray], NDArray]
) -> NDArray:
    """The pairs with a facet that cuts into the other part, or touches it with all vertices."""
    surface, tiles, shared = pairs.surface, pairs.tiles, pairs.shared
    ours, theirs = tiles.facets[pairs.ours], tiles.facets[pairs.theirs]
    reach = faceting(surface)
    near = pairs.overlapping & _are_distinct(surface, ours, theirs)
    near &= pairs.distances <= np.maximum(reach[ours], reach[theirs])
    # The far faces of two thin parts are opposite too, and seem to cut through both.
    near &= pairs.distances < 0.9 * (surface.depths[ours] + surface.depths[theirs])

    def facets_with(corners: NDArray) -> NDArray:
        found = ours[shared.cells[near[shared.cells] & corners.any(axis=1)]]
        return on_any_rank(np.bincount(found, minlength=len(surface)) > 0)

    on_facet, touching = shared.corners @ tiles.reference[shared.tiles].mT, pairs.heights <= gap
    at_vertices = [
        facets_with(touching & (np.abs(on_facet - vertex).max(axis=2) < 1e-4))
        for vertex in surface.vertices
    ]
    lands = facets_with(pairs.heights < -gap) | np.all(at_vertices, axis=0)
    own, other = _curvatures(cutter, pairs, near)
    # Faceting explains a gap between a pin and its bore, but not between two balls or flat faces.
    greatest = np.maximum(np.abs(own), np.abs(other))
    unexplained = (own + other > greatest / 2) | (pairs.distances > greatest)
    return near & (lands[ours] | lands[theirs]) & ~pairs.either(unexplained)


def _curvatures(cutter: Cutter, pairs: _Pairs, near: NDArray) -> NDArray:
    """For each pair, how far its two parts bulge where they are `near` each other. Collective.

    That is the covariance of each one's normal with the place: a length, and positive if convex.
    """
    surface, tiles = pairs.surface, pairs.tiles
    ours, theirs = tiles.facets[pairs.ours], tiles.facets[pairs.theirs]
    steps = surface.steps[theirs] - surface.steps[ours]
    keys = hashed(surface.parts[ours], surface.parts[theirs], *steps.T)
    known = np.unique(np.concatenate(cutter.mesh.comm.allgather(np.unique(keys))))
    group = np.searchsorted(known, keys)

    shared = rows(pairs.shared, near[pairs.shared.cells])
    pair, areas = shared.cells, shared.areas(tiles)

    def means(values: NDArray) -> NDArray:
        sums = np.zeros((len(known), 1 + values.shape[1]))
        np.add.at(sums, group[pair], areas[:, None] * np.insert(values, 0, 1, axis=1))
        sums = global_sum(cutter.mesh.comm, sums)
        return sums[:, 1:] / np.maximum(sums[:, :1], np.finfo(float).tiny)

    x = np.einsum("fac,fc->fa", tiles.corners[shared.tiles], shared.corners.mean(axis=1))
    x -= surface.steps[ours[pair]] * (cutter.upper - cutter.lower)
    x -= means(x)[group[pair]]
    normals = [tiles.normals[side[pair]] for side in (pairs.ours, pairs.theirs)]
    return means(np.einsum("sfa,fa->fs", normals, x))[group].T
