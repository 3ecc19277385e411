"""Finds the cell and the reference coordinates of points among the cells of one rank."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from dolfinx import geometry
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fdal_dolfinx.meshes.cells import CellMaps, points_of
from fdal_dolfinx.meshes.grid import Grid

# Points searched at a time; each may have dozens of candidate cells.
_BATCH = 50_000
# How far a curved cell may bulge beyond the box of its nodes, relative to its length.
_BULGE = 0.15


@dataclass
class Hits:
    """For each point a cell, and the reference coordinates in it."""

    cells: NDArray
    reference: NDArray
    outside: NDArray
    """The distance from the reference cell: negative inside, infinite if no cell is near."""


class TreeSearch:
    """Searches a rank's cells through DOLFINx's bounding-box tree."""

    def __init__(self, mesh: Mesh, maps: CellMaps) -> None:
        self._maps = maps
        cells = np.arange(len(maps.nodes), dtype=np.int32)
        x = points_of(mesh)
        rounding = 64 * np.finfo(float).eps * np.abs(x).max(initial=0)
        longest = np.ptp(x[maps.nodes], axis=1).max(initial=0)
        # A large padding is slow, so it only serves the points that the small one misses.
        paddings = [rounding + 1e-10 * longest]
        if mesh.geometry.cmaps[0].degree > 1:
            paddings.append(_BULGE * longest)
        self.padding = paddings[-1]
        self._trees = [
            geometry.bb_tree(mesh, mesh.topology.dim, padding=padding, entities=cells)
            for padding in (paddings if len(cells) else [])
        ]

    def find(self, points: NDArray) -> Hits:
        """The cell that holds each point most deeply."""
        hits = Hits(np.zeros(len(points), np.int32), 0 * points, np.full(len(points), np.inf))
        for tree in self._trees:
            pending = np.flatnonzero(hits.outside > 0)
            for start in range(0, len(pending), _BATCH):
                self._search(tree, points, pending[start : start + _BATCH], hits)
        return hits

    def _search(
        self, tree: geometry.BoundingBoxTree, points: NDArray, chosen: NDArray, hits: Hits
    ) -> None:
        padded = np.zeros((len(chosen), 3))
        padded[:, : points.shape[1]] = points[chosen]
        collisions = geometry.compute_collisions_points(tree, padded)
        cells, point = collisions.array, np.repeat(chosen, np.diff(collisions.offsets))
        reference = self._maps.pull_back(cells, points[point])
        outside = self._maps.distance_outside(reference)
        best = least_of_each(point, outside)
        hits.cells[point[best]] = cells[best]
        hits.reference[point[best]] = np.nan_to_num(reference[best])
        hits.outside[point[best]] = outside[best]

    def widths(self, cells: NDArray) -> NDArray:
        """The least height of each cell."""
        distinct, position = np.unique(cells, return_inverse=True)
        return self._maps.widths(distinct)[position]


class GridSearch:
    """Looks a rank's cells up by arithmetic, where they are the boxes of a uniform grid."""

    def __init__(self, mesh: Mesh, maps: CellMaps, grid: Grid) -> None:
        self._grid, self._maps = grid, maps
        self.padding = 1e-6 * grid.spacing.min()
        lattice = np.rint(grid.coordinates(points_of(mesh))).astype(np.int32)
        boxes = lattice.take(maps.nodes[:, 0], axis=1)
        steps = [lattice.take(maps.nodes[:, 2**k], axis=1) - boxes for k in range(len(boxes))]
        self.aligned = all((step == step[:, :1]).all() and (step >= 0).all() for step in steps)
        """Whether all cells have the same reference axes, as the look-up assumes."""
        self._axes = [int(step[:, :1].sum(axis=1).argmax()) for step in steps]
        if not self.aligned:
            return
        # A rim of empty entries takes the points of other ranks.
        self._first = boxes.min(axis=1, initial=grid.counts.max(), keepdims=True) - 1
        boxes -= self._first
        self._table = np.full(boxes.max(axis=1, initial=0) + 2, -1, np.int32)
        self._table[tuple(boxes)] = np.arange(boxes.shape[1])

    def find(self, points: NDArray) -> Hits:
        """The cell of each point; a point on a facet belongs to the upper cell."""
        position = self._grid.coordinates(points)
        boxes = np.clip(position, 0, self._grid.counts[:, None] - 1).astype(np.int32)
        entries = np.ravel_multi_index(tuple(boxes - self._first), self._table.shape, mode="clip")
        cells, reference = self._table.ravel()[entries], position - boxes
        outside = np.abs(reference - 0.5).max(axis=0) - 0.5
        return Hits(cells, reference[self._axes].T, np.where(cells < 0, np.inf, outside))

    def widths(self, cells: NDArray) -> NDArray:
        """The least height of each cell."""
        return np.full(len(cells), self._grid.spacing.min())


def least_of_each(groups: NDArray, values: NDArray) -> NDArray:
    """For each group that occurs, the position of one of its least values."""
    least = np.full(groups.max(initial=-1) + 1, np.inf)
    np.minimum.at(least, groups, values)
    ties = np.flatnonzero(values == least[groups])
    winner = np.full(len(least), -1)
    winner[groups[ties]] = ties
    return winner[winner >= 0]
