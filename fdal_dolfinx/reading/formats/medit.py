"""Medit: .mesh, and through meshio .meshb."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.reading.contents import UNTAGGED, Block, Contents
from fdal_dolfinx.reading.formats import through_meshio
from fdal_dolfinx.reading.formats.text import decode, unix_lines

# The dimension and the number of nodes of each type of cell.
_CELLS = {
    "Triangles": (2, 3),
    "Trianglesp2": (2, 6),
    "Quadrilaterals": (2, 4),
    "Quadrilateralsq2": (2, 9),
    "Tetrahedra": (3, 4),
    "Tetrahedrap2": (3, 10),
    "Pyramids": (3, 5),
    "Prisms": (3, 6),
    "Hexahedra": (3, 8),
    "Hexaedra": (3, 8),
}
_KEYWORD = re.compile(r"\s(?!(?i:nan|inf))([A-Za-z]\w+)")
_OTHER_CELLS = re.compile(rf"({'|'.join(_CELLS)})([pq]\d|ordering)|Pentahedra|Polygons|Polyhedra")


def parse_text(data: bytes, path: Path) -> Contents:
    """Parse a .mesh file. meshio accepts only one layout, and rounds to single precision."""
    _, *parts = _KEYWORD.split("\n" + re.sub(r"#.*", "", decode(unix_lines(data))))
    sections = [(key.capitalize(), body) for key, body in zip(parts[::2], parts[1::2], strict=True)]
    if "Meshversionformatted" not in dict(sections):
        raise InputError("this is not a Medit file: it has no MeshVersionFormatted")
    for (keyword, _), as_typed in zip(sections, parts[::2], strict=True):
        if keyword not in _CELLS and _OTHER_CELLS.match(keyword):
            raise InputError(f"Medit's {as_typed} are not supported; save the mesh as .msh")
    if not sections[-1][1].strip() and sections[-1][0] != "End":
        raise InputError(f"the file is truncated after '{parts[-2]}'")
    dim = int(dict(sections)["Dimension"])
    points, blocks = np.empty((0, dim)), []
    for keyword, body in sections:
        if keyword == "Vertices":
            points = _table(keyword, body, dim + 1, np.float64)[:, :dim]
        elif keyword in _CELLS:
            cell_dim, width = _CELLS[keyword]
            rows = _table(keyword, body, width + 1, np.int64)
            blocks += [Block.of(cell_dim, rows[:, :-1] - 1, rows[:, -1])] if len(rows) else []
    return _contents(points, blocks)


def parse_binary(data: bytes, path: Path) -> Contents:
    """Parse a .meshb file."""
    mesh = through_meshio.read("medit", data, ".meshb")
    pairs = zip(mesh.cells, mesh.cell_data["medit:ref"], strict=True)
    blocks = [block for cells, tags in pairs for block in through_meshio.to_blocks(cells, tags)]
    return _contents(mesh.points, blocks)


def _table(keyword: str, body: str, width: int, dtype: type) -> NDArray:
    count, *numbers = body.split()
    if len(numbers) != int(count) * width:
        raise InputError(f"the {keyword} do not number {count}; export the file again")
    return np.array(numbers, dtype=dtype).reshape(-1, width)


def _contents(points: NDArray, blocks: list[Block]) -> Contents:
    dim = max((block.dim for block in blocks), default=0)
    # Every cell must have a reference, and writers with nothing to say put 0.
    if not any(block.tags.any() for block in blocks if block.dim == dim):
        for block in blocks:
            block.tags = np.full(len(block.nodes), UNTAGGED)
    return Contents(points, blocks)
