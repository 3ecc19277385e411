"""Values of background functions at arbitrary points."""

from __future__ import annotations

from petsc4py import PETSc

import numpy as np
from dolfinx.fem import Function, FunctionSpace
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike, NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.geometry.locate import Locator, Samples
from fdal_dolfinx.geometry.point_matrices import point_rows, to_petsc
from fdal_dolfinx.meshes.borders import to_owners
from fdal_dolfinx.meshes.cells import dof_points
from fdal_dolfinx.meshes.grid import find_grid
from fdal_dolfinx.support.parallel import fail_together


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
