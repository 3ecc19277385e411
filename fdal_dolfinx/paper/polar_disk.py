"""The disk of the paper's manufactured case, whose interior grid lines are curved too."""

from __future__ import annotations

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fdal_dolfinx.meshes.origin import timed

# Vertices 0-3 lie on the circle and 4-7 on the core, which is the first cell.
_CELLS = [[4, 5, 6, 7], [0, 1, 4, 5], [0, 4, 2, 6], [1, 3, 5, 7], [2, 6, 3, 7]]
_EDGES = [[0, 1], [0, 2], [1, 3], [2, 3]]
# The transfinite centre of a cell, from its vertices and its edges' midpoints.
_CENTRE = np.repeat([-0.25, 0.5], 4)


@timed
def polar_disk_mesh(comm: MPI.Comm, refinements: int) -> Mesh:
    """The unit `disk_mesh`, but with new points around the core placed by radius and angle."""
    z, cells = np.empty(0, complex), np.empty((0, 4), np.int64)
    if comm.rank == 0:
        rim = np.array([-1 - 1j, 1 - 1j, -1 + 1j, 1 + 1j]) / np.sqrt(2)
        z, cells = np.append(rim, rim / (1 + np.sqrt(2))), np.array(_CELLS, np.int64)
        for _ in range(refinements):
            z, cells = _refined(z, cells)
    element = basix.ufl.element("Lagrange", "quadrilateral", 1, shape=(2,))
    return dolfinx.mesh.create_mesh(comm, cells, element, np.column_stack([z.real, z.imag]))


def _refined(z: NDArray, cells: NDArray) -> tuple[NDArray, NDArray]:
    """Split each cell in four; the core stays the first fifth of the cells."""
    pairs = np.sort(cells[:, _EDGES]).reshape(-1, 2)
    edges, number = np.unique(pairs, axis=0, return_inverse=True)
    number, core = number.reshape(-1, 4), np.arange(len(cells)) < len(cells) // 5
    middles = _mean(z[edges], np.full(2, 0.5), np.isin(np.arange(len(edges)), number[core]))
    centres = _mean(np.hstack([z[cells], middles[number]]), _CENTRE, core)
    # Each cell's 3 × 3 points, by rows.
    nodes = np.column_stack([cells, len(z) + number, len(z) + len(edges) + np.arange(len(cells))])
    nodes = nodes[:, [0, 4, 1, 5, 8, 6, 2, 7, 3]]
    children = nodes[:, np.add.outer([0, 1, 3, 4], [0, 1, 3, 4])]
    return np.concatenate([z, middles, centres]), np.ascontiguousarray(children.reshape(-1, 4))


def _mean(points: NDArray, weights: NDArray, straight: NDArray) -> NDArray:
    """The weighted mean of each row: Cartesian where `straight`, polar elsewhere."""
    angles = np.angle(points[:, 0]) + np.angle(points * points[:, :1].conj()) @ weights
    return np.where(straight, points @ weights, np.abs(points) @ weights * np.exp(1j * angles))
