"""Nastran bulk data, in small, large or free fields.

The readers of meshio and Gmsh are not used: without a word, both ignore coordinate systems and
included files.
"""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.reading import cells
from fdal_dolfinx.reading.contents import UNTAGGED, Block, Contents
from fdal_dolfinx.reading.converting import MISSING, fill_nodes
from fdal_dolfinx.reading.formats import numbering
from fdal_dolfinx.reading.formats.numbering import NodeNumbers
from fdal_dolfinx.reading.formats.text import decode, included_file, load, unix_lines

# Names of cards, their shape, and the number of fields that may hold nodes. meshio ends the
# names of second-order solids in an underscore.
_ELEMENTS = [
    (r"CTRIA[3R]|CPLST[NS]3", cells.TRIANGLE, 3),
    (r"CTRIA6|CPLST[NS]6", cells.TRIANGLE, 6),
    (r"CQUAD[4R]|CSHEAR|CPLST[NS]4", cells.QUADRILATERAL, 4),
    (r"CQUAD8|CPLST[NS]8", cells.QUADRILATERAL, 8),
    (r"CQUAD9?", cells.QUADRILATERAL, 9),
    (r"CTETRA_?", cells.TETRAHEDRON, 10),
    (r"CPYRAM?_?", cells.PYRAMID, 14),
    (r"CPENTA_?", cells.WEDGE, 18),
    (r"CHEXA_?", cells.HEXAHEDRON, 27),
]
# Other elements with an area or a volume, and cards that generate or replicate others.
_UNSUPPORTED = re.compile(
    r"C(TR[IAM]|QUAD|QD|PLST|TET|PYR|PEN|WED|I?HEX|IF|RAC|AXIF|GEN)|EGRID|GRID[BGU]|="
)

_INCLUDE = re.compile(rb"""(?im)^ *INCLUDE[ \t]*(?:'([^']*)'|"([^"]*)"|(\S+)).*""")
# A free-field line that goes on past its eight values and its continuation mark.
_OVERLONG = re.compile(rb"(?m)^((?:[^,\n]*,){9})(?=[^,\n+*]*,.*[^,\s])")
_COMMENT = re.compile(rb"(?m)\$.*|^[ \t]*(?:#|//).*")
# Stands in for an included file that is missing, which matters only among the bulk data.
_LOST = re.compile(rb"\0LOST (\d+)")
_SIGNATURE = re.compile(rb"(?im)^ *BEGIN +BULK\b|^GRID\*?[ \t,]+\d")


def is_deck(data: bytes) -> bool:
    """Whether a file with an extension that many programs use is Nastran's."""
    return bool(_SIGNATURE.search(data))


def parse(data: bytes, path: Path) -> Contents:
    """Parse a bulk data file. A cell's tag is the number of its property."""
    deck = _Deck(data, path)
    grids = deck.cards("GRID", 5)
    numbers = NodeNumbers(_integers(grids[:, 0]))
    blocks = []
    for name in deck.names:
        known = [(shape, width) for like, shape, width in _ELEMENTS if re.fullmatch(like, name)]
        if known:
            shape, width = known[0]
            blocks += _blocks(name, shape, _integers(deck.cards(name, 2 + width)), numbers)
        elif _UNSUPPORTED.match(name):
            raise InputError(f"{name} cards are not supported; list standard elements and GRIDs")

    default = _integers(deck.cards("GRDSET", 2)[:, 1]).max(initial=0)
    systems, points = _integers(grids[:, 1], default), _reals(grids[:, 2:])
    for system in np.unique(systems):
        points[systems == system] = _in_basic_system(deck, system, points[systems == system])
    return Contents(fill_nodes(points, [b for b in blocks if b.degree == 2], 2), blocks)


def _blocks(name: str, shape: cells.Shape, rows: NDArray, numbers: NodeNumbers) -> list[Block]:
    """Rows of element number, property and nodes, as a block for each number of nodes."""
    given, corners = rows[:, 2:] != 0, len(shape.corners)
    # Any edge node may be left out, as where pyramids join bricks to curved tetrahedra.
    counts = given.shape[1] - given[:, ::-1].argmax(axis=1)
    counts[counts > corners] = np.maximum(counts[counts > corners], corners + len(shape.edges))
    blocks = []
    for count in np.unique(counts).tolist():
        alike, present = rows[counts == count], given[counts == count, :count]
        on_faces = count > corners + len(shape.edges)
        whole = present[:, : count if on_faces else corners].all(axis=1)
        if cells.SHAPES.get((shape.dim, count)) is not shape or not whole.all():
            raise InputError(
                f"{name} {alike[whole.argmin(), 0]} has {present[whole.argmin()].sum()} nodes; "
                "give it all its corners, and all or none of the nodes on its faces"
            )
        nodes = np.full(present.shape, MISSING)
        nodes[present] = numbers.rows(alike[:, 2 : 2 + count][present])
        # Only Gmsh writes nodes on the faces of solids, and does so in its own order.
        order = numbering.GMSH if on_faces else numbering.NASTRAN
        nodes = numbering.to_vtk(shape.dim, nodes, order)
        blocks.append(Block.of(shape.dim, nodes, np.where(alike[:, 1], alike[:, 1], UNTAGGED)))
    return blocks


def _in_basic_system(
    deck: _Deck, system: int, points: NDArray, seen: tuple[int, ...] = ()
) -> NDArray:
    """Points that are given in a coordinate system, in Cartesian coordinates of the model."""
    if system == 0:
        return points
    definitions = [
        (kind, card)
        for kind in "RCS"
        for card in deck.cards(f"CORD2{kind}", 11)
        if int(card[0]) == system
    ]
    if not definitions or system in seen:
        raise InputError(f"define the coordinate system {system} by CORD2R, CORD2C or CORD2S")
    kind, card = definitions[0]
    parent, anchors = int(card[1] or 0), _reals(card[2:]).reshape(3, 3)
    origin, on_z, in_xz = _in_basic_system(deck, parent, anchors, (*seen, system))
    z = on_z - origin
    y = np.cross(z, in_xz - origin)
    axes = np.array([np.cross(y, z), y, z])

    radius, theta, phi = points[:, 0], *np.radians(points[:, 1:]).T
    if kind == "C":
        points = np.column_stack([radius * np.cos(theta), radius * np.sin(theta), points[:, 2]])
    elif kind == "S":
        across = radius * np.sin(theta)
        points = np.column_stack(
            [across * np.cos(phi), across * np.sin(phi), radius * np.cos(theta)]
        )
    return origin + points @ (axes / np.linalg.norm(axes, axis=1, keepdims=True))


class _Deck:
    """The cards of a file and of those that it includes.

    Attributes:
        names: The names of the cards that occur.
    """

    def __init__(self, data: bytes, path: Path) -> None:
        lines = _bulk_lines(data, path)
        heads, self._values, marks, is_large = _fields(lines)
        continues = (heads == b"") | np.isin(heads.astype("S1"), [b"+", b"*"])
        labels, expected = np.char.lstrip(heads[1:], b"+*"), np.char.lstrip(marks[:-1], b"+*")
        # Nastran does not compare the first column of a mark, whatever it holds.
        differs = (labels != expected) & (
            np.char.add(marks[:-1].astype("S1"), labels) != marks[:-1]
        )
        if (continues[1:] & (labels != b"") & (expected != b"") & differs).any():
            raise InputError("a continuation line does not follow its card; sort the bulk data")
        # For each line: the first line of its card, and the place of its values in the card.
        self._first = np.maximum.accumulate(np.where(continues, 0, np.arange(len(lines))))
        self._counts = np.where(is_large, 4, 8)
        before = np.cumsum(self._counts) - self._counts
        self._places = before - before[self._first]
        self._names = np.char.rstrip(heads, b"* ")[self._first]
        self.names = [decode(name) for name in np.unique(self._names)]

    def cards(self, name: str, width: int) -> NDArray:
        """The first values of each card of this name, as text; those left out are empty."""
        lines = np.flatnonzero(self._names == name.encode())
        starts, card = np.unique(self._first[lines], return_inverse=True)
        places = self._places[lines, None] + np.arange(8)
        line, column = np.nonzero((np.arange(8) < self._counts[lines, None]) & (places < width))
        table = np.zeros((len(starts), width), dtype=self._values.dtype)
        table[card[line], places[line, column]] = self._values[lines[line], column]
        return table


def _integers(fields: NDArray, default: int = 0) -> NDArray:
    """Fields as whole numbers."""
    return np.where(fields == b"", b"%d" % default, fields).astype(np.int64)


def _reals(fields: NDArray) -> NDArray:
    """Fields as real numbers, whose exponent may follow an E, a D or nothing, as in 1.5-3."""
    text = b",".join(np.where(fields == b"", b"0", fields).ravel().tolist()).replace(b"D", b"E")
    words = re.sub(rb"(?<=[\d.])(?=[+-])", b"E", text).split(b",") if text else []
    return np.array(words, dtype=np.float64).reshape(fields.shape)


def _expanded(
    data: bytes, folder: Path, parents: tuple[Path, ...], lost: list[InputError]
) -> bytes:
    def included(match: re.Match[bytes]) -> bytes:
        # A long name may go on over several lines.
        name = re.sub(r"\s*\n\s*", "", decode(match[1] or match[2] or match[3]))
        try:
            file = included_file(name, [folder, parents[-1].parent], parents)
        except InputError as error:
            lost.append(error)
            return b"\0LOST %d" % (len(lost) - 1)
        return _expanded(load(file), folder, (*parents, file), lost)

    return _INCLUDE.sub(included, unix_lines(data))


def _bulk_lines(data: bytes, path: Path) -> NDArray:
    """The lines between BEGIN BULK and ENDDATA, without comments and empty lines."""
    lost: list[InputError] = []
    text = _expanded(data, path.parent, (path.resolve(),), lost)
    from_gmsh = text.startswith(b"$ Created by Gmsh")
    text = _COMMENT.sub(b"", text).upper().expandtabs(8)
    text, *after_end = re.split(rb"(?m)^ *ENDDATA", text)
    sections = re.findall(rb"(?m)^ *BEGIN\b(.*)", text)
    if [section.strip() for section in sections] not in ([], [b"BULK"]):
        raise InputError("superelements and modules are not supported; export a single model")
    text, count = re.split(rb"(?m)^ *BEGIN\b.*", text)[-1], 1
    if gap := _LOST.search(text):
        raise lost[int(gap[1])]
    if (sections or from_gmsh) and not after_end:
        raise InputError("the bulk data never end: the file is cut short, or lacks its ENDDATA")
    while count:
        text, count = _OVERLONG.subn(rb"\1\n,", text)
    lines = np.char.rstrip(np.array(text.split(b"\n")))
    if not (lines != b"").any():
        raise InputError("the file holds no bulk data")
    return lines[lines != b""]


def _fields(lines: NDArray) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    """For each line: its name, eight values, its continuation mark, and if its fields are large."""
    commas = np.char.count(lines, b",")
    is_free = commas > 0
    words = np.array(b",".join(lines[is_free].tolist()).split(b","))
    table = np.zeros((len(lines), 10), dtype=f"S{max(16, words.itemsize)}")

    columns = lines.astype("S80").view(np.uint8).reshape(-1, 80)
    table[:] = columns.view("S8")
    if is_free.any():
        counts = commas[is_free] + 1
        line = np.repeat(np.flatnonzero(is_free), counts)
        place = np.arange(len(words)) - np.repeat(np.cumsum(counts) - counts, counts)
        table[is_free] = b""
        table[line[place < 10], place[place < 10]] = words[place < 10]
    is_large = np.char.count(table[:, 0], b"*") > 0
    table[is_large & is_free, 9] = table[is_large & is_free, 5]
    table[is_large & ~is_free, 1:5] = columns[is_large & ~is_free, 8:72].view("S16")
    table = np.char.strip(table)
    return table[:, 0], table[:, 1:9], table[:, 9], is_large
