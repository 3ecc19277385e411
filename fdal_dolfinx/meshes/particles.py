"""Meshes the disks or balls of a table for a periodic cell."""

from __future__ import annotations

import math
import os
from pathlib import Path

from mpi4py import MPI

import basix
import dolfinx
import numpy as np
import scipy.spatial
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.meshes.cells import CellMaps, determinant
from fdal_dolfinx.meshes.particle_table import ParticleTable, read_table
from fdal_dolfinx.meshes.periodic import PeriodicCell
from fdal_dolfinx.meshes.reading import CellTags
from fdal_dolfinx.meshes.round import ball_mesh, disk_mesh
from fdal_dolfinx.support.parallel import fail_together

# By dimension: the facets' length in the background's cells, and the range of refinements.
_FACET_LENGTH, _REFINEMENTS = {2: 2.0, 3: 3.0}, {2: (2, 6), 3: (1, 3)}
_LISTED_PAIRS = 5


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


def mesh_particles(table: ParticleTable, background: Mesh) -> tuple[Mesh, CellTags | None]:
    """The mesh and the tags of `read_particles`. Collective."""
    cell, dim = PeriodicCell.of(background), background.geometry.dim
    centres = table.centres + cell.steps_into(table.centres) * cell.period
    room = _room_to_grow(table, cell)
    width = np.min(cell.period / cell.lines.counts)
    facets = math.pi / 2 * table.radii.mean() / (_FACET_LENGTH[dim] * width)
    refinements = int(np.clip(math.ceil(math.log2(facets)), *_REFINEMENTS[dim]))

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
    tags = dolfinx.mesh.meshtags(mesh, dim, np.arange(len(values), dtype=np.int32), values)
    return mesh, CellTags(tags, {name: tag for name, tag in names.items() if name != str(tag)})


def _room_to_grow(table: ParticleTable, cell: PeriodicCell) -> NDArray:
    """The share by which each particle may grow before it touches another; raises if none."""
    radii, period = table.radii, cell.period
    room = period.min() / (2 * radii) - 1
    if room.min() <= 0:
        worst = int(room.argmin())
        raise InputError(
            f"Particle {worst + 1} (line {table.lines[worst]}) is {2 * radii[worst]:g} wide, so it "
            f"meets its own image in a cell of {period.min():g}. Check the box and the unit of "
            "length, and that the table holds radii or names its column diameter."
        )
    # The second remainder takes a rounded period to zero.
    places = (table.centres - cell.lower) % period % period
    tree = scipy.spatial.KDTree(places, boxsize=period)
    pairs = tree.query_pairs(2.02 * radii.max(), output_type="ndarray")
    pairs = pairs[np.lexsort(pairs.T[::-1])]
    offsets = places[pairs[:, 1]] - places[pairs[:, 0]]
    steps = np.rint(offsets / period)
    gaps = np.linalg.norm(offsets - steps * period, axis=1) / radii[pairs].sum(axis=1) - 1
    if len(faults := np.flatnonzero(gaps <= 1e-9)):
        listed = [
            f"{i + 1} and {j + 1} (lines {table.lines[i]} and {table.lines[j]}"
            + (", across the faces of the cell)" if steps[k].any() else ")")
            for k, (i, j) in zip(faults[:_LISTED_PAIRS], pairs[faults], strict=False)
        ]
        more = f", and {len(faults) - len(listed)} more pairs" * (len(faults) > len(listed))
        raise InputError(
            f"Particles {', '.join(listed)}{more} overlap or touch. Move them apart or shrink "
            "them, list a particle that crosses a face only once, and check the size of the box."
        )
    np.minimum.at(room, pairs, gaps[:, None])
    return room
