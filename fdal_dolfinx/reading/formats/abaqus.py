"""Abaqus input decks.

meshio's reader is not used: without a word it keeps only the last *Node block, leaves instances
where their parts are, and gives sets to the wrong elements. It also lacks most plane elements.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.reading.contents import Block, Contents
from fdal_dolfinx.reading.formats import numbering
from fdal_dolfinx.reading.formats.numbering import NodeNumbers
from fdal_dolfinx.reading.formats.text import (
    check_count,
    decode,
    included_file,
    load,
    unix_lines,
)

# By dimension: element names, which hold the number of nodes.
_TYPES = {
    3: re.compile(r"(?:(?:D?C|DCC|AC|EMC|Q|COH)3D|C?SC|CSS)(4|5|6|8|10|15|20|27)(?![\dV])"),
    2: re.compile(
        r"(?:CPEG?|CPS|D?CG?AX|(?:DCC?|AC|EMC|COH)2D|(?:SF)?M3D|R3D|D?S|STRI)([34689])",
    ),
}
_POINTS_AND_LINES = re.compile(
    r"T[23]D|B[23]|PIPE|FRAME|ELBOW|R2D|RB[23]D|RAX|[SM]AX|DC1D|CONN|SPRING|DASHPOT|GAP|DCOUP"
    r"|MASS|ROTARYI|HEATCAP"
)

_FIELD = re.compile(r'(?:"[^"]*"|[^,\n])+')

# Without spaces, which Abaqus ignores. Each keyword has the parameters that we look for.
_PARAMETERS = {
    "INCLUDE": "INPUT",
    "PART": "NAME",
    "ENDPART": "",
    "ASSEMBLY": "",
    "ENDASSEMBLY": "",
    "INSTANCE": "NAME PART INSTANCE LIBRARY",
    "ENDINSTANCE": "",
    "SYSTEM": "",
    "NODE": "INPUT SYSTEM",
    "ELEMENT": "TYPE ELSET INPUT FILE OFFSET",
    "ELSET": "ELSET GENERATE INSTANCE INTERNAL",
    "SOLIDSECTION": "ELSET",
    "SHELLSECTION": "ELSET",
}
# These make or move nodes and elements.
_GENERATORS = (
    *("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY"),
    *("IMPORT", "IMPERFECTION", "SYMMETRICMODELGENERATION"),
)
# These change the mesh only when the analysis runs.
_LATER_CHANGES = ("ADJUST", "MODELCHANGE")


@dataclass
class _Part:
    """A scope of node numbers, element numbers and set names: a part, an instance or the model."""

    name: str = ""
    nodes: list[NDArray] = field(default_factory=list)  # rows of number, x, y, z
    elements: list[tuple[int, NDArray]] = field(default_factory=list)  # rows of number, nodes
    sets: dict[str, _Set] = field(default_factory=dict)
    placement: NDArray = field(default_factory=lambda: np.empty((0, 7)))

    def set(self, name: str) -> _Set:
        return self.sets.setdefault(name.upper(), _Set(name))


@dataclass
class _Set:
    """Element numbers, each array or range with its instance, or "" for the set's own scope."""

    name: str
    members: list[tuple[str, NDArray | range]] = field(default_factory=list)
    internal: bool = False
    has_section: bool = False


def parse(data: bytes, path: Path) -> Contents:
    """Parse an .inp file."""
    deck = _cards(data, path)
    scopes = _scopes(deck)
    contents = _assemble(scopes)
    # The format has no end marker, so this is the only trace of a cut among the elements.
    if deck and deck[-1].keyword == "ELEMENT" and not data.rstrip(b" \t").endswith((b"\n", b"\r")):
        used = np.unique(np.concatenate([[], *(block.nodes.ravel() for block in contents.blocks)]))
        if len(used) < len(contents.points):
            raise InputError(
                "the file ends mid-line with nodes left unused, as if cut short; if it is whole, "
                "end it with a line break"
            )
    return contents


def _scopes(deck: list[_Card]) -> dict[str, _Part]:
    """The model, under "", and each instance; or each part, if there are no instances."""
    scope = model = _Part()
    parts: dict[str, _Part] = {}
    instances: dict[str, _Part] = {}
    unclosed = []
    for card in deck:
        keyword, options = card.keyword, card.options
        if keyword in ("PART", "ASSEMBLY", "INSTANCE"):
            unclosed.append(keyword)
        if keyword == "PART":
            scope = parts[card.require("NAME").upper()] = _Part(options["NAME"])
        elif keyword == "INSTANCE":
            scope = _instance(card, parts)
            if instances.setdefault(scope.name.upper(), scope) is not scope:
                raise InputError(f"two instances are named {scope.name}; rename one")
        elif keyword in ("ENDPART", "ENDASSEMBLY", "ENDINSTANCE"):
            unclosed.pop()
            scope = model
        elif keyword in _GENERATORS or (keyword == "SYSTEM" and card.data.strip()):
            raise InputError(f"*{keyword} is not supported; list every node and element")
        elif keyword in _LATER_CHANGES:
            warnings.warn(f"*{keyword} is not applied: this is the mesh as listed", stacklevel=1)
        elif keyword == "NODE":
            _add_nodes(scope, card)
        elif keyword == "ELEMENT":
            _add_elements(scope, card)
        elif keyword == "ELSET":
            _add_set(scope, card, instances)
        elif keyword in ("SOLIDSECTION", "SHELLSECTION") and "ELSET" in options:
            where, name = _qualified(options["ELSET"], instances)
            is_own = not where or options["ELSET"].upper() in scope.sets
            group = scope.set(options["ELSET"]) if is_own else instances[where].set(name)
            group.has_section = True
    if unclosed:
        raise InputError(
            f"*{unclosed[-1]} is never closed: the file is cut short, or lacks *END {unclosed[-1]}"
        )
    return {"": model, **(instances or parts)}


def _instance(card: _Card, parts: dict[str, _Part]) -> _Part:
    if card.options.keys() & {"INSTANCE", "LIBRARY"}:
        raise InputError("imported instances are not supported; list every node and element")
    if card.require("PART").upper() not in parts:
        raise InputError(f"an instance refers to the unknown part {card.options['PART']}")
    part = parts[card.options["PART"].upper()]
    sets = {key: replace(group, members=[*group.members]) for key, group in part.sets.items()}
    instance = _Part(card.require("NAME"), [*part.nodes], [*part.elements], sets, card.rows(7))
    if instance.placement[:1, 3:].any():
        raise InputError(
            f"the instance {instance.name} has a rotation but no translation; put the line "
            "0, 0, 0 before it"
        )
    return instance


def _add_nodes(scope: _Part, card: _Card) -> None:
    if card.options.get("SYSTEM", "R").upper() != "R":
        raise InputError("only Cartesian node coordinates are supported; leave out SYSTEM")
    if re.search(r"(?m)^[^,\n]+(,[^,\n]*)?$", card.data):
        raise InputError("a node has fewer than two coordinates; complete it")
    scope.nodes.append(card.rows(4))


def _add_elements(scope: _Part, card: _Card) -> None:
    kind = card.require("TYPE").upper()
    if _POINTS_AND_LINES.match(kind):
        if "ELSET" in card.options:
            scope.set(card.options["ELSET"])
        return
    found = [(dim, match) for dim, names in _TYPES.items() if (match := names.match(kind))]
    if not found:
        raise InputError(f"elements of type {kind} are not supported")
    dim, match = found[0]
    if unknown := card.options.keys() & {"FILE", "OFFSET"}:
        raise InputError(f"*ELEMENT with {min(unknown)} is not supported; list every node")
    numbers, width = card.integers(), 1 + int(match[1])
    if len(numbers) % width:
        raise InputError(f"an element of type {kind} does not list {width - 1} nodes; complete it")
    rows = numbers.reshape(-1, width)
    scope.elements.append((dim, rows))
    if "ELSET" in card.options:
        scope.set(card.options["ELSET"]).members.append(("", rows[:, 0]))


def _add_set(scope: _Part, card: _Card, instances: dict[str, _Part]) -> None:
    group = scope.set(card.require("ELSET"))
    group.internal |= "INTERNAL" in card.options
    owner = card.options.get("INSTANCE", "").upper()
    if owner and owner not in instances:
        raise InputError(f"the set {group.name} refers to the unknown instance {owner}")
    if "GENERATE" in card.options:
        for first, last, step in card.rows(3).clip(-(2**62), 2**62).astype(np.int64).tolist():
            if step < 0:
                raise InputError(f"the set {group.name} has a negative step; list it upwards")
            group.members.append((owner, range(first, last + 1, step or 1)))
    elif not re.search(r"[^\d\s,]", card.data):
        group.members.append((owner, card.integers()))
    else:
        for word in map(str.upper, card.words()):
            where, word = _qualified(word, instances)
            where = where or owner
            source = instances[where] if where else scope
            if word.isdigit():
                group.members.append((where, np.array([int(word)])))
            elif word in source.sets:
                group.members += [(w or where, ids) for w, ids in source.sets[word].members]
            else:
                raise InputError(f"the set {group.name} refers to the unknown set {word}")
        # Sets of sets that share members would double at each level.
        group.members = list({(w, id(ids)): (w, ids) for w, ids in group.members}.values())


def _qualified(label: str, instances: dict[str, _Part]) -> tuple[str, str]:
    """The instance that a label such as Assembly.Instance.Set names, or "", and the rest of it."""
    words = label.replace('"', "").split(".")
    for index, word in enumerate(words[:-1][:2]):
        if word.upper() in instances:
            return word.upper(), ".".join(words[index + 1 :])
    return "", label


def _placed(points: NDArray, placement: NDArray) -> NDArray:
    """Apply an instance's translation, then its rotation about the axis through two points."""
    if len(placement):
        points = points + placement[0, :3]
    if len(placement) > 1 and placement[1, 6]:
        origin, axis = placement[1, :3], placement[1, 3:6] - placement[1, :3]
        turn = Rotation.from_rotvec(placement[1, 6] * axis / np.linalg.norm(axis), degrees=True)
        points = origin + turn.apply(points - origin)
    return points


def _assemble(scopes: dict[str, _Part]) -> Contents:
    """Put all scopes into one numbering, and repeat the cells of each set with its tag."""
    listed = [rows for scope in scopes.values() for _, rows in scope.elements]
    check_count(sum(rows[:, 1:].size for rows in listed), f"{sum(map(len, listed)):,} elements")
    contents = Contents(np.empty((0, 3)), [])
    numbered: dict[str, list[tuple[NDArray, Block]]] = {key: [] for key in scopes}
    for key, scope in scopes.items():
        nodes = np.vstack([np.empty((0, 4)), *scope.nodes])
        numbers = NodeNumbers(nodes[:, 0])
        for dim, elements in scope.elements:
            rows = numbering.to_vtk(dim, numbers.rows(elements[:, 1:]), numbering.ABAQUS)
            block = Block.of(dim, len(contents.points) + rows)
            numbered[key].append((elements[:, 0], block))
            contents.blocks.append(block)
        points = _placed(nodes[:, 1:], scope.placement)
        contents.points = np.vstack([contents.points, points])

    dim = max((block.dim for block in contents.blocks), default=0)
    groups = [
        (scope, group, cells)
        for key, scope in scopes.items()
        for group in scope.sets.values()
        if (cells := _cells_of(group, key, numbered, dim))
    ]
    # Sections assign the materials; other sets mostly serve loads and output.
    sections = [entry for entry in groups if entry[1].has_section]
    public = [entry for entry in groups if not entry[1].internal]
    # Gmsh adds a set for every entity, which would hide the groups that the user named.
    named = [
        (scope, group, cells)
        for scope, group, cells in public
        if (scope.name and len(scopes) > 2) or not re.fullmatch(r"(Surface|Volume)\d+", group.name)
    ]
    chosen = sections if len(sections) > 1 else named or public
    in_model = {group.name.upper() for scope, group, _ in chosen if not scope.name}
    for tag, (scope, group, cells) in enumerate(chosen, 1):
        is_ambiguous = scope.name and (len(scopes) > 2 or group.name.upper() in in_model)
        contents.names[f"{scope.name}.{group.name}" if is_ambiguous else group.name] = tag
        contents.blocks += [Block.of(dim, nodes, tag) for nodes in cells]
    return contents


def _cells_of(
    group: _Set, home: str, numbered: dict[str, list[tuple[NDArray, Block]]], dim: int
) -> list[NDArray]:
    """The nodes of a set's cells of one dimension."""
    members: dict[str, list[NDArray | range]] = {}
    for where, numbers in group.members:
        members.setdefault(where or home, []).append(numbers)
    cells = [
        block.nodes[_among(numbers, wanted)]
        for where, wanted in members.items()
        for numbers, block in numbered[where]
        if block.dim == dim
    ]
    return [nodes for nodes in cells if len(nodes)]


def _among(numbers: NDArray, members: list[NDArray | range]) -> NDArray:
    """Which numbers are members. A range may be far longer than the mesh, and is not expanded."""
    listed = [each for each in members if not isinstance(each, range)]
    found = np.isin(numbers, np.concatenate([numbers[:0], *listed]))
    order = np.argsort(numbers, kind="stable")
    ordered = numbers[order]
    for each in members:
        if isinstance(each, range):
            within = order[slice(*np.searchsorted(ordered, [each.start, each.stop]))]
            found[within] |= (numbers[within] - each.start) % each.step == 0
    return found


@dataclass
class _Card:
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


def _cards(data: bytes, path: Path) -> list[_Card]:
    """The cards of a deck, with comments left out and included files put in."""
    result = []
    for text in _expanded(data, path, (path.resolve(),)).split("\n*")[1:]:
        card = _card(text + "\n")
        if card.keyword in ("NODE", "ELEMENT") and "INPUT" in card.options:
            card.data = _included(card, path, ())[1:] + "\n"
        result.append(card)
    return result


def _card(text: str) -> _Card:
    head, _, data = text.partition("\n")
    # A keyword line that ends in a comma goes on, unless numbers follow.
    while head.rstrip().endswith(",") and re.match(r"[A-Za-z]", data):
        more, _, data = data.partition("\n")
        head += more
    keyword, *fields = _FIELD.findall(head) or [""]
    keyword = _completed(keyword, [*_PARAMETERS, *_GENERATORS, *_LATER_CHANGES])
    known = _PARAMETERS.get(keyword, "").split()
    pairs = (field.partition("=") for field in fields)
    options = {_completed(key, known): value.strip().strip('"') for key, _, value in pairs}
    return _Card(keyword, options, data)


def _expanded(data: bytes, path: Path, parents: tuple[Path, ...]) -> str:
    """The lines that matter, each preceded by a line feed."""
    text = re.sub(r"\n\s+", "\n", "\n" + decode(unix_lines(data)))
    text = re.sub(r"\n\*\*.*", "", text).rstrip()

    def replaced(match: re.Match[str]) -> str:
        card = _card(match[1])
        return _included(card, path, parents) if card.keyword == "INCLUDE" else match[0]

    # A keyword line that ends in a comma goes on.
    return re.sub(r"(?i)\n\*( *inc(?:.*, *\n(?=[a-z]))*.*)", replaced, text)


def _included(card: _Card, path: Path, parents: tuple[Path, ...]) -> str:
    # Abaqus resolves nested includes against the job's folder, so `path` stays the main file.
    file = included_file(card.require("INPUT"), [path.parent], parents)
    return _expanded(load(file), path, (*parents, file))


def _completed(word: str, choices: Iterable[str]) -> str:
    """The choice that a word shortens; any other word comes back in upper case."""
    start = "".join(word.upper().split())
    matches = [choice for choice in choices if start and choice.startswith(start)]
    if start in matches or not matches:
        return start
    if len(matches) > 1:
        raise InputError(f"'{word.strip()}' could mean {' or '.join(matches)}; spell it out")
    return matches[0]
