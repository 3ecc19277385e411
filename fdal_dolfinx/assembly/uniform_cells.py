"""Assembles a form from one cell's matrix, where all cells have the same."""

from __future__ import annotations

from petsc4py import PETSc

import basix
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.algorithms.analysis import extract_type

from fdal_dolfinx.assembly.block_assembly import MatrixSum
from fdal_dolfinx.forms.subdomains import NarrowedForm
from fdal_dolfinx.geometry.locate import global_nodes
from fdal_dolfinx.meshes.cells import is_simplex, owned_cell_nodes, points_of
from fdal_dolfinx.meshes.grid import Grid

# With fewer entries in all the cells' matrices, DOLFINx is as fast.
LEAST_ENTRIES = 2e6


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
