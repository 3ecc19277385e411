"""Finds the separate bodies in a distributed mesh."""

from __future__ import annotations

from typing import NamedTuple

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
    pieces, piece = _components(owned + index_map.num_ghosts, first, dofs.ravel())
    counts = np.array(comm.allgather(pieces))
    piece = piece + counts[: comm.rank].sum()

    # Only the links between the pieces of different ranks are gathered.
    exchange = Exchange(comm, index_map.owners)
    asked = exchange.send(index_map.ghosts) - index_map.local_range[0]
    links = np.unique(np.column_stack([piece[owned:], exchange.reply(piece[asked])]), axis=0)
    count, body = _components(counts.sum(), *np.vstack(comm.allgather(links)).T)
    labels = body[piece]

    x = dof_points(space)[:owned]
    sums = [np.bincount(labels[:owned], w, count).astype(float) for w in (None, *x.T)]
    totals = global_sum(comm, np.array(sums))
    centres = totals[1:] / totals[0]
    centres -= centres.min(axis=1, keepdims=True)
    # Rounding must not decide between bodies in a row.
    order = np.lexsort(np.round(centres / (centres.max() or 1), 7)[::-1])
    return Bodies(int(count), np.argsort(order)[labels])


def _components(size: int, ends: NDArray, other_ends: NDArray) -> tuple[int, NDArray]:
    graph = sp.coo_array((np.ones(len(ends), bool), (ends, other_ends)), shape=(size, size))
    count, labels = connected_components(graph, directed=False)
    return count, labels.astype(np.int64)
