"""Chooses the background of `fdal solve`, and estimates the memory that it needs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fdal_dolfinx.cli.solve_arguments import DEFAULT_UNKNOWNS
from fdal_dolfinx.cli.spelling import COMMA_ADVICE
from fdal_dolfinx.coupling.facets import Facets, exterior_facets
from fdal_dolfinx.errors import InputError
from fdal_dolfinx.meshes.cells import CellMaps, determinant, points_of
from fdal_dolfinx.output.report import numbers_text
from fdal_dolfinx.solvers.memory import peak_bytes
from fdal_dolfinx.support.machine import GIB, available_memory
from fdal_dolfinx.support.parallel import bounds, global_sum

# The box has at least so many cells along its longest side, and between it and the body.
_FEWEST_CELLS, _MARGIN_CELLS = 16, 2
# The sharp method gains from cells finer than the body's, so its box has at least so many nodes
# along its longest side, by dimension, and across its thinnest.
_SHARP_ALONG, _SHARP_ACROSS = {2: 128, 3: 32}, 8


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

    def on_mesh(self, mesh: Mesh) -> float:
        """About the unknowns on a mesh."""
        return self.components * self.degree**self.dim * mesh.topology.index_map(0).size_global


@dataclass(frozen=True)
class Box:
    """A background to be meshed."""

    lower: NDArray
    upper: NDArray
    cells: list[int]
    capped: bool
    """Whether the cap on unknowns has made the cells larger than the body's."""


def choose_box(
    body: Mesh,
    corners: list[float] | None,
    cells: list[int] | None,
    space: Discretisation,
    soft: bool = False,
) -> Box:
    """The box and the cells that the user gave, with what is missing fitted to the body.

    A `soft` body needs cells thinner than itself.
    """
    dim = space.dim
    if cells and len(cells) not in (1, dim):
        raise InputError(f"The body is {dim}D, so --cells takes 1 or {dim} numbers.")
    low, high = bounds(body.comm, points_of(body))
    # The geometric mean keeps the box around a plate flat, and that around a fibre slender.
    margin = float(np.exp(np.log(high - low).mean())) / 2
    fixed = _checked_corners(corners, low, high) if corners else None
    lower, upper = fixed or (low - margin, high + margin)
    if cells:
        return Box(lower, upper, cells * (dim // len(cells)), False)

    size = min(_cell_size(body), (upper - lower).max() / _FEWEST_CELLS)
    if space.sharp:
        size = min(size, _sharp_cell_size(body, upper - lower, space, soft))
    matching = size
    fewest = _SHARP_ACROSS // space.degree if space.sharp else 2
    while True:
        if not fixed:
            gap = max(margin, _MARGIN_CELLS * size)
            lower, upper = low - gap, high + gap
        counts = np.maximum(np.round((upper - lower) / size), fewest)
        if space.on_box(counts.tolist()) <= DEFAULT_UNKNOWNS[dim]:
            return Box(lower, upper, counts.astype(int).tolist(), bool(size > matching))
        size *= 1.02


def _checked_corners(corners: list[float], low: NDArray, high: NDArray) -> tuple[NDArray, NDArray]:
    dim = len(low)
    if len(corners) != 2 * dim or not np.less(corners[:dim], corners[dim:]).all():
        names = " ".join(f"{axis}{end}" for end in ("MIN", "MAX") for axis in "XYZ"[:dim])
        raise InputError(
            f"The body is {dim}D, so --box takes {names}, with each MIN below MAX."
            + f" {COMMA_ADVICE}" * (len(corners) > 2 * dim)
        )
    lower, upper = np.reshape(corners, (2, dim))
    slack = 1e-6 * (high - low)
    if (low < lower - slack).any() or (high > upper + slack).any():
        raise InputError(
            f"--box does not contain the body, which spans {numbers_text(low)} to "
            f"{numbers_text(high)}."
        )
    return lower, upper


def _sharp_cell_size(body: Mesh, sides: NDArray, space: Discretisation, soft: bool) -> float:
    size = space.degree * min(sides.max() / _SHARP_ALONG[space.dim], sides.min() / _SHARP_ACROSS)
    return min(size, _thickness(body) / 3) if soft else size


def _thickness(body: Mesh) -> float:
    """That of a plate with the body's volume and surface."""
    facets, maps = Facets.of(body, exterior_facets(body)), CellMaps(body)
    areas = np.linalg.norm(facets.map(facets.in_cell(facets.shape.centre)).area, axis=1)
    jacobians = maps.push_forward(np.arange(len(maps.nodes)), maps.midpoint)[1][:, 0]
    volume = np.abs(determinant(jacobians)).sum() * basix.cell.volume(body.basix_cell())
    area = areas.sum() * basix.cell.volume(facets.shape.cell)
    return 2 * body.comm.allreduce(volume) / body.comm.allreduce(area)


def _cell_size(mesh: Mesh) -> float:
    """The spacing of a grid like the mesh, averaged over its volume and not over its cells."""
    maps = CellMaps(mesh)
    jacobians = maps.push_forward(np.arange(len(maps.nodes)), maps.midpoint)[1][:, 0]
    # A simplex's determinant is the volume of the grid cell that would be split into its like.
    volumes = np.abs(determinant(jacobians))
    total, weighted = global_sum(mesh.comm, np.array([volumes.sum(), volumes @ np.log(volumes)]))
    return math.exp(weighted / total / mesh.geometry.dim)


def memory_needed(unknowns: float, space: Discretisation, preconditioner: str) -> float:
    """About the peak bytes of a solve, on all ranks together."""
    return peak_bytes(unknowns, space.dim, space.degree, space.components, preconditioner)


def check_memory(
    comm: MPI.Comm, unknowns: float, space: Discretisation, preconditioner: str
) -> None:
    """Raise if a solve of this size is not likely to fit. Collective."""
    needed, free = memory_needed(unknowns, space, preconditioner), available_memory(comm)
    if needed > free:
        raise InputError(
            f"About {unknowns:.3g} unknowns need about {needed / GIB:.3g} GiB of memory, and "
            f"{free / GIB:.3g} GiB are free. Use fewer --cells or coarser meshes, or add "
            "--ignore-memory to try anyway."
        )
