"""The cell types, with their nodes in VTK's order."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Corners = tuple[int, ...]


@dataclass(frozen=True)
class Shape:
    """A reference cell.

    Attributes:
        name: The name in Basix.
        corners: The reference coordinates of the corners.
        edges: The edges, in the order of their second-order nodes.
        squares: The quadrilateral faces, likewise. A quadrilateral is its own face.
        facets: The facets, all turning the same way when seen from outside.
    """

    name: str
    corners: tuple[Corners, ...]
    edges: tuple[Corners, ...]
    squares: tuple[Corners, ...]
    facets: tuple[Corners, ...]

    @property
    def dim(self) -> int:
        """The topological dimension."""
        return len(self.corners[0])

    @property
    def supports(self) -> tuple[Corners, ...]:
        """For each node of the complete second-order cell, the corners it lies amid."""
        interior = (tuple(range(8)),) if self.name == "hexahedron" else ()
        return (*((i,) for i in range(len(self.corners))), *self.edges, *self.squares, *interior)

    def reference_nodes(self, count: int) -> NDArray:
        """The reference coordinates of the first `count` nodes."""
        corners = np.array(self.corners)
        return np.array([corners[list(s)].mean(axis=0) for s in self.supports[:count]])


def _lists(text: str) -> tuple[Corners, ...]:
    return tuple(tuple(map(int, word)) for word in text.split())


def _shape(name: str, *, corners: str, edges: str, squares: str, facets: str) -> Shape:
    return Shape(name, _lists(corners), _lists(edges), _lists(squares), _lists(facets))


TRIANGLE = _shape("triangle", corners="00 10 01", edges="01 12 20", squares="", facets="01 12 20")
QUADRILATERAL = _shape(
    "quadrilateral",
    corners="00 10 11 01",
    edges="01 12 23 30",
    squares="0123",
    facets="01 12 23 30",
)
TETRAHEDRON = _shape(
    "tetrahedron",
    corners="000 100 010 001",
    edges="01 12 20 03 13 23",
    squares="",
    facets="021 013 123 032",
)
PYRAMID = _shape(
    "pyramid",
    corners="000 100 110 010 001",
    edges="01 12 23 30 04 14 24 34",
    squares="0123",
    facets="0321 014 124 234 304",
)
WEDGE = _shape(
    "prism",
    corners="000 100 010 001 101 011",
    edges="01 12 20 34 45 53 03 14 25",
    squares="0143 1254 2035",
    facets="021 345 0143 1254 2035",
)
HEXAHEDRON = _shape(
    "hexahedron",
    corners="000 100 110 010 001 101 111 011",
    edges="01 12 23 30 45 56 67 74 04 15 26 37",
    squares="0473 1265 0154 3762 0321 4567",
    facets="0473 1265 0154 3762 0321 4567",
)

# The dimension and the number of nodes identify every supported cell.
SHAPES = {
    (shape.dim, count): shape
    for shape in (TRIANGLE, QUADRILATERAL, TETRAHEDRON, PYRAMID, WEDGE, HEXAHEDRON)
    for count in (len(shape.corners), len(shape.corners) + len(shape.edges), len(shape.supports))
}


def match(wanted: NDArray, nodes: NDArray) -> NDArray:
    """The index in `nodes` of each wanted reference point."""
    return np.linalg.norm(wanted[..., None, :] - nodes, axis=-1).argmin(axis=-1)
