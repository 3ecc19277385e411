"""Interpolations between the sharp method's fields and coarser ones."""

from __future__ import annotations

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from fdal_dolfinx.coupling.locate import Locator, global_nodes
from fdal_dolfinx.coupling.matrices import point_rows, to_petsc
from fdal_dolfinx.coupling.points import interpolation_matrix
from fdal_dolfinx.meshes.basis import basis_of, inner_nodes
from fdal_dolfinx.meshes.grid import Grid
from fdal_dolfinx.support.linalg import Owner, rescale, stacked
from fdal_dolfinx.system.hierarchy import prolongations
from fdal_dolfinx.system.vectors import owned_points


def linear_space(space: fem.FunctionSpace) -> fem.FunctionSpace:
    """The Lagrange space of degree one on the same mesh, with the same components."""
    if space.ufl_element().embedded_superdegree == 1:
        return space
    return fem.functionspace(space.mesh, ("Lagrange", 1, tuple(space.value_shape)))


def embedding(coarse: fem.FunctionSpace, fine: fem.FunctionSpace) -> PETSc.Mat:
    """The matrix that writes the functions of one space in a larger one on the same mesh."""
    bases = [basis_of(space.element.basix_element) for space in (coarse, fine)]
    points = inner_nodes(fine.mesh.basix_cell(), bases[1].degree).T
    local = (bases[0].values(points) @ np.linalg.pinv(bases[1].values(points))).T
    local[np.abs(local) < 1e-10] = 0
    # Any one cell at a node gives that node's row.
    index_map, dofs = fine.dofmap.index_map, fine.dofmap.list
    place = np.empty(index_map.size_local + index_map.num_ghosts, np.int64)
    place[dofs.ravel()] = np.arange(dofs.size)
    cells, functions = np.divmod(place[: index_map.size_local], dofs.shape[1])
    columns = global_nodes(coarse)[coarse.dofmap.list[cells]]
    rows = point_rows(columns, local[functions], coarse.dofmap.index_map.size_global)
    rows.eliminate_zeros()
    return to_petsc(rows, fine, coarse)


def grid_transfers(
    space: fem.FunctionSpace,
    body_space: fem.FunctionSpace,
    grid: Grid,
    not_given: NDArray,
    free: NDArray,
    A: PETSc.Mat,
) -> list[PETSc.Mat]:
    """Prolongations from ever coarser grids. The first also reaches the body's nodes.

    Args:
        space: The background's space.
        body_space: The body's.
        grid: The background's box.
        not_given: The background's unknowns that have no Dirichlet condition, covered or not.
        free: The system's free unknowns.
        A: The background's stiffness.
    """
    by_node = not_given.reshape(-1, space.dofmap.index_map_bs)
    transfers = prolongations(space.mesh.comm, grid, owned_points(space), by_node, A)
    if transfers:
        with Owner() as own:
            on_body = own(
                own(interpolation_matrix(body_space, Locator(space, grid))).matMult(transfers[0])
            )
            transfers[0] = stacked([[own(transfers[0])], [on_body]])
        transfers[0].setBlockSizes(by_node.shape[1], by_node.shape[1])
        rescale(transfers[0], free, 1.0)
    return transfers
