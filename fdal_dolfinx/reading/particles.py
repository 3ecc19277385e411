"""Meshes the disks or balls of a table for a periodic cell."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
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
from fdal_dolfinx.reading.tables import ParticleTable, read_table
from fdal_dolfinx.support.parallel import fail_together

# By dimension: the facets' length in the background's cells, and the range of refinements.
_FACET_LENGTH, _REFINEMENTS = {2: 2.0, 3: 3.0}, {2: (2, 6), 3: (1, 3)}
_LISTED_PAIRS = 5


def read_particles(
    path: str | os.PathLike[str],
    background: Mesh,
    *,
    radius: float | None = None,
    columns: str | Sequence[str] | None = None,
) -> tuple[Mesh, CellTags | None]:
    """Mesh a table of disks or balls, with curved cells that suit a periodic cell. Collective.

    Args:
        path: A text file with a row of x, y, (z,) radius for each particle. A heading may name the
            columns in any order, with diameter in place of radius, a tag, and others to ignore.
            LAMMPS's data and dump files, extended XYZ and binary `.xyzd` are read too.
        background: The cell. Centres outside it are moved in by whole periods.
        radius: One radius for all, in place of the file's.
        columns: The columns' names, such as "id x y z diameter", in place of the file's.

    Returns:
        The mesh, and its cell tags if the table has that column.
    """
    comm, dim = background.comm, background.geometry.dim
    table = shared_table(Path(path), comm, dim, radius=radius, columns=columns)
    return mesh_particles(table, background)


def shared_table(
    path: Path,
    comm: MPI.Comm,
    dim: int | None = None,
    *,
    radius: float | None = None,
    columns: str | Sequence[str] | None = None,
) -> ParticleTable:
    """The table of `read_table` on every rank; only the first reads it."""
    table = None
    with fail_together(comm):
        if comm.rank == 0:
            table = read_table(path, dim, radius=radius, columns=columns)
    return comm.bcast(table)


def check_radii(
    table: ParticleTable, lower: NDArray, upper: NDArray, may_overlap: bool = False
) -> None:
    """Raise unless each particle is smaller than the cell, and large enough to compute with."""
    radii, side = table.radii, np.min(upper - lower)
    widest = np.linalg.norm(upper - lower) if may_overlap else side
    if radii[worst := int(radii.argmax())] >= widest / 2:
        fault = "fills all of" if may_overlap else "meets its own image in"
        raise InputError(
            f"Particle {worst + 1} (line {table.lines[worst]}) is {2 * float(radii[worst]):g} "
            f"wide, so it {fault} a cell of {side:g}. Check the box and the unit of "
            "length, and that the table holds radii or names its column diameter."
        )
    check_precision(table, np.array([lower, upper]))


def check_precision(table: ParticleTable, corners: NDArray) -> None:
    """Raise unless each particle is large enough to compute with, in a box of these corners."""
    radii, reach = table.radii, np.maximum(np.abs(table.centres).max(axis=1), np.abs(corners).max())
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
