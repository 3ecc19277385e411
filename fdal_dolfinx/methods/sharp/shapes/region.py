"""The inside of shapes as a region: whole copies of the background's cells, and pieces of them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from petsc4py import PETSc

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fdal_dolfinx.assembly.block_assembly import MatrixSum
from fdal_dolfinx.assembly.local_matrices import in_reference_cell, local_matrices, local_vectors
from fdal_dolfinx.assembly.stiffness import checked_matrix
from fdal_dolfinx.assembly.vectors import summed_at_nodes
from fdal_dolfinx.forms.material import Sampled
from fdal_dolfinx.geometry.locate import global_nodes
from fdal_dolfinx.geometry.shapes.body import ShapeBody
from fdal_dolfinx.meshes.basis import inner_nodes
from fdal_dolfinx.meshes.borders import summed_over_ranks
from fdal_dolfinx.methods.sharp.copies import CutNodes
from fdal_dolfinx.methods.sharp.regions import Region
from fdal_dolfinx.methods.sharp.shapes.geometry import RegionCut
from fdal_dolfinx.support.records import batches


@dataclass(frozen=True, eq=False, kw_only=True)
class ShapeRegion(Region):
    """Its law is assembled in two parts.

    That of the gradients alone resists no rigid motion, and goes with the joins, which are applied
    so that rounding leaves no net force. `matrix` has the rest, such as a reaction.
    """

    shape: ShapeBody

    @classmethod
    def of(cls, region: Region, shape: ShapeBody, solid: NDArray) -> ShapeRegion:
        """The same material in the cells of a shape's mesh that a mask chooses."""
        count, uncut = len(shape.pieces), np.zeros(len(shape.cut.labels), bool)
        uncut[shape.hosts[count:]] = solid[count:]
        cells = np.flatnonzero(solid[:count])
        cut = RegionCut(shape, shape.pieces[cells], uncut)
        partial = CutNodes(cut, region.nodes(cells), np.ones(len(cells), bool))
        return cls(region.material, region.a, region.L, region.numbers, solid, partial, shape=shape)

    @property
    def cut_mesh(self) -> Mesh:
        return self.shape.cut.mesh

    def own_cells(self, cells: NDArray) -> NDArray:
        first = len(self.shape.pieces)
        return first + np.searchsorted(self.shape.hosts[first:], cells)

    def sample_pieces(self, density: Sampled) -> NDArray:
        samples = density.sample(np.flatnonzero(self.filled[: len(self.shape.pieces)]))
        return _of_gradients(samples) if density is self.material.law else samples

    def add_whole_cells(self, matrix: MatrixSum) -> None:
        """Add the part of the gradients; `CutCells` adds that of the pieces."""
        cells = np.flatnonzero(self.filled)
        for chosen, laws in self._laws(cells[cells >= len(self.shape.pieces)]):
            matrix.add(self.nodes(chosen), self._matrices(chosen, _of_gradients(laws)))

    def matrix(self, name: str, grid: object = None) -> PETSc.Mat:
        space = self.material.space
        total = MatrixSum(space.mesh.comm, space.dofmap.index_map.size_local, space.value_size)
        numbers = global_nodes(space)
        for chosen, laws in self._laws(np.flatnonzero(self.filled)):
            if (rest := laws - _of_gradients(laws)).any():
                total.add(numbers[space.dofmap.list[chosen]], self._matrices(chosen, rest))
        return checked_matrix(total.assembled(), name)

    def load(self) -> NDArray:
        space, basis, cells = self.material.space, self.material.basis, np.flatnonzero(self.filled)
        jets, local = basis.jets(self._points), np.zeros((len(cells), basis.size, space.value_size))
        for batch in batches(len(cells), 4 * space.value_size * jets.shape[-1]):
            if (loads := self.material.load.sample(cells[batch])).any():
                maps, weights = self.shape.maps(cells[batch]), self.shape.weights(cells[batch])
                local[batch] = local_vectors(loads, maps, jets, weights).mT
        return summed_at_nodes(space, space.dofmap.list[cells], local).ravel()

    def mass_times(self, columns: NDArray) -> NDArray:
        space, cells = self.material.space, np.flatnonzero(self.filled)
        table, local = self.material.basis.values(self._points), self._in_cells(columns, cells)
        for batch in batches(len(cells), local.shape[2] * table.shape[1]):
            scales = self.shape.maps(cells[batch]).scales[:, None, None]
            at_points = self.shape.weights(cells[batch])[..., None] * (table.T @ local[batch])
            local[batch] = scales * table @ at_points
        return summed_at_nodes(space, space.dofmap.list[cells], local).reshape(columns.shape)

    def real_values(self, values: NDArray) -> NDArray:
        """At the nodes in the body, and at a point in each cell, since a grain may hold none."""
        cells = np.flatnonzero(self.filled)
        local = self._in_cells(values[:, None], cells)
        inside = self.material.basis.values(self.shape.inner_points[cells].T)
        return np.vstack([local[self.shape.held[cells]], np.einsum("nc,cnk->ck", inside, local)])

    def _in_cells(self, columns: NDArray, cells: NDArray) -> NDArray:
        """From the owned unknowns to (cell, node, component and column). Collective."""
        dofmap = self.material.space.dofmap
        by_node = columns.reshape(-1, dofmap.index_map_bs * columns.shape[1])
        shared = summed_over_ranks(dofmap.index_map, np.arange(len(by_node)), by_node)
        return shared[dofmap.list[cells]]

    @property
    def _points(self) -> NDArray:
        basis = self.material.basis
        return inner_nodes(basis.cell, 2 * basis.degree).T

    def _laws(self, cells: NDArray) -> Iterator[tuple[NDArray, NDArray]]:
        law = self.material.law
        each = max(self.material.space.element.space_dimension**2, law.sample(cells[:1]).size)
        return ((cells[batch], law.sample(cells[batch])) for batch in batches(len(cells), each))

    def _matrices(self, cells: NDArray, laws: NDArray) -> NDArray:
        material, jacobians = self.material, self.shape.maps(cells).jacobian[:, None]
        law = in_reference_cell(material.law.at(laws, self._points), jacobians)
        all_whole = cells[0] >= len(self.shape.pieces)
        weights = self.shape.weights(cells[:1] if all_whole else cells)
        return local_matrices(law, material.basis.jets(self._points), weights)


def _of_gradients(laws: NDArray) -> NDArray:
    part = np.zeros_like(laws)
    part[..., 1:, 1:] = laws[..., 1:, 1:]
    return part
