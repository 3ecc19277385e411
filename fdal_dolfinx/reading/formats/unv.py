"""I-DEAS universal files.

Gmsh's reader is not used: without a word it drops the cells of types that it does not know, and
the groups that Salome writes.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.reading.contents import Block, Contents
from fdal_dolfinx.reading.formats import numbering
from fdal_dolfinx.reading.formats.numbering import NodeNumbers, record_starts
from fdal_dolfinx.reading.formats.text import decode, unix_lines

_DELIMITER = re.compile(rb"(?m)^ {0,5}-1[ \t]*\n")
# The numbers of the data sets. Those of groups come with the count of numbers for each member.
_NODES, _ELEMENTS = b"2411", b"2412"
_GROUPS = dict.fromkeys([b"2417", b"2429", b"2430", b"2432"], 2)
_GROUPS |= dict.fromkeys([b"2435", b"2452", b"2467", b"2477"], 4)
_MEMBER_IS_ELEMENT = 8

# The numbers of the element types; for solids, with their counts of nodes.
_BEAMS = range(11, 41)
_FACES = range(41, 101)
# A cubic triangle has as many nodes as Gmsh's quadrilateral.
_CUBIC_TRIANGLES = range(43, 101, 10)
_CONNECTORS = range(121, 200)
_SOLIDS = {111: (4,), 118: (10,), 112: (6, 18), 113: (15,), 115: (8, 27), 116: (20,)}
# Only Gmsh writes nodes on faces, and does so in its own order.
_GMSH_WIDTHS = (9, 18, 27)


def parse(data: bytes, path: Path) -> Contents:
    """Parse a .unv file."""
    data_sets = _data_sets(data)
    if _NODES not in data_sets or _ELEMENTS not in data_sets:
        raise InputError("the file lacks the data sets 2411 and 2412; export nodes and elements")
    words = data_sets[_NODES].upper().replace(b"D", b"E").split()
    nodes = np.array(words, dtype=np.float64).reshape(-1, 7)
    elements = list(_elements(data_sets[_ELEMENTS], NodeNumbers(nodes[:, 0])))
    contents = Contents(nodes[:, 4:], [block for _, block in elements])

    groups = [g for key, width in _GROUPS.items() for g in _groups(data_sets.get(key, b""), width)]
    # Salome counts from 0, and other programs give all groups one number.
    numbers_are_tags = len({number for number, _, _ in groups if number > 0}) == len(groups)
    dim = max((block.dim for block in contents.blocks), default=0)
    for count, (number, name, members) in enumerate(groups, 1):
        tag = number if numbers_are_tags else count
        cells = [b.nodes[np.isin(labels, members)] for labels, b in elements if b.dim == dim]
        contents.blocks += [Block.of(dim, rows, tag) for rows in cells]
        if name and any(map(len, cells)):
            contents.names[f"{name}.{tag}" if name in contents.names else name] = tag
    return contents


def _data_sets(data: bytes) -> dict[bytes, bytes]:
    # Data sets alternate with the gaps between them.
    parts = _DELIMITER.split(unix_lines(data))
    if len(parts) % 2 == 0:
        raise InputError("the file is truncated: its last data set is never closed")
    data_sets: dict[bytes, bytes] = {}
    for text in parts[1::2]:
        heading, _, body = text.partition(b"\n")
        data_sets[heading.strip()] = data_sets.get(heading.strip(), b"") + body
    return data_sets


def _elements(text: bytes, numbers: NodeNumbers) -> Iterator[tuple[NDArray, Block]]:
    """The labels and the cells of each type."""
    # A record has a label, a type, three properties, the count of nodes, and then the nodes.
    stream = np.array(text.split(), dtype=np.int64)
    types, widths = np.roll(stream, -1), np.roll(stream, -5)
    # A beam has three more numbers, for its cross-section.
    starts = record_starts(6 + 3 * np.isin(types, _BEAMS) + widths)
    if starts is None:
        raise InputError("an element has the wrong count of nodes; export the file again")
    for kind, width in np.unique(np.column_stack([types, widths])[starts], axis=0).tolist():
        if kind in _BEAMS or kind in _CONNECTORS:
            continue
        dim = 2 if kind in _FACES else 3
        known = (3, 4, 6, 8, 9) if dim == 2 else _SOLIDS.get(kind, ())
        if width not in known or kind in _CUBIC_TRIANGLES:
            raise numbering.unsupported(f"{kind} with {width} nodes")
        alike = starts[(types[starts] == kind) & (widths[starts] == width)]
        nodes = numbers.rows(stream[alike[:, None] + 6 + np.arange(width)])
        order = numbering.GMSH if width in _GMSH_WIDTHS else numbering.UNV
        yield stream[alike], Block.of(dim, numbering.to_vtk(dim, nodes, order))


def _groups(text: bytes, width: int) -> Iterator[tuple[int, str, NDArray]]:
    """The number, the name and the element labels of each group."""
    lines, start = text.splitlines(), 0
    while start < len(lines):
        number, *_, size = map(int, lines[start].split())
        # A line holds eight numbers.
        end = start + 2 + (max(size, 0) * width + 7) // 8
        words = b" ".join(lines[start + 2 : end]).split()
        members = np.array(words, dtype=np.int64).reshape(size, width)
        labels = members[members[:, 0] == _MEMBER_IS_ELEMENT, 1]
        yield number, decode(lines[start + 1]).strip(), labels
        start = end
