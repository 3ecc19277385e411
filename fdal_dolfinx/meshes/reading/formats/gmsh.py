"""Gmsh 2.2 and 4.1.

meshio reads the nodes and elements. The groups are read here, because meshio keeps one group of
each entity and one name across dimensions, and fails if only some entities are in a group.
"""

from __future__ import annotations

import io
import re
from itertools import islice
from pathlib import Path

import numpy as np

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.meshes.reading.contents import UNTAGGED, Contents
from fdal_dolfinx.meshes.reading.formats import through_meshio
from fdal_dolfinx.meshes.reading.formats.text import decode, unix_lines

_OPENING = re.compile(rb"\s*\$(\w+)[ \t\r]*\n")
_NAME = re.compile(r'(\d)[ \t]+(\d+)[ \t]+"?([^"\r\n]+)')
_FOR_MESHIO = (b"MeshFormat", b"Nodes", b"Elements")
# meshio leaves these two in Gmsh's node order.
_TO_VTK = {
    "wedge18": [0, 1, 2, 3, 4, 5, 6, 9, 7, 12, 14, 13, 8, 10, 11, 15, 17, 16],
    "pyramid14": [0, 1, 2, 3, 4, 5, 8, 10, 6, 7, 9, 11, 12, 13],
}


def parse(data: bytes, path: Path) -> Contents:
    """Parse an ASCII or binary .msh file."""
    header = re.search(rb"\$MeshFormat\s+(\S+)\s+([01])\s+(\d+)", data)
    if header is None:
        raise InputError("truncated, or not a Gmsh file: it has no $MeshFormat header")
    version, binary, size = decode(header[1]), header[2] == b"1", int(header[3])
    if version != "4.1" and not version.startswith("2"):
        raise InputError(f"Gmsh format {version} is not supported; save it as 4.1 or 2.2")
    data = data[header.start() :]
    sections = _sections(data if binary else _trimmed(data))

    essentials = b"".join(b"$%s\n%s$End%s\n" % (n, sections[n], n) for n in _FOR_MESHIO)
    if not binary:
        _check_counts(sections, version)
    mesh = through_meshio.read("gmsh", essentials, ".msh")
    groups = _entity_groups(sections, binary, size) if version == "4.1" else {}

    blocks = []
    for i, cells in enumerate(mesh.cells):
        if cells.type in _TO_VTK:
            cells.data = cells.data[:, _TO_VTK[cells.type]]
        if version != "4.1":
            physical = mesh.cell_data.get("gmsh:physical")
            tags = np.abs(physical[i].astype(np.int64)) if physical else np.array(0)
            blocks += through_meshio.to_blocks(cells, np.where(tags == 0, UNTAGGED, tags))
        elif len(cells):
            entity = (cells.dim, int(mesh.cell_data["gmsh:geometrical"][i][0]))
            for tag in groups.get(entity) or [UNTAGGED]:
                blocks += through_meshio.to_blocks(cells, tag)

    dim = max((block.dim for block in blocks), default=0)
    if dim == 2 and any(entity_dim == 3 for entity_dim, _ in groups):
        raise InputError(
            "this is a surface mesh of a solid; mesh it in 3D, with a Physical Volume if the "
            "model has other physical groups"
        )
    lines = _NAME.findall(decode(sections.get(b"PhysicalNames", b"")))
    names = {name: int(tag) for of_dim, tag, name in lines if int(of_dim) == dim}
    return Contents(mesh.points, blocks, names)


def _trimmed(text: bytes) -> bytes:
    """Text without blank lines or indentation."""
    return re.sub(rb"\n\s+", b"\n", unix_lines(text))


def _sections(data: bytes) -> dict[bytes, bytes]:
    sections: dict[bytes, bytes] = {}
    position = 0
    while opening := _OPENING.match(data, position):
        name = opening[1]
        end = data.find(b"$End" + name, opening.end())
        if end < 0:
            raise InputError(f"the file is truncated: ${decode(name)} is never closed")
        if name in sections and name in _FOR_MESHIO[1:]:
            raise InputError(f"the file has several ${decode(name)} sections; save a single mesh")
        sections[name] = data[opening.end() : end]
        position = end + len(b"$End" + name)
    for name in _FOR_MESHIO:
        if name not in sections:
            raise InputError(f"truncated, or saved before meshing: it has no ${decode(name)}")
    return sections


def _check_counts(sections: dict[bytes, bytes], version: str) -> None:
    """Refuse text with more or fewer lines than it announces; meshio would skip or misalign."""
    for name, lines_each in ((b"Nodes", 2), (b"Elements", 1)):
        body = sections[name]
        counts = [int(word) for word in body[: body.index(b"\n")].split()]
        expected = counts[0] + (lines_each * counts[1] if version == "4.1" else 0)
        if body.count(b"\n") - 1 != expected:
            raise InputError(
                f"truncated or malformed Gmsh file: ${decode(name)} has the wrong number of lines"
            )


class _Numbers:
    """Reads the numbers of a section in turn."""

    def __init__(self, body: bytes, binary: bool, size: int) -> None:
        self._words = None if binary else iter(body.split())
        self._stream = io.BytesIO(body)
        self._types = {"int": np.dtype("i4"), "size": np.dtype(f"u{size}"), "real": np.dtype("f8")}

    def take(self, kind: str, count: int) -> list:
        """The next `count` numbers, which are of the kind "int", "size" or "real"."""
        if self._words is not None:
            return list(map(float if kind == "real" else int, islice(self._words, count)))
        dtype = self._types[kind]
        return np.frombuffer(self._stream.read(count * dtype.itemsize), dtype).tolist()

    def counted(self, width: int = 1) -> list[int]:
        """A list of integers that is preceded by its length."""
        return self.take("int", width * self.take("size", 1)[0])


def _entity_groups(
    sections: dict[bytes, bytes], binary: bool, size: int
) -> dict[tuple[int, int], list[int]]:
    """The physical tags of each entity, by its dimension and number."""
    groups = {}
    for name in (b"Entities", b"PartitionedEntities"):
        if name not in sections:
            continue
        numbers = _Numbers(sections[name], binary, size)
        partitioned = name != b"Entities"
        if partitioned:
            numbers.take("size", 1)
            numbers.counted(2)  # ghost entities
        for dim, count in enumerate(numbers.take("size", 4)):
            for _ in range(count):
                (entity,) = numbers.take("int", 1)
                if partitioned:
                    numbers.take("int", 2)  # parent
                    numbers.counted()  # partitions
                numbers.take("real", 6 if dim else 3)  # bounding box
                # A negative tag only reverses the orientation.
                groups[dim, entity] = [abs(tag) for tag in numbers.counted()]
                if dim:
                    numbers.counted()  # boundary
    return groups
