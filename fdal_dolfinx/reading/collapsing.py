"""Turns cells with repeated corners, such as a brick that is a wedge, into what they stand for."""

from __future__ import annotations

from itertools import permutations

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.reading import cells
from fdal_dolfinx.reading.cells import Corners, Shape
from fdal_dolfinx.reading.contents import Block, Contents, distinct_rows, merge


def resolve_collapsed(contents: Contents) -> Contents:
    """Replace collapsed cells by proper ones. Those that enclose nothing stay, to be refused."""
    points, blocks = contents.points, []
    for block in contents.blocks:
        collapsed = (np.diff(np.sort(block.corners, axis=1), axis=1) == 0).any(axis=1)
        blocks.append(block.select(~collapsed))
        block = block.select(collapsed)
        # Each corner is labelled with the first corner that has the same node.
        patterns = (block.corners[:, :, None] == block.corners[:, None, :]).argmax(axis=2)
        first, pattern_of = distinct_rows(patterns)
        for index, labels in enumerate(patterns[first].tolist()):
            points, proper = _replace(points, block.select(pattern_of == index), labels)
            blocks += proper
    blocks = [block for block in blocks if len(block.nodes)]
    return Contents(points, merge(blocks), contents.names)


def _replace(points: NDArray, block: Block, labels: list[int]) -> tuple[NDArray, list[Block]]:
    """The proper cells for a block whose cells are all collapsed in the same way."""
    rings = [_without_stutter([labels[i] for i in facet]) for facet in block.shape.facets]
    facets = [ring for ring in rings if len(ring) >= block.dim]
    if standard := _standard_cell(block.dim, facets):
        columns = _columns(block, labels, *standard)
        return points, [Block(block.dim, block.nodes[:, columns], block.tags)]
    is_solid = len(facets) >= 4 and all(len(set(facet)) == len(facet) for facet in facets)
    if block.dim == 2 or block.degree == 2 or not is_solid:
        return points, [block]
    # No standard cell has these faces, so each becomes the base of a cone to the centre.
    centres = len(points) + np.arange(len(block.nodes))
    cones = [Block(3, np.column_stack([block.nodes[:, f], centres]), block.tags) for f in facets]
    return np.vstack([points, points[block.nodes[:, sorted(set(labels))]].mean(axis=1)]), cones


def _without_stutter(ring: list[int]) -> Corners:
    return tuple(label for i, label in enumerate(ring) if label != ring[i - 1])


def _standard_cell(dim: int, facets: list[Corners]) -> tuple[Shape, Corners] | None:
    """The shape that has these facets, and the label of each of its corners."""
    labels = sorted({label for facet in facets for label in facet})
    wanted = sorted(map(sorted, facets))
    for shape in (cells.TRIANGLE, cells.TETRAHEDRON, cells.PYRAMID, cells.WEDGE):
        if (shape.dim, len(shape.corners)) == (dim, len(labels)):
            for corners in permutations(labels):
                if sorted(sorted(corners[i] for i in facet) for facet in shape.facets) == wanted:
                    return shape, corners
    return None


def _columns(block: Block, labels: list[int], shape: Shape, corners: Corners) -> list[int]:
    """For each node of the standard cell, the column of the block that lies amid its corners."""
    present = [{labels[i] for i in s} for s in block.shape.supports[: block.nodes.shape[1]]]
    wanted = [{corners[i] for i in support} for support in shape.supports]
    return [present.index(support) for support in wanted if support in present]
