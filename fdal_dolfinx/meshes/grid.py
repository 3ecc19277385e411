"""Recognises a mesh whose cells fill the boxes between grid lines, whoever made it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import reduce

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fdal_dolfinx.meshes.cells import is_simplex, owned_cell_nodes, points_of
from fdal_dolfinx.meshes.origin import origin_of
from fdal_dolfinx.support.parallel import bounds, global_max


@dataclass(frozen=True)
class Grid:
    """A box cut by planes across each axis."""

    planes: list[NDArray]
    """For each axis, the coordinates of its planes in ascending order."""
    boxes: NDArray
    """The lattice index of each owned cell, as (axis, cell)."""
    counts: NDArray
    lower: NDArray
    spacing: NDArray
    """The mean, if the grid is graded."""

    def slab(self, axis: int, coordinates: NDArray) -> NDArray:
        """The index of the cells that hold these coordinates; the outermost reach to infinity."""
        return np.searchsorted(self.planes[axis][1:-1], coordinates, side="right")

    def coordinates(self, points: NDArray) -> NDArray:
        """Points in units of the spacing from the lower corner, as (axis, point)."""
        position = np.array(points.T, order="C")
        position -= self.lower[:, None]
        position /= self.spacing[:, None]
        return position


def find_grid(mesh: Mesh, graded: bool = False) -> Grid | None:
    """The grid whose boxes are the cells of the mesh, or are split into them. Collective.

    Its planes must be evenly spaced, to rounding, unless it may be `graded`.
    """
    comm, x, nodes = mesh.comm, points_of(mesh), owned_cell_nodes(mesh)
    if mesh.geometry.cmaps[0].degree != 1 or origin_of(mesh).shape:
        return None
    lower, upper = bounds(comm, x)
    reach = np.maximum(-lower, upper)
    tolerances = 1e-10 * (upper - lower) + 8 * np.spacing(reach)
    planes, boxes = [], []
    for along, tolerance in zip(x.T, tolerances, strict=True):
        local = _distinct(along, tolerance)
        index = (np.searchsorted(local, along, side="right") - 1).astype(np.int32)
        corners = [index[corner] for corner in nodes.T]
        first = reduce(np.minimum, corners)
        fits = (reduce(np.maximum, corners) == first + 1).all()
        if not is_simplex(mesh):
            # A box has half its corners on one plane, and half on the next.
            fits &= (sum(corners) == len(corners) * first + len(corners) // 2).all()
        if not comm.allreduce(bool(fits), MPI.LAND):
            return None
        planes.append(_distinct(np.concatenate(comm.allgather(local)), tolerance))
        boxes.append((np.searchsorted(planes[-1], local, side="right") - 1)[first])
    counts = np.array([len(along) - 1 for along in planes])
    cells = math.prod(counts.tolist()) * (math.factorial(len(counts)) if is_simplex(mesh) else 1)
    if cells != mesh.topology.index_map(len(counts)).size_global:
        return None
    grid = Grid(planes, np.array(boxes), counts, lower, (upper - lower) / counts)
    if graded:
        return grid
    position, rounding = grid.coordinates(x), 8 * np.finfo(float).eps * np.max(reach / grid.spacing)
    return grid if global_max(comm, np.abs(position - np.rint(position))) <= rounding else None


def _distinct(values: NDArray, tolerance: float) -> NDArray:
    """The least value of each cluster."""
    values = np.unique(values)
    return values[np.diff(values, prepend=-np.inf) > tolerance]
