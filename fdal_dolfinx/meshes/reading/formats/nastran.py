"""Nastran bulk data.

The readers of meshio and Gmsh are not used: without a word, both ignore coordinate systems and
included files.
"""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.meshes.reading import cells
from fdal_dolfinx.meshes.reading.contents import UNTAGGED, Block, Contents
from fdal_dolfinx.meshes.reading.formats import node_orders
from fdal_dolfinx.meshes.reading.formats.nastran_deck import Deck, integers, reals
from fdal_dolfinx.meshes.reading.formats.numbering import NodeNumbers

# Names of cards, their shape, and the number of fields that may hold nodes. meshio ends the
# names of second-order solids in an underscore.
_ELEMENTS = [
    (r"CTRIA[3R]|CPLST[NS]3", cells.TRIANGLE, 3),
    (r"CTRIA6|CPLST[NS]6", cells.TRIANGLE, 6),
    (r"CQUAD[4R]|CSHEAR|CPLST[NS]4", cells.QUADRILATERAL, 4),
    (r"CQUAD8|CPLST[NS]8", cells.QUADRILATERAL, 8),
    (r"CQUAD9?", cells.QUADRILATERAL, 9),
    (r"CTETRA_?", cells.TETRAHEDRON, 10),
    (r"CPYRAM?_?", cells.PYRAMID, 14),
    (r"CPENTA_?", cells.WEDGE, 18),
    (r"CHEXA_?", cells.HEXAHEDRON, 27),
]
# Other elements with an area or a volume, and cards that generate or replicate others.
_UNSUPPORTED = re.compile(
    r"C(TR[IAM]|QUAD|QD|PLST|TET|PYR|PEN|WED|I?HEX|IF|RAC|AXIF|GEN)|EGRID|GRID[BGU]|="
)


def parse(data: bytes, path: Path) -> Contents:
    """Parse a bulk data file. A cell's tag is the number of its property."""
    deck = Deck(data, path)
    grids = deck.cards("GRID", 5)
    numbers = NodeNumbers(integers(grids[:, 0]))
    blocks = []
    for name in deck.names:
        known = [(shape, width) for like, shape, width in _ELEMENTS if re.fullmatch(like, name)]
        if known:
            shape, width = known[0]
            blocks += _blocks(name, shape, integers(deck.cards(name, 2 + width)), numbers)
        elif _UNSUPPORTED.match(name):
            raise InputError(f"{name} cards are not supported; list standard elements and GRIDs")

    default = integers(deck.cards("GRDSET", 2)[:, 1]).max(initial=0)
    systems, points = integers(grids[:, 1], default), reals(grids[:, 2:])
    for system in np.unique(systems):
        points[systems == system] = _in_basic_system(deck, system, points[systems == system])
    return Contents(points, blocks)


def _blocks(name: str, shape: cells.Shape, rows: NDArray, numbers: NodeNumbers) -> list[Block]:
    """Rows of element number, property and nodes, as a block for each number of nodes."""
    counts = np.count_nonzero(rows[:, 2:], axis=1)
    blocks = []
    for count in np.unique(counts).tolist():
        alike = rows[counts == count]
        nodes = alike[:, 2 : 2 + count]
        if cells.SHAPES.get((shape.dim, count)) is not shape or not nodes.all():
            raise InputError(
                f"{name} {alike[nodes.all(axis=1).argmin(), 0]} has {count} nodes; give it all "
                "its corners, and all or none of its other nodes"
            )
        # Only Gmsh writes nodes on the faces of solids, and does so in its own order.
        on_faces = count > len(shape.corners) + len(shape.edges)
        order = node_orders.GMSH if on_faces else node_orders.NASTRAN
        nodes = node_orders.to_vtk(shape.dim, numbers.rows(nodes), order)
        blocks.append(Block.of(shape.dim, nodes, np.where(alike[:, 1], alike[:, 1], UNTAGGED)))
    return blocks


def _in_basic_system(
    deck: Deck, system: int, points: NDArray, seen: tuple[int, ...] = ()
) -> NDArray:
    """Points that are given in a coordinate system, in Cartesian coordinates of the model."""
    if system == 0:
        return points
    definitions = [
        (kind, card)
        for kind in "RCS"
        for card in deck.cards(f"CORD2{kind}", 11)
        if int(card[0]) == system
    ]
    if not definitions or system in seen:
        raise InputError(f"define the coordinate system {system} by CORD2R, CORD2C or CORD2S")
    kind, card = definitions[0]
    parent, anchors = int(card[1] or 0), reals(card[2:]).reshape(3, 3)
    origin, on_z, in_xz = _in_basic_system(deck, parent, anchors, (*seen, system))
    z = on_z - origin
    y = np.cross(z, in_xz - origin)
    axes = np.array([np.cross(y, z), y, z])

    radius, theta, phi = points[:, 0], *np.radians(points[:, 1:]).T
    if kind == "C":
        points = np.column_stack([radius * np.cos(theta), radius * np.sin(theta), points[:, 2]])
    elif kind == "S":
        across = radius * np.sin(theta)
        points = np.column_stack(
            [across * np.cos(phi), across * np.sin(phi), radius * np.cos(theta)]
        )
    return origin + points @ (axes / np.linalg.norm(axes, axis=1, keepdims=True))
