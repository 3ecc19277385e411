"""Reads the commands' tables and surfaces as shapes, unless their options need a mesh."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.cli.console import say
from fdal_dolfinx.cli.meshes import checked_corners, parts_of
from fdal_dolfinx.errors import InputError
from fdal_dolfinx.geometry.shapes.base import Shape
from fdal_dolfinx.geometry.shapes.files import SURFACE_SUFFIXES, balls_of, read_shape
from fdal_dolfinx.output.report import numbers_text
from fdal_dolfinx.reading import Part
from fdal_dolfinx.reading.particles import check_precision, shared_table
from fdal_dolfinx.reading.parts import names_of
from fdal_dolfinx.reading.tables import ParticleTable, is_table
from fdal_dolfinx.studies.sizing import Outline

_SIDES = {"all", *(axis + end for axis in "xyz" for end in ("min", "max"))}


class Shapes(NamedTuple):
    """The body's files, of which the later ones win where they overlap."""

    shapes: list[Shape]
    outline: Outline
    table: ParticleTable | None
    """The only file, if that is a table."""
    box: NDArray | None
    """The corners that a table gives."""


def read_shapes(args: Namespace, for_mesh: str | None = None) -> Shapes | None:
    """The body as shapes, or None if it must be meshed. Collective.

    Args:
        args: The options.
        for_mesh: An option that works with a mesh alone, if one was given.
    """
    comm, parts = MPI.COMM_WORLD, parts_of(args)[: len(args.bodies)]
    tabled = comm.bcast([is_table(path) for path in args.bodies] if comm.rank == 0 else None)
    if not any(tabled) and (args.radius is not None or args.columns):
        raise InputError("--radius and --columns are for a table of disks or balls.")
    suffixes = [path.suffix.lower() for path in args.bodies]
    meshes = [
        p
        for p, t, s in zip(args.bodies, tabled, suffixes, strict=True)
        if not (t or s in SURFACE_SUFFIXES)
    ]
    if len(meshes) == len(parts):
        return None
    reason = for_mesh or (args.mesh_size and "--mesh-size") or (meshes and meshes[0].name)
    if reason and (any(tabled) or {".obj", ".ply"} & set(suffixes)):
        raise InputError(
            f"{reason} needs a mesh of the body, but tables, OBJ and PLY files are taken as "
            "shapes. Leave it out, or give all of the body as meshes, STEP or STL files."
        )
    if reason:
        say(f"  meshed with Gmsh, since {reason} needs a mesh")
        return None

    labels, names = set(_labels(args)), names_of(parts)
    names = names if len(parts) > 1 or names[0].casefold() in labels else ["body"]
    must_be_shapes = any(tabled) or set(suffixes) != {".stl"}
    # A mesh of an STL file has a tag for each of its solids.
    if not must_be_shapes and (others := labels - {"body", *map(str.casefold, names)}):
        say(f"  meshed with Gmsh, since only a mesh has parts such as {min(others)}")
        return None
    found = [_read(args, *each) for each in zip(parts, names, tabled, strict=True)]
    shapes, tables = [shape for shape, _ in found], [table for _, table in found]
    outline = Outline.of(shapes)
    corners = " to ".join(numbers_text(corner, 4) for corner in (outline.lower, outline.upper))
    say(f"  taken as {'shapes' if len(shapes) > 1 else 'a shape'}, with no mesh, from {corners}")
    boxes = [
        _box_of(t, part) for t, part in zip(tables, parts, strict=True) if t and t.box is not None
    ]
    return Shapes(shapes, outline, tables[0] if len(parts) == 1 else None, next(iter(boxes), None))


def _labels(args: Namespace) -> Iterator[str]:
    """The parts of the body that the options name, in lower case."""
    for option, groups in vars(args).items():
        if option == "bc":
            sides = (condition.side.casefold() for condition in groups or ())
            # A background's file has sides of its own.
            yield from (s for s in sides if s not in _SIDES and ("." in s or not args.background))
        elif option.endswith("2") or option == "contact_resistance":
            named = (label for label, _ in groups or () if label)
            yield from (name for label in named for name in label.casefold().split("/"))


def _read(
    args: Namespace, part: Part, name: str, is_tabled: bool
) -> tuple[Shape, ParticleTable | None]:
    shape: Shape
    if not is_tabled:
        shape, table = (
            read_shape(part.path, tag=name, scale=part.scale, position=part.position),
            None,
        )
    else:
        dim = checked_corners(args.box).shape[1] if args.box else None
        options = {"radius": args.radius, "columns": args.columns}
        table = shared_table(Path(part.path), MPI.COMM_WORLD, dim, **options)
        check_precision(table, np.array(args.box or 0.0) / part.scale)
        shape = balls_of(table, part, None if table.tags else name)
        kind = ("disk" if table.centres.shape[1] == 2 else "ball") + "s" * (len(table.radii) > 1)
        radii = dict.fromkeys(f"{r:.6g}" for r in (shape.radii.min(), shape.radii.max()))
        say(f"  {len(table.radii):,} {kind} of radius {' to '.join(radii)}")
    for note in shape.notes:
        say(f"  {Path(part.path).name}: {note}")
    return shape, table


def _box_of(table: ParticleTable, part: Part) -> NDArray:
    assert table.box is not None
    return part.scale * table.box + np.array(0 if part.position is None else part.position)
