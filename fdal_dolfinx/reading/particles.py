"""Reads a table of centres and radii, and meshes its disks or balls for a periodic cell.

The table may be as any program or spreadsheet saves it.
"""

from __future__ import annotations

import csv
import math
import os
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.meshes.borders import CellTags
from fdal_dolfinx.meshes.cells import CellMaps, determinant
from fdal_dolfinx.meshes.periodic import PeriodicCell
from fdal_dolfinx.meshes.round import ball_mesh, close_pairs, disk_mesh, is_beyond_precision
from fdal_dolfinx.reading.formats.text import load, unix_lines
from fdal_dolfinx.support.parallel import fail_together

# By dimension: the facets' length in the background's cells, and the range of refinements.
_FACET_LENGTH, _REFINEMENTS = {2: 2.0, 3: 3.0}, {2: (2, 6), 3: (1, 3)}
_LISTED_PAIRS = 5
TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xyzr", ".xyr")

_CENTRE = r"(?:cent(?:re|er|roid)|pos(?:ition)?|coord(?:inate)?s?|c)?"
_COLUMNS = {
    **{axis: rf"{_CENTRE}{axis}{_CENTRE}0?" for axis in "xyz"},
    "radius": r"r|rad|radius|radii",
    "diameter": r"d|dia|diam|diameter",
    "tag": r"tag|phase|material|type",
}
_UNIT = re.compile(r"\s*(?:[\[(](.*)[\])]|[_/ ]\s*([mcnuμ]?m))$")
_ROW_OF_ONE_UNIT = re.compile(r"\W*([mcnuμ]?m)(\W+\1)+\W*")
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([ed][-+]?\d+)?", re.IGNORECASE | re.ASCII)
# A spreadsheet's error, such as #N/A or #DIV/0!, starts no remark.
_COMMENT = re.compile(r"(?!#N/A|#NV|#[A-Z/0]+[!?]|#{4,}[,;\t])(#|%|//)+")
# A blank stands for any white space.
_SEPARATORS = ";\t|, "


def read_particles(path: str | os.PathLike[str], background: Mesh) -> tuple[Mesh, CellTags | None]:
    """Mesh a table of disks or balls, with curved cells that suit a periodic cell. Collective.

    Args:
        path: A text file with a row of x, y, (z,) radius for each particle. A heading may name the
            columns in any order, with diameter in place of radius, a tag, and others to ignore.
        background: The cell. Centres outside it are moved in by whole periods.

    Returns:
        The mesh, and its cell tags if the table has that column.
    """
    table = shared_table(Path(path), background.comm, background.geometry.dim)
    return mesh_particles(table, background)


def shared_table(path: Path, comm: MPI.Comm, dim: int) -> ParticleTable:
    """The table on every rank; only the first reads it."""
    table = None
    with fail_together(comm):
        if comm.rank == 0:
            table = read_table(path, dim)
    return comm.bcast(table)


def check_radii(table: ParticleTable, lower: NDArray, upper: NDArray) -> None:
    """Raise unless each particle is smaller than the cell, and large enough to compute with."""
    radii, side = table.radii, np.min(upper - lower)
    if radii[worst := int(radii.argmax())] >= side / 2:
        raise InputError(
            f"Particle {worst + 1} (line {table.lines[worst]}) is {2 * float(radii[worst]):g} "
            f"wide, so it meets its own image in a cell of {side:g}. Check the box and the unit of "
            "length, and that the table holds radii or names its column diameter."
        )
    reach = np.maximum(np.abs(table.centres).max(axis=1), np.abs([lower, upper]).max())
    if len(lost := np.flatnonzero(is_beyond_precision(radii, reach))):
        raise InputError(
            f"Particle {lost[0] + 1} (line {table.lines[lost[0]]}) has a radius of "
            f"{radii[lost[0]]:g}, which is beyond double precision among coordinates of "
            f"{reach[lost[0]]:g}. Correct or remove it, and check the box and the unit of length."
        )


def refinements_for(table: ParticleTable, width: float) -> int:
    """How often the particles' meshes are refined, among background cells of this width."""
    dim = table.centres.shape[1]
    facets = math.pi / 2 * table.radii.mean() / (_FACET_LENGTH[dim] * width)
    return int(np.clip(math.ceil(math.log2(facets)), *_REFINEMENTS[dim]))


def mesh_particles(table: ParticleTable, background: Mesh) -> tuple[Mesh, CellTags | None]:
    """The mesh and the tags of `read_particles`. Collective."""
    cell, dim = PeriodicCell.of(background), background.geometry.dim
    check_radii(table, cell.lower, cell.upper)
    centres = table.centres + cell.steps_into(table.centres) * cell.period
    room = _room_to_grow(table, cell)
    refinements = refinements_for(table, np.min(cell.period / cell.lines.counts))

    # A mesh lies inside its sphere, so it is enlarged to the sphere's volume where there is room.
    make = disk_mesh if dim == 2 else ball_mesh
    unit = CellMaps(make(MPI.COMM_SELF, np.zeros(dim), 1.0, refinements, order=2))
    shape = basix.CellType.quadrilateral if dim == 2 else basix.CellType.hexahedron
    points, weights = basix.make_quadrature(shape, 5)
    scales = np.abs(determinant(unit.push_forward(np.arange(len(unit.nodes)), points)[1]))
    growth = (math.pi * (dim + 1) / 3 / (scales @ weights).sum()) ** (1 / dim)
    radii = table.radii * np.minimum(growth, 1 + room / 3)
    mesh = make(background.comm, centres, radii, refinements, order=2)
    if table.tags is None:
        return mesh, None

    names = {name: tag for tag, name in enumerate(dict.fromkeys(table.tags), start=1)}
    if all(name.isdecimal() and len(name) < 10 for name in names):
        names = {name: int(name) for name in names}
    values = np.array([names[name] for name in table.tags], np.int32)
    values = values[mesh.topology.original_cell_index // len(unit.nodes)]
    return mesh, CellTags.of(mesh, values, {n: tag for n, tag in names.items() if n != str(tag)})


def _room_to_grow(table: ParticleTable, cell: PeriodicCell) -> NDArray:
    """The share by which each particle may grow before it touches another; raises if none."""
    period = cell.period
    room = period.min() / (2 * table.radii) - 1
    # The second remainder takes a rounded period to zero.
    places = (table.centres - cell.lower) % period % period
    pairs, gaps = close_pairs(places, table.radii, period)
    if len(faults := pairs[gaps <= 1e-9]):
        listed = [
            f"{i + 1} and {j + 1} (lines {table.lines[i]} and {table.lines[j]}"
            + (
                ", across the faces of the cell)"
                if any(abs(places[i] - places[j]) > period / 2)
                else ")"
            )
            for i, j in faults[:_LISTED_PAIRS]
        ]
        more = f", and at least {len(faults) - len(listed)} more pairs" * (
            len(faults) > len(listed)
        )
        raise InputError(
            f"Particles {', '.join(listed)}{more} overlap or touch. Move them apart or shrink "
            "them, list a particle that crosses a face only once, and check the size of the box."
        )
    np.minimum.at(room, pairs, gaps[:, None])
    return room


@dataclass
class ParticleTable:
    """Disks or balls, with a row for each."""

    centres: NDArray
    radii: NDArray
    lines: NDArray
    """Where each stands in its file, from 1."""
    tags: list[str] | None


def read_table(path: Path, dim: int) -> ParticleTable:
    """Read the columns x, y, (z,) radius, or those that a heading names, on this rank."""
    try:
        return _parse(_lines(load(path)), dim)
    except (InputError, csv.Error) as error:
        raise InputError(f"{path}: {error}.") from None


def _lines(data: bytes) -> list[tuple[int, str]]:
    """The numbers and texts of the lines that hold more than separators."""
    if b"\0" in data:
        raise InputError("this is not text. Save the table as CSV")
    data = unix_lines(b"\x01" + data)[1:]
    try:
        text = data.decode()
    except UnicodeError:
        # Older code pages are told apart by nothing, but agree on the µ of a unit.
        text = data.replace(b"\xb5m", "μm".encode()).decode(errors="replace")
    text = re.sub("[\u200b\ufeff]", "", unicodedata.normalize("NFKC", text)).replace("\u2212", "-")
    numbered = enumerate(text.split("\n"), start=1)
    return [(number, line.strip(" ")) for number, line in numbered if line.strip(_SEPARATORS + '"')]


def _fields(line: str, separator: str) -> list[str]:
    if separator == " ":
        # A unit in brackets belongs to the name before it.
        line = re.sub(r"\s+(?=[\[(])", "", " ".join(line.split()))
    fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    fields = [field.strip().strip("'") for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _heading(line: str) -> tuple[str, dict[str, int]] | None:
    """The separator and the position of each known column, if a line names x and y."""
    if "x" not in line.lower():
        return None
    line = _COMMENT.sub("", line, count=1).lstrip(" ") if _COMMENT.match(line) else line
    for separator in _SEPARATORS:
        found, units = [], set()
        for position, field in enumerate(_fields(line.lower(), separator)):
            unit = _UNIT.search(field)
            name = re.sub(r"[\s_.-]", "", _UNIT.sub("", field))
            for column in (c for c, pattern in _COLUMNS.items() if re.fullmatch(pattern, name)):
                found.append((column, position))
                if unit and column != "tag":
                    units.add((unit[1] or unit[2] or "").strip())
        columns = dict(found)
        if "x" in columns and "y" in columns:
            if len(columns) < len(found):
                raise InputError(f"the heading {line!r} names a column twice. Rename one")
            if len(units) > 1:
                raise InputError(f"the columns are in {' and '.join(sorted(units))}. Use one unit")
            return separator, columns
    return None


def _parse(lines: list[tuple[int, str]], dim: int) -> ParticleTable:
    axes = list("xyz"[:dim])
    wanted = f"{', '.join(axes)} and radius"
    first = next((k for k, (_, line) in enumerate(lines) if _is_data(line)), None)
    headings = [(k, found) for k, (_, line) in enumerate(lines) if (found := _heading(line))]
    # A remark above the heading may look like one.
    above = [heading for heading in headings if first is None or heading[0] < first]
    rows = [(k, row) for k, row in enumerate(lines) if not _COMMENT.match(row[1])]
    if headings:
        start, (separator, columns) = above[-1] if above else headings[0]
        if any(k > start and found[1] != columns for k, found in headings):
            raise InputError("it has two different headings. Keep one table in the file")
        most = len(_fields(lines[start][1].lstrip("#%/ "), separator))
        repeated = {k for k, _ in headings}
        data = [row for k, row in rows if k > start and k not in repeated]
        if data and _ROW_OF_ONE_UNIT.fullmatch(data[0][1]):
            data = data[1:]
        if data and (separator == " " or separator not in data[0][1]):
            separator = _separator(data[0][1])
    else:
        data = [row for k, row in rows if first is not None and k >= first]
        separator = _separator(data[0][1]) if data else ","
        columns = {name: position for position, name in enumerate([*axes, "radius"])}
        most = dim + 1
        titles = [line for k, (_, line) in rows if first is not None and k == first - 1]
        if titles and len(_fields(titles[0], separator)) == dim + 1:
            raise InputError(f"the heading {titles[0]!r} is unknown. Name the columns {wanted}")
    if not data:
        raise InputError(f"it lists no particle. Write a row of {wanted} for each")
    size = "radius" if "radius" in columns else "diameter"
    if ("z" in columns) != (dim == 3) or size not in columns:
        raise InputError(f"its columns are {', '.join(columns)}, but a {dim}D box needs {wanted}")

    table = [(number, _fields(re.sub(r"\s+#\s.*", "", line), separator)) for number, line in data]
    needed = max(columns.values()) + 1
    for number, fields in table:
        if not needed <= len(fields) <= max(most, needed):
            raise InputError(
                f"line {number} has {len(fields)} entries, not {max(most, needed)}. A {dim}D box "
                f"needs {wanted} in each row, and a heading that names them if there is more"
            )
    numbers = _numbers([(n, [row[columns[name]] for name in (*axes, size)]) for n, row in table])
    radii, places = numbers[:, -1] / (1 if size == "radius" else 2), [n for n, _ in table]
    if (radii <= 0).any():
        raise InputError(f"line {places[int(radii.argmin())]}: the {size} must be positive")
    tags = [row[columns["tag"]] for _, row in table] if "tag" in columns else None
    if tags and any("\ufffd" in tag for tag in tags):
        raise InputError("its tags are in an unknown encoding. Save it as UTF-8")
    return ParticleTable(numbers[:, :-1], radii, np.array(places), tags)


def _separator(line: str) -> str:
    """That of a row of numbers, whose commas may be decimal ones."""
    numeric = [s for s in _SEPARATORS if _count_numbers(_fields(line, s)) >= 3]
    whole = [s for s in numeric if _count_numbers(_fields(line, s)) == len(_fields(line, s))]
    return (whole or numeric or [","])[0]


def _count_numbers(fields: list[str]) -> int:
    return sum(bool(_NUMBER.fullmatch(field)) for field in fields)


def _is_data(line: str) -> bool:
    """Whether a line is mostly numbers, and so no title."""
    fields = _fields(line, _separator(line))
    digits = sum(bool(re.match(r"[-+.]*\d", field)) for field in fields)
    return not _COMMENT.match(line) and len(fields) > 1 and 2 * digits >= len(fields)


def _numbers(rows: list[tuple[int, list[str]]]) -> NDArray:
    """The entries as numbers, with one decimal mark throughout."""
    marks: set[str] = set()
    values = []
    for number, fields in rows:
        for field in fields:
            value = math.nan
            if _NUMBER.fullmatch(field):
                value = float(field.lower().replace(",", ".").replace("d", "e"))
            if not math.isfinite(value):
                raise InputError(
                    f"line {number}: {field!r} is not a number. Write plain numbers, without units "
                    "or marks between thousands, and start remarks with #"
                )
            marks.update(mark for mark in ".," if mark in field)
            if len(marks) > 1:
                raise InputError(
                    f"line {number}: {field!r} has another decimal mark than the numbers before "
                    "it. Use one, and no mark between thousands"
                )
            values.append(value)
    return np.reshape(values, (len(rows), -1))
