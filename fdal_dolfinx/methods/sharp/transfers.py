"""Interpolations between the sharp method's fields and coarser ones."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from fdal_dolfinx.assembly.grid_transfers import prolongations
from fdal_dolfinx.assembly.modes import Frame
from fdal_dolfinx.assembly.vectors import owned_points, owned_size
from fdal_dolfinx.forms.given import Forms
from fdal_dolfinx.geometry.locate import Locator, global_nodes
from fdal_dolfinx.geometry.points import interpolation_matrix, point_rows, to_petsc
from fdal_dolfinx.meshes.basis import basis_of, inner_nodes
from fdal_dolfinx.meshes.grid import Grid
from fdal_dolfinx.methods.sharp.numbering import Numbering
from fdal_dolfinx.support.linalg import Owner, entrywise, rescale, stacked, times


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


@dataclass(eq=False)
class Transfers:
    """Makes the prolongations of one system when a solver asks, and keeps them."""

    forms: Forms
    numbering: Numbering
    grid: Grid | None
    frame: Frame
    A: PETSc.Mat
    given: NDArray
    free: NDArray
    _own: Owner = field(default_factory=Owner)

    def from_grids(self) -> list[PETSc.Mat]:
        """Prolongations from ever coarser grids. The first also reaches the body's nodes."""
        return self._from_grids

    @cached_property
    def _from_grids(self) -> list[PETSc.Mat]:
        assert self.grid is not None
        space, size = self.forms.space, self.numbering.size
        # The coarse grids know the Dirichlet conditions, but not which nodes the body covers.
        unheld = ~self.given[: owned_size(space)].reshape(-1, size)
        transfers = prolongations(space.mesh.comm, self.grid, owned_points(space), unheld, self.A)
        if transfers:
            with Owner() as own:
                to_body = own(
                    interpolation_matrix(self.forms.body_space, Locator(space, self.grid))
                )
                transfers[0] = stacked([[own(transfers[0])], [own(to_body.matMult(transfers[0]))]])
            transfers[0].setBlockSizes(size, size)
            rescale(transfers[0], self.free, 1.0)
        return list(map(self._own, transfers))

    def from_linear(self) -> tuple[PETSc.Mat, NDArray]:
        """The prolongation from linear elements, and the rigid motions in those."""
        space, body_space, size = self.forms.space, self.forms.body_space, self.numbering.size
        # On a curved body linear elements cannot turn rigidly.
        keep = size > 1 and body_space.mesh.geometry.cmaps[0].degree > 1
        outer, inner = linear_space(space), body_space if keep else self.forms.multiplier_space
        with Owner() as own:
            to_outer = own(embedding(outer, space))
            if (sharing := self.numbering.sharing(outer)) is not None:
                to_outer = own(to_outer.matMult(own(sharing)))
            blocks = [[to_outer, None], [None, own(embedding(inner, body_space))]]
            transfer = self._own(stacked(blocks))
        transfer.setBlockSizes(size, size)
        # A linear function that reaches a given or missing unknown at its own vertex is dropped.
        with Owner() as own:
            peaks = own(entrywise(lambda values: 1.0 * (values > 0.999), transfer))
            rescale(transfer, self.free, times(peaks, self.free, transpose=True) > 0)
        points = np.vstack([owned_points(outer), owned_points(inner)])
        return transfer, self.frame.modes(points, size)

    def destroy(self) -> None:
        """Free the matrices."""
        self._own.destroy()
