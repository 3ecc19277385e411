"""Completes a mesh that has second-order cells, so that all its cells are Lagrange cells."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.reading.cells import Corners, Shape
from fdal_dolfinx.reading.contents import Block, Contents, distinct_rows, merge

# By number of corners: the serendipity weights, at the centre, of a corner and of an edge node.
_WEIGHTS = {2: (1 / 2, 0.0), 4: (-1 / 4, 1 / 2), 8: (-1 / 4, 1 / 4)}
_MISSING = -1


def raise_order(contents: Contents) -> Contents:
    """Add the edge, face and interior nodes that cells lack, keeping the geometry.

    A first-order cell beside a curved one takes over the nodes on their common edges.
    """
    blocks = contents.blocks
    if all(block.degree == 1 for block in blocks):
        return contents
    blocks = [_padded(block) for block in blocks]
    points = contents.points
    for size in _WEIGHTS:
        points = _fill(points, blocks, size)
    return Contents(points, merge(blocks), contents.names)


def _padded(block: Block) -> Block:
    lacking = len(block.shape.supports) - block.nodes.shape[1]
    nodes = np.pad(block.nodes, ((0, 0), (0, lacking)), constant_values=_MISSING)
    return Block(block.dim, nodes, block.tags)


def _fill(points: NDArray, blocks: list[Block], size: int) -> NDArray:
    """Fill in, in place, the nodes that lie amid `size` corners; return the extended points."""
    slots = [
        (block, column, support)
        for block in blocks
        for column, support in enumerate(block.shape.supports)
        if len(support) == size
    ]
    if not any((block.nodes[:, column] == _MISSING).any() for block, column, _ in slots):
        return points
    corners = np.vstack([block.nodes[:, support] for block, _, support in slots])
    present = np.concatenate([block.nodes[:, column] for block, column, _ in slots])
    first, entity = distinct_rows(np.sort(corners, axis=1))
    node = np.full(len(first), _MISSING)
    np.maximum.at(node, entity, present)
    new = node == _MISSING
    node[new] = len(points) + np.arange(new.sum())

    corner_weight, edge_weight = _WEIGHTS[size]
    centres = corner_weight * points[corners[first[new]]].sum(axis=1)
    if edge_weight:
        edges = np.vstack([b.nodes[:, _edge_columns(b.shape, s)] for b, _, s in slots])
        centres += edge_weight * points[edges[first[new]]].sum(axis=1)

    filled = np.where(present == _MISSING, node[entity], present)
    start = 0
    for block, column, _ in slots:
        block.nodes[:, column] = filled[start : start + len(block.nodes)]
        start += len(block.nodes)
    return np.vstack([points, centres])


def _edge_columns(shape: Shape, support: Corners) -> list[int]:
    return [i for i, s in enumerate(shape.supports) if len(s) == 2 and set(s) <= set(support)]
