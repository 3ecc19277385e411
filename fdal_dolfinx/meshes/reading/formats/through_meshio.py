"""Runs meshio's readers quietly, and converts their cells."""

from __future__ import annotations

import contextlib
import importlib
import io
import re
import tempfile
import warnings
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from fdal_dolfinx.meshes.reading.cells import SHAPES
from fdal_dolfinx.meshes.reading.contents import UNTAGGED, Block
from fdal_dolfinx.meshes.reading.formats.node_orders import unsupported

_LINEAR_OR_QUADRATIC = {
    "polygon": (3, 4),
    "VTK_LAGRANGE_TRIANGLE": (3, 6),
    "VTK_LAGRANGE_QUADRILATERAL": (4, 9),
    "VTK_LAGRANGE_TETRAHEDRON": (4, 10),
    # The order of the 27 nodes depends on the version of VTK that wrote them.
    "VTK_LAGRANGE_HEXAHEDRON": (8,),
}
_NAMES = re.compile(r"(triangle|quad|tetra|pyramid|wedge|hexahedron)\d*")


def read(module: str, data: bytes, suffix: str) -> Any:
    """The `meshio.Mesh` that one of meshio's format modules makes of these bytes."""
    reader = importlib.import_module(f"meshio.{module}")
    # meshio parses these two types, then fails to look up their dimension.
    dimensions = importlib.import_module("meshio._mesh").topological_dimension
    dimensions.setdefault("wedge15", 3)
    dimensions.setdefault("pyramid13", 3)
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()),
        warnings.catch_warnings(action="ignore"),
    ):
        # The readers use numpy.fromfile, which needs a real file.
        copy = Path(folder, f"mesh{suffix}")
        copy.write_bytes(data)
        return reader.read(str(copy))


def to_blocks(cells: Any, tags: NDArray | int = UNTAGGED) -> list[Block]:
    """A `meshio.CellBlock` as a list of one block, or of none for points and lines."""
    if cells.dim < 2 or not len(cells):
        return []
    width = len(cells.data[0])
    shape = SHAPES.get((cells.dim, width))
    name = _NAMES.fullmatch(cells.type)
    # A third-order tetrahedron has as many nodes as a second-order hexahedron.
    if name and shape and shape.name.replace("prism", "wedge").startswith(name[1]):
        return [Block.of(cells.dim, cells.data, tags)]
    if width in _LINEAR_OR_QUADRATIC.get(cells.type, ()):
        return [Block.of(cells.dim, cells.data, tags)]
    raise unsupported(cells.type)
