"""Reads tables of disks or balls, as spreadsheets and packing programs write them.

`rows` splits any text into rows and finds its heading. `programs` knows the files of LAMMPS and
PackingGeneration, and extended XYZ. `columns` tells what each column means.
"""

from __future__ import annotations

import csv
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.reading.formats import is_known
from fdal_dolfinx.reading.formats.text import load
from fdal_dolfinx.reading.tables.columns import guess_names, meanings_of
from fdal_dolfinx.reading.tables.programs import listing_of
from fdal_dolfinx.reading.tables.rows import Listing, holds_rows

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xyzr", ".xyr", ".xyzd", ".dump", ".lammpstrj")


@dataclass
class ParticleTable:
    """Disks or balls, with a row for each. They may overlap.

    Attributes:
        lines: Where each stands in its file, from 1.
        box: The lower and the upper corner, if the file gives them.
        notes: What was inferred while reading, for the user to check.
    """

    centres: NDArray
    radii: NDArray
    lines: NDArray
    tags: list[str] | None
    box: NDArray | None = None
    notes: tuple[str, ...] = ()


def is_table(path: Path) -> bool:
    """Whether a file lists disks or balls. If its extension does not tell, this rank reads it."""
    if path.suffix.lower() in TABLE_SUFFIXES:
        return True
    try:
        return not is_known(path) and holds_rows(load(path))
    except (InputError, csv.Error):
        return False


def read_table(
    path: Path,
    dim: int | None = None,
    *,
    radius: float | None = None,
    columns: str | Sequence[str] | None = None,
) -> ParticleTable:
    """Read a table on this rank.

    Args:
        path: The file, with any extension.
        dim: 2 for disks or 3 for balls; by default the file tells.
        radius: One radius for all, in place of the file's.
        columns: The columns' names, such as "id x y z diameter", in place of the file's.
    """
    if radius is not None and not (isinstance(radius, Real) and 0 < radius < math.inf):
        raise InputError(f"The radius must be a positive number; got {radius!r}.")
    try:
        listing = listing_of(load(path), path)
        if not listing.rows:
            raise InputError("it lists no particle. Write a row of x, y, (z,) radius for each")
        if columns is not None:
            names = re.split(r"[\s,;]+", columns.strip()) if isinstance(columns, str) else columns
            listing.names = [str(name) for name in names]
        elif listing.names is None:
            listing.names = guess_names(listing, dim, sized=radius is None)
            listing.notes.append(f"its columns are taken as {' '.join(listing.names)}")
        return _table(listing, listing.names, dim, radius)
    except (InputError, csv.Error) as error:
        raise InputError(f"{path}: {error}.") from None


def _table(
    listing: Listing, names: list[str], dim: int | None, radius: float | None
) -> ParticleTable:
    found = meanings_of(names)
    axes = [axis for axis in "xyz" if axis in found]
    size = next((name for name in ("radius", "diameter") if name in found and not radius), None)
    if axes[:2] != ["x", "y"] or not (size or radius):
        raise InputError(
            f"its columns are {' '.join(names)}, but x, y, (z) and radius or diameter are needed. "
            "Name them with --columns" + ", or give one --radius for all" * (not (size or radius))
        )
    used = [found[name] for name in [*axes, *filter(None, [size])]]
    listing.check_widths(1 + max(column.position for column in found.values()))
    numbers = listing.numbers([column.position for column in used])
    numbers *= _unit_factors([column.unit for column in used], listing.notes)

    centres, box = numbers[:, : len(axes)], listing.box
    if any(found[axis].is_fraction for axis in axes):
        if box is None:
            raise InputError("its coordinates are fractions of a box that it does not give")
        lower, upper = box[:, : len(axes)]
        centres = np.where(
            [found[axis].is_fraction for axis in axes], lower + centres * (upper - lower), centres
        )
    radii = np.full(len(centres), float(radius)) if radius else numbers[:, -1]
    radii = radii / 2 if size == "diameter" else radii
    if (radii <= 0).any():
        raise InputError(f"line {listing.lines[radii.argmin()]}: the {size} must be positive")

    # Programs write disks as balls in the plane z = 0, in a thin box around it.
    flat = len(axes) == 3 and len(centres) > 1 and np.ptp(centres[:, 2]) == 0
    thin = box is not None and box.shape[1] == 3 and box[0, 2] == -box[1, 2]
    if flat and (dim == 2 or (dim is None and thin and centres[0, 2] == 0)):
        centres = centres[:, :2]
        listing.notes.append("all its centres have the same z, so they are taken as disks")
    if dim not in (None, centres.shape[1]):
        wanted = f"{', '.join('xyz'[:dim])} and radius"
        raise InputError(f"its columns are {', '.join(found)}, but a {dim}D box needs {wanted}")

    tags = [row[found["tag"].position] for row in listing.rows] if "tag" in found else None
    if tags and any("\ufffd" in tag for tag in tags):
        raise InputError("its tags are in an unknown encoding. Save it as UTF-8")
    box = _box(listing, centres)
    return ParticleTable(centres, radii, listing.lines, tags, box, tuple(listing.notes))


_METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "μm": 1e-6, "nm": 1e-9, "in": 0.0254}


def _unit_factors(units: list[str], notes: list[str]) -> list[float]:
    """What takes each column to the first one's unit."""
    stated = sorted(set(filter(None, units)))
    if len(stated) < 2:
        return [1.0] * len(units)
    if not all(unit in _METRES for unit in units):
        raise InputError(f"the columns are in {' and '.join(stated)}. Use one unit")
    notes.append(f"all its lengths are converted to {units[0]}")
    return [_METRES[unit] / _METRES[units[0]] for unit in units]


def _box(listing: Listing, centres: NDArray) -> NDArray | None:
    """The file's box. Where it gives only the sides, the centres tell the corner."""
    dim = centres.shape[1]
    if (box := listing.bare_box) is not None:
        # Those rows could also be particles that lack a column.
        shares = (centres - box[0, :dim]) / np.ptp(box, axis=0)[:dim] if box.shape[1] >= dim else 0
        if np.abs(shares - 0.5).max() > 0.75 or np.ptp(np.atleast_2d(shares), axis=0).max() < 0.5:
            raise InputError(
                f"the rows above line {listing.lines[0]} are shorter than the others, and give no "
                "box that the centres fill. Complete them, or start them with #"
            )
        listing.notes.append(f"the numbers above line {listing.lines[0]} are taken as its box")
        return box[:, :dim]
    if listing.box is not None and listing.box.shape[1] >= dim:
        box = listing.box[:, :dim]
        return box if np.isfinite(box).all() and (box[0] < box[1]).all() else None
    if listing.sides is None or 1 < len(listing.sides) < dim:
        return None
    sides = np.resize(listing.sides, dim)
    # Sides that the centres do not fill, or far exceed, are in another unit or mean something else.
    reach = np.max(np.ptp(centres, axis=0) / sides)
    if reach > 1.5 or (len(centres) >= 20 and reach < 0.5):
        return None
    centred = np.abs(centres.mean(axis=0)) < np.abs(centres.mean(axis=0) - sides / 2)
    return np.array([0 * sides, sides]) - sides / 2 * (centred & (centres < 0).any(axis=0))
