"""Chooses a grid for a body or a periodic cell, and checks that the solve fits in memory."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from mpi4py import MPI
from petsc4py import PETSc

import basix
import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.geometry.facets import Facets, exterior_facets
from fdal_dolfinx.meshes.box import box_mesh
from fdal_dolfinx.meshes.cells import CellMaps, determinant, points_of
from fdal_dolfinx.meshes.round import cells_of_unit_ball
from fdal_dolfinx.reading.particles import ParticleTable, refinements_for
from fdal_dolfinx.studies import DEFAULT_UNKNOWNS
from fdal_dolfinx.studies.effective.phases import body_weights
from fdal_dolfinx.support.machine import peak_bytes, require_memory
from fdal_dolfinx.support.parallel import bounds, global_sum

# The box has at least so many cells along its longest edge, and between it and the body.
_FEWEST_CELLS, _MARGIN_CELLS = 16, 2
# The sharp method gains from cells finer than the body's, so its box has at least so many nodes
# along its longest edge, by dimension, and across its thinnest.
_SHARP_ALONG, _SHARP_ACROSS = {2: 128, 3: 32}, 8
# In a periodic cell: the nodes to a particle's radius, and the fewest along the longest edge.
_NODES_TO_RADIUS, _FEWEST_NODES = {2: 16, 3: 5}, {2: 64, 3: 20}
# Peak bytes for each entry of the local matrices that join the two meshes, measured in 3D.
_BYTES_PER_ENTRY = 35


@dataclass(frozen=True)
class Discretisation:
    """What decides the number of unknowns on a mesh."""

    dim: int
    degree: int
    components: int
    sharp: bool = False

    def on_box(self, cells: Sequence[float]) -> float:
        """The unknowns on a box with so many cells along each axis."""
        return self.components * math.prod(self.degree * float(n) + 1 for n in cells)

    def on_vertices(self, vertices: float) -> float:
        """About the unknowns on a mesh with so many vertices."""
        return self.components * self.degree**self.dim * vertices


@dataclass(frozen=True)
class Box:
    """A background to be meshed."""

    lower: NDArray
    upper: NDArray
    cells: list[int]
    capped: bool = False
    """Whether the cap on unknowns has made the cells larger than the body asks for."""


@dataclass(frozen=True)
class BodySize:
    """What a body costs in memory, which a table of particles tells before it is meshed."""

    vertices: float
    facets: float
    area: float
    nodes_of_cell: int

    @classmethod
    def of_mesh(cls, body: Mesh, degree: int) -> BodySize:
        """For elements of this degree, or of the geometry's if that is higher. Collective."""
        degree = max(degree, body.geometry.cmaps[0].degree)
        return cls(
            vertices=body.topology.index_map(0).size_global,
            facets=body.comm.allreduce(len(exterior_facets(body))),
            area=_area(body),
            nodes_of_cell=basix.create_element(
                basix.ElementFamily.P, body.basix_cell(), degree
            ).dim,
        )

    @classmethod
    def of_table(cls, table: ParticleTable, width: float) -> BodySize:
        """That of the mesh which `mesh_particles` would make for cells of this width."""
        count, dim = table.centres.shape
        refinements = refinements_for(table, width)
        facets = count * 2 * dim * 2 ** ((dim - 1) * refinements)
        return cls(
            vertices=count * cells_of_unit_ball(dim, refinements) + facets / 2,
            facets=facets,
            area=2 * (dim - 1) * math.pi * np.sum(table.radii ** (dim - 1)),
            nodes_of_cell=3**dim,
        )


def choose_box(
    body: Mesh, corners: NDArray | None, cells: list[int] | None, space: Discretisation
) -> Box:
    """The box and the cells that the user gave, with what is missing fitted to the body."""
    low, high = bounds(body.comm, points_of(body))
    # The geometric mean keeps the box around a plate flat, and that around a fibre slender.
    margin = float(np.exp(np.log(high - low).mean())) / 2
    lower, upper = (low - margin, high + margin) if corners is None else corners
    if cells:
        return _with_given_cells(lower, upper, cells)

    extent, fewest = upper - lower, 2
    size = min(_cell_size(body), extent.max() / _FEWEST_CELLS)
    if space.sharp:
        spacing = min(extent.max() / _SHARP_ALONG[space.dim], extent.min() / _SHARP_ACROSS)
        size, fewest = min(size, space.degree * spacing), _SHARP_ACROSS // space.degree

    def grid(size: float) -> tuple[NDArray, NDArray, NDArray]:
        gap = max(margin, _MARGIN_CELLS * size)
        start, end = (low - gap, high + gap) if corners is None else corners
        return start, end, np.maximum(np.round((end - start) / size), fewest)

    return _within_cap(grid, size, space)


def choose_periodic_box(
    body: Mesh | ParticleTable, corners: NDArray, cells: list[int] | None, space: Discretisation
) -> Box:
    """The periodic cell, with the user's cells or with enough for the particles."""
    (lower, upper), dim = corners, space.dim
    if cells:
        return _with_given_cells(lower, upper, cells)
    # The radius of equal balls with the body's ratio of volume to surface.
    if isinstance(body, ParticleTable):
        radius = np.sum(body.radii**dim) / np.sum(body.radii ** (dim - 1))
    else:
        radius = dim * body.comm.allreduce(body_weights(body, 1).sum()) / _area(body)
    spacing = min(radius / _NODES_TO_RADIUS[dim], np.max(upper - lower) / _FEWEST_NODES[dim])

    def grid(size: float) -> tuple[NDArray, NDArray, NDArray]:
        # Even counts give the error estimate a grid that is twice as coarse.
        return lower, upper, 2 * np.maximum(np.round((upper - lower) / size / 2), 1)

    return _within_cap(grid, space.degree * spacing, space)


def check_memory(
    comm: MPI.Comm,
    background: Box | Mesh,
    body: Mesh | ParticleTable,
    space: Discretisation,
    solver: str,
) -> None:
    """Raise if a solve is not likely to fit, with the preconditioner `solver`. Collective."""
    dim = space.dim
    if isinstance(background, Box):
        unknowns = space.on_box(background.cells)
        widths = (background.upper - background.lower) / np.array(background.cells, float)
    else:
        unknowns = space.on_vertices(background.topology.index_map(0).size_global)
        widths = np.full(dim, _cell_size(background))
    tabled = isinstance(body, ParticleTable)
    size = BodySize.of_table(body, widths.min()) if tabled else BodySize.of_mesh(body, space.degree)
    # FD-DLM has a multiplier on the body; the sharp method has local matrices on its surface.
    unknowns += space.on_vertices(size.vertices) * (1 if space.sharp else 2)
    needed = peak_bytes(unknowns, dim, space.degree, space.components, solver)
    if space.sharp:
        # A facet that is n cells long meets n + 1 of them, along each axis but that of its normal.
        met = (size.area / size.facets) ** (1 / (dim - 1)) / widths + 1
        patches = size.facets * np.mean(met.prod() / met)
        entries = (space.components * ((space.degree + 1) ** dim + size.nodes_of_cell)) ** 2
        needed += _BYTES_PER_ENTRY * entries * patches
    remedy = (
        "Use fewer --cells, --degree 1 or a coarser body, or add --ignore-memory to try anyway."
    )
    subject = f"A solve with {unknowns:.3g} unknowns, and {size.facets:,} facets on the body,"
    require_memory(comm, needed, subject, remedy)


def mesh_box(comm: MPI.Comm, box: Box, space: Discretisation) -> Mesh:
    """The background. Collective."""
    if space.on_box(box.cells) > np.iinfo(PETSc.IntType).max:
        raise InputError("--cells gives more unknowns than this PETSc's integers can count.")
    return box_mesh(comm, box.lower, box.upper, box.cells)


def _with_given_cells(lower: NDArray, upper: NDArray, cells: list[int]) -> Box:
    dim = len(lower)
    if len(cells) not in (1, dim):
        raise InputError(f"The box is {dim}D, so --cells takes 1 or {dim} numbers.")
    return Box(lower, upper, cells * (dim // len(cells)))


def _within_cap(
    grid: Callable[[float], tuple[NDArray, NDArray, NDArray]], wanted: float, space: Discretisation
) -> Box:
    """The first grid of corners and counts within the cap on unknowns, as its cells grow."""
    size = wanted
    while np.finfo(float).tiny < size < math.inf:
        lower, upper, counts = grid(size)
        if space.on_box(counts.tolist()) <= DEFAULT_UNKNOWNS[space.dim]:
            return Box(lower, upper, counts.astype(int).tolist(), capped=bool(size > wanted))
        size *= 1.02
    raise InputError("The lengths of the body or of --box are beyond double precision. Scale them.")


def _area(body: Mesh) -> float:
    facets = Facets.of(body, exterior_facets(body))
    areas = np.linalg.norm(facets.map(facets.in_cell(facets.shape.centre)).area, axis=1)
    return body.comm.allreduce(areas.sum()) * basix.cell.volume(facets.shape.cell)


def _cell_size(mesh: Mesh) -> float:
    """The spacing of a grid like the mesh, averaged over its volume and not over its cells."""
    # A simplex's determinant is the volume of the grid cell that would be split into its like.
    maps = CellMaps(mesh)
    jacobians = maps.push_forward(np.arange(len(maps.nodes)), maps.midpoint)[1][:, 0]
    volumes = np.abs(determinant(jacobians))
    total, weighted = global_sum(mesh.comm, np.array([volumes.sum(), volumes @ np.log(volumes)]))
    return math.exp(weighted / total / mesh.geometry.dim)
