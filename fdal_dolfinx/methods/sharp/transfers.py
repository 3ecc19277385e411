"""Interpolations between the sharp method's fields and coarser ones."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
from dolfinx import fem
from numpy.typing import NDArray

from fdal_dolfinx.assembly.grid_transfers import prolongations
from fdal_dolfinx.assembly.modes import Frame
from fdal_dolfinx.assembly.vectors import owned_points, owned_size
from fdal_dolfinx.forms.given import Forms
from fdal_dolfinx.geometry.locate import Locator, global_nodes
from fdal_dolfinx.geometry.points import by_component, interpolation_matrix, point_rows, to_petsc
from fdal_dolfinx.geometry.shapes.body import shape_of
from fdal_dolfinx.meshes.basis import basis_of, inner_nodes
from fdal_dolfinx.meshes.grid import Grid
from fdal_dolfinx.methods.sharp.numbering import Numbering
from fdal_dolfinx.methods.sharp.regions import Region
from fdal_dolfinx.support.linalg import Owner, entrywise, rescale, stacked, times


def linear_space(space: fem.FunctionSpace) -> fem.FunctionSpace:
    """The Lagrange space of degree one on the same mesh, with the same components."""
    if space.ufl_element().embedded_superdegree == 1:
        return space
    if shape := shape_of(space.mesh):
        return shape.space(space.mesh, linear_space(shape.background))
    return fem.functionspace(space.mesh, ("Lagrange", 1, tuple(space.value_shape)))


def embedding(coarse: fem.FunctionSpace, fine: fem.FunctionSpace) -> PETSc.Mat:
    """The matrix that writes the functions of one space in a larger one on the same mesh."""
    cells, functions = _one_cell_at_each_node(fine)
    columns = global_nodes(coarse)[coarse.dofmap.list[cells]]
    local = _in_cell(coarse, fine)[functions]
    rows = point_rows(columns, local, coarse.dofmap.index_map.size_global)
    rows.eliminate_zeros()
    return to_petsc(rows, fine, coarse)


def _in_cell(coarse: fem.FunctionSpace, fine: fem.FunctionSpace) -> NDArray:
    """The same on one cell, as (fine function, coarse function)."""
    bases = [basis_of(space.element.basix_element) for space in (coarse, fine)]
    points = inner_nodes(fine.mesh.basix_cell(), bases[1].degree).T
    local = (bases[0].values(points) @ np.linalg.pinv(bases[1].values(points))).T
    return local * (np.abs(local) > 1e-10)


def _one_cell_at_each_node(space: fem.FunctionSpace) -> tuple[NDArray, NDArray]:
    """For each owned node, a cell that has it, and its place there."""
    index_map, dofs = space.dofmap.index_map, space.dofmap.list
    place = np.empty(index_map.size_local + index_map.num_ghosts, np.int64)
    place[dofs.ravel()] = np.arange(dofs.size)
    return np.divmod(place[: index_map.size_local], dofs.shape[1])


def _from_vertices(
    outer: Region, inside: Region | None, numbering: Numbering
) -> tuple[PETSc.Mat, NDArray]:
    """The background's linear fields from their unknowns at vertices, and which nodes those are.

    The `inside` of shapes has the same element, and follows in the same matrix.
    """
    assert outer.partial is not None
    space, comm, size = outer.material.space, numbering.comm, numbering.size
    local = _in_cell(linear_space(space), space)
    count, corners = local.shape
    cells, functions = _one_cell_at_each_node(space)
    vertices = numbering.with_copies(numbering.originals(outer.nodes(cells)[:, :corners]))
    functions = numbering.with_copies(functions)
    if inside:
        cells, own_functions = _one_cell_at_each_node(inside.material.space)
        vertices = np.vstack([vertices, numbering.originals(inside.nodes(cells)[:, :corners])])
        functions = np.append(functions, own_functions)
    # Beside a thin body, a node follows the vertices of its own piece.
    nodes = numbering.originals(outer.partial.nodes[outer.partial.divided])
    exchange, places = numbering.to_owners(nodes.ravel())
    vertices[places] = exchange.send(np.repeat(nodes[:, :corners], count, axis=0))
    functions[places] = exchange.send(np.tile(np.arange(count), len(nodes)))

    is_vertex = functions < corners
    counts = comm.allgather(int(is_vertex.sum()))
    coarse = sum(counts[: comm.rank]) + np.cumsum(is_vertex) - 1
    row, corner = np.nonzero(local[functions])
    exchange, places = numbering.to_owners(vertices[row, corner])
    # A vertex on a periodic cell's upper face is not free, but its column must not be empty.
    columns = np.where(is_vertex[row], coarse[row], exchange.reply(coarse[places]))
    entries = local[functions[row], corner], (row, columns)
    by_node = sp.csr_array(entries, shape=(len(functions), sum(counts)))
    return by_component(by_node, counts[comm.rank], size, comm), is_vertex


@dataclass(eq=False)
class Transfers:
    """Makes the prolongations of one system when a solver asks, and keeps them."""

    forms: Forms
    regions: list[Region]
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
        # Linear elements cannot turn rigidly on a curved body, nor bend in a thin one.
        is_curved = body_space.mesh.geometry.cmaps[0].degree > 1
        keep = size > 1 and (is_curved or self.numbering.has_copies)
        inner = body_space if keep else self.forms.multiplier_space
        outer, body = self.regions
        points = self.numbering.with_copies(owned_points(space))
        if shape_of(body_space.mesh):
            transfer, is_vertex = _from_vertices(outer, body, self.numbering)
            points = np.vstack([points, owned_points(body_space)])[is_vertex]
        else:
            with Owner() as own:
                to_outer, is_vertex = _from_vertices(outer, None, self.numbering)
                transfer = stacked(
                    [[own(to_outer), None], [None, own(embedding(inner, body_space))]]
                )
            points = np.vstack([points[is_vertex], owned_points(inner)])
        self._own(transfer)
        transfer.setBlockSizes(size, size)
        # A linear function that reaches a given or missing unknown at its own vertex is dropped.
        with Owner() as own:
            peaks = own(entrywise(lambda values: 1.0 * (values > 0.999), transfer))
            rescale(transfer, self.free, times(peaks, self.free, transpose=True) > 0)
        return transfer, self.frame.modes(points, size)

    def destroy(self) -> None:
        """Free the matrices."""
        self._own.destroy()
