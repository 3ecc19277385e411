"""Recognises a mesh whose cells are the boxes between grid lines, evenly spaced or not."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import reduce

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fdal_dolfinx.meshes.cells import is_simplex, owned_cell_nodes, points_of
from fdal_dolfinx.support.parallel import bounds


@dataclass(frozen=True)
class GridLines:
    """A box cut by planes across each axis."""

    planes: list[NDArray]
    """For each axis, the coordinates of its planes in ascending order."""
    boxes: NDArray
    """The lattice index of each owned cell, as (axis, cell)."""

    @property
    def counts(self) -> tuple[int, ...]:
        """The number of cells along each axis."""
        return tuple(len(planes) - 1 for planes in self.planes)

    def slab(self, axis: int, coordinates: NDArray) -> NDArray:
        """The index of the cells that hold these coordinates; the outermost reach to infinity."""
        return np.searchsorted(self.planes[axis][1:-1], coordinates, side="right")


def find_lines(mesh: Mesh) -> GridLines | None:
    """The planes between which the cells lie, if they fill a box in that way. Collective."""
    comm, x, nodes = mesh.comm, points_of(mesh), owned_cell_nodes(mesh)
    if is_simplex(mesh) or mesh.geometry.cmaps[0].degree != 1:
        return None
    lower, upper = bounds(comm, x)
    tolerances = 1e-10 * (upper - lower) + 8 * np.spacing(np.maximum(-lower, upper))
    planes, boxes, fits = [], [], True
    for along, tolerance in zip(x.T, tolerances, strict=True):
        local = _distinct(along, tolerance)
        index = (np.searchsorted(local, along, side="right") - 1).astype(np.int32)
        corners = [index[corner] for corner in nodes.T]
        first = reduce(np.minimum, corners)
        # A box has half its corners on one plane, and half on the next.
        fits = bool((reduce(np.maximum, corners) == first + 1).all())
        fits = fits and bool((sum(corners) == len(corners) * first + len(corners) // 2).all())
        if not comm.allreduce(fits, MPI.LAND):
            return None
        planes.append(_distinct(np.concatenate(comm.allgather(local)), tolerance))
        boxes.append((np.searchsorted(planes[-1], local, side="right") - 1)[first])
    lines = GridLines(planes, np.array(boxes))
    cells = mesh.topology.index_map(mesh.topology.dim).size_global
    return lines if math.prod(lines.counts) == cells else None


def _distinct(values: NDArray, tolerance: float) -> NDArray:
    """The least value of each cluster."""
    values = np.unique(values)
    return values[np.diff(values, prepend=-np.inf) > tolerance]
