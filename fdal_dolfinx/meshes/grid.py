"""Recognises a mesh that is a uniform box, whoever made it."""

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
class Grid:
    """A box cut into `counts` equal slices along each axis."""

    lower: NDArray
    spacing: NDArray
    counts: NDArray

    def coordinates(self, points: NDArray) -> NDArray:
        """Points in units of cells from the lower corner, as (axis, point)."""
        position = np.array(points.T, order="C")
        position -= self.lower[:, None]
        position /= self.spacing[:, None]
        return position


def find_grid(mesh: Mesh) -> Grid | None:
    """The grid whose boxes are the cells of the mesh, or are split into them. Collective."""
    comm, x, nodes = mesh.comm, points_of(mesh), owned_cell_nodes(mesh)
    dim = x.shape[1]
    if mesh.geometry.cmaps[0].degree != 1:
        return None
    lower, upper = bounds(comm, x)
    width = np.ptp(x[nodes[0]], axis=0) if len(nodes) else np.zeros(dim)
    comm.Allreduce(MPI.IN_PLACE, width, MPI.MAX)
    if not (width > 0).all():
        return None
    counts = np.rint((upper - lower) / width).astype(np.int64)
    per_box = math.factorial(dim) if is_simplex(mesh) else 1
    if math.prod(counts.tolist()) * per_box != mesh.topology.index_map(dim).size_global:
        return None
    grid = Grid(lower, (upper - lower) / counts, counts)
    position = grid.coordinates(x)
    rounding = 8 * np.finfo(float).eps * np.max(np.abs([lower, upper]) / grid.spacing)
    lattice = np.rint(position)
    position -= lattice
    fits = bool(np.abs(position, out=position).max(initial=0) <= rounding)
    # With the right number of cells on the lattice, only a sheared cell can still spoil it.
    for along in lattice.astype(np.int32) if fits else ():
        index = [along[corner] for corner in nodes.T]
        fits = fits and bool((reduce(np.maximum, index) - reduce(np.minimum, index) == 1).all())
    return grid if comm.allreduce(fits, MPI.LAND) else None
