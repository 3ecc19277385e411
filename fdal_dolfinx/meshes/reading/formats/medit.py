"""Medit (.mesh and .meshb), through meshio."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import numpy as np

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.meshes.reading.contents import UNTAGGED, Contents
from fdal_dolfinx.meshes.reading.formats import through_meshio
from fdal_dolfinx.meshes.reading.formats.text import decode, unix_lines

_NODES = {
    "Triangles": 3,
    "Quadrilaterals": 4,
    "Tetrahedra": 4,
    "Pyramids": 5,
    "Prisms": 6,
    "Hexahedra": 8,
    "Hexaedra": 8,
}
_KEYWORD = re.compile(r"\s(?!(?i:nan|inf))([A-Za-z]\w+)")
_OTHER_CELLS = re.compile(rf"({'|'.join(_NODES)})[PQ]\d|Pentahedra|Polygons|Polyhedra")


def parse_text(data: bytes, path: Path) -> Contents:
    """Parse a .mesh file.

    meshio gets only the vertices and cells, in the one layout that it accepts. They are declared
    double, as it would otherwise round the digits given to single precision.
    """
    _, *parts = _KEYWORD.split("\n" + re.sub(r"#.*", "", decode(unix_lines(data))))
    sections = [(key.capitalize(), body) for key, body in zip(parts[::2], parts[1::2], strict=True)]
    if "Meshversionformatted" not in dict(sections):
        raise InputError("truncated, or not a Medit file: it has no MeshVersionFormatted")
    if unknown := next(filter(_OTHER_CELLS.match, parts[::2]), None):
        raise InputError(f"Medit's {unknown} are not supported; save second-order cells as .msh")
    if not sections[-1][1].strip() and sections[-1][0] != "End":
        raise InputError(f"the file is truncated after '{parts[-2]}'")
    dim = int(dict(sections)["Dimension"])
    widths = {"Vertices": dim, **_NODES}
    text = f"MeshVersionFormatted 2\nDimension {dim}\n"
    for keyword, body in sections:
        if keyword in widths:
            count, *numbers = body.split()
            if len(numbers) != int(count) * (widths[keyword] + 1):
                raise InputError(f"truncated or malformed: the {keyword} do not number {count}")
            text += f"{keyword}\n{count}\n{' '.join(numbers)}\n"
    return _convert(through_meshio.read("medit", text.encode(), ".mesh"))


def parse_binary(data: bytes, path: Path) -> Contents:
    """Parse a .meshb file."""
    return _convert(through_meshio.read("medit", data, ".meshb"))


def _convert(mesh: Any) -> Contents:
    pairs = zip(mesh.cells, mesh.cell_data["medit:ref"], strict=True)
    blocks = [block for cells, tags in pairs for block in through_meshio.to_blocks(cells, tags)]
    dim = max((block.dim for block in blocks), default=0)
    # Every cell must have a reference, and writers with nothing to say put 0.
    if not any(block.tags.any() for block in blocks if block.dim == dim):
        for block in blocks:
            block.tags = np.full(len(block.nodes), UNTAGGED)
    return Contents(mesh.points, blocks)
