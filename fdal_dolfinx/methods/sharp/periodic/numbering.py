"""Numbers the images of nodes, whose values exceed their unknowns' by the mean gradient's rise."""

from __future__ import annotations

from collections.abc import Sequence

from petsc4py import PETSc

import numpy as np
from dolfinx.fem import FunctionSpace
from numpy.typing import NDArray

from fdal_dolfinx.assembly.block_assembly import MatrixSum
from fdal_dolfinx.assembly.modes import multiply
from fdal_dolfinx.geometry.locate import global_nodes
from fdal_dolfinx.geometry.points import point_rows, to_petsc
from fdal_dolfinx.meshes.cells import dof_points
from fdal_dolfinx.meshes.periodic import PeriodicCell
from fdal_dolfinx.methods.sharp.numbering import Block, Numbering
from fdal_dolfinx.support.linalg import Owner, times
from fdal_dolfinx.support.parallel import Exchange, global_sum

# An image's number is its node's, plus the count of all nodes times its steps as digits of this.
_BASE = 1024


class OppositeFaces:
    """Relates the nodes on the upper faces of a cell to those on the lower ones."""

    def __init__(self, space: FunctionSpace, cell: PeriodicCell) -> None:
        self.space, points = space, dof_points(space)
        self._keys, self.steps = cell.identify(points)
        margin = 1e-9 * cell.period
        on_lower = (points < cell.lower + margin).any(axis=1)
        self._on_faces = np.flatnonzero(on_lower | self.steps.any(axis=1))

    def of_lower(self, numbers: NDArray) -> NDArray:
        """Numbers by node, with those on the upper faces taken from the lower ones. Collective."""
        comm, chosen = self.space.mesh.comm, self._on_faces
        exchange = Exchange(comm, self._keys[chosen] // 2 % comm.size)
        distinct, key = np.unique(exchange.send(self._keys[chosen]), return_inverse=True)
        offers = np.where(self.steps[chosen].any(axis=1), -1, numbers[chosen])
        lower = np.full(len(distinct), -1)
        np.maximum.at(lower, key, exchange.send(offers))
        shared = numbers.astype(np.int64)
        shared[chosen] = exchange.reply(lower[key])
        return shared

    def matrix(self) -> PETSc.Mat:
        """Copies a field's values from the lower faces to the upper ones. Collective."""
        space, index_map = self.space, self.space.dofmap.index_map
        numbers = global_nodes(space)
        # The zeros keep a place on the diagonal of Galerkin products.
        columns = np.column_stack([self.of_lower(numbers), numbers])[: index_map.size_local]
        values = np.tile([1.0, 0.0], (len(columns), 1))
        return to_petsc(point_rows(columns, values, index_map.size_global), space, space)


class PeriodicNumbering(Numbering):
    """The background's nodes on the upper faces are images of those on the lower ones."""

    def __init__(self, spaces: Sequence[FunctionSpace], cell: PeriodicCell, means: NDArray) -> None:
        """`means` are the load cases' mean gradients, as (case, component, axis)."""
        self.cell, self.means = cell, means
        self.faces = OppositeFaces(spaces[0], cell)
        self._digits = _BASE ** np.arange(len(cell.period), dtype=np.int64)
        super().__init__(spaces)

    def make_room(self, copied: NDArray) -> NDArray:
        copies = super().make_room(copied)
        self._nodes = int(self._starts[-1])
        self.numbers[0] = self.images(self.faces.of_lower(self.numbers[0]), self.faces.steps)
        return copies

    def images(self, nodes: NDArray, steps: NDArray) -> NDArray:
        return nodes + self._nodes * (steps @ self._digits)

    def originals(self, images: NDArray) -> NDArray:
        return images % self._nodes

    def steps(self, images: NDArray) -> NDArray:
        """The steps to some images."""
        codes = images // self._nodes + _BASE // 2 * self._digits.sum()
        return codes[..., None] // self._digits % _BASE - _BASE // 2

    def rises(self, steps: NDArray) -> NDArray:
        """How much the field grows over some steps, as (case, ..., component)."""
        return np.einsum("kca,...a->k...c", self.means, steps * self.cell.period)

    def on_background(self, matrix: PETSc.Mat) -> Block:
        size = matrix.getLocalSize()[0]
        rises = self.rises(self.faces.steps[: size // self.size]).reshape(len(self.means), size)
        with Owner() as own:
            responses, sharing = multiply(own(matrix), rises.T), own(self.faces.matrix())
            forces = [times(sharing, column, transpose=True) for column in responses.T]
            folded = matrix.ptap(sharing)
        folded.setBlockSize(self.size)
        on_all = np.pad(forces, [(0, 0), (0, self.unknowns - size)])
        return Block(self._padded(folded), on_all, global_sum(self.comm, rises @ responses))

    def matrix(self) -> MatrixSum:
        return _SumOnImages(self)

    def assembled(self, total: MatrixSum) -> Block:
        assert isinstance(total, _SumOnImages)
        forces = np.empty((len(self.means), self.unknowns))
        for case, row in enumerate(forces):
            with Owner() as own:
                vector = own(self.vector())
                for nodes, by_case in total.forces:
                    self.add_vectors(vector, nodes, by_case[case])
                vector.assemble()
                row[:] = vector.array_r
        return Block(total.assembled(), forces, global_sum(self.comm, total.energies))


class _SumOnImages(MatrixSum):
    """Adds up local matrices on images: a matrix for their nodes, and terms for their rises."""

    def __init__(self, numbering: PeriodicNumbering) -> None:
        super().__init__(numbering.comm, numbering.unknowns // numbering.size, numbering.size)
        self._numbering, cases = numbering, len(numbering.means)
        self.forces: list[tuple[NDArray, NDArray]] = []
        """Nodes, and their local vectors for each load case."""
        self.energies = np.zeros((cases, cases))

    def add(self, nodes: NDArray, local: NDArray, trial_nodes: NDArray | None = None) -> None:
        numbering = self._numbering
        trial_nodes = nodes if trial_nodes is None else trial_nodes
        trial_originals = numbering.originals(trial_nodes)
        super().add(numbering.originals(nodes), local, trial_originals)
        moved = (trial_originals != trial_nodes).any(axis=1)
        if moved.any():
            rises = numbering.rises(numbering.steps(nodes[moved]))
            trial_rises = numbering.rises(numbering.steps(trial_nodes[moved]))
            forces = np.einsum("pceij,kpje->kpci", local[moved], trial_rises, optimize=True)
            self.energies += np.einsum("kpci,lpic->kl", forces, rises)
            self.forces.append((nodes[moved], forces))
