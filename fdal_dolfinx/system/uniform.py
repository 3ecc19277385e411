"""Assembles a form from one cell's matrix, where all cells have the same.

An entry of the whole matrix then depends only on which cells lie around its row's node, and on
where its column's node lies. One sparse product encodes both, and a table holds the values.
"""

from __future__ import annotations

from petsc4py import PETSc

import basix
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.algorithms.analysis import extract_type

from fdal_dolfinx.coupling.locate import global_nodes
from fdal_dolfinx.coupling.matrices import point_rows, sum_to_owners
from fdal_dolfinx.meshes.cells import is_simplex, owned_cell_nodes, points_of
from fdal_dolfinx.meshes.grid import Grid
from fdal_dolfinx.support.records import batches
from fdal_dolfinx.system.regions import NarrowedForm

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
    index_map, size = space.dofmap.index_map, space.dofmap.index_map_bs
    owned = space.dofmap.list[: len(owned_cell_nodes(space.mesh))]
    dofs = owned if cells is None else owned[cells]
    stencils = _Stencils(space.element.basix_element, _cell_matrix(a, space))

    count = index_map.size_local + index_map.num_ghosts
    around = point_rows(dofs, np.broadcast_to(stencils.row_codes, dofs.shape), count)
    codes = around.T.tocsr() @ point_rows(
        dofs, np.broadcast_to(stencils.column_codes, dofs.shape), count
    )
    if space.mesh.comm.size > 1:
        columns = global_nodes(space)[codes.indices]
        part = sp.csr_array((codes.data, columns, codes.indptr), (count, index_map.size_global))
        codes = sum_to_owners([part.tocoo()], space, index_map.size_global)
    codes.sort_indices()

    kinds = np.zeros(count, np.int32)
    kinds[space.dofmap.list] = stencils.kinds
    blocks = stencils.decode(kinds[: index_map.size_local], codes)
    starts, columns = (np.asarray(v, PETSc.IntType) for v in (codes.indptr, codes.indices))
    if size > 1:
        shape = size * index_map.size_local, size * index_map.size_global
        rows = sp.bsr_array((blocks, columns, starts), shape).tocsr()
        starts, columns, blocks = rows.indptr, rows.indices, rows.data
    sizes = [(size * index_map.size_local, PETSc.DETERMINE)] * 2
    csr = np.asarray(starts, PETSc.IntType), np.asarray(columns, PETSc.IntType), blocks.ravel()
    matrix = PETSc.Mat().createAIJ(sizes, size, csr=csr, comm=space.mesh.comm)
    numbers = PETSc.LGMap().create(global_nodes(space).astype(PETSc.IntType), size, space.mesh.comm)
    matrix.setLGMap(numbers, numbers)
    numbers.destroy()
    return matrix


def _cell_matrix(a: ufl.Form, space: fem.FunctionSpace) -> NDArray:
    """As (test node, trial node, test component, trial component); zero on a rank with no cell."""
    first = np.arange(len(owned_cell_nodes(space.mesh))) == 0
    assembled = fem.assemble_matrix(NarrowedForm(a).on(first, first))
    nodes, size = space.dofmap.list.shape[1], space.dofmap.index_map_bs
    if not len(first):
        return np.zeros((nodes, nodes, size, size))
    own = space.dofmap.list[0]
    places = sp.csr_array((np.arange(len(assembled.indices)), assembled.indices, assembled.indptr))
    return assembled.data.reshape(-1, size, size)[places[own][:, own].toarray()]


class _Stencils:
    """The entries of the whole matrix, by the kind of node, the cells around it, and the offset."""

    def __init__(self, element: basix.finite_element.FiniteElement, local: NDArray) -> None:
        degree = element.degree
        lattice = np.rint(degree * element.points).astype(np.int32)
        axes = np.arange(lattice.shape[1])
        self._sets = 2**2 ** len(axes)
        self.kinds = (lattice % degree) @ degree**axes
        """For each of a cell's nodes, whether it is a vertex, or on which kind of edge or face."""
        self.row_codes = (2 ** ((lattice // degree) @ 2**axes)).astype(np.int32)
        """A bit that tells the cell from the others around the node."""
        place = (lattice @ (2 * degree + 1) ** axes).astype(np.int32)
        self.column_codes = 1 + self._sets * place

        present = (np.arange(self._sets)[:, None] & self.row_codes) > 0
        kinds, self._reach = degree ** len(axes), place.max()
        self._own_places = np.zeros((kinds, self._sets), np.int32)
        self._table = np.zeros((kinds, self._sets, 2 * self._reach + 1, *local.shape[2:]))
        for node, kind in enumerate(self.kinds):
            sets = np.flatnonzero(present[:, node])
            self._own_places[kind, sets] += self.row_codes[node] * place[node]
            self._table[kind, sets[:, None], self._reach + place - place[node]] += local[node]

    def decode(self, kinds: NDArray, codes: sp.csr_array) -> NDArray:
        """The blocks of the entries with these sums of codes, in rows of these kinds."""
        by_entry = self._table.reshape(-1, *self._table.shape[3:])
        blocks, starts = np.empty((codes.nnz, *by_entry.shape[1:])), codes.indptr
        for batch in batches(len(kinds), 8 * self._table.shape[2]):
            ends = starts[batch.start : batch.stop + 1]
            entries = slice(ends[0], ends[-1])
            sums = codes.data[entries].astype(np.int32, copy=False)
            places, sets = sums // self._sets, sums & (self._sets - 1)
            rows = np.repeat(kinds[batch] * self._sets, np.diff(ends)) + sets
            # The quotient is whole, and NumPy divides floating-point numbers much faster.
            offsets = ((places - self._own_places.ravel().take(rows)) / sets).astype(np.int32)
            by_entry.take(
                rows * self._table.shape[2] + offsets + self._reach, 0, blocks[entries], "clip"
            )
        return blocks
