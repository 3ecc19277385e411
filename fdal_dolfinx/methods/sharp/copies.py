"""Gives each side of a thin body unknowns of its own.

A basis function that reaches across a thin body would weld its two sides together. So a node gets
one unknown for each connected part of the outer material in the cells around it. The part nearest
the node keeps the node's own, and the others get *copies*.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
from dolfinx.fem import FunctionSpace
from numpy.typing import NDArray

from fdal_dolfinx.geometry.cut.background import Cut
from fdal_dolfinx.geometry.cut.cutter import Cutter
from fdal_dolfinx.geometry.cut.pieces import Exposed, Pieces
from fdal_dolfinx.meshes.components import components
from fdal_dolfinx.methods.sharp.numbering import Numbering
from fdal_dolfinx.support.records import hashed

# A normal faces a direction within the angle of this cosine. With 26 directions, the faces of any
# wedge under 18° count as opposite, and those of none over 74°.
_FACING = 0.8


@dataclass(frozen=True)
class CutNodes:
    """A cut with a row for each piece, and the unknowns of each."""

    cut: Any
    """A `Cut`, or around shapes a `RegionCut`, which also stands for the `Pieces`."""
    nodes: NDArray
    """The system's numbers, as (row, node)."""
    divided: NDArray
    """Which rows share their cell with others, or have a copy."""
    pieces: Any = None

    def exposed(self, chosen: NDArray) -> Exposed:
        """The sides of the divided rows in some of the cells, which a mask of the rows chooses."""
        if self.pieces is None:
            return Exposed.none(self.cut.maps.origin.shape[1])
        return self.pieces.exposed(chosen & self.divided)


def number_pieces(
    space: FunctionSpace, cut: Cut, cutter: Cutter, may_be_thin: NDArray, numbering: Numbering
) -> CutNodes:
    """Divide the cut cells near thin bodies, and make room for their copies. Collective.

    `may_be_thin` goes by facet.
    """
    numbering.make_room(np.arange(0))
    nodes = numbering.numbers[0][space.dofmap.list[cut.cells]]
    suspects = _between_opposite_faces(numbering, numbering.originals(nodes), cut, may_be_thin)
    if not numbering.comm.allreduce(int(suspects.sum())):
        return CutNodes(cut, nodes, np.zeros(len(nodes), bool))

    degree = space.ufl_element().embedded_superdegree
    pieces = Pieces(cutter, cut, np.flatnonzero(suspects.any(axis=1)), 2 * degree)
    variant = basix.LagrangeVariant.equispaced
    points = basix.create_element(basix.ElementFamily.P, pieces.shape, degree, variant).points.T
    originals, suspects = numbering.originals(nodes[pieces.sources]), suspects[pieces.sources]
    copies = np.full(suspects.shape, -1)
    copies[suspects] = _make_copies(numbering, pieces, points, originals, suspects)

    nodes = numbering.numbers[0][space.dofmap.list[pieces.cut.cells]]
    is_copy = copies >= 0
    # In a periodic cell, the copy of an image is the same image of the copy.
    nodes[is_copy] += copies[is_copy] - numbering.originals(nodes[is_copy])
    return CutNodes(pieces.cut, nodes, pieces.shares_cell | is_copy.any(axis=1), pieces)


def _between_opposite_faces(
    numbering: Numbering, nodes: NDArray, cut: Cut, may_be_thin: NDArray
) -> NDArray:
    """Which nodes of the cut cells have opposite faces in the cells around them."""
    # A wire may be halved or quartered by planes of symmetry, which are then its other faces.
    walls = np.isin(cut.boundary.cells, cut.cells)
    vectors = np.vstack([cut.interface.totals()[0], cut.boundary.totals()[0][walls]])
    rows = np.append(cut.rows, np.searchsorted(cut.cells, cut.boundary.cells[walls]))
    kept = may_be_thin[np.append(cut.interface.facet_numbers, cut.boundary.facet_numbers[walls])]
    vectors, rows = vectors[kept], rows[kept]

    directions = np.array(list(itertools.product((-1, 0, 1), repeat=vectors.shape[1])))
    directions = directions[: len(directions) // 2]
    cosines = vectors @ directions.T / np.linalg.norm(directions, axis=1)
    least = _FACING * np.linalg.norm(vectors, axis=1, keepdims=True)
    bits = 2 ** np.arange(len(directions))
    faced = np.column_stack([(cosines > least) @ bits, (cosines < -least) @ bits])

    by_row = np.zeros((len(nodes), 2), np.int64)
    by_node = np.zeros((numbering.unknowns, 2), np.int64)
    np.bitwise_or.at(by_row, rows, faced)
    exchange, local = numbering.to_owners(nodes.ravel())
    np.bitwise_or.at(by_node, local, exchange.send(np.repeat(by_row, nodes.shape[1], axis=0)))
    return exchange.reply(by_node[local, 0] & by_node[local, 1] > 0).reshape(nodes.shape)


def _make_copies(
    numbering: Numbering, pieces: Pieces, points: NDArray, nodes: NDArray, suspects: NDArray
) -> NDArray:
    """For each suspect node of each piece, the number of its copy, or -1. Collective.

    The node's owner learns which marks each piece has on the sides around that node.
    """
    depths = pieces.depths(points)
    marks, (row, node) = pieces.marks(points, depths), np.nonzero(suspects)
    on_same_side = marks.sides[:, None] & pieces.sides_holding(points.T) > 0
    mark, marked_node = np.nonzero(on_same_side & suspects[marks.rows])
    # Each piece also gets a mark of its own, and those come first.
    row, node = np.append(row, marks.rows[mark]), np.append(node, marked_node)
    members = hashed(nodes[row, node], row, np.array(numbering.comm.rank))
    keys = np.append(
        members[: suspects.sum()], hashed(nodes[row, node][suspects.sum() :], marks.keys[mark])
    )

    exchange, local = numbering.to_owners(nodes[row, node])
    ends = np.unique(exchange.send(np.column_stack([members, keys])), return_inverse=True)[1]
    ends = ends.reshape(-1, 2)
    count, labels = components(int(ends.max(initial=-1)) + 1, *ends.T)
    part = labels[ends[:, 0]]

    part_nodes, part_depths = np.zeros(count, np.int64), np.full(count, np.inf)
    part_nodes[part] = local
    np.minimum.at(part_depths, part, exchange.send(depths[row, node]))
    order = np.lexsort((part_depths, part_nodes))
    copied = order[np.diff(part_nodes[order], prepend=-1) == 0]
    numbers = np.full(count, -1)
    numbers[copied] = numbering.make_room(part_nodes[copied])
    return exchange.reply(numbers[part])[: suspects.sum()]
