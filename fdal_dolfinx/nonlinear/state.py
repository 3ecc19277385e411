"""The state around which the forms are linearised.

It is the last iterate wherever a material fills a cell. Beyond its material the sharp method's
field is an extension, or zero, and may be one for which the law has no value, such as a fold. So
each piece of a cut cell takes the mean value and gradient of its material. The law is then
replaced by its tangent there, which is off by the square of the gradient's change in the piece.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from fdal_dolfinx.assembly.vectors import owned_size, set_owned
from fdal_dolfinx.data.pieces import PiecewiseFunction
from fdal_dolfinx.geometry.cut.background import Cut
from fdal_dolfinx.meshes.basis import (
    basis_of,
    inner_basis,
    inner_nodes,
    inner_weights,
    physical_jets,
)
from fdal_dolfinx.results.field import Field
from fdal_dolfinx.solvers.fixed_point import Image
from fdal_dolfinx.support.parallel import bounds, first_row

# The rule of a piece with a smaller share of its cell is too inexact to take a mean with.
_SLIVER = 1e-3


class MeshState:
    """A field on one mesh, in some of whose cells a constant jet stands in for it."""

    def __init__(self, space: fem.FunctionSpace, sharp: bool) -> None:
        self.field = field = PiecewiseFunction(space)
        self.value, self.gradient = field, ufl.grad(field)
        if not sharp:
            return
        self._kept, self._values, self._gradients = (
            PiecewiseFunction(fem.functionspace(space.mesh, ("DG", 0, shape)))
            for shape in ((), field.ufl_shape, self.gradient.ufl_shape)
        )
        self._kept.x.array[:] = 1
        self.value = self._kept * field + self._values
        self.gradient = self._kept * self.gradient + self._gradients

    def stand_in(self, cells: NDArray, jets: NDArray, rows: int = 0) -> None:
        """Take jets (cell, component, slot) in some owned cells. Collective.

        The last so many are the rows of a cut, in which a cell may repeat.
        """
        self._kept.x.array[:] = 1
        self._kept.x.array[self._kept.function_space.dofmap.list[cells]] = 0
        self._kept.x.scatter_forward()
        for function, part in ((self._values, jets[..., 0]), (self._gradients, jets[..., 1:])):
            dofmap = function.function_space.dofmap
            nodes, wanted = dofmap.list[cells], part.reshape(len(cells), 1, dofmap.index_map_bs)
            by_node = function.x.array.reshape(-1, dofmap.index_map_bs)
            by_node[:] = 0
            by_node[nodes] = wanted
            function.x.scatter_forward()
            _give_excess(function, (wanted - by_node[nodes])[len(cells) - rows :])


class State:
    """The iterate on both meshes, and as one vector."""

    def __init__(
        self, space: fem.FunctionSpace, body_space: fem.FunctionSpace, sharp: bool
    ) -> None:
        self.outer, self.inner = MeshState(space, sharp), MeshState(body_space, sharp)
        self._space, self._comm = space, space.mesh.comm
        self._basis, self._size = basis_of(space.element.basix_element), space.dofmap.index_map_bs
        self._cut: Cut | None = None
        self._holes = np.arange(0)
        self._excess = np.empty((0, self._basis.size, self._size))
        """As that of `PieceValues`."""
        self._solution = np.empty(0), self._excess

    @property
    def vector(self) -> NDArray:
        """The owned coefficients of both fields, then the pieces' own."""
        return np.append(_owned(self.outer.field, self.inner.field), self._excess)

    def start(self, u: fem.Function, u2: fem.Function) -> None:
        """Take the user's fields, with their pieces if they are the last solution. Collective."""
        values, (last, excess) = _owned(u, u2), self._solution
        differs = excess.shape != self._excess.shape or not np.array_equal(values, last)
        known = not self._comm.allreduce(int(differs))
        self.take(np.append(values, excess if known else np.zeros_like(self._excess)))

    def finish(self, field: Field) -> None:
        """Note the solution, from which the next solve may start."""
        self._solution = _owned(field.u, field.u2), self._excess_of(field)

    def take(self, vector: NDArray) -> None:
        """Become such a vector. Collective."""
        fields = self.outer.field, self.inner.field
        ends = np.cumsum([owned_size(field.function_space) for field in fields])
        *parts, excess = np.split(vector, ends)
        for field, part in zip(fields, parts, strict=True):
            set_owned(field, part)
        self._excess = excess.reshape(self._excess.shape)
        self._update()

    def image(self, field: Field) -> Image:
        """A solution as such a vector; it also tells where the holes are. Collective."""
        if field.solid is not None:
            self._holes = np.flatnonzero(~field.solid)
        values = _owned(field.u, field.u2)
        counted = values.reshape(-1, self._size)
        if self._comm.allreduce(len(self._holes)):
            # The zeros in a hole are no part of the range.
            counted = counted[counted.any(axis=1)]
        lower, upper = bounds(self._comm, counted)
        spread = max(float(np.max(upper - lower)), 0.0)
        return Image(np.append(values, self._excess_of(field)), spread)

    def note_cut(self, cut: Cut) -> None:
        """Learn where the sharp method's outer material lies. Collective."""
        if self._cut is None or not np.array_equal(cut.cells, self._cut.cells):
            self._excess = np.zeros((len(cut.cells), self._basis.size, self._size))
        self._cut, self._mean_jets = cut, self._basis_means(cut)
        self._update()

    def _excess_of(self, field: Field) -> NDArray:
        return field.pieces.excess if field.pieces else np.zeros_like(self._excess)

    def _basis_means(self, cut: Cut) -> NDArray:
        """The basis functions' jets, averaged over each piece: (row, slot, function)."""
        cell, degree = self._basis.cell, 2 * self._basis.degree
        areas, centres = cut.interface.totals()
        reference = cut.maps.inverse[cut.rows] @ (centres - cut.maps.origin[cut.rows])[..., None]
        at_centres = inner_basis(cell, degree).values(reference)[..., 0]
        # A sliver lies along the interface, so the mean on that will do.
        on_interface = np.zeros_like(cut.weights)
        np.add.at(on_interface, cut.rows, at_centres * np.linalg.norm(areas, axis=1)[:, None])
        thin = cut.weights.sum(axis=1) < _SLIVER * inner_weights(cell, degree).sum()
        weights = np.where((thin & on_interface.any(axis=1))[:, None], on_interface, cut.weights)
        weights = weights / weights.sum(axis=1, keepdims=True)
        means = np.einsum("snq,rq->rsn", self._basis.jets(inner_nodes(cell, degree).T), weights)
        return physical_jets(means[..., None], cut.maps.inverse)[..., 0]

    def _update(self) -> None:
        if (cut := self._cut) is None:
            return
        by_node = self.outer.field.x.array.reshape(-1, self._size)
        jets = (self._mean_jets @ (by_node[self._space.dofmap.list[cut.cells]] + self._excess)).mT
        # Cells without material count for nothing, and take any state that the law allows.
        allowed = first_row(self._comm, jets[np.argsort(-cut.weights.sum(axis=1))[:1]])
        if allowed is None:
            allowed = np.zeros(jets.shape[1:])
        covered = np.setdiff1d(np.flatnonzero(~cut.uncut), cut.cells)
        unused = np.broadcast_to(allowed, (len(covered), *allowed.shape))
        self.outer.stand_in(np.append(covered, cut.cells), np.vstack([unused, jets]), len(jets))
        self.inner.stand_in(
            self._holes, np.broadcast_to(allowed, (len(self._holes), *allowed.shape))
        )


def _owned(*functions: fem.Function) -> NDArray:
    return np.concatenate([f.x.array[: owned_size(f.function_space)] for f in functions])


def _give_excess(function: Any, excess: NDArray) -> None:
    function.excess = lambda outline: excess
