"""Quadrature on the interface. A patch is the part of one facet that lies in one cell."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import basix
import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.geometry.cut.fragments import Fragments
from fdal_dolfinx.geometry.cut.tiles import Tiles
from fdal_dolfinx.geometry.facets import Facets
from fdal_dolfinx.geometry.surfaces import Surface
from fdal_dolfinx.meshes.cells import AffineCells
from fdal_dolfinx.support.records import batches, mapped, rows

# Smaller shares of a cell's side are the rounding errors of a corner on a grid plane.
_LEAST_SHARE = 1e-9


@dataclass
class Rule:
    """Points of a fragment, as (corner, point), and weights that add up to one."""

    count: int
    barycentric: NDArray
    weights: NDArray


@cache
def simplex_rule(dim: int, degree: int) -> Rule:
    simplex = basix.CellType.interval if dim == 2 else basix.CellType.triangle
    points, weights = basix.make_quadrature(simplex, degree)
    barycentric = np.vstack([1 - points.sum(axis=1), points.T])
    return Rule(len(weights), barycentric, weights * math.factorial(dim - 1))


def with_margins(rows_of_points: NDArray) -> NDArray:
    margin = np.zeros((*rows_of_points.shape[:-1], 8))
    return np.concatenate([margin, rows_of_points, margin], axis=-1)


class Simplices(NamedTuple):
    """Flat segments or triangles of some patches."""

    patches: NDArray
    corners: NDArray
    """As (simplex, axis, corner)."""
    area: NDArray
    """Each one's area times its normal."""


class Points:
    """Quadrature points of some patches, as (patch, ..., point). Padding has no weight."""

    def __init__(
        self, patches: Patches, behind: Facets, chosen: NDArray, fragments: Fragments, rule: Rule
    ) -> None:
        self.patches = chosen
        self.cells, self.facets = patches.cells[chosen], patches.facet_numbers[chosen]
        corners = patches.tiles.reference[fragments.tiles] @ fragments.corners.mT
        by_axis = corners.transpose(0, 2, 1, 3) @ rule.barycentric
        self.on_facets = by_axis.reshape(*by_axis.shape[:2], -1)
        """The points on the reference facet."""
        behind = rows(behind, self.facets)
        self.reference = behind.in_cell(self.on_facets)
        """The points in the reference cell behind the facet."""
        self.true = behind.map(self.reference)
        """The points on the facets themselves; `area` holds the weights."""
        shares = patches.tiles.reference_area[fragments.tiles] * fragments.shares
        self.true.area *= (shares[:, :, None] * rule.weights).reshape(len(chosen), 1, -1)


class Patches:
    """Fragments grouped by their cell and their facet, in the order of the cells."""

    def __init__(
        self,
        surface: Surface,
        tiles: Tiles,
        fragments: Fragments,
        widths: NDArray,
        enough: int | None = None,
    ) -> None:
        """Group fragments, which lie in cells of these widths.

        On small tiles, rules of the degree `enough` replace higher ones.
        """
        self._enough = enough
        self.dim = dim = tiles.corners.shape[1]
        large = fragments.shares > _LEAST_SHARE
        large |= fragments.areas(tiles) > _LEAST_SHARE * widths ** (dim - 1)
        keys = (
            fragments.cells.astype(np.int64) * max(len(surface), 1) + tiles.facets[fragments.tiles]
        )
        order = np.flatnonzero(large)[np.argsort(keys[large], kind="stable")]
        self.surface, self.tiles, self.fragments = surface, tiles, rows(fragments, order)
        self._starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        self._counts = np.diff(self._starts, append=len(order))
        self.cells: NDArray = self.fragments.cells[self._starts]
        self.facet_numbers: NDArray = tiles.facets[self.fragments.tiles[self._starts]]

    def __len__(self) -> int:
        return len(self.cells)

    def chosen(self, mask: NDArray) -> Patches:
        """Some of the patches."""
        fragments = rows(self.fragments, mask[self.of_fragments])
        return Patches(self.surface, self.tiles, fragments, 0 * fragments.shares, self._enough)

    def points(self, behind: Facets, degree: int, work: int) -> Iterator[Points]:
        """Batches of points of a rule of this degree; within each the cells are in order.

        Args:
            behind: The cells behind the surface's facets.
            degree: The degree of the rule on each fragment.
            work: How many numbers the caller holds for each point, which limits the batch.
        """
        rule = self._rule(degree)
        # Patches padded to a few sizes turn the sums over their points into matrix products.
        sizes = np.ceil(1.3 ** np.ceil(np.log(self._counts) / np.log(1.3))).astype(np.int64)
        sizes = np.where(self._counts <= 4, self._counts, np.maximum(sizes, self._counts))
        for size in np.unique(sizes):
            alike, slots = np.flatnonzero(sizes == size), np.arange(size)
            for batch in batches(len(alike), size * len(rule.weights) * work):
                chosen = alike[batch]
                used = slots < self._counts[chosen, None]
                fragments = rows(self.fragments, self._starts[chosen, None] + slots * used)
                fragments.shares *= used
                yield Points(self, behind, chosen, fragments, rule)

    def _rule(self, degree: int, extra: int = 0) -> Rule:
        if self._enough is not None:
            degree = min(degree, self._enough + extra)
        return simplex_rule(self.tiles.corners.shape[1], degree)

    def quadrature(
        self,
        degree: int,
        rows: NDArray,
        maps: AffineCells,
        among: NDArray | slice = slice(None),
        extra: int = 0,
    ) -> dict[str, object]:
        """The kernels' `Quadrature`.

        Args:
            degree: The degree of the rule on each fragment.
            rows: For each patch, its row of `maps` and of the results by cell.
            maps: The maps of the cells that hold the patches.
            among: Which patches to visit; all by default.
            extra: By how much the degree must exceed the one that is usually enough.
        """
        dim, starts = self.tiles.corners.shape[1], self._starts[among]
        return {
            "dim": dim,
            "count": len(starts),
            "starts": starts,
            "ends": starts + self._counts[among],
            "facets": self.facet_numbers[among],
            "cells": rows[among],
            "tiles": self.tiles,
            "fragments": self.fragments,
            "rule": mapped(with_margins, self._rule(degree, extra)),
            "maps": maps,
        }

    @property
    def of_fragments(self) -> NDArray:
        """The patch of each fragment."""
        return np.repeat(np.arange(len(self)), self._counts)

    def simplices(self) -> Iterator[Simplices]:
        """The fragments."""
        fragments, tiles = self.fragments, self.tiles
        corners = tiles.corners[fragments.tiles] @ fragments.corners.mT
        vectors = tiles.area[fragments.tiles] * fragments.shares[:, None]
        yield Simplices(self.of_fragments, corners, vectors)

    def bending(self, groups: NDArray) -> NDArray:
        """For each group of patches, 1 - |mean normal|: 0 on a plane, and 1 in a narrow gap."""
        fragments, group = self.fragments, groups[self.of_fragments]
        vectors = self.tiles.area.take(fragments.tiles, axis=0) * fragments.shares[:, None]
        net = np.linalg.norm([np.bincount(group, along) for along in vectors.T], axis=0)
        return 1 - net / np.bincount(group, fragments.areas(self.tiles))

    def totals(self) -> tuple[NDArray, NDArray]:
        """Each patch's normal times its area, and its centroid."""
        fragments, tiles = self.fragments, self.tiles
        if not len(self):
            return tiles.area[:0], tiles.area[:0]
        areas = fragments.areas(tiles)[:, None]
        centres = np.einsum(
            "pac,pc->pa", tiles.corners[fragments.tiles], fragments.corners.mean(axis=1)
        )
        vectors = tiles.area[fragments.tiles] * fragments.shares[:, None]
        vector, moment, area = (
            np.add.reduceat(values, self._starts) for values in (vectors, areas * centres, areas)
        )
        return vector, moment / area
