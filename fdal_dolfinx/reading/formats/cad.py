"""Has Gmsh mesh the solids of STEP and STL files."""

from __future__ import annotations

import pickle
import re
import warnings
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.reading.contents import Block, Contents, merge, told_apart
from fdal_dolfinx.reading.formats import libraries, numbering, stl
from fdal_dolfinx.reading.formats.libraries import Progress
from fdal_dolfinx.reading.formats.numbering import NodeNumbers
from fdal_dolfinx.reading.validity import measures, untangle

_STEP, _STL = (".step", ".stp"), ".stl"
# What OpenCASCADE calls a solid that was given no name.
_UNNAMED = re.compile(r"Open CASCADE STEP translator.*|SOLID|COMPOUND|")
# An overlap of more than this share of a solid is no mere tolerance of the drawing.
_SMALL_OVERLAP = 0.05
# A solid's cells may miss this share of its volume without a warning.
_VOLUME_ERROR = 0.02
_LISTED = 3

_Owner = tuple[int, int]


def is_cad(path: Path) -> bool:
    """Whether a file holds a shape, and not yet a mesh."""
    return path.suffix.lower() in (*_STEP, _STL)


def shape_in(data: bytes, path: Path, scale: float, position: NDArray) -> dict[str, Any]:
    """A checked file and its place, in the plain types that Gmsh's process can read."""
    shape = {"file": str(path), "scale": scale, "position": position}
    if path.suffix.lower() == _STL:
        return {**shape, "solids": [vars(solid) for solid in stl.parse(data)]}
    if b"ISO-10303-21" not in data[:4096]:
        raise InputError("this is not a STEP file: it does not start with ISO-10303-21")
    if b"END-ISO-10303-21" not in data:
        raise InputError("the file is truncated: it has no END-ISO-10303-21")
    return {**shape, "step": data}


def mesh(
    shapes: Sequence[dict[str, Any]], size: float | None, join: bool, progress: Progress | None
) -> list[Contents]:
    """The cells of each shape, with its solids as the tags 1, 2, ...; all have the same points.

    With `join`, solids that touch share their nodes there, and of two that overlap the smaller
    keeps what they share.
    """
    job = pickle.dumps({"shapes": shapes, "size": size, "join": join})
    need = "STEP and STL files need a mesher"
    try:
        answer = libraries.call_on_copy("gmsh", "mesh_with_gmsh", job, ".job", need, progress)
    except InputError as error:
        raise InputError(f"{', '.join(shape['file'] for shape in shapes)}: {error}") from None
    if "fault" in answer:
        raise InputError(answer["fault"])

    points = np.vstack([each["points"] for each in answer["meshes"]])
    solids: dict[_Owner, list[Block]] = {}
    start = 0
    for each in answer["meshes"]:
        numbers = NodeNumbers(each["numbers"])
        for cells in each["cells"]:
            if cells["dim"] == each["dim"]:
                owner = each["owners"][cells["entity"]]
                rows = start + numbers.rows(cells["nodes"])
                nodes = numbering.to_vtk(each["dim"], rows, numbering.GMSH)
                solids.setdefault(owner, []).append(Block.of(each["dim"], nodes, owner[1] + 1))
        start += len(each["points"])
    for block in merge([block for blocks in solids.values() for block in blocks]):
        if block.degree == 2:
            untangle(points, block)

    parts, titles = [Contents(points, []) for _ in shapes], {}
    for (shape, _), blocks in solids.items():
        parts[shape].blocks += blocks
    for shape, labels in enumerate(answer["labels"]):
        for solid, (label, name) in enumerate(zip(labels, told_apart(labels), strict=True)):
            title = f"solid {solid + 1}"
            if label.isprintable() and not _UNNAMED.fullmatch(label):
                parts[shape].names[name] = solid + 1
                title += f" ({name})"
            titles[shape, solid] = title + f" of {shapes[shape]['file']}" * (len(shapes) > 1)
    if lost := [shape["file"] for shape, p in zip(shapes, parts, strict=True) if not p.blocks]:
        raise InputError(f"{lost[0]}: other parts overlap all of it; move it, or leave it out")
    meshed = {owner: sum(measures(points, b).sum() for b in solids[owner]) for owner in solids}
    if answer["warnings"]:
        warnings.warn(_listed(answer["warnings"]), stacklevel=1)
    _tell_overlaps(answer["overlaps"], answer["measures"], titles, solids.keys(), progress)
    _check_volumes(meshed, answer["overlaps"], answer["measures"], titles)
    return parts


def _tell_overlaps(
    overlaps: dict[tuple[_Owner, _Owner], float],
    volumes: dict[_Owner, float],
    titles: dict[_Owner, str],
    meshed: Collection[_Owner],
    progress: Progress | None,
) -> None:
    """Note the small overlaps, and warn of the others."""
    taken = {pair[0]: 0.0 for pair in overlaps}
    for (smaller, _), volume in overlaps.items():
        taken[smaller] += volume / volumes[smaller]
    small: list[str] = []
    large: list[str] = []
    for smaller, larger in sorted(overlaps, key=lambda pair: -overlaps[pair] / volumes[pair[0]]):
        volume = overlaps[smaller, larger]
        (large if taken[smaller] > _SMALL_OVERLAP else small).append(
            f"{titles[smaller]} overlaps {titles[larger]}"
            + ", which gets no cells," * (larger not in meshed)
            + f" by {volume:.3g}, or {100 * volume / volumes[smaller]:.3g}% of itself"
        )
    if small and progress:
        progress(f"{_listed(small)}; the smaller solid keeps the overlap")
    if large:
        warnings.warn(
            f"{_listed(large)}; the smaller solid keeps the overlap. If that is not meant, move "
            "them apart, or cut one out of the other",
            stacklevel=1,
        )


def _check_volumes(
    meshed: dict[_Owner, float],
    overlaps: dict[tuple[_Owner, _Owner], float],
    volumes: dict[_Owner, float],
    titles: dict[_Owner, str],
) -> None:
    """Warn of solids whose cells miss their volume."""
    errors = {owner: meshed.get(owner, 0.0) / volume - 1 for owner, volume in volumes.items()}
    for (_, larger), volume in overlaps.items():
        errors[larger] += volume / volumes[larger]
    if faults := [
        f"the cells of {titles[owner]} miss its volume by {error:+.1%}"
        for owner, error in sorted(errors.items(), key=lambda item: -abs(item[1]))
        if abs(error) > _VOLUME_ERROR
    ]:
        warnings.warn(f"{_listed(faults)}; give a smaller mesh size", stacklevel=1)


def _listed(remarks: list[str]) -> str:
    more = len(remarks) - _LISTED
    return "; ".join(remarks[:_LISTED]) + f"; and {more} more" * (more > 0)
