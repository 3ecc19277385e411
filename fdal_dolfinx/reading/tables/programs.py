"""The packings of particular programs, which also give their box."""

from __future__ import annotations

import math
import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.reading.formats.text import decode, load
from fdal_dolfinx.reading.tables.rows import Lines, Listing, lines_of, plain_listing, sides_in

_ATOM_STYLES = {
    "sphere": "id type diameter density x y z",
    "granular": "id type diameter density x y z",
    "bpm/sphere": "id molecule type diameter density x y z",
    "hybrid sphere": "id type x y z diameter density",
    "atomic": "id type x y z",
    "charge": "id type q x y z",
    "full": "id molecule type q x y z",
    **dict.fromkeys(["bond", "angle", "molecular"], "id molecule type x y z"),
}
_SHEARED = "its box is sheared, but a cell must be rectangular. Make the packing in such a box"


def listing_of(data: bytes, path: Path) -> Listing:
    """The rows of a file, whose kind its contents tell."""
    if path.suffix.lower() == ".xyzd":
        return _packing_generation(data, path)
    lines = lines_of(data)
    try:
        if re.search(rb"ITEM: ATOMS", data):
            return _lammps_dump(lines)
        if re.search(rb"xlo\s+xhi", data) and re.search(rb"[\r\n]\s*Atoms\b", data):
            return _lammps_data(lines)
        if len(lines) > 2 and lines[0][1].isdecimal() and "properties=" in lines[1][1].lower():
            return _extended_xyz(lines)
    except InputError:
        raise
    except (ValueError, IndexError, KeyError):
        raise InputError("its count of particles or its box is damaged. Write it again") from None
    listing = plain_listing(lines)
    if _is_plain_xyz(lines, listing):
        listing.names = ["type", "x", "y", "z"]
        listing.sides = sides_in([f"Box size: {lines[1][1]}"])
    return listing


def _is_plain_xyz(lines: Lines, listing: Listing) -> bool:
    """A count, one more line, and so many rows of one type and three coordinates."""
    rows = listing.rows
    counted = len(rows) > 2 and lines[0][1].strip() == str(len(rows)) == str(len(lines) - 2)
    alike = counted and len({(row[0], len(row)) for row in rows}) == 1
    return alike and not listing.names and len(rows[0]) == 4 and rows[0][0].isdecimal()


def _rows(lines: Lines, start: int, count: int) -> Listing:
    """So many rows, split at white space."""
    block = lines[start : start + count]
    if len(block) < count:
        raise InputError(f"it announces {count} particles but lists {len(block)}. Write it again")
    rows = [line.partition("#")[0].split() for _, line in block]
    return Listing(rows, np.array([number for number, _ in block]))


def _lammps_dump(lines: Lines) -> Listing:
    items = [k for k, (_, line) in enumerate(lines) if line.startswith("ITEM: ")]
    frames = [k for k in items if lines[k][1].startswith("ITEM: ATOMS")]
    last = {lines[k][1].split()[1]: k for k in items if k <= frames[-1]}
    listing = _rows(lines, frames[-1] + 1, int(lines[last["NUMBER"] + 1][1]))
    listing.names = lines[frames[-1]][1].split()[2:] or None
    bounds = np.array([line.split() for _, line in lines[last["BOX"] + 1 :][:3]], float)
    if bounds[:, 2:].any():
        raise InputError(_SHEARED)
    listing.box = bounds[:, :2].T
    if len(frames) > 1:
        listing.notes.append(f"the last of its {len(frames)} snapshots is used")
    return listing


def _lammps_data(lines: Lines) -> Listing:
    start = next(k for k, (_, line) in enumerate(lines) if re.match(r"\s*Atoms\s*(#|$)", line))
    header = {}
    for _, line in lines[:start]:
        if match := re.fullmatch(r"([-+.\deE\s]+)\s([a-z][a-z\s]*)", line.partition("#")[0]):
            header[" ".join(match[2].split())] = match[1].split()
    if np.array(header.get("xy xz yz", []), float).any():
        raise InputError(_SHEARED)
    listing = _rows(lines, start + 1, int(header["atoms"][0]))
    # A file for two dimensions may leave out z, which then has LAMMPS's default.
    header.setdefault("zlo zhi", ["-0.5", "0.5"])
    listing.box = np.array([header[f"{axis}lo {axis}hi"] for axis in "xyz"], float).T

    style = "".join(lines[start][1].partition("#")[2].split()[:1])
    widths = {len(row) for row in listing.rows}
    values, whole = listing.survey(min(widths, default=0))
    if not style and widths <= {5, 8} and whole[5:].all():
        style = "atomic"
    elif style in ("", "hybrid") and len(whole) >= 7 and _is_hybrid_sphere(values, whole):
        style = "hybrid sphere"
        listing.notes.append(f"its atom style is taken as {style}")
    elif not style and widths <= {7, 10} and (listing.numbers([2, 3]) > 0).all():
        # The style "full" is as wide, but its charges are not all positive.
        style = "sphere"
    if style in _ATOM_STYLES:
        listing.names = _ATOM_STYLES[style].split()
    listing.doubt = f"its atom style is {style or 'not stated'}"
    return listing


def _is_hybrid_sphere(values: NDArray, whole: NDArray) -> bool:
    """Whether a diameter and one density follow x, y and z, and do not stand before them."""
    has_density = [np.ptp(values[:, k]) == 0 and values[0, k] > 0 for k in (3, 6)]
    sized = not whole[2] and not whole[5] and (values[:, 5] > 0).all()
    return bool(sized and len(whole) not in (7, 10) and has_density == [False, True])


def _extended_xyz(lines: Lines) -> Listing:
    """As OVITO and ASE write it: a count, a line of keys and values, then the rows."""
    frames = [k for k, (_, line) in enumerate(lines) if "properties=" in line.lower()]
    text = lines[frames[-1]][1]
    keys = {k.lower(): v.strip('"') for k, v in re.findall(r'(\w+)=("[^"]*"|\S+)', text)}
    listing = _rows(lines, frames[-1] + 1, int(lines[frames[-1] - 1][1]))
    listing.names = [
        {"species": "tag"}.get(name, name) + str(k) * (int(count) > 1)
        for name, count in re.findall(r"([^:]+):\w:(\d{1,2})", keys["properties"])
        for k in range(int(count))
    ]
    if "lattice" in keys:
        lattice = np.array(keys["lattice"].split(), float).reshape(3, 3)
        if np.abs(lattice - np.diag(np.diag(lattice))).max() > 1e-9 * lattice.max():
            raise InputError(_SHEARED)
        origin = np.array(keys.get("origin", "0 0 0").split(), float)
        listing.box = np.array([origin, origin + np.diag(lattice)])
    if len(frames) > 1:
        listing.notes.append(f"the last of its {len(frames)} snapshots is used")
    return listing


def _packing_generation(data: bytes, path: Path) -> Listing:
    """Baranau's .xyzd: x, y, z and diameter as binary numbers, with the box in a file beside it."""
    if not re.search(rb"[\0-\x08\x0e-\x19]", data):
        listing = plain_listing(lines_of(data))
        listing.names = listing.names or ["x", "y", "z", "diameter"]
        return listing
    values = _binary_rows(path.read_bytes())
    listing = Listing([], np.arange(1, len(values) + 1), ["x", "y", "z", "diameter"])
    for beside in filter(
        Path.is_file, [path.with_suffix(".nfo"), path.with_name("generation.conf")]
    ):
        text = decode(load(beside))
        facts = dict(re.findall(r"(?m)^\s*([A-Za-z ]+):\s*([-+.\deE]+)", text))
        sides = sides_in(text.splitlines())
        if sides is None or facts.get("N", facts.get("Particles count")) != str(len(values)):
            continue
        listing.sides = sides
        if "Final Porosity" in facts and "Theoretical Porosity" in facts:
            # The program stores the diameters that it started from, unless a user rescaled them.
            final, start = (1 - float(facts[f"{n} Porosity"]) for n in ("Final", "Theoretical"))
            stored = math.pi / 6 * np.sum(values[:, 3] ** 3) / sides.prod()
            if not math.isclose(stored, final, rel_tol=1e-5) and final != start:
                values[:, 3] *= (factor := (final / start) ** (1 / 3))
                listing.notes.append(
                    f"its diameters are scaled by {factor:.6g}, as {beside.name} says"
                )
        break
    listing.rows = values.astype(str).tolist()
    return listing


def _binary_rows(data: bytes) -> NDArray:
    """Rows of four numbers, in single or double precision."""
    for kind in ("<f4", "<f8", ">f4", ">f8"):
        if len(data) % (4 * np.dtype(kind).itemsize) == 0:
            with np.errstate(invalid="ignore"):
                values = np.frombuffer(data, kind).reshape(-1, 4).astype(float)
            # In the wrong type, the columns differ by many orders of magnitude.
            largest = np.abs(values).max(axis=0)
            if (values[:, 3] > 0).all() and largest.max() < 1e5 * largest[[0, 1, 3]].min() < 1e17:
                return values
    raise InputError(
        "it does not hold rows of x, y, z and diameter as binary numbers. Save it as CSV"
    )
