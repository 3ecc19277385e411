"""Merges nodes that coincide, so that cells which touch are joined."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.reading.contents import Block, distinct_rows

# Nodes coincide if they are closer than this fraction of the shortest edge of their cells.
_CLOSE = 1e-5
# The rounding of the file's coordinates widens that fraction, up to this.
_CLOSE_AFTER_ROUNDING = 1e-2
# An edge shorter than this fraction of its cell's longest is collapsed, and sets no scale.
_COLLAPSED = 1e-12


def representatives(points: NDArray, blocks: list[Block], precision: float) -> NDArray:
    """For each point, the lowest-numbered point that coincides with it.

    Args:
        points: The points, all of which belong to a cell.
        blocks: The cells.
        precision: The relative rounding error of the coordinates in the file.
    """
    sizes = _shortest_edges(points, blocks)
    rounding = 2 * precision * np.abs(points).max(axis=1)
    reach = np.clip(rounding, _CLOSE * sizes, _CLOSE_AFTER_ROUNDING * sizes)

    is_corner = np.zeros(len(points), dtype=bool)
    for block in blocks:
        is_corner[block.corners] = True
    result = np.arange(len(points))
    # A corner on the middle of a neighbour's edge is a hanging node, which no merge can join.
    for kind in (np.flatnonzero(is_corner), np.flatnonzero(~is_corner)):
        if len(kind):
            result[kind] = kind[_lowest_within_reach(points[kind], reach[kind])]
    return result


def _shortest_edges(points: NDArray, blocks: list[Block]) -> NDArray:
    """For each point, the length of the shortest edge among its cells."""
    sizes = np.full(len(points), np.inf)
    for block in blocks:
        ends = ((block.nodes[:, a], block.nodes[:, b]) for a, b in block.shape.edges)
        lengths = np.array([np.linalg.norm(points[a] - points[b], axis=1) for a, b in ends])
        longest = lengths.max(axis=0)
        shortest = np.where(lengths > _COLLAPSED * longest, lengths, longest).min(axis=0)
        for column in block.nodes.T:
            np.minimum.at(sizes, column, shortest)
    return sizes


def _lowest_within_reach(points: NDArray, reach: NDArray) -> NDArray:
    """Join points to their nearest neighbours, round after round, while both reach each other."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    # Exact copies go first, since a tree cannot separate them.
    first, copy_of = distinct_rows(points)
    lowest = first[copy_of]
    candidates = np.sort(first)
    while True:
        x, limit = points[candidates], reach[candidates]
        tree = KDTree(x, balanced_tree=False)
        distance, nearest = tree.query(x, k=[2], distance_upper_bound=2 * limit.max())
        near = np.flatnonzero(distance[:, 0] <= limit)
        near = near[distance[near, 0] <= limit[nearest[near, 0]]]
        if not len(near):
            return lowest
        links = coo_array((np.ones(len(near)), (near, nearest[near, 0])), shape=(len(x), len(x)))
        _, cluster = connected_components(links, directed=False)
        survivors = candidates[np.unique(cluster, return_index=True)[1]]
        lowest = survivors[cluster][np.searchsorted(candidates, lowest)]
        candidates = np.sort(survivors)
