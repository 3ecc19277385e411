"""Divides cut cells into pieces: the connected parts that the body leaves of each.

Fragments that share a corner form a sheet. Two sheets bound the same piece if a ray runs from one
to the other outside the body. In doubt pieces are joined, which costs accuracy but opens no crack.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import basix
import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.geometry.cut.background import Cut, shell_moments
from fdal_dolfinx.geometry.cut.cutter import Cutter
from fdal_dolfinx.geometry.cut.fragments import Fragments
from fdal_dolfinx.geometry.cut.patches import Patches
from fdal_dolfinx.geometry.cut.shadows import Shadows, lamp_in
from fdal_dolfinx.geometry.facets import reference_facets
from fdal_dolfinx.kernels import library
from fdal_dolfinx.meshes.basis import inner_weights
from fdal_dolfinx.meshes.cells import AffineCells
from fdal_dolfinx.meshes.components import components
from fdal_dolfinx.support.records import hashed, rows

# Weights of a fragment's corners, for a point that no symmetry puts in line with an edge.
_TARGET = np.sqrt([1.0, 1.7, 0.6])
# Two lattices are shifted by these shares of their pitch, so that rounding splits a point on one.
_SHIFTS = 0.2371, 0.7193
# The share of a cell by which a point of a piece keeps off the surface.
_OFF_SURFACE = 1e-4


@dataclass
class Outline:
    """The interface's fragments in some cut cells: the kernels' `Outline`, and a little more."""

    cut: Cut
    cells: NDArray
    """The cells, in ascending order."""
    maps: AffineCells
    starts: NDArray
    fragments: Fragments
    patches: NDArray
    """The patch of each fragment."""
    sheets: NDArray
    """The sheet of each fragment."""
    corners: NDArray
    normals: NDArray
    nudge: float

    @classmethod
    def of(cls, cutter: Cutter, cut: Cut, chosen: NDArray) -> Outline:
        """The outline in the cells of some ascending rows of a cut."""
        interface, tiles = cut.interface, cut.interface.tiles
        cells, first = np.unique(cut.cells[chosen], return_index=True)
        kept = np.isin(interface.fragments.cells, cells)
        fragments, maps = rows(interface.fragments, kept), rows(cut.maps, chosen[first])
        starts = np.append(np.searchsorted(fragments.cells, cells), len(fragments.cells))
        normals = tiles.normals[fragments.tiles]
        origins = np.repeat(maps.origin, np.diff(starts), axis=0)
        tile_corners = (
            tiles.corners[fragments.tiles] + (cutter.nudge * normals - origins)[:, :, None]
        )
        corners, patches = fragments.corners @ tile_corners.mT, interface.of_fragments[kept]
        sheets = _sheets(cutter, interface, fragments, patches)
        return cls(
            cut, cells, maps, starts, fragments, patches, sheets, corners, normals, cutter.nudge
        )

    @property
    def dim(self) -> int:
        """That of the cells."""
        return self.normals.shape[1]

    @property
    def places(self) -> NDArray:
        """For each fragment, the place of its cell among `cells`."""
        return np.repeat(np.arange(len(self.cells)), np.diff(self.starts))

    def nearest(self, places: NDArray, reference: NDArray) -> tuple[NDArray, NDArray]:
        """For reference points (point, axis) in cells, the nearest fragment and its distance.

        The distance is negative in the body. Outside it, that fragment bounds the point's piece.
        """
        points = np.einsum("par,pr->pa", self.maps.jacobian[places], reference)
        fragments, distances = np.empty(len(places), np.int64), np.empty(len(places))
        found = len(places), places, points, fragments, distances
        library.call("nearest_fragments", self, 4 * self.nudge, *found)
        return fragments, distances

    def rows_at(self, places: NDArray, reference: NDArray) -> NDArray:
        """The cut's row for the piece at each of some points that lie outside the true facets."""
        nearest = self.nearest(places, reference)[0]
        if self.cut.is_curved:
            # A thin shell may lie wholly beside its tiles, so the point moves as the shell does.
            steps = self._to_true_facets(nearest, places, reference)
            moved = reference - np.einsum("pra,pa->pr", self.maps.inverse[places], steps)
            nearest = self.nearest(places, moved)[0]
        return self.cut.rows[self.patches[nearest]]

    def points_in_pieces(self) -> tuple[NDArray, NDArray]:
        """The rows of the cut that lie in these cells, and a reference point in each piece."""
        interface, cut = self.cut.interface, self.cut
        by_size = np.argsort(-self.fragments.areas(interface.tiles))
        found, first = np.unique(cut.rows[self.patches[by_size]], return_index=True)
        largest, maps = rows(self.fragments, by_size[first]), rows(cut.maps, found)
        centres = interface.tiles.reference[largest.tiles] @ largest.corners.mean(axis=1)[..., None]
        x = rows(interface.surface, interface.tiles.facets[largest.tiles]).positions(centres)
        steps = _OFF_SURFACE * maps.widths[:, None] * interface.tiles.normals[largest.tiles]
        return found, maps.pull_back(x + steps[..., None])[..., 0]

    def _to_true_facets(self, nearest: NDArray, places: NDArray, reference: NDArray) -> NDArray:
        """The step from each point's foot on a fragment's tile to its place on the facet."""
        interface, tile = self.cut.interface, self.fragments.tiles[nearest]
        corners = interface.tiles.corners[tile]
        points = rows(self.maps, places).push_forward(reference[:, :, None])
        edges = corners[:, :, 1:] - corners[:, :, :1]
        along = np.linalg.solve(edges.mT @ edges, edges.mT @ (points - corners[:, :, :1]))
        mixes = np.maximum(np.concatenate([1 - along.sum(axis=1, keepdims=True), along], axis=1), 0)
        mixes /= mixes.sum(axis=1, keepdims=True)
        facets = rows(interface.surface, interface.tiles.facets[tile])
        return (facets.positions(interface.tiles.reference[tile] @ mixes) - corners @ mixes)[..., 0]


class Marks(NamedTuple):
    """Points of pieces on the sides of their cells. Pieces that share one are connected."""

    rows: NDArray
    keys: NDArray
    """Equal for equal points, in a periodic cell's opposite faces too."""
    sides: NDArray
    """A bit for each side of the cell on which the point lies."""


class Exposed(NamedTuple):
    """Simplices on the sides of cells, whose signed sum is what each piece has of each side."""

    rows: NDArray
    sides: NDArray
    corners: NDArray
    """As (simplex, reference axis, corner)."""
    shares: NDArray
    """Of the side's area, with their signs."""

    @classmethod
    def none(cls, dim: int) -> Exposed:
        """No simplex at all."""
        return cls(np.arange(0), np.arange(0), np.empty((0, dim, dim)), np.empty(0))

    @classmethod
    def whole_sides(cls, cell: basix.CellType, rows: NDArray, sides: NDArray) -> Exposed:
        """All of one side for each of some rows."""
        simplices = reference_facets(cell).simplices[sides]
        each = simplices.shape[1]
        corners = simplices.reshape(-1, *simplices.shape[2:])
        shares = np.full(len(corners), 1 / each)
        return cls(np.repeat(rows, each), np.repeat(sides, each), corners, shares)

    def totals(self, shape: tuple[int, int]) -> NDArray:
        """The share that each piece has of each side, as (row, side)."""
        totals = np.zeros(shape)
        np.add.at(totals, (self.rows, self.sides), self.shares)
        return totals


class Pieces:
    """A cut with a row for each piece of some of its cells."""

    def __init__(self, cutter: Cutter, cut: Cut, chosen: NDArray, degree: int) -> None:
        """Divide the cells of some rows of a cut, whose rules are exact to this degree."""
        self._cutter, self.shape = cutter, cutter.mesh.basix_cell()
        self.outline = outline = Outline.of(cutter, cut, chosen)
        labels = np.zeros(len(cut.interface), np.int64)
        labels[outline.patches] = self._group()
        keys = cut.rows * (labels.max(initial=0) + 1) + labels
        _, first, of_patches = np.unique(keys, return_index=True, return_inverse=True)
        self.sources: NDArray = cut.rows[first]
        """For each row of the new cut, that of its cell in the old one."""
        self.cut = outline.cut = dataclasses.replace(
            cut,
            cells=cut.cells[self.sources],
            maps=rows(cut.maps, self.sources),
            weights=cut.weights[self.sources],
            rows=of_patches,
        )
        self.shares_cell: NDArray = np.bincount(self.sources)[self.sources] > 1
        """Which pieces are not alone in their cells."""
        self._holds_lamp = self.depths(lamp_in(self.shape))[:, 0] == 0
        self._measure(degree)

    def depths(self, points: NDArray) -> NDArray:
        """How far some points (axis, point) of each cell lie from each of its pieces.

        As (row, point): zero in the piece, and infinite if another is nearer.
        """
        outline, count = self.outline, points.shape[1]
        places, point = np.divmod(np.arange(len(outline.cells) * count), count)
        nearest, distances = outline.nearest(places, points.T[point])
        depths = np.full((len(self.cut.cells), count), np.inf)
        depths[self.cut.rows[outline.patches[nearest]], point] = np.maximum(-distances, 0)
        return depths

    def marks(self, points: NDArray, depths: NDArray) -> Marks:
        """The corners of the pieces' fragments, and those of some points that each piece holds."""
        outline, (row, point) = self.outline, np.nonzero(depths < self._cutter.resolution)
        owners = np.append(row, np.repeat(self.cut.rows[outline.patches], outline.dim))
        maps = rows(self.cut.maps, owners)
        nodes = rows(self.cut.maps, row).push_forward(points.T[point, :, None])[..., 0]
        x = np.vstack([nodes, _corner_points(self.cut.interface, outline.fragments)])
        tolerances = self._cutter.resolution / maps.widths[:, None]
        sides = self.sides_holding(maps.pull_back(x[:, :, None])[..., 0], tolerances)
        owners, x, sides = (values[sides > 0] for values in (owners, x, sides))
        marks = Marks(np.tile(owners, 2), _keys(self._cutter, x).ravel(), np.tile(sides, 2))
        distinct = np.unique(hashed(marks.rows, marks.keys), return_index=True)[1]
        return Marks(*(values[distinct] for values in marks))

    def sides_holding(self, reference: NDArray, tolerances: NDArray | float = 1e-9) -> NDArray:
        """For reference points (point, axis), a bit for each side on which they lie."""
        facets = reference_facets(self.shape)
        heights = np.sum(facets.normals * facets.origins, axis=1) - reference @ facets.normals.T
        return (heights < tolerances) @ 2 ** np.arange(len(facets.normals))

    def exposed(self, chosen: NDArray) -> Exposed:
        """The sides of the pieces that a mask chooses; it must take all of a cell, or none."""
        facets, lamp = reference_facets(self.shape), lamp_in(self.shape)
        shadows, of_fragments = self._shadows(chosen)
        lit = np.flatnonzero(chosen & self._holds_lamp)
        whole = facets.simplices
        sides, _, dim, _ = whole.shape
        corners = np.vstack(
            [shadows.far + lamp, np.tile(whole.reshape(-1, dim, dim), (len(lit), 1, 1))]
        )
        side = np.append(
            shadows.sides, np.tile(np.repeat(np.arange(sides), whole.shape[1]), len(lit))
        )
        on_side = facets.onto_facet(side, corners)
        areas = np.abs(np.linalg.det(on_side[:, :, 1:] - on_side[:, :, :1])) / whole.shape[1]
        areas[: len(shadows.signs)] *= -shadows.signs
        owners = np.append(of_fragments[shadows.fragments], np.repeat(lit, whole[..., 0, 0].size))
        return Exposed(owners, side, corners, areas)

    def _group(self) -> NDArray:
        """For each fragment, a label that the sheets of one piece share.

        The rays from one lamp would do, unless rounding has torn a sheet. More lamps mend that.
        """
        outline, sheets, lamp = self.outline, self.outline.sheets, lamp_in(self.shape).T
        lamps = np.vstack([lamp, 0.99 * basix.geometry(self.shape) + 0.01 * lamp])
        by_size = np.lexsort((-outline.fragments.areas(outline.cut.interface.tiles), sheets))
        largest = by_size[np.flatnonzero(np.diff(sheets[by_size], prepend=-1))]
        count, places = len(largest), outline.places[largest]
        aimed_at = np.bincount(places)[places] > 1
        largest, places = largest[aimed_at], places[aimed_at]
        targets = np.average(outline.corners[largest], axis=1, weights=_TARGET[: outline.dim])
        rays = {
            "count": len(places) * len(lamps),
            "cells": np.repeat(places, len(lamps)),
            "sources": count + np.add.outer(places * len(lamps), np.arange(len(lamps))),
            "starts": lamps @ outline.maps.jacobian[places].mT,
            "targets": np.repeat(targets, len(lamps), axis=0),
        }
        parents = np.arange(count + len(outline.cells) * len(lamps))
        library.call("join_sheets", outline, sheets, rays, parents)
        return components(len(parents), np.arange(len(parents)), parents)[1][sheets]

    def _shadows(self, chosen: NDArray) -> tuple[Shadows, NDArray]:
        """The shadows of the chosen pieces' fragments, and the piece of each of those."""
        owners = self.cut.rows[self.outline.patches]
        fragments, owners = rows(self.outline.fragments, chosen[owners]), owners[chosen[owners]]
        maps = rows(self.cut.maps, owners)
        return Shadows.of(self.shape, self.cut.interface.tiles, fragments, maps), owners

    def _measure(self, degree: int) -> None:
        """Give the pieces that share a cell their own rules."""
        cut, chosen = self.cut, self.shares_cell
        shadows, owners = self._shadows(chosen)
        hidden = shell_moments(cut, self.shape, degree, chosen[cut.rows])
        shadows.add_moments(degree, owners, hidden)
        whole = self._holds_lamp[:, None] * inner_weights(self.shape, degree)
        cut.weights[chosen] = (whole - hidden)[chosen]


def _corner_points(interface: Patches, fragments: Fragments) -> NDArray:
    corners = fragments.corners @ interface.tiles.corners[fragments.tiles].mT
    return corners.reshape(-1, corners.shape[2])


def _keys(cutter: Cutter, points: NDArray) -> NDArray:
    """For each of two lattices, a number for the box that holds each point."""
    extents = cutter.upper - cutter.lower
    counts = np.ceil(extents / cutter.resolution).astype(np.int64)
    boxes = np.floor(np.add.outer(_SHIFTS, (points - cutter.lower) / extents * counts))
    boxes = boxes.astype(np.int64) % counts if cutter.periodic else boxes.astype(np.int64)
    return hashed(np.arange(len(_SHIFTS))[:, None], *np.moveaxis(boxes, 2, 0))


def _sheets(cutter: Cutter, interface: Patches, fragments: Fragments, patches: NDArray) -> NDArray:
    """The sheet of each fragment. Those of one patch always belong together."""
    dim = len(cutter.lower)
    keys = _keys(cutter, _corner_points(interface, fragments))
    keys = hashed(np.repeat(fragments.cells, dim), keys).ravel()
    _, first, point = np.unique(keys, return_index=True, return_inverse=True)
    at_corners = np.tile(np.repeat(patches, dim), len(_SHIFTS))
    labels = components(len(interface), at_corners, at_corners[first][point])[1]
    return np.unique(labels[patches], return_inverse=True)[1]
