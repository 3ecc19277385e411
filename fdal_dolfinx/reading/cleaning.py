"""Reduces a file's contents to the distinct cells of the body and the points they use.

Nodes that coincide are merged, so that cells which touch are joined.
"""

from __future__ import annotations

import warnings

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.meshes.components import components
from fdal_dolfinx.reading.contents import UNTAGGED, Block, Contents, distinct_rows, merge

# Relative to the mesh's width: the rounding of a file in single precision.
_FLAT = 1e-7
# Nodes coincide if they are closer than this fraction of the shortest edge of their cells.
_CLOSE = 1e-5
# The rounding of the file's coordinates widens that fraction, up to this.
_CLOSE_AFTER_ROUNDING = 1e-2
# An edge shorter than this fraction of its cell's longest is collapsed, and sets no scale.
_COLLAPSED = 1e-12


def clean(contents: Contents, merge_nodes: bool, warn: bool = True) -> Contents:
    """Drop boundary cells, repeated cells, unused points, unused names and a constant z.

    With `merge_nodes`, keep one of the points that coincide, and `warn` of how many went.
    """
    blocks = [block for block in contents.blocks if len(block.nodes)]
    if not blocks:
        raise InputError("the file holds no 2D or 3D cells")
    dim = max(block.dim for block in blocks)
    blocks = merge([block for block in blocks if block.dim == dim])

    used = np.zeros(len(contents.points), dtype=bool)
    for block in blocks:
        if block.nodes.min() < 0 or block.nodes.max() >= len(used):
            raise InputError("a cell refers to a node that the file does not define")
        used[block.nodes] = True
    points = _coordinates(np.asarray(contents.points, dtype=np.float64)[used], dim)
    renumber = np.cumsum(used) - 1
    blocks = [Block(dim, renumber[b.nodes], b.tags) for b in blocks]
    if merge_nodes:
        is_single = contents.points.dtype.kind == "f" and contents.points.dtype.itemsize == 4
        precision = float(np.finfo(np.float32 if is_single else np.float64).eps)
        points, blocks = _without_coincident(points, blocks, precision, warn)
    blocks = _without_repeats(blocks)

    tags = set(np.unique(np.concatenate([block.tags for block in blocks])).tolist()) - {UNTAGGED}
    if any(not -(2**31) <= tag < 2**31 for tag in tags):
        raise InputError("a cell tag does not fit a 32-bit integer")
    names = {name: tag for name, tag in contents.names.items() if tag in tags}
    for name in names:
        # Undecodable bytes arrive as lone surrogates; their code page would be a guess.
        if any("\udc80" <= letter <= "\udcff" for letter in name):
            raise InputError(f"the group name {name!a} is not UTF-8; save the file as UTF-8")
    return Contents(points, blocks, names)


def _coordinates(points: NDArray, dim: int) -> NDArray:
    if not np.isfinite(points).all():
        raise InputError("a node has a NaN or infinite coordinate")
    # Volumes would overflow or vanish.
    if 0 < (reach := np.abs(points).max()) < 1e-100 or reach > 1e100:
        raise InputError(f"coordinates of {reach:.3g} are beyond double precision; scale them")
    if points.shape[1] < dim:
        raise InputError(f"the cells are {dim}D but the nodes have {points.shape[1]} coordinates")
    if points.shape[1] > dim:
        extent = np.ptp(points, axis=0)
        if extent[2] > _FLAT * extent.max() + 4 * np.spacing(np.abs(points[:, 2]).max()):
            raise InputError(
                "this is a surface mesh, with no volume cells and z not constant; "
                "mesh the volume, or put a 2D part in the xy plane"
            )
    return np.ascontiguousarray(points[:, :dim])


def _without_coincident(
    points: NDArray, blocks: list[Block], precision: float, warn: bool
) -> tuple[NDArray, list[Block]]:
    lowest = representatives(points, blocks, precision)
    kept = lowest == np.arange(len(points))
    if kept.all():
        return points, blocks
    count = len(points) - kept.sum()
    place = ", ".join(f"{x:.8g}" for x in points[kept.argmin()])
    if warn:
        warnings.warn(
            f"merged {count} coincident node{'s' if count > 1 else ''}, the first at ({place}), so "
            "the cells that touch there are joined; merge_nodes=False or --keep-nodes keeps "
            "them apart",
            stacklevel=1,
        )
    renumber = (np.cumsum(kept) - 1)[lowest]
    return points[kept], [Block(b.dim, renumber[b.nodes], b.tags) for b in blocks]


def _without_repeats(blocks: list[Block]) -> list[Block]:
    """Keep each cell once, with the tag of its smallest group."""
    memberships = []
    for block in blocks:
        _, cell = distinct_rows(np.sort(block.nodes, axis=1))
        rows, _ = distinct_rows(np.column_stack([cell, block.tags]))
        memberships.append((rows, cell[rows], block.tags[rows]))
    groups, sizes = np.unique(np.concatenate([m[2] for m in memberships]), return_counts=True)
    sizes[groups == UNTAGGED] = sizes.max() + 1

    result = []
    for block, (rows, cell, tags) in zip(blocks, memberships, strict=True):
        order = np.lexsort((tags, sizes[np.searchsorted(groups, tags)], cell))
        winners = order[np.flatnonzero(np.diff(cell[order], prepend=-1))]
        result.append(block.select(np.sort(rows[winners])))
    return result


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
        _, cluster = components(len(x), near, nearest[near, 0])
        survivors = candidates[np.unique(cluster, return_index=True)[1]]
        lowest = survivors[cluster][np.searchsorted(candidates, lowest)]
        candidates = np.sort(survivors)
