"""Exodus II, which is netCDF: the classic kind through SciPy, and netCDF-4 through h5py.

meshio's reader is not used: it drops the numbers and names of the element blocks.
"""

from __future__ import annotations

import io
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.reading import cells
from fdal_dolfinx.reading.contents import Block, Contents
from fdal_dolfinx.reading.formats import numbering
from fdal_dolfinx.reading.formats.text import decode_padded, stored_array

# By the first three letters of a type, which are all that the format fixes.
_SHAPES = {
    "TRI": [cells.TRIANGLE],
    "QUA": [cells.QUADRILATERAL],
    "SHE": [cells.TRIANGLE, cells.QUADRILATERAL],
    "TET": [cells.TETRAHEDRON],
    "PYR": [cells.PYRAMID],
    "WED": [cells.WEDGE],
    "HEX": [cells.HEXAHEDRON],
}
_POINTS_AND_LINES = re.compile(r"SPH|CIR|BAR|BEA|TRU|EDG|ROD|LIN|SPR|STR|NUL|SHELL2$")


def parse(data: bytes, path: Path) -> Contents:
    """Parse an Exodus file."""
    if data.startswith(b"CDF\x05"):
        raise InputError("netCDF's CDF-5 is not supported; convert the file with `nccopy -k nc4`")
    if data.startswith(b"CDF"):
        from scipy.io import netcdf_file

        with netcdf_file(io.BytesIO(data)) as file:
            return _contents(file, file.variables, lambda item, name: getattr(item, name, b""))
    import h5py

    with h5py.File(io.BytesIO(data)) as file:
        return _contents(file, file, lambda item, name: item.attrs.get(name, b""))


def _contents(
    file: Any, variables: Mapping[str, Any], attribute: Callable[[Any, str], Any]
) -> Contents:
    def text(item: Any, name: str) -> str:
        value = attribute(item, name)
        return decode_padded(value) if isinstance(value, bytes) else str(value)

    if "coord" in variables:
        points = stored_array(variables["coord"]).T
    else:
        points = np.column_stack(
            [stored_array(variables[f"coord{x}"]) for x in "xyz" if f"coord{x}" in variables]
        )
    # meshio leaves the nodes in VTK's order.
    order = {} if text(file, "title").startswith("Created by meshio") else numbering.EXODUS
    numbers = stored_array(variables["eb_prop1"]).tolist() if "eb_prop1" in variables else []
    labels: Any = stored_array(variables["eb_names"]) if "eb_names" in variables else []

    contents = Contents(points, [])
    for index, number in enumerate(numbers):
        if f"facconn{index + 1}" in variables:
            raise numbering.unsupported("NFACED")
        # A block without cells has no variable.
        if (connectivity := variables.get(f"connect{index + 1}")) is None:
            continue
        kind = text(connectivity, "elem_type").upper()
        if _POINTS_AND_LINES.match(kind):
            continue
        nodes = stored_array(connectivity).astype(np.int64) - 1
        shapes = _SHAPES.get(kind[:3], [])
        if not shapes or cells.SHAPES.get((shapes[0].dim, nodes.shape[1])) not in shapes:
            raise numbering.unsupported(kind)
        dim = shapes[0].dim
        contents.blocks.append(Block.of(dim, numbering.to_vtk(dim, nodes, order), number))
        if index < len(labels) and (name := decode_padded(labels[index].tobytes())):
            contents.names[name if name not in contents.names else f"{name}.{number}"] = number
    return contents
