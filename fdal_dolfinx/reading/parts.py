"""Puts the contents of several files in their places, as one body with a tag for each region."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.reading.cleaning import clean
from fdal_dolfinx.reading.contents import UNTAGGED, Block, Contents, told_apart
from fdal_dolfinx.reading.formats import cad, parse
from fdal_dolfinx.reading.formats.libraries import Progress
from fdal_dolfinx.reading.formats.text import load


@dataclass(frozen=True)
class Part:
    """A file for `read_mesh`, whose point x goes to scale × x + position.

    Its cells get the name `name`, by default the file's without its extension.
    """

    path: str | os.PathLike[str]
    _: KW_ONLY
    scale: float = 1.0
    position: ArrayLike | None = None
    name: str | None = None


@contextmanager
def naming(*parts: Part) -> Iterator[None]:
    """Start the block's errors with the files that they concern."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{files_of(parts)}: {' '.join(str(error).split())}") from error.__cause__


def files_of(parts: Sequence[Part]) -> str:
    """Their paths, for a message."""
    return ", ".join(os.fspath(part.path) for part in parts)


def names_of(parts: Sequence[Part]) -> list[str]:
    """A name of its own for each part."""
    return told_apart([part.name or Path(part.path).stem for part in parts])


def load_parts(
    parts: Sequence[Part], mesh_size: float | None, join: bool, progress: Progress | None
) -> list[Contents]:
    """The contents of each file, in its place; STEP and STL files are meshed together."""
    loaded, shapes = {}, {}
    for index, part in enumerate(parts):
        with naming(part):
            path, (scale, shift) = Path(part.path), placement(part)
            data = load(path)
            if not data or data.isspace():
                raise InputError("the file is empty")
            if cad.is_cad(path):
                shapes[index] = cad.shape_in(data, path, scale, shift)
            else:
                loaded[index] = _moved(parse(data, path), scale, shift)
    if mesh_size is not None and not shapes:
        raise InputError(f"A mesh size is for STEP and STL files; {files_of(parts)} has its cells.")
    if shapes:
        loaded |= zip(
            shapes, cad.mesh(list(shapes.values()), mesh_size, join, progress), strict=True
        )
    for index, part in enumerate(parts):
        dim = max((block.dim for block in loaded[index].blocks), default=0)
        if dim and part.position is not None and np.size(part.position) != dim:
            raise InputError(f"{part.path} is {dim}D, so its position takes {dim} numbers.")
    return [loaded[index] for index in range(len(parts))]


def combine(parts: Sequence[Part], loaded: Sequence[Contents], merge_nodes: bool) -> Contents:
    """One clean mesh. A part of several regions has the names "part.region" or "part.1", ..."""
    whole, start = Contents(np.empty((0, 0)), []), 0
    points: list[NDArray] = []
    for part, name, contents in zip(parts, names_of(parts), loaded, strict=True):
        with naming(part):
            contents = clean(contents, merge_nodes)
        if points and (dim := contents.points.shape[1]) != (first := points[0].shape[1]):
            raise InputError(f"{parts[0].path} is {first}D, but {part.path} is {dim}D.")
        regions = np.unique(np.concatenate([block.tags for block in contents.blocks]))
        labels = {UNTAGGED: "untagged", **{tag: label for label, tag in contents.names.items()}}
        first_tag = len(whole.names) + 1
        for tag, region in enumerate(regions.tolist(), first_tag):
            label = f"{name}.{labels.get(region, region)}" if len(regions) > 1 else name
            if whole.names.setdefault(label, tag) != tag:
                raise InputError(f"Two parts are called {label}. Give one of them another name.")
        whole.blocks += [
            Block(b.dim, start + b.nodes, first_tag + np.searchsorted(regions, b.tags))
            for b in contents.blocks
        ]
        points.append(contents.points)
        start += len(contents.points)
    whole.points = np.vstack(points)
    with naming(*parts):
        # Parts that Gmsh has joined are meant to be, so only other merges are worth a warning.
        joined = clean(whole, merge_nodes, warn=not all(cad.is_cad(Path(p.path)) for p in parts))
        if sum(len(b.nodes) for b in joined.blocks) < sum(len(b.nodes) for b in whole.blocks):
            raise InputError("the parts overlap: they have cells in common; move them apart")
    return joined


def placement(part: Part) -> tuple[float, NDArray]:
    try:
        scale = float(part.scale)
        position = np.ravel(np.array(0 if part.position is None else part.position, float))
    except (TypeError, ValueError):
        raise InputError("scale must be a number, and position a list of numbers") from None
    if not 0 < scale < np.inf:
        raise InputError(f"the scale must be positive and finite; got {scale:g}")
    if len(position) > 3 or not np.isfinite(position).all():
        raise InputError(f"the position must be 2 or 3 finite numbers; got {position.tolist()}")
    return scale, np.pad(position, (0, 3 - len(position)))


def _moved(contents: Contents, scale: float, shift: NDArray) -> Contents:
    if scale == 1 and not shift.any():
        return contents
    points = scale * np.asarray(contents.points, float) + shift[: contents.points.shape[1]]
    return replace(contents, points=points)
