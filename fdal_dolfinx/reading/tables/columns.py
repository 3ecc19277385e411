"""Tells what a table's columns mean: by their names, or else by their values."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from fdal_dolfinx.errors import InputError

if TYPE_CHECKING:
    from fdal_dolfinx.reading.tables.rows import Listing

_OF = r"(?:particle|sphere|ball|circle|disk|grain|atom)?"
_CENTRE = r"(?:cent(?:re|er|roid)|pos(?:ition)?|coord(?:inate)?s?|loc(?:ation)?|[cp])?"
_NAMES = {
    # LAMMPS adds u if unwrapped and s if scaled; ParaView writes Points:0.
    **{
        axis: rf"{_OF}{_CENTRE}{axis}{_CENTRE}0?|{axis}(?:u|su?)|(?:points|pos(?:ition)?){index}"
        for index, axis in enumerate("xyz")
    },
    "radius": rf"{_OF}(?:r|rad|radius|radii)",
    "diameter": rf"{_OF}(?:d|dia|diam|diameter)",
    "tag": rf"{_OF}(?:tag|phase|material|type)",
}
_UNIT = re.compile(r"\s*(?:[\[(](\D.*)[\])]|[_/ ]\s*([mcnuμ]?m))$")
# With fewer rows, a column's values say nothing about its meaning.
_ENOUGH_ROWS = 10


class Column(NamedTuple):
    """A column that has a meaning. `is_fraction` marks coordinates in fractions of the box."""

    position: int
    unit: str
    is_fraction: bool


def meaning_of(name: str) -> str | None:
    """What a column of this name holds: x, y, z, radius, diameter, tag, or nothing of use."""
    bare = re.sub(r"[\W_]", "", _UNIT.sub("", name.lower()))
    return next((known for known, pattern in _NAMES.items() if re.fullmatch(pattern, bare)), None)


def meanings_of(names: Sequence[str]) -> dict[str, Column]:
    """The columns that have a meaning, by that meaning."""
    found: dict[str, Column] = {}
    # Plain coordinates go before their unwrapped and scaled forms.
    derived = [bool(re.fullmatch("[xyz](u|su?)", name)) for name in names]
    for position in sorted(range(len(names)), key=derived.__getitem__):
        name = names[position].lower()
        if (meaning := meaning_of(name)) is None or (meaning in found and derived[position]):
            continue
        if meaning in found:
            raise InputError(
                f"both {names[found[meaning].position]!r} and {names[position]!r} could be the "
                f"{meaning}. Rename one, or name the columns with --columns"
            )
        unit = _UNIT.search(name)
        stated = (unit[1] or unit[2]).strip() if unit else ""
        found[meaning] = Column(position, stated, derived[position] and "s" in name)
    return found


def guess_names(listing: Listing, dim: int | None, sized: bool) -> list[str]:
    """Names for a table without a heading; raises unless its values leave one reading.

    The columns are x, y, (z,) and if `sized` the radius. Labels may stand before them: an id, a
    type or a name. Anything may follow, unless it could be the radius too.
    """
    if listing.doubt:
        raise InputError(f"{listing.doubt}. Name the columns with --columns, as in x,y,z,radius")
    listing.check_widths(width := len(listing.rows[0]))
    values, whole = listing.survey(width)
    count, words = len(values), np.isnan(values).all(axis=0)
    # The first row may be the one at fault, so the others are not yet blamed.
    listing.numbers(list(np.flatnonzero(np.isfinite(values).mean(axis=0) >= 0.5)))
    ids = whole & (np.diff(np.sort(values, axis=0), axis=0) > 0).all(axis=0) & (count > 1)
    counting = ids & (np.ptp(values, axis=0) == count - 1) & (values.min(axis=0) <= 1)

    first, least = 0, (dim or 2) + sized
    while width - first > least and (
        words[first] or counting[first] or (whole[first] and count > 1 and not whole[first:].all())
    ):
        # Without a dimension, whole numbers could be the x of a ball as well as a disk's label.
        if dim is None and width - first == 3 + sized and not (words[first] or counting[first]):
            break
        first += 1
    axes = dim or min(3, width - first - sized)
    after = first + axes
    if axes < 2 or after + sized > width:
        raise InputError(
            f"line {listing.lines[0]} has {width} entries, not {least}. Write x, y, (z,) radius in "
            "each row, or give one --radius for all"
        )
    names = ["id" if ids[k] else "tag" if words[k] else "_" for k in range(width)]
    names = [name if name not in names[:k] else "_" for k, name in enumerate(names)]
    names[first : after + sized] = [*"xyz"[:axes], "radius"][: axes + sized]
    centres = values[:, first:after]

    def refuse(cause: str, *others: list[str]) -> InputError:
        choices = " or ".join(f"--columns {','.join(each)}" for each in (names, *others))
        return InputError(f"it has no heading, and {cause}. Say what they are, as in {choices}")

    if first and not (words[first - 1] or ids[first - 1]):
        # Whole numbers that repeat may be a type, but also a radius or the x of a lattice.
        label = values[:, first - 1]
        if count < _ENOUGH_ROWS or _repeats(centres[:, 0]) or _repeats(centres[:, 1]):
            raise refuse(f"column {first} could be a label or a coordinate")
        if sized and after + 1 < width and _could_be_radii(centres, label):
            raise refuse(f"column {first} could be a label or the radius")
    if counting[first] and count >= _ENOUGH_ROWS and not _repeats(centres[:, 1]):
        raise refuse(f"column {first + 1} could be x or an id", ["id", *"xyz"[:axes]])
    if not sized:
        if dim is None and axes == 3 and count > 1 and np.ptp(centres[:, 2]) == 0:
            raise refuse(
                f"column {after} could be z or the radius of disks", [*names[:first], *"xy"]
            )
        return names

    sizes = values[:, after]
    for other in range(after + 1, width):
        is_label = words[other] or counting[other] or (whole[other] and not whole[after])
        if not is_label and _could_be_radii(centres, values[:, other]):
            moved = [*names[:after], *["_"] * (other - after), "radius"]
            raise refuse(f"columns {after + 1} and {other + 1} could both be the radius", moved)
    if count >= _ENOUGH_ROWS and not (sizes > 0).any():
        ahead = [*names[:first], "radius", *"xyz"[:axes]]
        raise refuse(f"column {after + 1} is no radius, since it is not positive", ahead)
    if count >= _ENOUGH_ROWS:
        if not _could_be_radii(centres, np.abs(sizes)):
            cause = f"column {after + 1} is too large for a radius among these centres"
            if axes == 2:
                raise InputError(
                    f"it has no heading, and {cause}. If that is z, give one --radius for all; "
                    "otherwise name the columns with --columns"
                )
            raise refuse(cause)
        # Diameters taken for radii make touching balls overlap by half.
        if (sizes > 0).all() and 0.45 < np.quantile(_spacings(centres, sizes), 0.1) < 0.6:
            halved = [name.replace("radius", "diameter") for name in names]
            raise refuse(
                f"as radii, column {after + 1} makes balls overlap that as diameters touch", halved
            )
    return names


def _repeats(values: NDArray) -> bool:
    return 2 * len(np.unique(values)) <= len(values)


def _spacings(centres: NDArray, radii: NDArray) -> NDArray:
    """The distance to each ball's nearest centre over the sum of the radii: 1 where they touch."""
    distances, nearest = KDTree(centres / (scale := np.abs(centres).max() or 1)).query(
        centres / scale, 2
    )
    return scale * distances[:, 1] / np.maximum(radii + radii[nearest[:, 1]], 1e-300)


def _could_be_radii(centres: NDArray, values: NDArray) -> bool:
    """Whether balls of these radii would be a packing, and not one lump."""
    if not (values >= 0).all() or not values.any():
        return False
    if len(values) < _ENOUGH_ROWS:
        return True
    spreads = np.ptp(np.quantile(np.column_stack([values, centres]), [0.25, 0.75], axis=0), axis=0)
    return spreads[0] < 0.4 * spreads[1:].max() and np.median(_spacings(centres, values)) > 0.1
