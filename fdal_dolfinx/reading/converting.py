"""Turns cells of any standard types into one type that DOLFINx supports, in three steps.

`resolve_collapsed` replaces cells with repeated corners, such as a brick that is a wedge.
`raise_order` completes second-order cells to Lagrange cells. `split` cuts mixed cells, wedges and
pyramids into simplices that meet face to face.
"""

from __future__ import annotations

from itertools import permutations, product

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.reading import cells
from fdal_dolfinx.reading.cells import Corners, Shape
from fdal_dolfinx.reading.contents import Block, Contents, distinct_rows, merge

# By number of corners: the serendipity weights, at the centre, of a corner and of an edge node.
_WEIGHTS = {2: (1 / 2, 0.0), 4: (-1 / 4, 1 / 2), 8: (-1 / 4, 1 / 4)}
MISSING = -1
"""In place of a node that a second-order cell lacks."""
# A face is flat if it leaves its plane by less than this fraction of its size.
_FLAT = 1e-6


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
        points = fill_nodes(points, blocks, size)
    return Contents(points, merge(blocks), contents.names)


def _padded(block: Block) -> Block:
    lacking = len(block.shape.supports) - block.nodes.shape[1]
    nodes = np.pad(block.nodes, ((0, 0), (0, lacking)), constant_values=MISSING)
    return Block(block.dim, nodes, block.tags)


def fill_nodes(points: NDArray, blocks: list[Block], size: int) -> NDArray:
    """Fill in, in place, the nodes that lie amid `size` corners; return the extended points."""
    slots = [
        (block, column, support)
        for block in blocks
        for column, support in enumerate(block.shape.supports)
        if len(support) == size
    ]
    if not any((block.nodes[:, column] == MISSING).any() for block, column, _ in slots):
        return points
    corners = np.vstack([block.nodes[:, support] for block, _, support in slots])
    present = np.concatenate([block.nodes[:, column] for block, column, _ in slots])
    first, entity = distinct_rows(np.sort(corners, axis=1))
    node = np.full(len(first), MISSING)
    np.maximum.at(node, entity, present)
    new = node == MISSING
    node[new] = len(points) + np.arange(new.sum())

    corner_weight, edge_weight = _WEIGHTS[size]
    centres = corner_weight * points[corners[first[new]]].sum(axis=1)
    if edge_weight:
        edges = np.vstack([b.nodes[:, _edge_columns(b.shape, s)] for b, _, s in slots])
        centres += edge_weight * points[edges[first[new]]].sum(axis=1)

    filled = np.where(present == MISSING, node[entity], present)
    start = 0
    for block, column, _ in slots:
        block.nodes[:, column] = filled[start : start + len(block.nodes)]
        start += len(block.nodes)
    return np.vstack([points, centres])


def _edge_columns(shape: Shape, support: Corners) -> list[int]:
    return [i for i, s in enumerate(shape.supports) if len(s) == 2 and set(s) <= set(support)]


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
