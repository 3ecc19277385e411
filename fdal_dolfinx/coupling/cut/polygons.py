"""Clips many segments or triangles against half-spaces at once."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.meshes.cells import determinant


@dataclass
class Polygons:
    """Convex parts of segments or triangles, in the barycentric coordinates of their parents."""

    corners: NDArray
    """As (polygon, corner, coordinate). Unused corners repeat the last one."""
    counts: NDArray
    parents: NDArray

    @classmethod
    def whole(cls, parents: NDArray, dim: int) -> Polygons:
        """Uncut parents in a space of this dimension."""
        corners = np.broadcast_to(np.eye(dim), (len(parents), dim, dim))
        return cls(corners, np.full(len(parents), dim), parents)

    def at_corners(self, values: NDArray) -> NDArray:
        """An affine function at the corners, from its values at the vertices of each parent."""
        return np.einsum("pcv,pv->pc", self.corners, values)

    def clipped(self, levels: NDArray) -> tuple[Polygons, NDArray]:
        """The parts where an affine function is positive, and the polygon that each comes from."""
        heights = self.at_corners(levels)
        kept = np.flatnonzero((heights > 0).any(axis=1))
        corners, counts, heights = self.corners[kept], self.counts[kept], heights[kept]
        crossed = np.flatnonzero((heights < 0).any(axis=1))
        if len(crossed) and corners.shape[2] == 2:
            crossings = _crossings(corners[crossed], heights[crossed])
            corners[crossed] = np.where(heights[crossed, :, None] < 0, crossings, corners[crossed])
        elif len(crossed):
            cut, counts[crossed] = _clip(corners[crossed], counts[crossed], heights[crossed])
            if cut.shape[1] > corners.shape[1]:
                corners = np.concatenate([corners, corners[:, -1:]], axis=1)
            corners[crossed] = cut
        return Polygons(corners, counts, self.parents[kept]), kept

    def simplices(self) -> tuple[NDArray, NDArray, NDArray]:
        """Fans of simplices: their corners, their shares of the parents, and their polygons."""
        dim = self.corners.shape[2]
        polygon, step = np.nonzero(np.arange(self.corners.shape[1]) <= self.counts[:, None] - dim)
        chosen = np.column_stack([0 * step, *(step + k for k in range(1, dim))])
        corners = self.corners[polygon[:, None], chosen]
        return corners, np.abs(determinant(corners)), polygon


def _crossings(corners: NDArray, heights: NDArray) -> NDArray:
    """Where the function vanishes on the line from each corner to the next."""
    drop = heights - np.roll(heights, -1, axis=1)
    share = heights / np.where(drop == 0, 1, drop)
    return corners + share[:, :, None] * (np.roll(corners, -1, axis=1) - corners)


def _clip(corners: NDArray, counts: NDArray, heights: NDArray) -> tuple[NDArray, NDArray]:
    """Sutherland and Hodgman's step: keep the corners above, and add the crossings in order."""
    polygons, slots, dim = corners.shape
    above = heights >= 0
    stays = above & (np.arange(slots) < counts[:, None])
    emitted = np.stack([stays, above != np.roll(above, -1, axis=1)], axis=2).reshape(polygons, -1)
    candidates = np.stack([corners, _crossings(corners, heights)], axis=2)[
        emitted.reshape(-1, slots, 2)
    ]
    totals = emitted.sum(axis=1)
    counts = np.minimum(totals, slots + 1)
    within = np.minimum(np.arange(max(counts.max(), slots)), counts[:, None] - 1)
    return candidates.reshape(-1, dim)[(np.cumsum(totals) - totals)[:, None] + within], counts
