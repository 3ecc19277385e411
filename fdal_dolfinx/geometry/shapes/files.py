"""Reads a shape from a file of triangles, or from a table of balls."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.geometry.shapes.balls import Balls
from fdal_dolfinx.geometry.shapes.base import Shape, Tag
from fdal_dolfinx.geometry.shapes.solid import Solid
from fdal_dolfinx.reading.formats import stl, through_meshio
from fdal_dolfinx.reading.formats.text import describe, load, raise_unless_file_is_at_fault
from fdal_dolfinx.reading.parts import Part, naming, placement
from fdal_dolfinx.reading.tables import ParticleTable, is_table, read_table
from fdal_dolfinx.support.parallel import fail_together

SURFACE_SUFFIXES = (".stl", ".obj", ".ply")


def read_shape(
    path: str | os.PathLike[str],
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    tag: Tag = None,
    scale: float = 1.0,
    position: ArrayLike | None = None,
    radius: float | None = None,
    columns: str | Sequence[str] | None = None,
    dim: int | None = None,
) -> Shape:
    """Read a body that needs no mesh on rank 0, and give it to all ranks. Collective.

    A flawed surface is mended, and the shape's `notes` say how.

    Args:
        path: An STL, OBJ or PLY file, or a table of balls as `read_particles` takes it.
        comm: The ranks that call.
        tag: A name or a number for the whole shape, in place of a table's own tags.
        scale: The file's point x goes to scale × x + position.
        position: By default the origin.
        radius: For a table, one radius for all in place of the file's, before scaling.
        columns: For a table, the columns' names, such as "id x y z diameter".
        dim: For a table, 2 for disks or 3 for balls; by default the file tells.

    Returns:
        A `Solid` for a surface, and `Balls` for a table.

    Raises:
        InputError: On every rank, if the file is unreadable or encloses nothing.
    """
    shape: Shape | None = None
    with fail_together(comm):
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"read_shape takes one path; got {path!r}. Make a list of shapes.")
        part, file = Part(path, scale=scale, position=position), Path(path)
        if comm.rank == 0 and file.suffix.lower() not in SURFACE_SUFFIXES and is_table(file):
            shape = balls_of(read_table(file, dim, radius=radius, columns=columns), part, tag)
        elif comm.rank == 0:
            with naming(part):
                corners = read_corners(file)
                if radius is not None or columns is not None:
                    raise InputError("radius and columns are for tables, and this is a surface")
                scale, shift = _placed(part, 3)
                shape = solid = Solid(scale * corners, tag)
                solid.position = shift
    return comm.bcast(shape)


def balls_of(table: ParticleTable, part: Part, tag: Tag = None) -> Balls:
    """Those of a table, in the place of its part. Tags that are all numbers stay numbers."""
    with naming(part):
        scale, shift = _placed(part, table.centres.shape[1])
    tags: Sequence[Tag] | Tag = tag
    if tag is None and table.tags is not None:
        are_numbers = all(name.isdecimal() and len(name) < 10 for name in table.tags)
        tags = list(map(int, table.tags)) if are_numbers else table.tags
    balls = Balls(scale * table.centres + shift, scale * table.radii, tags)
    balls.notes = tuple(f"{note[0].upper()}{note[1:]}." for note in table.notes)
    return balls


def read_corners(path: Path) -> NDArray:
    """The triangles of a surface file as it lists them, as (triangle, corner, axis)."""
    data, suffix = load(path), path.suffix.lower()
    if suffix not in SURFACE_SUFFIXES:
        raise InputError(
            f"a shape is read from {', '.join(SURFACE_SUFFIXES)} or a table of balls; for a volume "
            "mesh or a STEP file, use read_mesh"
        )
    if not data or data.isspace():
        raise InputError("the file is empty")
    if suffix == ".stl":
        return np.concatenate([corners for _, corners in stl._sections(data)])
    if suffix == ".obj":
        # meshio takes normals and texture for data at the points, and refuses other counts.
        data = b"\n".join(re.findall(rb"^[ \t]*[vf][ \t][^#\r\n]*", data, re.MULTILINE))
    elif not re.search(rb"^end_header\s*$", data, re.MULTILINE):
        # meshio would look for that line for ever.
        raise InputError("the file is truncated, or has no PLY header; export it again")
    try:
        mesh = through_meshio.read(suffix[1:], data, suffix)
        points = np.asarray(mesh.points, float).reshape(len(mesh.points) or 1, -1)[:, :3]
        polygons = [np.asarray(block.data, np.int64) for block in mesh.cells]
    except (Exception, SystemExit) as error:
        raise_unless_file_is_at_fault(error)
        raise InputError(f"cannot read this file ({describe(error)}); export it again") from error
    fans = [rows[:, [0, k - 1, k]] for rows in polygons for k in range(2, rows.shape[1])]
    if not fans or points.shape[1] < 3:
        raise InputError("the file holds no faces in space; export a surface, not a point cloud")
    triangles = np.vstack(fans)
    if triangles.min() < 0 or triangles.max() >= len(points):
        raise InputError(
            "a face refers to a vertex that the file does not define, or counts from the end; "
            "export it again with absolute indices"
        )
    return points[triangles]


def _placed(part: Part, dim: int) -> tuple[float, NDArray]:
    scale, shift = placement(part)
    if part.position is not None and np.size(part.position) != dim:
        raise InputError(f"the shape is {dim}D, so its position takes {dim} numbers")
    return scale, shift[:dim]
