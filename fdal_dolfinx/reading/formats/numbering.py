"""From a file's numbers to cells: its node numbers, its order of a cell's nodes, its records."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.reading.cells import (
    HEXAHEDRON,
    PYRAMID,
    QUADRILATERAL,
    SHAPES,
    TETRAHEDRON,
    TRIANGLE,
    WEDGE,
    Shape,
)

# How a format orders the nodes of second-order cells, where VTK does otherwise: for each node, the
# corners that it lies amid. Corners that come first are left out.
NodeOrder = dict[Shape, str]

GMSH: NodeOrder = {
    TETRAHEDRON: "01 12 02 03 23 13",
    PYRAMID: "01 03 04 12 14 23 24 34 0123",
    WEDGE: "01 02 03 12 14 25 34 35 45 0134 0235 1245",
    HEXAHEDRON: "01 03 04 12 15 23 26 37 45 47 56 67 0123 0145 0347 1256 2367 4567 01234567",
}
ABAQUS: NodeOrder = {
    HEXAHEDRON: "01 12 23 03 45 56 67 47 04 15 26 37 01234567 0123 4567 0145 1256 2367 0347",
}
MED: NodeOrder = {
    HEXAHEDRON: "01 12 23 03 45 56 67 47 04 15 26 37 0123 0145 1256 2367 0347 4567 01234567",
}
EXODUS: NodeOrder = {
    WEDGE: "01 12 02 03 14 25 34 45 35 0134 1245 0235",
    HEXAHEDRON: "01 12 23 03 04 15 26 37 45 56 67 47 01234567 0123 4567 0347 1256 0145 2367",
}
# Nastran has no nodes on faces, and numbers the edges alike.
NASTRAN = EXODUS
UNV: NodeOrder = {
    TRIANGLE: "0 01 1 12 2 02",
    QUADRILATERAL: "0 01 1 12 2 23 3 03",
    TETRAHEDRON: "0 01 1 12 2 02 03 13 23 3",
    WEDGE: "0 01 1 12 2 02 03 14 25 3 34 4 45 5 35",
    HEXAHEDRON: "0 01 1 12 2 23 3 03 04 15 26 37 4 45 5 56 6 67 7 47",
}


class NodeNumbers:
    """The number of each point. Of several points with one number, the last holds."""

    def __init__(self, numbers: NDArray) -> None:
        self._numbers, from_end = np.unique(numbers[::-1], return_index=True)
        self._rows = len(numbers) - 1 - from_end

    def rows(self, numbers: NDArray) -> NDArray:
        """The row of each of these numbers."""
        places = np.searchsorted(self._numbers, numbers)
        if (places == len(self._numbers)).any() or (self._numbers[places] != numbers).any():
            raise InputError("a cell refers to a node that the file does not define")
        return self._rows[places]


def to_vtk(dim: int, nodes: NDArray, order: NodeOrder) -> NDArray:
    """Rows of nodes in VTK's order."""
    width = nodes.shape[1]
    shape = SHAPES[dim, width]
    if shape not in order or width == len(shape.corners):
        return nodes
    listed = [set(map(int, word)) for word in order[shape].split()]
    theirs = [{i} for i in range(len(shape.corners)) if {i} not in listed] + listed
    return nodes[:, [theirs.index(set(support)) for support in shape.supports[:width]]]


def unsupported(kind: object) -> InputError:
    """The error for a cell type that cannot be read."""
    return InputError(f"cells of type {kind} are not supported; use standard cells of order 1 or 2")


def record_starts(lengths: NDArray) -> NDArray | None:
    """Where the records of a stream of numbers begin; None if the last does not end with it.

    Args:
        lengths: For each entry, the length of a record that began there; 0 if none can.
    """
    end = len(lengths)
    (possible,) = np.nonzero((lengths > 0) & (lengths <= end - np.arange(end)))
    successors = possible + lengths[possible]
    steps = coo_array((np.ones(len(possible)), (possible, successors)), shape=(end + 1, end + 1))
    visited = breadth_first_order(steps, 0, return_predecessors=False)
    return visited[:-1] if visited[-1] == end else None
