"""Gmsh's .msh files. Those that meshio cannot read go to Gmsh's library.

In formats 2.2 and 4.1, meshio reads the nodes and elements. The groups are read here, because
meshio keeps one group of each entity and one name across dimensions, and fails if only some
entities are in a group.
"""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Sequence
from itertools import islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.reading.cells import SHAPES
from fdal_dolfinx.reading.contents import UNTAGGED, Block, Contents
from fdal_dolfinx.reading.formats import libraries, numbering, through_meshio
from fdal_dolfinx.reading.formats.numbering import NodeNumbers
from fdal_dolfinx.reading.formats.text import (
    decode,
    describe,
    raise_unless_file_is_at_fault,
    unix_lines,
)

_OPENING = re.compile(rb"\s*\$(\w+)[ \t\r]*\n")
_NAME = re.compile(r'(\d)[ \t]+(\d+)[ \t]+"?([^"\r\n]+)')
_FOR_MESHIO = (b"MeshFormat", b"Nodes", b"Elements")
# meshio leaves these two in Gmsh's node order.
_IN_GMSH_ORDER = ("wedge18", "pyramid14")
# Keyed by an entity's dimension and number.
_ByEntity = dict[tuple[int, int], list[int]]


def parse(data: bytes, path: Path) -> Contents:
    """Parse an ASCII or binary .msh file."""
    header = re.search(rb"\$MeshFormat\s+(\S+)\s+([01])\s+(\d+)", data)
    if header is None:
        return _parse_headless(data)
    version, binary, size = decode(header[1]), header[2] == b"1", int(header[3])
    data = data[header.start() :] if binary else _trimmed(data[header.start() :])
    sections = _sections(data)
    if version != "4.1" and not version.startswith("2"):
        return _parse_with_gmsh(data, f"this file has Gmsh's format {version}")
    if b"Nodes" not in sections:
        return _parse_with_gmsh(data, "this file has parametric nodes")
    if not binary:
        _check_counts(sections, version)
    if _has_long_node_numbers(sections[b"Nodes"], version, binary, size):
        return _parse_with_gmsh(data, "this file has node numbers of nine digits or more")
    try:
        return _parse_with_meshio(sections, version, binary, size)
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        raise_unless_file_is_at_fault(error)
        return _parse_with_gmsh(data, f"meshio cannot read this file ({describe(error)})")


def _has_long_node_numbers(nodes: bytes, version: str, binary: bool, size: int) -> bool:
    """meshio fills an array as long as the largest number, however few the nodes are."""
    if version != "4.1":
        return not binary and bool(re.search(rb"\n\d{9}", nodes))
    if not binary:
        return bool(re.search(rb"\n\d{9,}\s*\n", nodes))
    return max(_Numbers(nodes, binary, size).take("size", 4), default=0) >= 10**8


def _parse_headless(data: bytes) -> Contents:
    """Parse a file without $MeshFormat. Gmsh would run anything but format 1 as a script."""
    text = _trimmed(data)
    if text.startswith(b"("):
        # ANSYS's format has the same extension, and is meshio's default for it.
        mesh = through_meshio.read("ansys", data, ".msh")
        return Contents(mesh.points, [b for c in mesh.cells for b in through_meshio.to_blocks(c)])
    if not text.startswith(b"$NOD"):
        raise InputError("this is not a Gmsh mesh: it has no $MeshFormat header")
    if b"$ENDELM" not in text:
        raise InputError("the file is truncated: it has no $ENDELM")
    return _parse_with_gmsh(text, "this file has Gmsh's format 1")


def _parse_with_meshio(
    sections: dict[bytes, bytes], version: str, binary: bool, size: int
) -> Contents:
    essentials = b"".join(b"$%s\n%s$End%s\n" % (n, sections[n], n) for n in _FOR_MESHIO)
    groups, partitions = _entities(sections, binary, size) if version == "4.1" else ({}, {})
    mesh = through_meshio.read("gmsh", essentials, ".msh")

    blocks, meshed = [], set()
    for i, cells in enumerate(mesh.cells):
        if not len(cells):
            continue
        if cells.type in _IN_GMSH_ORDER:
            cells.data = numbering.to_vtk(3, cells.data, numbering.GMSH)
        if version != "4.1":
            physical = mesh.cell_data.get("gmsh:physical")
            tags = np.abs(physical[i].astype(np.int64)) if physical else np.array(0)
            memberships: Sequence[NDArray | int] = [np.where(tags == 0, UNTAGGED, tags)]
        else:
            entity = (cells.dim, int(mesh.cell_data["gmsh:geometrical"][i][0]))
            meshed.add(entity)
            memberships = groups.get(entity) or [UNTAGGED]
        for own in memberships:
            lines = [Block.of(1, cells.data, own)] if cells.dim == 1 else []
            blocks += lines or through_meshio.to_blocks(cells, own)

    _warn_of_missing_partitions(partitions, meshed, max((b.dim for b in blocks), default=0))
    listed = _NAME.findall(decode(sections.get(b"PhysicalNames", b"")))
    names = [((int(dim), int(tag)), name) for dim, tag, name in listed]
    return _contents(mesh.points, blocks, names, any(dim == 3 for dim, _ in groups))


def _contents(
    points: NDArray, blocks: list[Block], names: list[tuple[tuple[int, int], str]], solid: bool
) -> Contents:
    """From lines, faces and solids; `names` has the dimension and the tag of each named group."""
    dim = max((block.dim for block in blocks), default=0)
    if dim < 2:
        return Contents(points, [])
    if dim == 2 and solid:
        raise InputError(
            "this is a surface mesh of a solid; mesh it in 3D, with a Physical Volume if the "
            "model has other physical groups"
        )
    tags = {tag for b in blocks if b.dim == dim - 1 for tag in np.unique(b.tags).tolist()}
    of_faces = {tag: dict(names).get((dim - 1, tag)) or str(tag) for tag in tags - {UNTAGGED}}
    of_cells = {name: tag for (of_dim, tag), name in names if of_dim == dim and name}
    return Contents(points, blocks, of_cells, of_faces)


def _warn_of_missing_partitions(
    partitions: _ByEntity, meshed: set[tuple[int, int]], dim: int
) -> None:
    owners = {entity: numbers[0] for entity, numbers in partitions.items() if entity[0] == dim}
    present = {owner for entity, owner in owners.items() if entity in meshed}
    if len(present) < (count := len(set(owners.values()))):
        warnings.warn(
            f"the file has {len(present)} of {count} partitions; for the whole mesh, save it "
            "again with Mesh.PartitionSplitMeshFiles = 0",
            stacklevel=1,
        )


def _trimmed(text: bytes) -> bytes:
    """Text without blank lines or indentation."""
    return re.sub(rb"\n\s+", b"\n", unix_lines(text))


def _sections(data: bytes) -> dict[bytes, bytes]:
    sections: dict[bytes, bytes] = {}
    position = 0
    while opening := _OPENING.match(data, position):
        name = opening[1]
        end = data.find(b"$End" + name, opening.end())
        if end < 0 and b"\n$End" in data[opening.end() :]:
            raise InputError(f"${decode(name)} is never closed; add $End{decode(name)}")
        if end < 0:
            raise InputError(f"the file is truncated: ${decode(name)} is never closed")
        if name in sections and name in _FOR_MESHIO[1:]:
            raise InputError(f"the file has several ${decode(name)} sections; save a single mesh")
        sections[name] = data[opening.end() : end]
        position = end + len(b"$End" + name)
    if b"Elements" not in sections or not sections.keys() & {b"Nodes", b"ParametricNodes"}:
        raise InputError("the file lacks $Nodes or $Elements; mesh the model and save it again")
    return sections


def _check_counts(sections: dict[bytes, bytes], version: str) -> None:
    """Refuse text with more or fewer lines than it announces; meshio would skip or misalign."""
    for name, lines_each in ((b"Nodes", 2), (b"Elements", 1)):
        body = sections[name]
        counts = [int(word) for word in body[: body.index(b"\n")].split()]
        expected = counts[0] + (lines_each * counts[1] if version == "4.1" else 0)
        if body.count(b"\n") - 1 != expected:
            raise InputError(
                f"${decode(name)} has the wrong number of lines; export the file again"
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


def _entities(sections: dict[bytes, bytes], binary: bool, size: int) -> tuple[_ByEntity, _ByEntity]:
    """The physical tags of each entity, and its partitions if it has any."""
    groups, partitions = {}, {}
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
                    partitions[dim, entity] = numbers.counted()
                numbers.take("real", 6 if dim else 3)  # bounding box
                # A negative tag only reverses the orientation.
                groups[dim, entity] = [abs(tag) for tag in numbers.counted()]
                if dim:
                    numbers.counted()  # boundary
    return groups, partitions


def _parse_with_gmsh(data: bytes, need: str) -> Contents:
    """Read a .msh file. Gmsh gets a copy, since it would run a script that lies beside the file."""
    mesh = libraries.call_on_copy("gmsh", "read_with_gmsh", data, ".msh", need)
    numbers, blocks = NodeNumbers(mesh["numbers"]), []
    # Solids come first, so that an error names their type and not their faces'.
    for cells in sorted(mesh["cells"], key=lambda cells: -cells["dim"]):
        dim, nodes = cells["dim"], numbers.rows(cells["nodes"])
        if dim > 1:
            if cells["order"] > 2 or (dim, nodes.shape[1]) not in SHAPES:
                raise numbering.unsupported(cells["type"])
            nodes = numbering.to_vtk(dim, nodes, numbering.GMSH)
        blocks += [Block.of(dim, nodes, tag) for tag in [*map(abs, cells["groups"])] or [UNTAGGED]]
    return _contents(mesh["points"], blocks, list(mesh["names"].items()), mesh["dim"] == 3)
