"""Finds where flat facets of a body lie against one another, across a periodic cell's faces too.

The two sides' meshes need not match: each pair of facets is clipped to the part that they share.
"""

from __future__ import annotations

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.geometry.boxes import BoxTree, to_overlapping_ranks
from fdal_dolfinx.geometry.cut.background import Delivery
from fdal_dolfinx.geometry.cut.fragments import Fragments
from fdal_dolfinx.geometry.cut.patches import Patches
from fdal_dolfinx.geometry.cut.tiles import Tiles
from fdal_dolfinx.geometry.surfaces import Surface
from fdal_dolfinx.meshes.basis import inner_nodes
from fdal_dolfinx.meshes.periodic import PeriodicCell
from fdal_dolfinx.support.parallel import Exchange, global_max
from fdal_dolfinx.support.records import mapped, rows

# Facets lie against each other across this share of the cell; files often hold only six digits.
_GAP = 3e-6
# Of two opposite facets, the front one faces this way, which no modeller would choose.
_FORWARD = np.sqrt([1.0, 0.41, 0.137])
# The tiles to an edge of a flat facet whose edges may be curved.
_CURVED_PARTS = 4
# A facet that shares less of its area with others only grazes them.
_GRAZING = 1e-3


@dataclass
class JoinedSide:
    """The facets that a rank has received for one side of its joins."""

    delivery: Delivery
    surface: Surface


@dataclass
class Joins:
    """One rank's share of the places where the body lies against itself."""

    front: JoinedSide
    back: JoinedSide
    patches: Patches
    """On the front facets; their `cells` are the back facets."""
    joined: NDArray
    """Which of this rank's own facets take part."""
    bare: NDArray
    """The area of each of those that nothing lies against."""
    leeway: float
    """The volume by which the cut may miss the body's, since it closes gaps and ignores rims."""


def find_joins(comm: MPI.Comm, surface: Surface, cell: PeriodicCell) -> Joins:
    """Match this rank's boundary facets with the images of those of all ranks. Collective."""
    gap, parts = _GAP * cell.period.max(), 1 if surface.basis.degree == 1 else _CURVED_PARTS
    centres, normals = surface.positions(surface.centre)[..., 0], surface.normals()
    samples = surface.positions(inner_nodes(surface.basis.cell, 2).T)
    offsets = samples - centres[:, :, None]
    flat = np.abs(np.einsum("fa,faq->fq", normals, offsets)).max(axis=1) < gap
    forward = normals @ _FORWARD[: len(cell.lower)] > 0
    # The samples lie inside their facet, about halfway to its corners.
    reach = 3 * np.abs(offsets).max(axis=2) + gap

    # Each front facet goes to the rank that keeps its slice of the cell.
    sources = np.flatnonzero(flat & forward)
    steps = cell.steps_into(centres[sources])
    along = ((centres[sources] - cell.lower) / cell.period + steps)[:, 0]
    keepers = Exchange(comm, np.clip(along * comm.size, 0, comm.size - 1).astype(np.int64))
    front = _delivered(surface, sources, steps, cell, keepers)
    tiles = Tiles.of(front.surface, parts)

    chosen, margin = np.flatnonzero(flat & ~forward), max(global_max(comm, reach[flat]), 0)
    lower, upper = (centres - reach)[chosen], (centres + reach)[chosen]
    boxes, steps = cell.images(lower, upper, (cell.lower - margin, cell.upper + margin))
    region, shifts = tiles.corners.mT.reshape(-1, len(cell.lower)), steps * cell.period
    sent, exchange = to_overlapping_ranks(
        comm, region, lower[boxes] + shifts, upper[boxes] + shifts
    )
    back = _delivered(surface, chosen[boxes[sent]], steps[sent], cell, exchange)

    fragments = _shared_fragments(tiles, Tiles.of(back.surface, parts), gap)
    shared = np.zeros(len(surface))
    for side, numbers in ((front, tiles.facets[fragments.tiles]), (back, fragments.cells)):
        areas = np.bincount(numbers, fragments.areas(tiles), len(side.surface))
        shared += side.delivery.collect(areas.astype(float))
    met = np.flatnonzero(shared > 0)
    own, whole = Tiles.of(rows(surface, met), parts), np.zeros(len(surface))
    np.add.at(whole, met[own.facets], np.linalg.norm(own.area, axis=1))
    joined = shared > _GRAZING * whole
    both = front.delivery.send(joined)[tiles.facets[fragments.tiles]]
    fragments = rows(fragments, both & back.delivery.send(joined)[fragments.cells])
    patches = Patches(front.surface, tiles, fragments, np.full(len(fragments.tiles), np.inf))
    bare = joined * np.maximum(whole - shared, 0)
    widest = max(np.diff(planes).max() for planes in cell.lines.planes)
    return Joins(front, back, patches, joined, bare, gap * shared.sum() + widest * bare.sum())


def _unit(vectors: NDArray) -> NDArray:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def _delivered(
    surface: Surface, sources: NDArray, steps: NDArray, cell: PeriodicCell, exchange: Exchange
) -> JoinedSide:
    images = surface.images(sources, steps, cell)
    return JoinedSide(Delivery(len(surface), sources, exchange), mapped(exchange.send, images))


def _shared_fragments(front: Tiles, back: Tiles, gap: float) -> Fragments:
    """The parts of the front tiles that lie against back ones, whose facets are their `cells`."""
    trees = [
        BoxTree(tiles.corners.min(axis=2) - gap, tiles.corners.max(axis=2) + gap)
        for tiles in (front, back)
    ]
    ours, theirs = trees[0].collisions(trees[1])
    normals = _unit(back.area)[theirs]
    offsets = front.corners[ours] - back.corners[theirs, :, :1]
    against = np.einsum("pa,pa->p", _unit(front.area)[ours], normals) < -0.99
    against &= np.abs(np.einsum("pa,pac->pc", normals, offsets)).max(axis=1) < 2 * gap
    ours, theirs, offsets = ours[against], theirs[against], offsets[against]

    edges = back.corners[theirs, :, 1:] - back.corners[theirs, :, :1]
    along = np.linalg.solve(edges.mT @ edges, edges.mT @ offsets)
    barycentric = np.concatenate([1 - along.sum(axis=1, keepdims=True), along], axis=1)
    return Fragments.above(barycentric, ours, back.facets[theirs])
