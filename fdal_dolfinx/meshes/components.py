"""Finds the separate bodies in a distributed mesh."""

from __future__ import annotations

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from dolfinx.fem import FunctionSpace
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from fdal_dolfinx.meshes.cells import dof_points
from fdal_dolfinx.support.parallel import Exchange, global_sum


class Bodies(NamedTuple):
    """The connected parts of a mesh."""

    total: int
    labels: NDArray
    """The body of each owned and ghost node."""


def label_bodies(space: FunctionSpace) -> Bodies:
    """Find the connected bodies in the mesh of a space.

    Bodies are numbered by the mean of their nodes, by x first, so alike on any number of ranks.
    """
    comm, index_map, dofs = space.mesh.comm, space.dofmap.index_map, space.dofmap.list
    owned = index_map.size_local
    first = np.repeat(dofs[:, 0], dofs.shape[1])
    used = np.ones(owned + index_map.num_ghosts, bool)
    starts = np.array(comm.allgather(index_map.local_range[0]))
    at_owner = index_map.ghosts - starts[index_map.owners]
    count, labels = connected_pieces(comm, (first, dofs.ravel()), used, index_map.owners, at_owner)

    x = dof_points(space)[:owned]
    sums = [np.bincount(labels[:owned], w, count).astype(float) for w in (None, *x.T)]
    totals = global_sum(comm, np.array(sums))
    centres = totals[1:] / totals[0]
    centres -= centres.min(axis=1, keepdims=True)
    # Rounding must not decide between bodies in a row.
    order = np.lexsort(np.round(centres / (centres.max() or 1), 7)[::-1])
    return Bodies(int(count), np.argsort(order)[labels])


def connected_pieces(
    comm: MPI.Comm,
    edges: tuple[NDArray, NDArray],
    used: NDArray,
    owners: NDArray,
    at_owner: NDArray,
) -> tuple[int, NDArray]:
    """The number of connected pieces of a distributed graph, and the piece of each local node.

    Args:
        comm: The ranks.
        edges: The two ends of this rank's edges, among its owned nodes and then its ghosts.
        used: Which of those nodes count. The others have no edges, and get no valid piece.
        owners: The rank that owns each ghost.
        at_owner: Each ghost's number there.
    """
    _, local = components(len(used), *edges)
    counts_here = np.zeros(local.max(initial=-1) + 1, bool)
    counts_here[local[used]] = True
    counts = np.array(comm.allgather(int(counts_here.sum())))
    piece = (np.cumsum(counts_here) - 1)[local] + counts[: comm.rank].sum()

    # Only the links between the pieces of different ranks are gathered.
    exchange = Exchange(comm, owners)
    theirs = exchange.reply(piece[exchange.send(at_owner)])
    links = np.unique(np.column_stack([piece[len(used) - len(owners) :], theirs]), axis=0)
    count, whole = components(counts.sum(), *np.vstack(comm.allgather(links)).T)
    return count, whole[piece]


def components(size: int, ends: NDArray, other_ends: NDArray) -> tuple[int, NDArray]:
    """The number of connected pieces of a graph on this rank, and the piece of each node."""
    graph = sp.coo_array((np.ones(len(ends), bool), (ends, other_ends)), shape=(size, size))
    count, labels = connected_components(graph, directed=False)
    return count, labels.astype(np.int64)
