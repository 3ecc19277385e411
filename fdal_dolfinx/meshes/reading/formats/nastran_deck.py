"""Splits Nastran bulk data, in small, large or free fields, into cards."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.meshes.reading.formats.text import decode, load, unix_lines

_INCLUDE = re.compile(rb"""(?im)^ *INCLUDE[ \t]*(?:'([^']*)'|"([^"]*)"|(\S+)).*""")
# A free-field line that goes on past its eight values and its continuation mark.
_OVERLONG = re.compile(rb"(?m)^((?:[^,\n]*,){9})(?=[^,\n+*]*,.*[^,\s])")


class Deck:
    """The cards of a file and of those that it includes.

    Attributes:
        names: The names of the cards that occur.
    """

    def __init__(self, data: bytes, path: Path) -> None:
        lines = _bulk_lines(_expanded(data, path.parent, (path.resolve(),)))
        heads, self._values, marks, is_large = _fields(lines)
        continues = (heads == b"") | np.isin(heads.astype("S1"), [b"+", b"*"])
        labels, expected = np.char.lstrip(heads[1:], b"+*"), np.char.lstrip(marks[:-1], b"+*")
        if (continues[1:] & (labels != b"") & (expected != b"") & (labels != expected)).any():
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


def integers(fields: NDArray, default: int = 0) -> NDArray:
    """Fields as whole numbers."""
    return np.where(fields == b"", b"%d" % default, fields).astype(np.int64)


def reals(fields: NDArray) -> NDArray:
    """Fields as real numbers, whose exponent may follow an E, a D or nothing, as in 1.5-3."""
    text = b",".join(np.where(fields == b"", b"0", fields).ravel().tolist()).replace(b"D", b"E")
    words = re.sub(rb"(?<=[\d.])(?=[+-])", b"E", text).split(b",") if text else []
    return np.array(words, dtype=np.float64).reshape(fields.shape)


def _expanded(data: bytes, folder: Path, parents: tuple[Path, ...]) -> bytes:
    def included(match: re.Match[bytes]) -> bytes:
        # A long name may go on over several lines.
        name = re.sub(r"\s*\n\s*", "", decode(match[1] or match[2] or match[3]))
        places = [(at / name.replace("\\", "/")).resolve() for at in (folder, parents[-1].parent)]
        file = next(filter(Path.is_file, places), None)
        if file is None:
            raise InputError(f"the included file {places[0]} is missing")
        if file in parents:
            raise InputError(f"{file} includes itself")
        return _expanded(load(file), folder, (*parents, file))

    return _INCLUDE.sub(included, unix_lines(data))


def _bulk_lines(text: bytes) -> NDArray:
    """The lines between BEGIN BULK and ENDDATA, without comments and empty lines."""
    from_gmsh = text.startswith(b"$ Created by Gmsh")
    text = re.sub(rb"\$.*", b"", text).upper().expandtabs(8)
    text, *after_end = re.split(rb"(?m)^ *ENDDATA", text)
    sections = re.findall(rb"(?m)^ *BEGIN\b(.*)", text)
    if [section.strip() for section in sections] not in ([], [b"BULK"]):
        raise InputError("superelements and modules are not supported; export a single model")
    if (sections or from_gmsh) and not after_end:
        raise InputError("the bulk data never end: the file is cut short, or lacks its ENDDATA")
    text, count = re.split(rb"(?m)^ *BEGIN\b.*", text)[-1], 1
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
