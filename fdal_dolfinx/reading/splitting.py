"""Splits mixed cells, wedges and pyramids into simplices that meet face to face."""

from __future__ import annotations

from itertools import product

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.reading import cells
from fdal_dolfinx.reading.contents import Block, Contents, distinct_rows, merge

# A face is flat if it leaves its plane by less than this fraction of its size.
_FLAT = 1e-6


def split(contents: Contents) -> Contents:
    """The same region in cells of a single type that DOLFINx supports."""
    points, blocks = contents.points, contents.blocks
    if len(blocks) == 1 and blocks[0].shape not in (cells.WEDGE, cells.PYRAMID):
        return contents
    pieces = [b for b in blocks if not b.shape.squares]
    blocks = [b for b in blocks if b.shape.squares]
    if blocks[0].dim == 2:
        pieces += _halve(points, blocks[0])
    elif blocks[0].degree == 2 or all(_is_convex(points, block) for block in blocks):
        pieces += [piece for block in blocks for piece in _cone_from_corner(block)]
    else:
        points, cones = _cone_from_centre(points, blocks)
        pieces += cones
    return Contents(points, merge(pieces), contents.names)


def _piece(block: Block, chosen: NDArray, corners: tuple[int, ...]) -> Block:
    """The simplex on these local corners, in each chosen cell."""
    simplex = cells.TRIANGLE if block.dim == 2 else cells.TETRAHEDRON
    nodes = block.shape.reference_nodes(block.nodes.shape[1])
    supports = simplex.supports if block.degree == 2 else simplex.supports[: len(corners)]
    # The middle of every edge and diagonal of a complete second-order cell is one of its nodes.
    wanted = np.array([nodes[[corners[i] for i in s]].mean(axis=0) for s in supports])
    return Block(block.dim, block.nodes[chosen][:, cells.match(wanted, nodes)], block.tags[chosen])


def _halve(points: NDArray, block: Block) -> list[Block]:
    """Cut quadrilaterals along the diagonal whose smaller half is the larger."""
    x = points[block.corners]
    ahead, behind = np.roll(x, -1, axis=1) - x, np.roll(x, 1, axis=1) - x
    areas = ahead[..., 0] * behind[..., 1] - ahead[..., 1] * behind[..., 0]
    areas *= np.sign(areas.sum(axis=1, keepdims=True))
    # The margin keeps rounding from deciding for parallelograms.
    first = areas[:, 1::2].min(axis=1) >= 0.99 * areas[:, ::2].min(axis=1)
    halves = ((first, (0, 1, 2)), (first, (0, 2, 3)), (~first, (0, 1, 3)), (~first, (1, 2, 3)))
    return [_piece(block, chosen, corners) for chosen, corners in halves]


def _is_convex(points: NDArray, block: Block) -> bool:
    """Whether in all cells each face is flat and has the other corners on one side."""
    x = points[block.corners]
    for facet in block.shape.facets:
        offsets = x - x[:, facet[:1]]
        normal = np.cross(offsets[:, facet[1]], offsets[:, facet[-1]])
        heights = np.einsum("cnd,cd->cn", offsets, normal)
        others = np.delete(heights, facet, axis=1)
        others *= np.sign(others[:, :1])
        if (np.abs(heights[:, facet]).max(axis=1) >= _FLAT * others.min(axis=1)).any():
            return False
    return True


def _cone_from_corner(block: Block) -> list[Block]:
    """Join each cell's lowest-numbered corner to the faces that do not hold it.

    Every face is cut through its own lowest-numbered corner, so neighbours agree.
    """
    apex = block.corners.argmin(axis=1)
    pieces = []
    for facet in block.shape.facets:
        lowest = block.nodes[:, facet].argmin(axis=1)
        outside = [i for i in range(len(block.shape.corners)) if i not in facet]
        for top, start in product(outside, range(len(facet))):
            chosen = np.flatnonzero((apex == top) & (lowest == start))
            ring = facet[start:] + facet[:start]
            for i in range(1, len(ring) - 1):
                pieces.append(_piece(block, chosen, (top, ring[0], ring[i], ring[i + 1])))
    return pieces


def _cone_from_centre(points: NDArray, blocks: list[Block]) -> tuple[NDArray, list[Block]]:
    """Join each cell's centre to its faces, quadrilaterals being cut in four at their centre.

    Unlike a diagonal, that cut keeps the volume behind a warped face.
    """
    squares = np.vstack([b.nodes[:, f] for b in blocks for f in b.shape.facets if len(f) == 4])
    first, labels = distinct_rows(np.sort(squares, axis=1))
    face_centres = len(points) + labels
    points = np.vstack([points, points[squares[first]].mean(axis=1)])
    pieces = []
    for block in blocks:
        centre = len(points) + np.arange(len(block.nodes))
        points = np.vstack([points, points[block.nodes].mean(axis=1)])
        for facet in block.shape.facets:
            ring = block.nodes[:, facet].T
            triangles = [tuple(ring)]
            if len(facet) == 4:
                middle, face_centres = np.split(face_centres, [len(centre)])
                triangles = [(middle, ring[i - 1], ring[i]) for i in range(4)]
            pieces += [Block(3, np.column_stack([centre, *t]), block.tags) for t in triangles]
    return points, pieces
