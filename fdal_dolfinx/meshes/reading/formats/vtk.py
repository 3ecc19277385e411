"""VTK's formats. meshio reads plain .vtk and .vtu files, and all others go to VTK's library."""

from __future__ import annotations

import math
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.meshes.reading.contents import UNTAGGED, Block, Contents
from fdal_dolfinx.meshes.reading.formats import through_meshio, through_vtk
from fdal_dolfinx.meshes.reading.formats.tag_arrays import choose_tags
from fdal_dolfinx.meshes.reading.formats.text import (
    check_count,
    decode,
    describe,
    raise_unless_file_is_at_fault,
    unix_lines,
)


def parse_legacy(data: bytes, path: Path) -> Contents:
    """Parse an ASCII or binary .vtk file."""
    if not re.match(rb"\s*#.*\n.*\n\s*BINARY", data, re.IGNORECASE):
        data = decode(unix_lines(data)).encode(errors="replace")
    if not re.search(rb"DATASET\s", data[:1024], re.IGNORECASE):
        raise InputError("this is not a VTK data set: it has no DATASET line")
    if re.search(rb"\n(DIRECTION|EXTENT)\s", data[:1024]):
        # meshio would ignore these.
        return through_vtk.read_legacy(data, "this grid has a DIRECTION or an EXTENT")
    if grid := re.search(rb"\sDIMENSIONS((?:\s+\d+)+)", data, re.IGNORECASE):
        cells = [int(points) - 1 for points in grid[1].split() if int(points) > 1]
        check_count(math.prod(cells) * 2 ** len(cells), f"a grid of {math.prod(cells):,} cells")
    count = re.search(rb"\sCELL_TYPES\s+(\d+)", data, re.IGNORECASE)
    if not count and re.search(rb"DATASET\s+UNSTRUCTURED", data[:1024], re.IGNORECASE):
        raise InputError("the grid has no CELL_TYPES; export it again, with its cells")
    try:
        # meshio insists on a final line feed, which Gmsh does not write.
        mesh = through_meshio.read("vtk", data + b"\n", ".vtk")
        return _convert(mesh, int(count[1]) if count else None)
    except (Exception, SystemExit) as error:
        raise_unless_file_is_at_fault(error)
        return through_vtk.read_legacy(data, f"meshio cannot read this file ({describe(error)})")


def parse_unstructured(data: bytes, path: Path) -> Contents:
    """Parse a .vtu file."""
    _check_closed(data)
    markup, marker, appended = data.lstrip().partition(b"<AppendedData")
    pieces = re.findall(rb"<Piece\s[^>]*NumberOfCells\s*=\s*[\"']\s*(\d+)", markup)
    if len(pieces) != 1:
        # meshio would keep only the last one.
        return through_vtk.read(path, f"this file has {len(pieces)} pieces")
    # meshio refuses the versions above 1.0, which differ only for cells that we leave to VTK.
    markup = re.sub(rb"(<VTKFile[^>]*\s)version\s*=\s*[\"'][\d.]*[\"']", rb"\1", markup, count=1)
    try:
        mesh = through_meshio.read("vtu", markup + marker + appended, ".vtu")
        return _convert(mesh, int(pieces[0]))
    except (Exception, SystemExit) as error:
        raise_unless_file_is_at_fault(error)
        return through_vtk.read(path, f"meshio cannot read this file ({describe(error)})")


def parse_xml(data: bytes, path: Path) -> Contents:
    """Parse a structured grid, or a file that lists pieces or blocks."""
    _check_closed(data)
    return through_vtk.read(path, f"this is a {path.suffix} file")


def parse_hdf(data: bytes, path: Path) -> Contents:
    """Parse a VTKHDF file."""
    return through_vtk.read(path, "this is a VTKHDF file")


def _check_closed(data: bytes) -> None:
    if b"<VTKFile" not in data:
        raise InputError("this is not one of VTK's XML files: it has no VTKFile element")
    if b"</VTKFile" not in data:
        raise InputError("the file is truncated: <VTKFile> is never closed")


def _convert(mesh: Any, announced: int | None) -> Contents:
    counts = [len(cells) for cells in mesh.cells]
    if announced not in (None, sum(counts)):
        # meshio skips the types that it does not know.
        raise ValueError(f"only {sum(counts)} of {announced} cells can be read")
    dim = max((cells.dim for cells in mesh.cells), default=0)
    kept = {i: _visible(mesh, i) for i, cells in enumerate(mesh.cells) if cells.dim == dim}
    chosen = choose_tags(
        {
            name: np.concatenate([data[i][visible] for i, visible in kept.items()])
            for name, data in mesh.cell_data.items()
        }
    )
    blocks, start = [], 0
    for i, visible in kept.items():
        end = start + visible.sum()
        for block in through_meshio.to_blocks(mesh.cells[i]):
            tags = chosen[1][start:end] if chosen else UNTAGGED
            blocks.append(Block.of(dim, block.nodes[visible], tags))
        start = end
    return Contents(mesh.points, blocks)


def _visible(mesh: Any, index: int) -> NDArray:
    """Which cells of a block are not blanked."""
    cells = mesh.cells[index]
    hidden = np.zeros(len(cells), dtype=bool)
    if "vtkGhostType" in mesh.cell_data:
        hidden |= mesh.cell_data["vtkGhostType"][index].ravel() & through_vtk.HIDDEN_CELL > 0
    if "vtkGhostType" in mesh.point_data:
        flags = mesh.point_data["vtkGhostType"].ravel()[cells.data]
        hidden |= (flags & through_vtk.HIDDEN_POINT).any(axis=1)
    return ~hidden
