"""Turns a rank's rows of a node-by-node matrix into a distributed PETSc matrix."""

from __future__ import annotations

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
from dolfinx.fem import FunctionSpace
from numpy.typing import NDArray

from fdal_dolfinx.support.parallel import Exchange


def point_rows(nodes: NDArray, values: NDArray, columns: int) -> sp.csr_array:
    """The matrix with one row of `values` in the columns `nodes` for each point."""
    narrow = nodes.dtype == np.int32 and nodes.size < 2**31
    starts = np.arange(0, nodes.size + 1, nodes.shape[1], dtype=np.int32 if narrow else np.int64)
    return sp.csr_array((values.ravel(), nodes.ravel(), starts), shape=(len(nodes), columns))


def in_rows(matrix: sp.csr_array, rows: NDArray, count: int) -> sp.csr_array:
    """A matrix of `count` rows, empty but for these ascending ones, which are another's."""
    lengths = np.zeros(count + 1, np.int64)
    lengths[rows + 1] = np.diff(matrix.indptr)
    entries = matrix.data, matrix.indices, np.cumsum(lengths)
    return sp.csr_array(entries, shape=(count, matrix.shape[1]))


def sum_to_owners(parts: list[sp.coo_array], space: FunctionSpace, columns: int) -> sp.csr_array:
    """Add up parts with a row for each local node of a space; ghost rows go to their owners."""
    index_map = space.dofmap.index_map
    owned = index_map.size_local
    rows = np.concatenate([np.arange(0), *(part.row for part in parts)])
    cols = np.concatenate([np.arange(0), *(part.col for part in parts)])
    data = np.concatenate([np.zeros(0), *(part.data for part in parts)])
    if space.mesh.comm.size > 1:
        ghost = rows >= owned
        exchange = Exchange(space.mesh.comm, index_map.owners[rows[ghost] - owned])
        arrived = exchange.send(index_map.ghosts[rows[ghost] - owned]) - index_map.local_range[0]
        rows = np.append(rows[~ghost], arrived)
        cols = np.append(cols[~ghost], exchange.send(cols[ghost]))
        data = np.append(data[~ghost], exchange.send(data[ghost]))
    return sp.csr_array((data, (rows, cols)), shape=(owned, columns))


def to_petsc(rows: sp.csr_array, test: FunctionSpace, trial: FunctionSpace) -> PETSc.Mat:
    """The exactly preallocated matrix that applies `rows` to each component."""
    size = test.dofmap.index_map_bs
    if size > 1:
        rows = sp.kron(rows, sp.eye_array(size), format="csr")
    rows.sum_duplicates()
    shape = [(s.dofmap.index_map.size_local * size, PETSc.DETERMINE) for s in (test, trial)]
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ(shape, bsize=size, csr=csr, comm=test.mesh.comm)
