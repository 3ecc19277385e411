"""Legacy VTK and VTU, through meshio."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import numpy as np

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.meshes.reading.contents import UNTAGGED, Contents
from fdal_dolfinx.meshes.reading.formats import through_meshio
from fdal_dolfinx.meshes.reading.formats.tag_arrays import choose_tags
from fdal_dolfinx.meshes.reading.formats.text import decode, unix_lines


def parse_legacy(data: bytes, path: Path) -> Contents:
    """Parse an ASCII or binary .vtk file."""
    if re.match(rb"\s*#.*\n.*\n\s*BINARY", data, re.IGNORECASE):
        # meshio insists on a final line feed, which Gmsh does not write.
        data += b"\n"
    else:
        data = decode(unix_lines(data)).encode(errors="replace")
    if re.search(rb"DATASET\s+POLYDATA", data[:1024], re.IGNORECASE):
        raise InputError("POLYDATA is a surface mesh; save an unstructured grid")
    count = re.search(rb"\nCELL_TYPES\s+(\d+)", data)
    return _convert(through_meshio.read("vtk", data, ".vtk"), int(count[1]) if count else None)


def parse_xml(data: bytes, path: Path) -> Contents:
    """Parse a .vtu file."""
    markup, marker, appended = data.lstrip().partition(b"<AppendedData")
    pieces = re.findall(rb"<Piece\s[^>]*NumberOfCells\s*=\s*[\"']\s*(\d+)", markup)
    if len(pieces) > 1:
        # meshio would keep only the last one.
        raise InputError(f"the file has {len(pieces)} pieces; merge them into one")
    # meshio refuses the versions above 1.0, which differ only for cells that we refuse.
    markup = re.sub(rb"(<VTKFile[^>]*\s)version\s*=\s*[\"'][\d.]*[\"']", rb"\1", markup, count=1)
    mesh = through_meshio.read("vtu", markup + marker + appended, ".vtu")
    return _convert(mesh, int(pieces[0]))


def _convert(mesh: Any, announced: int | None) -> Contents:
    counts = [len(cells) for cells in mesh.cells]
    if announced not in (None, sum(counts)):
        # meshio skips the types that it does not know.
        raise InputError(
            f"only {sum(counts)} of {announced} cells can be read: the file is truncated, or has "
            "voxels, strips or other unsupported cells"
        )
    dim = max((cells.dim for cells in mesh.cells), default=0)
    kept = [i for i, cells in enumerate(mesh.cells) if cells.dim == dim]
    chosen = choose_tags(
        {name: np.concatenate([data[i] for i in kept]) for name, data in mesh.cell_data.items()}
    )
    ends = np.cumsum([counts[i] for i in kept])
    blocks = []
    for i, end in zip(kept, ends, strict=True):
        tags = chosen[1][end - counts[i] : end] if chosen else UNTAGGED
        blocks += through_meshio.to_blocks(mesh.cells[i], tags)
    return Contents(mesh.points, blocks)
