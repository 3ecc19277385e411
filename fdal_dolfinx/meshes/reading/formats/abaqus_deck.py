"""Splits an Abaqus input deck into keywords and their data."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.meshes.reading.formats.abaqus_keywords import full_keyword, full_parameter
from fdal_dolfinx.meshes.reading.formats.text import decode, load, unix_lines

_FIELD = re.compile(r'(?:"[^"]*"|[^,\n])+')


@dataclass
class Card:
    """A keyword line and the data lines below it; keyword and option names are spelt out."""

    keyword: str
    options: dict[str, str]
    data: str

    def require(self, parameter: str) -> str:
        """The value of a parameter that the keyword must have."""
        if not self.options.get(parameter):
            raise InputError(f"*{self.keyword} lacks its {parameter}; add it")
        return self.options[parameter]

    def integers(self) -> NDArray:
        """All the data, as whole numbers."""
        return np.array(self.data.replace(",", " ").split(), dtype=np.int64)

    def rows(self, width: int) -> NDArray:
        """The first numbers of each line; those left out are zero."""
        text = re.sub(r",[ \t]*(?=,|\n)", ",0", self.data.upper().replace("D", "E"))
        lines = text.replace("\n", ",0" * width + "\n").splitlines()
        if not lines:
            return np.empty((0, width))
        return np.loadtxt(lines, delimiter=",", usecols=range(width), ndmin=2)

    def words(self) -> list[str]:
        """All the data, as text."""
        return [word.strip().replace('"', "") for word in _FIELD.findall(self.data) if word.strip()]


def cards(data: bytes, path: Path) -> list[Card]:
    """The cards of a deck, with comments left out and included files put in."""
    result = []
    for text in _expanded(data, path, (path.resolve(),)).split("\n*")[1:]:
        card = _card(text + "\n")
        if card.keyword in ("NODE", "ELEMENT") and "INPUT" in card.options:
            card.data = _included(card, path, ())[1:] + "\n"
        result.append(card)
    return result


def _card(text: str) -> Card:
    head, _, data = text.partition("\n")
    # A keyword line that ends in a comma goes on, unless numbers follow.
    while head.rstrip().endswith(",") and re.match(r"[A-Za-z]", data):
        more, _, data = data.partition("\n")
        head += more
    keyword, *fields = _FIELD.findall(head) or [""]
    keyword = full_keyword(keyword)
    pairs = (field.partition("=") for field in fields)
    options = {full_parameter(keyword, key): value.strip().strip('"') for key, _, value in pairs}
    return Card(keyword, options, data)


def _expanded(data: bytes, path: Path, parents: tuple[Path, ...]) -> str:
    """The lines that matter, each preceded by a line feed."""
    text = re.sub(r"\n\s+", "\n", "\n" + decode(unix_lines(data)))
    text = re.sub(r"\n\*\*.*", "", text).rstrip()

    def replaced(match: re.Match[str]) -> str:
        card = _card(match[1])
        return _included(card, path, parents) if card.keyword == "INCLUDE" else match[0]

    # A keyword line that ends in a comma goes on.
    return re.sub(r"(?i)\n\*( *inc(?:.*, *\n(?=[a-z]))*.*)", replaced, text)


def _included(card: Card, path: Path, parents: tuple[Path, ...]) -> str:
    # Abaqus resolves nested includes against the job's folder, so `path` stays the main file.
    file = (path.parent / card.require("INPUT").replace("\\", "/")).resolve()
    if file in parents:
        raise InputError(f"{file} includes itself")
    if not file.is_file():
        raise InputError(f"the included file {file} is missing")
    return _expanded(load(file), path, (*parents, file))
