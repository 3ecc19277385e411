"""Reads the commands' files, scaled and placed as their options say, and their `--box`."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fdal_dolfinx.cli.arguments import COMMA_ADVICE, counted
from fdal_dolfinx.cli.console import say
from fdal_dolfinx.errors import InputError
from fdal_dolfinx.meshes.cells import points_of
from fdal_dolfinx.meshes.round import is_beyond_precision
from fdal_dolfinx.output.report import numbers_text
from fdal_dolfinx.physics.values.tags import spelled_as_in
from fdal_dolfinx.reading import CellTags, Part, read_mesh
from fdal_dolfinx.reading.formats.cad import is_cad
from fdal_dolfinx.reading.parts import names_of
from fdal_dolfinx.support.parallel import bounds


def read_body(args: Namespace) -> tuple[Mesh, CellTags | None]:
    """The body's files as one mesh. Collective."""
    parts = parts_of(args)[: len(args.bodies)]
    size = args.mesh_size
    if args.background and is_cad(args.background) and not any(map(is_cad, args.bodies)):
        size = None
    source = parts if len(parts) > 1 else parts[0]
    return read_mesh(source, merge_nodes=not args.keep_nodes, mesh_size=size, progress=_show)


def read_background(args: Namespace) -> tuple[Mesh, CellTags | None]:
    """The file of `--background`. Collective."""
    size = args.mesh_size if is_cad(args.background) else None
    return read_mesh(
        parts_of(args)[-1], merge_nodes=not args.keep_nodes, mesh_size=size, progress=_show
    )


def _show(line: str) -> None:
    say(f"  {line}")


def mesh_text(mesh: Mesh, tags: CellTags | None) -> str:
    """The size, place and names of a mesh, in words. Collective."""
    lower, upper = (numbers_text(corner, 4) for corner in bounds(mesh.comm, points_of(mesh)))
    cells = mesh.topology.index_map(mesh.topology.dim).size_global
    names = list(tags.names) if tags else []
    listed = ", ".join(names[:8]) + ", ..." * (len(names) > 8)
    return f"{cells:,} cells from {lower} to {upper}" + f"; names: {listed}" * bool(names)


def checked_corners(box: list[float], dim: int | None = None) -> NDArray:
    """The lower and the upper corner that --box gives, for a body of this dimension or of any."""
    half, dims = len(box) // 2, [dim] if dim else [2, 3]
    if len(box) / 2 not in dims or not np.less(box[:half], box[half:]).all():
        names = [
            " ".join(f"{axis}{end}" for end in ("MIN", "MAX") for axis in "XYZ"[:d]) for d in dims
        ]
        raise InputError(
            f"The body is {dim}D, so " * bool(dim)
            + f"--box takes {', or '.join(names)}, with each MIN below its MAX."
            + f" {COMMA_ADVICE}" * (len(box) > 2 * dims[0])
        )
    return np.reshape(box, (2, half))


def corners_around(body: Mesh, box: list[float]) -> NDArray:
    """The same, if that box holds the body. Collective."""
    lower, upper = corners = checked_corners(box, body.geometry.dim)
    low, high = bounds(body.comm, points_of(body))
    slack = 1e-6 * (high - low)
    if (low < lower - slack).any() or (high > upper + slack).any():
        raise InputError(
            f"--box does not contain the body, which spans {numbers_text(low)} to "
            f"{numbers_text(high)}."
        )
    if is_beyond_precision(high - low, np.abs(box).max()).any():
        raise InputError("--box is so large that the body is lost in rounding. Make it smaller.")
    return corners


def parts_of(args: Namespace) -> list[Part]:
    """The body's files and then the background's, which only its own `--position` moves."""
    paths = [*args.bodies, *filter(None, [args.background])]
    scales = _by_file("--scale", args.scale or [], paths, len(paths))
    positions = _by_file("--position", args.position or [], paths, len(args.bodies))
    return [
        Part(
            path,
            scale=counted("--scale", scales.get(index, [1.0]), 1),
            position=positions.get(index),
        )
        for index, path in enumerate(paths)
    ]


def _by_file(
    option: str, groups: list[tuple[str | None, list]], paths: Sequence[Path], plain: int
) -> dict[int, list]:
    """The value for each file that has one; one without a label serves the first `plain` files."""
    names = names_of([Part(path) for path in paths])
    meant: dict[str, list[int]] = {}
    for index, path in enumerate(paths):
        for spelling in {names[index], path.stem, path.name}:
            meant.setdefault(spelling, []).append(index)
    values = {index: value for label, value in groups if label is None for index in range(plain)}
    for label, value in groups:
        if label is not None:
            if (name := spelled_as_in(meant, label)) not in meant:
                raise InputError(f"{option}: no file is called {label!r}. Use {', '.join(names)}.")
            values |= dict.fromkeys(meant[name], value)
    return values
