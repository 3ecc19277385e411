"""Fragments: the flat simplices into which tiles fall when they are clipped."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.geometry.cut.tiles import Tiles
from fdal_dolfinx.kernels import library
from fdal_dolfinx.support.records import rows


@dataclass
class Fragments:
    """Flat simplices, each in one tile and one of the background's cells."""

    tiles: NDArray
    corners: NDArray
    """In the barycentric coordinates of the tile, as (fragment, corner, coordinate)."""
    shares: NDArray
    """Of the tile's area."""
    cells: NDArray

    @classmethod
    def empty(cls, count: int, dim: int) -> Fragments:
        """Room for so many fragments."""
        tiles, cells = np.empty((2, count), np.int64)
        return cls(tiles, np.empty((count, dim, dim)), np.empty(count), cells)

    @classmethod
    def in_grid(cls, grid: dict[str, object], corners: NDArray, tiles: NDArray) -> Fragments:
        """Split some of the tiles that have these corners along the planes of a kernels' `Grid`."""
        return cls._found("split_tiles", corners.shape[1], tiles, grid, corners)

    @classmethod
    def above(cls, levels: NDArray, tiles: NDArray, cells: NDArray) -> Fragments:
        """For pairs of a tile and a cell, the part where some affine functions are all positive.

        `levels` are their values at the tile's corners, as (pair, function, corner).
        """
        _, functions, dim = levels.shape
        return cls._found("clip_tiles", dim, tiles, cells, functions, levels)

    @classmethod
    def uncovered(cls, tiles: NDArray, covered: NDArray, levels: NDArray) -> Fragments:
        """What is left of some tiles, once each of `covered` has lost the part `above` levels."""
        order = np.argsort(covered, kind="stable")
        starts, ends = (np.searchsorted(covered[order], tiles, side) for side in ("left", "right"))
        return cls._found("uncover_tiles", levels.shape[2], tiles, starts, ends, levels[order])

    @classmethod
    def _found(cls, kernel: str, dim: int, tiles: NDArray, *arguments: object) -> Fragments:
        capacity, count = 2 * len(tiles), np.zeros(1, np.int64)
        while True:
            found, count[0] = cls.empty(capacity, dim), 0
            room = {"dim": dim, "capacity": capacity, "count": count, **vars(found)}
            library.call(kernel, room, len(tiles), tiles, *arguments)
            if count[0] <= capacity:
                return rows(found, slice(count[0]))
            capacity = count[0]

    def areas(self, tiles: Tiles) -> NDArray:
        """The area of each fragment."""
        return self.shares * tiles.sizes[self.tiles]

    def as_tiles(self, tiles: Tiles) -> Tiles:
        """The fragments as tiles in their own right."""
        own, mixes = rows(tiles, self.tiles), self.corners.mT
        return Tiles(
            facets=own.facets,
            corners=own.corners @ mixes,
            reference=own.reference @ mixes,
            area=own.area * self.shares[:, None],
            reference_area=own.reference_area * self.shares,
        )
