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
from fdal_dolfinx.geometry.shapes.balls import Balls
from fdal_dolfinx.geometry.shapes.base import Shape
from fdal_dolfinx.geometry.shapes.solid import Solid
from fdal_dolfinx.meshes.box import box_mesh
from fdal_dolfinx.meshes.cells import CellMaps, determinant, points_of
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
# Beyond the cap on unknowns, the fewest nodes to that radius.
_LEAST_TO_RADIUS = {2: 4, 3: 1.6}
# Peak bytes for each entry of the local matrices that join the two meshes, measured in 3D.
_BYTES_PER_ENTRY = 35
# The same for each tile of a shape, with its fragments and the estimate's; and a ball's tiles.
_BYTES_PER_TILE, _TILES_OF_BALL = 1500, 200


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
    """What a meshed body costs in memory."""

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


@dataclass(frozen=True)
class Outline:
    """What sizing must know of balls and solids. What overlaps counts twice."""

    lower: NDArray
    upper: NDArray
    volume: float
    area: float
    tiles: float
    """The fewest that the cutter will see."""

    @classmethod
    def of(cls, shapes: Sequence[Shape]) -> Outline:
        """That of `Balls` and `Solid`s."""
        boxes, sums = [box for shape in shapes if (box := shape.bounds())], np.zeros(3)
        if len({len(box.lower) for box in boxes}) > 1:
            raise InputError("Some of the files are 2D and some 3D. Give all in one dimension.")
        for shape in shapes:
            if isinstance(shape, Balls):
                count, dim = shape.centres.shape
                areas = 2 * (dim - 1) * math.pi * shape.radii ** (dim - 1)
                sums += areas @ shape.radii / dim, areas.sum(), _TILES_OF_BALL * count
            elif isinstance(shape, Solid):
                first, *others = (shape.corners - shape.corners[0, 0]).swapaxes(0, 1)
                vectors = np.cross(*(others - first)) / 2
                sums += (
                    abs(np.vdot(vectors, first)) / 3,
                    np.linalg.norm(vectors, axis=1).sum(),
                    len(first),
                )
        return cls(
            np.min([b.lower for b in boxes], axis=0),
            np.max([b.upper for b in boxes], axis=0),
            *sums,
        )

    @property
    def radius(self) -> float:
        """That of equal balls with the same ratio of volume to surface."""
        return len(self.lower) * self.volume / self.area


def choose_box(
    body: Mesh | Outline, corners: NDArray | None, cells: list[int] | None, space: Discretisation
) -> Box:
    """The box and the cells that the user gave, with what is missing fitted to the body."""
    if isinstance(body, Outline):
        low, high = body.lower, body.upper
        # Pieces keep a thin shape apart on any grid, so it asks for cells only up to a point.
        own = space.degree * max(body.radius, (high - low).max() / _SHARP_ALONG[space.dim]) / 2
    else:
        (low, high), own = bounds(body.comm, points_of(body)), _cell_size(body)
    # The geometric mean keeps the box around a plate flat, and that around a fibre slender.
    margin = float(np.exp(np.log(high - low).mean())) / 2
    lower, upper = (low - margin, high + margin) if corners is None else corners
    if cells:
        return _with_given_cells(lower, upper, cells)

    extent, fewest = upper - lower, 2
    size = min(own, extent.max() / _FEWEST_CELLS)
    if space.sharp:
        spacing = min(extent.max() / _SHARP_ALONG[space.dim], extent.min() / _SHARP_ACROSS)
        size, fewest = min(size, space.degree * spacing), _SHARP_ACROSS // space.degree

    def grid(size: float) -> tuple[NDArray, NDArray, NDArray]:
        gap = max(margin, _MARGIN_CELLS * size)
        start, end = (low - gap, high + gap) if corners is None else corners
        return start, end, np.maximum(np.round((end - start) / size), fewest)

    return _within_cap(grid, size, space)


def choose_periodic_box(
    body: Mesh | Outline, corners: NDArray, cells: list[int] | None, space: Discretisation
) -> Box:
    """The periodic cell, with the user's cells or with enough for the particles."""
    (lower, upper), dim = corners, space.dim
    if cells:
        return _with_given_cells(lower, upper, cells)
    # The radius of equal balls with the body's ratio of volume to surface.
    if isinstance(body, Outline):
        radius = body.radius
    else:
        radius = dim * body.comm.allreduce(body_weights(body, 1).sum()) / _area(body)
    spacing = min(radius / _NODES_TO_RADIUS[dim], np.max(upper - lower) / _FEWEST_NODES[dim])

    def grid(size: float) -> tuple[NDArray, NDArray, NDArray]:
        # Even counts give the error estimate a grid that is twice as coarse.
        return lower, upper, 2 * np.maximum(np.round((upper - lower) / size / 2), 1)

    return _within_cap(grid, space.degree * spacing, space)


def resolving_box(body: Outline, corners: NDArray) -> Box:
    """The periodic cell with enough cells of degree 1 for each particle, whatever the cost."""
    lower, upper = corners
    counts = 4 * np.ceil((upper - lower) / body.radius * _LEAST_TO_RADIUS[len(lower)] / 4)
    # More would be refused for its memory, if it could be counted.
    return Box(lower, upper, np.minimum(counts, 1e6).astype(int).tolist())


def check_memory(
    comm: MPI.Comm,
    background: Box | Mesh,
    body: Mesh | Outline,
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
    remedy = (
        "Use fewer --cells, --degree 1 or a coarser body, or add --ignore-memory to try anyway."
    )
    if isinstance(body, Outline):
        cells = unknowns / space.on_vertices(1)
        pieces = min(1.5 * body.area / widths.min() ** (dim - 1), 4 * cells)
        unknowns += space.on_vertices(min(body.volume / widths.prod(), cells) + pieces / 2)
        entries = (space.components * (space.degree + 1) ** dim) ** 2
        needed = peak_bytes(unknowns, dim, space.degree, space.components, solver)
        needed += _BYTES_PER_ENTRY * 2 * entries * pieces + _BYTES_PER_TILE * (
            body.tiles + 4 * pieces
        )
        require_memory(comm, needed, f"A solve with {unknowns:.3g} unknowns", remedy)
        return
    size = BodySize.of_mesh(body, space.degree)
    # FD-DLM has a multiplier on the body; the sharp method has local matrices on its surface.
    unknowns += space.on_vertices(size.vertices) * (1 if space.sharp else 2)
    needed = peak_bytes(unknowns, dim, space.degree, space.components, solver)
    if space.sharp:
        # A facet that is n cells long meets n + 1 of them, along each axis but that of its normal.
        met = (size.area / size.facets) ** (1 / (dim - 1)) / widths + 1
        patches = size.facets * np.mean(met.prod() / met)
        entries = (space.components * ((space.degree + 1) ** dim + size.nodes_of_cell)) ** 2
        needed += _BYTES_PER_ENTRY * entries * patches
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
