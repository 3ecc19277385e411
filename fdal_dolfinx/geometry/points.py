"""Values of functions at arbitrary points, and the distributed matrices that give them."""

from __future__ import annotations

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
from dolfinx.fem import Function, FunctionSpace
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike, NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.geometry.locate import Locator, Samples
from fdal_dolfinx.meshes.borders import to_owners
from fdal_dolfinx.meshes.cells import dof_points
from fdal_dolfinx.meshes.grid import find_grid
from fdal_dolfinx.support.parallel import Exchange, fail_together


def interpolation_matrix(space: FunctionSpace, locator: Locator) -> PETSc.Mat:
    """Maps a background function to its values at the nodes of `space`; zero outside."""
    samples = locator.sample(dof_points(space)[: space.dofmap.index_map.size_local])
    values = np.where(np.abs(samples.values) < 1e-13, 0, samples.values)
    rows = point_rows(samples.nodes, values, locator.space.dofmap.index_map.size_global)
    rows.eliminate_zeros()
    return to_petsc(rows, space, locator.space)


def evaluate(function: Function, points: ArrayLike) -> NDArray:
    """A function's values at this rank's points, as (point, *value shape); NaN outside its mesh.

    Collective, but each rank may ask for other points, or for none.
    """
    space = function.function_space
    x = checked_points(space.mesh, points)
    samples = Locator(space, find_grid(space.mesh)).sample(x)
    coefficients = function.x.array.reshape(-1, space.dofmap.index_map_bs)
    values = combine(samples, space, coefficients)
    values[samples.missing] = np.nan
    return values.reshape(len(x), *space.value_shape)


def checked_points(mesh: Mesh, points: ArrayLike) -> NDArray:
    """A user's points as rows of the mesh's dimension. Collective."""
    comm, dim = mesh.comm, mesh.geometry.dim
    with fail_together(comm):
        x = np.atleast_2d(np.asarray(points, float))
        x = x.reshape(0, dim) if x.size == 0 else x
        if (
            x.ndim != 2
            or x.shape[1] not in (dim, 3)
            or x[:, dim:].any()
            or not np.isfinite(x).all()
        ):
            raise InputError(f"Points must be rows of {dim} finite coordinates; got {points!r}.")
    return x[:, :dim]


def combine(samples: Samples, space: FunctionSpace, coefficients: NDArray) -> NDArray:
    """The sampled basis times a row of coefficients for each owned node. Collective."""
    exchange, asked = to_owners(space.dofmap.index_map, samples.nodes.ravel())
    rows = exchange.reply(coefficients[asked]).reshape(*samples.nodes.shape, coefficients.shape[1])
    return np.einsum("pn,pnc->pc", samples.values, rows)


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
    columns, size = trial.dofmap.index_map.size_local, test.dofmap.index_map_bs
    return by_component(rows, columns, size, test.mesh.comm)


def by_component(rows: sp.csr_array, columns: int, size: int, comm: MPI.Comm) -> PETSc.Mat:
    """The same for any nodes of `size` components; this rank owns so many `columns`."""
    if size > 1:
        rows = sp.kron(rows, sp.eye_array(size), format="csr")
    rows.sum_duplicates()
    shape = [(count, PETSc.DETERMINE) for count in (rows.shape[0], columns * size)]
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ(shape, bsize=size, csr=csr, comm=comm)
