"""Which axis-parallel boxes meet: those of ranks, of cells, or any others."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np
from dolfinx import geometry
from dolfinx.common import IndexMap
from dolfinx.mesh import CellType
from numpy.typing import NDArray

from fdal_dolfinx.meshes.numbered import Numbered, numbered_mesh
from fdal_dolfinx.support.parallel import Exchange


def to_overlapping_ranks(
    comm: MPI.Comm, region: NDArray, lower: NDArray, upper: NDArray
) -> tuple[NDArray, Exchange]:
    """Address each box to every rank whose region, given by its points, it may meet.

    Returns:
        The box of each message, and the exchange that carries the messages.
    """
    if comm.size == 1:
        return np.arange(len(lower)), Exchange(comm, np.zeros(len(lower), np.int64))
    corners = region.min(axis=0, initial=np.inf), region.max(axis=0, initial=-np.inf)
    return to_ranks(comm, np.array(comm.allgather(corners)), lower, upper)


def to_ranks(
    comm: MPI.Comm, regions: NDArray, lower: NDArray, upper: NDArray
) -> tuple[NDArray, Exchange]:
    """The same, from the corners of all the regions, as (rank, lower or upper, axis)."""
    lower, upper = np.ascontiguousarray(lower.T), np.ascontiguousarray(upper.T)
    apart = regions[:, 0] > upper.max(axis=1, initial=-np.inf)
    apart |= regions[:, 1] < lower.min(axis=1, initial=np.inf)
    near = np.flatnonzero(~apart.any(axis=1))
    met = [
        np.flatnonzero(((lower <= high) & (upper >= low)).all(axis=0))
        for low, high in regions[near, :, :, None]
    ]
    ranks = np.repeat(near, [len(boxes) for boxes in met])
    return np.concatenate([np.arange(0), *met]), Exchange(comm, ranks)


class BoxTree:
    """DOLFINx's bounding-box tree of some boxes on this rank."""

    def __init__(self, lower: NDArray, upper: NDArray) -> None:
        comm, count = MPI.COMM_SELF, len(lower)
        self._tree = None
        if count:
            # DOLFINx makes trees of mesh entities only, so each box becomes its diagonal.
            ends = np.arange(2 * count, dtype=np.int32).reshape(2, count).T.copy()
            cells = Numbered(IndexMap(comm, count), ends, np.arange(count))
            x = np.ascontiguousarray(np.vstack([lower, upper]))
            points = Numbered(IndexMap(comm, 2 * count), x, np.arange(2 * count))
            mesh = numbered_mesh(comm, CellType.interval, cells, points)
            self._tree = geometry.bb_tree(mesh, 1, padding=0.0)

    def collisions(self, other: BoxTree) -> tuple[NDArray, NDArray]:
        """The pairs of a box of this tree and one of the other that meet."""
        if self._tree is None or other._tree is None:
            return np.arange(0), np.arange(0)
        ours, theirs = geometry.compute_collisions_trees(self._tree, other._tree).T.astype(np.int64)
        return ours, theirs
