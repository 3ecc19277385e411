"""Has Gmsh mesh the solids of STEP and STL files."""

from __future__ import annotations

import pickle
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.reading.contents import Block, Contents, told_apart
from fdal_dolfinx.reading.formats import libraries, numbering, stl
from fdal_dolfinx.reading.formats.numbering import NodeNumbers

_STEP, _STL = (".step", ".stp"), ".stl"
# What OpenCASCADE calls a solid that was given no name.
_UNNAMED = re.compile(r"Open CASCADE STEP translator.*|SOLID|COMPOUND|")


def is_cad(path: Path) -> bool:
    """Whether a file holds a shape, and not yet a mesh."""
    return path.suffix.lower() in (*_STEP, _STL)


def shape_in(data: bytes, path: Path, scale: float, position: NDArray) -> dict[str, Any]:
    """A checked file and its place, in the plain types that Gmsh's process can read."""
    shape = {"file": str(path), "scale": scale, "position": position}
    if path.suffix.lower() == _STL:
        return {**shape, "solids": [vars(solid) for solid in stl.parse(data)]}
    if b"ISO-10303-21" not in data[:4096]:
        raise InputError("this is not a STEP file: it does not start with ISO-10303-21")
    if b"END-ISO-10303-21" not in data:
        raise InputError("the file is truncated: it has no END-ISO-10303-21")
    return {**shape, "step": data}


def mesh(shapes: Sequence[dict[str, Any]], size: float | None, join: bool) -> list[Contents]:
    """The cells of each shape, with its solids as the tags 1, 2, ...; all have the same points.

    With `join`, solids that touch share their nodes there.
    """
    job = pickle.dumps({"shapes": shapes, "size": size, "join": join})
    need = "STEP and STL files need a mesher"
    try:
        answer = libraries.call_on_copy("gmsh", "mesh_with_gmsh", job, ".job", need)
    except InputError as error:
        raise InputError(f"{', '.join(shape['file'] for shape in shapes)}: {error}") from None
    if "fault" in answer:
        raise InputError(answer["fault"])

    points = np.vstack([each["points"] for each in answer["meshes"]])
    parts, start = [Contents(points, []) for _ in shapes], 0
    for each in answer["meshes"]:
        numbers = NodeNumbers(each["numbers"])
        for cells in each["cells"]:
            if cells["dim"] == each["dim"]:
                shape, solid = each["owners"][cells["entity"]]
                rows = start + numbers.rows(cells["nodes"])
                nodes = numbering.to_vtk(each["dim"], rows, numbering.GMSH)
                parts[shape].blocks.append(Block.of(each["dim"], nodes, solid + 1))
        start += len(each["points"])
    for part, labels in zip(parts, answer["labels"], strict=True):
        for tag, (label, name) in enumerate(zip(labels, told_apart(labels), strict=True), start=1):
            if label.isprintable() and not _UNNAMED.fullmatch(label):
                part.names[name] = tag
    return parts
