"""Assembles A and A₂, and refuses matrices that the solvers cannot take.

DOLFINx assembles any form. It is faster to repeat one cell's matrix where all cells have the same,
and to make large local matrices by products.
"""

from __future__ import annotations

from mpi4py import MPI
from petsc4py import PETSc

import basix
import dolfinx.fem.petsc
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.algorithms.analysis import extract_type

from fdal_dolfinx.assembly.block_assembly import MatrixSum
from fdal_dolfinx.assembly.local_matrices import in_reference_cell, local_matrices
from fdal_dolfinx.errors import InputError
from fdal_dolfinx.forms.material import Material
from fdal_dolfinx.forms.subdomains import NarrowedForm
from fdal_dolfinx.geometry.locate import global_nodes
from fdal_dolfinx.meshes.cells import CellMaps, is_simplex, owned_cell_nodes, points_of
from fdal_dolfinx.meshes.grid import Grid
from fdal_dolfinx.support.linalg import Owner, diagonal, selection, submatrix, times, transposed
from fdal_dolfinx.support.parallel import global_max, global_min, global_sum
from fdal_dolfinx.support.records import batches

# With fewer entries in all the cells' matrices, DOLFINx is as fast.
LEAST_ENTRIES = 2e6


def assemble_checked(form: fem.Form, name: str) -> PETSc.Mat:
    """The matrix of a form, which must be finite."""
    matrix = dolfinx.fem.petsc.assemble_matrix(form)
    matrix.assemble()
    return checked_matrix(matrix, name)


def checked_matrix(matrix: PETSc.Mat, name: str) -> PETSc.Mat:
    """The same check of a matrix, which is destroyed if it fails."""
    product = times(matrix, np.ones(matrix.getLocalSize()[0]))
    if not matrix.getComm().tompi4py().allreduce(bool(np.isfinite(product).all()), MPI.LAND):
        matrix.destroy()
        raise InputError(
            f"The form {name} has values that are not finite. Check its coefficients, and the "
            "mesh for flat cells."
        )
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, is_symmetric(matrix))
    return matrix


def is_symmetric(matrix: PETSc.Mat) -> bool:
    """Row by row, so that a stiff part does not hide the advection in the rest. Collective."""
    comm = matrix.getComm().tompi4py()
    probe = np.random.default_rng(comm.rank).standard_normal(matrix.getLocalSize()[0])
    product = times(matrix, probe)
    asymmetry = np.abs(product - times(matrix, probe, transpose=True))
    rounding = 1e-13 * global_max(comm, np.abs(product))
    allowed = 1e-9 * (np.abs(product) + np.abs(diagonal(matrix))) + rounding
    return bool(comm.allreduce(bool((asymmetry <= allowed).all()), MPI.LAND))


def constrain(A: PETSc.Mat, free: NDArray, symmetric: bool) -> tuple[PETSc.Mat, PETSc.Mat]:
    """Clear the Dirichlet rows and columns of A, and return both as they were, as rows."""
    comm = A.getComm().tompi4py()
    values = diagonal(A)[free]
    total, count = global_sum(comm, np.array([values.sum(), len(values)]))
    if not count:
        raise InputError("Every background unknown has a Dirichlet value. Refine the background.")
    if global_min(comm, values) <= 0:
        raise InputError(
            "The form a is not positive definite: its matrix has a diagonal entry that is not "
            "positive. Check the sign of the form and of its coefficients."
        )
    with Owner() as own:
        fixed = own(selection(A, ~free))
        rows = submatrix(A, fixed, None)
        columns = rows if symmetric else submatrix(own(transposed(A)), fixed, None)
        # The diagonal takes the units of the other rows.
        A.zeroRowsColumns(fixed, total / count)
    return rows, columns


def has_uniform_cells(a: ufl.Form, grid: Grid | None) -> bool:
    """Whether a form has one matrix on all cells, and enough of them to profit. Collective."""
    space = a.arguments()[0].ufl_function_space()
    mesh, element = space.mesh, space.element.basix_element
    cells = mesh.topology.index_map(mesh.topology.dim).size_global
    if (
        grid is None
        or is_simplex(mesh)
        or element.family != basix.ElementFamily.P
        or element.degree > 2
        or cells * space.element.space_dimension**2 < LEAST_ENTRIES
        or extract_type(a, (ufl.Coefficient, ufl.SpatialCoordinate))
        or any(
            (i.integral_type(), i.subdomain_id()) != ("cell", "everywhere") for i in a.integrals()
        )
    ):
        return False
    # Each cell's reference axes must point the same way, on all ranks.
    nodes, place = (
        owned_cell_nodes(mesh),
        points_of(mesh) @ (2.0 ** np.arange(len(grid.spacing)) / grid.spacing),
    )
    steps = [np.rint(place[nodes[:, 2**k]] - place[nodes[:, 0]]) for k in range(len(grid.spacing))]
    least = mesh.comm.allgather([step.min(initial=np.inf) for step in steps])
    most = mesh.comm.allgather([step.max(initial=-np.inf) for step in steps])
    return np.array_equal(np.min(least, axis=0), np.max(most, axis=0))


def assemble_uniform(a: ufl.Form, cells: NDArray | None = None) -> PETSc.Mat:
    """The matrix of such a form on the owned cells that a mask chooses, or on all. Collective."""
    space = a.arguments()[0].ufl_function_space()
    size, owned = space.dofmap.index_map_bs, space.dofmap.list[: len(owned_cell_nodes(space.mesh))]
    dofs, local = owned if cells is None else owned[cells], _cell_matrix(a, space)
    total = MatrixSum(space.mesh.comm, space.dofmap.index_map.size_local, size)
    nodes = global_nodes(space).astype(PETSc.IntType)
    total.add(nodes[dofs], np.broadcast_to(local, (len(dofs), *local.shape)))
    matrix = total.assembled()
    numbers = PETSc.LGMap().create(nodes, size, space.mesh.comm)
    matrix.setLGMap(numbers, numbers)
    numbers.destroy()
    return matrix


def _cell_matrix(a: ufl.Form, space: fem.FunctionSpace) -> NDArray:
    """As (test component, trial component, test node, trial node); zero on a rank with no cell."""
    first = np.arange(len(owned_cell_nodes(space.mesh))) == 0
    assembled = fem.assemble_matrix(NarrowedForm(a).on(first, first))
    nodes, size = space.dofmap.list.shape[1], space.dofmap.index_map_bs
    if not len(first):
        return np.zeros((size, size, nodes, nodes))
    own = space.dofmap.list[0]
    places = sp.csr_array((np.arange(len(assembled.indices)), assembled.indices, assembled.indptr))
    blocks = assembled.data.reshape(-1, size, size)[places[own][:, own].toarray()]
    return np.ascontiguousarray(blocks.transpose(2, 3, 0, 1))


def is_slow_in_dolfinx(a: ufl.Form, side: Material) -> bool:
    """Whether `assemble_by_products` applies, and is several times faster.

    That takes large local matrices, a material that is constant in each cell, and one Gauss rule.
    """
    kinds = {(i.integral_type(), *i.metadata().items()) for i in a.integrals()}
    gauss = ("cell", ("quadrature_degree", 2 * side.basis.degree))
    return side.basis.size == 27 and not side.law.varies and kinds == {gauss}


def assemble_by_products(side: Material, cells: NDArray) -> PETSc.Mat:
    """The matrix of a side's law on the owned cells that a mask chooses. Collective."""
    space, mesh = side.space, side.mesh
    size, numbers = space.dofmap.index_map_bs, global_nodes(space)
    points, weights = basix.make_quadrature(mesh.basix_cell(), 2 * side.basis.degree)
    jets, maps, chosen = side.basis.jets(points.T), CellMaps(mesh), np.flatnonzero(cells)
    total = MatrixSum(mesh.comm, space.dofmap.index_map.size_local, size)
    for batch in batches(len(chosen), (size * side.basis.size) ** 2):
        jacobians = maps.push_forward(chosen[batch], points)[1]
        middle, scale = jacobians.mean(axis=1, keepdims=True), np.abs(jacobians).max(axis=(1, 2, 3))
        if (np.abs(jacobians - middle).max(axis=(1, 2, 3)) < 1e-14 * scale).all():
            jacobians = middle
        law = side.law.at(side.law.sample(chosen[batch]), points.T)
        local = local_matrices(in_reference_cell(law, jacobians), jets, weights[None])
        total.add(numbers[space.dofmap.list[chosen[batch]]], local)
    return total.assembled()
