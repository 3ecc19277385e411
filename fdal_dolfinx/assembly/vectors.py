"""Between DOLFINx's ghosted vectors and arrays of owned entries."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la
from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.forms.subdomains import NarrowedForm
from fdal_dolfinx.meshes.borders import marked_on_any_rank, summed_over_ranks
from fdal_dolfinx.meshes.cells import dof_points, is_simplex


def owned_size(space: fem.FunctionSpace) -> int:
    """The number of unknowns that this rank owns."""
    return space.dofmap.index_map.size_local * space.dofmap.index_map_bs


def owned_points(space: fem.FunctionSpace) -> NDArray:
    """Where the nodes that this rank owns lie."""
    return dof_points(space)[: space.dofmap.index_map.size_local]


def set_owned(function: fem.Function, values: NDArray) -> None:
    """Set a function's owned coefficients and update its ghosts."""
    function.x.array[: len(values)] = values
    function.x.scatter_forward()


def assemble_vector(space: fem.FunctionSpace, form: fem.Form | None) -> NDArray:
    """The owned entries of a linear form; zeros for None."""
    if form is None:
        return np.zeros(owned_size(space))
    vector = fem.assemble_vector(form)
    vector.scatter_reverse(la.InsertMode.add)
    return vector.array[: owned_size(space)].copy()


def summed_at_nodes(space: fem.FunctionSpace, nodes: NDArray, values: NDArray) -> NDArray:
    """Add up a row of values for each entry of `nodes`, over all ranks, at the owned nodes."""
    index_map = space.dofmap.index_map
    return summed_over_ranks(index_map, nodes, values)[: index_map.size_local]


def nodes_of(space: fem.FunctionSpace, cells: NDArray) -> NDArray:
    """Which owned nodes belong to one of these cells, or to those of another rank."""
    index_map = space.dofmap.index_map
    return marked_on_any_rank(index_map, space.dofmap.list[cells])[: index_map.size_local]


def nodal_measures(space: fem.FunctionSpace) -> NDArray:
    """The integral of each owned node's basis function."""
    mesh, test = space.mesh, ufl.TestFunction(space)
    order, dim = mesh.geometry.cmaps[0].degree, mesh.geometry.dim
    # The degree of the Jacobian's determinant; UFL's estimate takes several times the points.
    degree = dim * (order - 1) if is_simplex(mesh) else dim * order - 1
    measure = ufl.dx(degree=degree + space.ufl_element().embedded_superdegree)
    form = NarrowedForm(test[(0,) * len(test.ufl_shape)] * measure).everywhere()
    return assemble_vector(space, form)[:: space.dofmap.index_map_bs]


def mass_times(space: fem.FunctionSpace, columns: NDArray, cells: NDArray | None = None) -> NDArray:
    """The mass matrix of the owned cells that a mask chooses, or of all, times some columns."""
    function = fem.Function(space)
    mass = NarrowedForm(ufl.inner(function, ufl.TestFunction(space)) * ufl.dx)
    form = mass.everywhere() if cells is None else mass.on(cells, cells)
    products = np.empty_like(columns)
    for k, column in enumerate(columns.T):
        set_owned(function, column)
        products[:, k] = assemble_vector(space, form)
    return products


def free_unknowns(space: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC]) -> NDArray:
    """Which owned unknowns have no Dirichlet condition."""
    free = np.ones(owned_size(space), bool)
    for bc in bcs:
        dofs, owned = bc.dof_indices()
        free[dofs[:owned]] = False
    return free


def dirichlet_values(space: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC]) -> NDArray:
    """The current values of the conditions at the owned unknowns, and zero at the free ones."""
    ghosts = space.dofmap.index_map.num_ghosts * space.dofmap.index_map_bs
    values = np.zeros(owned_size(space) + ghosts)
    for bc in bcs:
        bc.set(values)
    return values[: owned_size(space)]


def require_finite(comm: MPI.Comm, arrays: Mapping[str, NDArray]) -> None:
    """Raise on every rank, with the array's name, if one holds NaN or infinity."""
    for name, values in arrays.items():
        if not comm.allreduce(bool(np.isfinite(values).all()), MPI.LAND):
            raise InputError(f"The {name} has values that are not finite. Check its inputs.")
