"""Quadrature on the interface. A patch is the part of one facet that lies in one cell."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property

import basix
import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.coupling.cut.polygons import Polygons
from fdal_dolfinx.coupling.cut.tiles import Tiles
from fdal_dolfinx.coupling.facets import Facets, Mapped
from fdal_dolfinx.meshes.affine import AffineCells
from fdal_dolfinx.support.records import batches, mapped, rows

# Smaller shares of a cell's side are the rounding errors of a corner on a grid plane.
_LEAST_SHARE = 1e-9


@dataclass
class Pieces:
    """Flat simplices, each in one tile and one of the background's cells."""

    tiles: NDArray
    corners: NDArray
    """In the barycentric coordinates of the tile, as (piece, corner, coordinate)."""
    shares: NDArray
    """Of the tile's area."""
    cells: NDArray

    @classmethod
    def of(cls, polygons: Polygons, cells: NDArray) -> Pieces:
        """Split parts of tiles, which lie in these cells."""
        corners, shares, polygon = polygons.simplices()
        return cls(polygons.parents[polygon], corners, shares, cells[polygon])

    @classmethod
    def empty(cls, count: int, dim: int) -> Pieces:
        """Room for so many pieces."""
        tiles, cells = np.empty((2, count), np.int64)
        return cls(tiles, np.empty((count, dim, dim)), np.empty(count), cells)

    def areas(self, tiles: Tiles) -> NDArray:
        """The area of each piece."""
        return self.shares * tiles.sizes[self.tiles]


@dataclass
class Rule:
    """Points of a piece, as (corner, point), and weights that add up to one."""

    count: int
    barycentric: NDArray
    weights: NDArray


@cache
def _rule(dim: int, degree: int) -> Rule:
    simplex = basix.CellType.interval if dim == 2 else basix.CellType.triangle
    points, weights = basix.make_quadrature(simplex, degree)
    barycentric = np.vstack([1 - points.sum(axis=1), points.T])
    return Rule(len(weights), barycentric, weights * math.factorial(dim - 1))


def _with_margins(rows_of_points: NDArray) -> NDArray:
    margin = np.zeros((*rows_of_points.shape[:-1], 8))
    return np.concatenate([margin, rows_of_points, margin], axis=-1)


class Points:
    """Quadrature points of some patches, as (patch, ..., point). Padding has no weight."""

    def __init__(self, patches: Patches, chosen: NDArray, pieces: Pieces, rule: Rule) -> None:
        self.patches = chosen
        self.cells, self.facets = patches.cells[chosen], patches.facet_numbers[chosen]
        self._source, self._pieces = patches, pieces
        self._barycentric = rule.barycentric
        self._shares = pieces.shares[:, :, None] * rule.weights

    def _spread(self, at_tile_corners: NDArray) -> NDArray:
        corners = at_tile_corners[self._pieces.tiles] @ self._pieces.corners.mT
        by_axis = np.ascontiguousarray(corners.transpose(0, 2, 1, 3))
        patches, dim = by_axis.shape[:2]
        return (by_axis.reshape(-1, dim) @ self._barycentric).reshape(patches, dim, -1)

    @cached_property
    def flat(self) -> NDArray:
        """The points on the tiles."""
        return self._spread(self._source.tiles.corners)

    @cached_property
    def flat_area(self) -> NDArray:
        """The tiles' outward normals times the weights."""
        area = self._source.tiles.area[self._pieces.tiles].mT[..., None] * self._shares[:, None]
        return area.reshape(*area.shape[:2], -1)

    @cached_property
    def reference(self) -> NDArray:
        """The points in the reference coordinates of the body's cells."""
        return self._spread(self._source.tiles.reference)

    @cached_property
    def true(self) -> Mapped:
        """The points on the facets themselves; `area` holds the weights."""
        mapped = rows(self._source.facets, self.facets).map(self.reference)
        weights = self._source.tiles.reference_area[self._pieces.tiles, None] * self._shares
        mapped.area *= weights.reshape(len(weights), 1, -1)
        return mapped


class Patches:
    """Pieces grouped by their cell and their facet, in the order of the cells."""

    def __init__(
        self,
        facets: Facets,
        tiles: Tiles,
        pieces: Pieces,
        widths: NDArray,
        enough: int | None = None,
    ) -> None:
        """Group pieces, which lie in cells of these widths.

        On small tiles, rules of the degree `enough` replace higher ones.
        """
        self._enough = enough
        dim = tiles.corners.shape[1]
        large = pieces.shares > _LEAST_SHARE
        large |= pieces.areas(tiles) > _LEAST_SHARE * widths ** (dim - 1)
        keys = pieces.cells.astype(np.int64) * max(len(facets), 1) + tiles.facets[pieces.tiles]
        order = np.flatnonzero(large)[np.argsort(keys[large], kind="stable")]
        self.facets, self.tiles, self.pieces = facets, tiles, rows(pieces, order)
        self._starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        self._counts = np.diff(self._starts, append=len(order))
        self.cells: NDArray = self.pieces.cells[self._starts]
        self.facet_numbers: NDArray = tiles.facets[self.pieces.tiles[self._starts]]

    def __len__(self) -> int:
        return len(self.cells)

    def points(self, degree: int, work: int, among: NDArray | None = None) -> Iterator[Points]:
        """Batches of points of a rule of this degree; within each the cells are in order.

        Args:
            degree: The degree of the rule on each piece.
            work: How many numbers the caller holds for each point, which limits the batch.
            among: Which patches to visit; all by default.
        """
        rule = self._rule(degree)
        # Patches padded to a few sizes turn the sums over their points into matrix products.
        sizes = np.ceil(1.3 ** np.ceil(np.log(self._counts) / np.log(1.3))).astype(np.int64)
        sizes = np.where(self._counts <= 4, self._counts, np.maximum(sizes, self._counts))
        if among is not None:
            sizes[~among] = 0
        for size in np.unique(sizes[sizes > 0]):
            alike, slots = np.flatnonzero(sizes == size), np.arange(size)
            for batch in batches(len(alike), size * len(rule.weights) * work):
                chosen = alike[batch]
                used = slots < self._counts[chosen, None]
                pieces = rows(self.pieces, self._starts[chosen, None] + slots * used)
                pieces.shares *= used
                yield Points(self, chosen, pieces, rule)

    def _rule(self, degree: int, extra: int = 0) -> Rule:
        if self._enough is not None:
            degree = min(degree, self._enough + extra)
        return _rule(self.tiles.corners.shape[1], degree)

    def quadrature(
        self,
        degree: int,
        cells: NDArray,
        maps: AffineCells,
        among: NDArray | slice = slice(None),
        extra: int = 0,
    ) -> dict[str, object]:
        """The kernels' `Quadrature`.

        Args:
            degree: The degree of the rule on each piece.
            cells: Ascending cells that hold all the patches; results by cell have a row for each.
            maps: The maps of those cells.
            among: Which patches to visit; all by default.
            extra: By how much the degree must exceed the one that is usually enough.
        """
        dim, facets, starts = self.tiles.corners.shape[1], self.facets, self._starts[among]
        return {
            "dim": dim,
            "count": len(starts),
            "starts": starts,
            "ends": starts + self._counts[among],
            "facets": self.facet_numbers[among],
            "cells": np.searchsorted(cells, self.cells[among]),
            "tiles": self.tiles,
            "pieces": self.pieces,
            "rule": mapped(_with_margins, self._rule(degree, extra)),
            "facet_maps": {
                "origins": facets.origins,
                "offsets": facets.geometry.polynomials(facets.nodes),
                "normals": facets.shape.normals[facets.sides],
            },
            "maps": maps,
        }

    def bending(self) -> NDArray:
        """For each cell with patches, 1 - |mean normal|: 0 on a plane, and 1 in a narrow gap."""
        pieces = self.pieces
        starts = np.flatnonzero(np.diff(pieces.cells, prepend=-1))
        vectors = self.tiles.area.take(pieces.tiles, axis=0) * pieces.shares[:, None]
        net = np.linalg.norm(np.add.reduceat(vectors, starts), axis=1)
        return 1 - net / np.add.reduceat(pieces.areas(self.tiles), starts)

    def totals(self) -> tuple[NDArray, NDArray]:
        """Each patch's normal times its area, and its centroid."""
        pieces, tiles = self.pieces, self.tiles
        if not len(self):
            return tiles.area[:0], tiles.area[:0]
        areas = pieces.areas(tiles)[:, None]
        centres = np.einsum("pac,pc->pa", tiles.corners[pieces.tiles], pieces.corners.mean(axis=1))
        vectors = tiles.area[pieces.tiles] * pieces.shares[:, None]
        vector, moment, area = (
            np.add.reduceat(values, self._starts) for values in (vectors, areas * centres, areas)
        )
        return vector, moment / area
