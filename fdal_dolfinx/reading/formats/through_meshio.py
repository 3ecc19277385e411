"""Runs meshio's readers quietly, and converts their cells."""

from __future__ import annotations

import contextlib
import importlib
import io
import re
import warnings
from typing import Any

from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.reading.cells import SHAPES
from fdal_dolfinx.reading.contents import UNTAGGED, Block
from fdal_dolfinx.reading.formats.numbering import unsupported
from fdal_dolfinx.reading.formats.text import temporary_copy

_LINEAR_OR_QUADRATIC = {
    "polygon": (3, 4),
    "VTK_LAGRANGE_TRIANGLE": (3, 6),
    "VTK_LAGRANGE_QUADRILATERAL": (4, 9),
    "VTK_LAGRANGE_TETRAHEDRON": (4, 10),
    # The order of the 27 nodes depends on the version of VTK that wrote them.
    "VTK_LAGRANGE_HEXAHEDRON": (8,),
}
_NAMES = re.compile(r"(triangle|quad|tetra|pyramid|wedge|hexahedron)\d*")


class _EndingFile(io.BufferedReader):
    """Raises if it is read again at its end, where meshio's reader for ANSYS would loop."""

    _has_ended = False

    def read(self, size: int | None = -1) -> bytes:
        return self._checked(super().read(size))

    def readline(self, size: int | None = -1) -> bytes:
        return self._checked(super().readline(size))

    def _checked(self, data: bytes) -> bytes:
        if self._has_ended:
            raise InputError("the file is truncated, or announces more than it holds")
        self._has_ended = not data
        return data


def read(module: str, data: bytes, suffix: str) -> Any:
    """The `meshio.Mesh` that one of meshio's format modules makes of these bytes."""
    reader = importlib.import_module(f"meshio.{module}")
    # meshio parses these two types, then fails to look up their dimension.
    dimensions = importlib.import_module("meshio._mesh").topological_dimension
    dimensions.setdefault("wedge15", 3)
    dimensions.setdefault("pyramid13", 3)
    with (
        # The readers use numpy.fromfile, which needs a real file.
        temporary_copy(data, suffix) as copy,
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()),
        warnings.catch_warnings(action="ignore"),
    ):
        if module != "ansys":
            return reader.read(str(copy))
        with _EndingFile(io.FileIO(copy)) as file:
            return reader.read(file)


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
