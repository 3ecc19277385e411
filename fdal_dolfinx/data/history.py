"""Finds the body's field that belongs to a Function made of the sharp method's solutions.

A cut cell of `solution.u` holds the outer field, so that a body two cells thick may leave no trace
of its own field there, and a contact resistance hides it too. No formula can restore it. So every
solve records u₂ with a *sketch* of u, a few random sums of its values. Sketches are linear: if that
of a Function combines those of some solutions, their u₂ combine to its field in the body. The same
goes for the far side of a thin body, whose values u has no room for.
"""

from __future__ import annotations

import hashlib
import weakref
from collections import defaultdict
from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fdal_dolfinx.forms.given import Snapshot
from fdal_dolfinx.geometry.cut.pieces import Outline
from fdal_dolfinx.geometry.locate import Finder, tabulate
from fdal_dolfinx.meshes.basis import basis_of
from fdal_dolfinx.meshes.cells import owned_cell_nodes
from fdal_dolfinx.meshes.grid import find_grid
from fdal_dolfinx.results.field import Field, Located
from fdal_dolfinx.support.parallel import global_max, global_sum

# A sketch has so many sums, whose random weights repeat after a prime number of values.
_SUMS, _PERIOD = 256, 8191
# The latest solutions of a series stay as they are; of the others, only the leading modes do.
_LATEST, _MODES = 8, 32
# A series lasts while one of its solutions does, or while it is among this many last used.
_SERIES = 8
# The share of a Function's variation that solutions must explain, and what rounding leaves of it.
_MISFIT, _ROUNDING = 1e-6, 1e-13


class Series:
    """Solutions with the same meshes in the same places, a column for each component of each."""

    def __init__(self, field: Field, layout: tuple) -> None:
        self.layout, self.solid = layout, np.array(field.solid)
        self.space: fem.FunctionSpace = field.u2.function_space
        self.position = Snapshot([self.space.mesh.geometry.x])
        self.fields: weakref.WeakSet[Field] = weakref.WeakSet()
        self.sketches = np.empty((3, _SUMS, 0))
        """Of u at the cells' vertices, of u at their centres, and of u₂."""
        self.pieces, self._outer_element = (
            field.pieces,
            field.u.function_space.element.basix_element,
        )
        self._values = np.empty((len(_by_node(field.u2)) + len(_excess_of(field)), 0))
        """u₂ by node, then the pieces' excess."""

    def takes(self, field: Field, layout: tuple) -> bool:
        """Whether a solution belongs here. Collective."""
        space = field.u2.function_space
        same = (
            layout == self.layout
            and space.mesh is self.space.mesh
            and space.ufl_element() == self.space.ufl_element()
            and field.u.function_space.element.basix_element == self._outer_element
            and len(_by_node(field.u2)) + len(_excess_of(field)) == len(self._values)
            and np.array_equal(np.asarray(field.solid), self.solid)
            and not self.position.edited
        )
        return bool(space.mesh.comm.allreduce(same, MPI.LAND))

    def add(self, field: Field) -> None:
        """Record a solution, less its mean and scaled to one. Collective."""
        comm, size = self.space.mesh.comm, self.space.dofmap.index_map_bs
        samples = [_samples(field.u), _samples(field.u, by_cell=True), _samples(field.u2)]
        mean = _mean(comm, samples[0])
        sketches = np.array([_sketch(comm, values - mean) for values in samples])
        norms = np.linalg.norm(sketches[0], axis=0)
        varies = norms > _ROUNDING * np.abs(mean)
        values = (
            np.vstack([_by_node(field.u2) - mean, _excess_of(field)])[:, varies] / norms[varies]
        )
        self.sketches = np.dstack([sketches[..., varies] / norms[varies], self.sketches])
        self._values = np.hstack([values, self._values])
        self.fields.add(field)
        if self._values.shape[1] > (2 * _LATEST + _MODES) * size:
            self._compress(_LATEST * size, _MODES * size)

    def at(
        self, points: NDArray, weights: NDArray, targets: NDArray | None = None
    ) -> tuple[NDArray, NDArray]:
        """Sums of the columns at points, NaN off the material; and which points the body held."""
        mesh, nodal = self.space.mesh, self._values @ weights

        def answer(cells: NDArray, reference: NDArray) -> NDArray:
            own = nodal[self.space.dofmap.list[cells]]
            values = np.einsum("pn,pnc->pc", tabulate(self.space, reference), own)
            values[~self.solid[cells]] = np.nan
            return np.column_stack([values, np.ones(len(cells))])

        with self.position.restored():
            answers = Finder(mesh, find_grid(mesh)).ask(points, answer, targets=targets)
        return answers[:, :-1], np.isfinite(answers[:, -1])

    def excess(
        self, cells: NDArray, reference: NDArray, nodes: NDArray, weights: NDArray
    ) -> NDArray:
        """Sums of the columns for the piece at a point in each cell, at some reference nodes."""
        excess = np.zeros((len(cells), len(nodes), weights.shape[1]))
        if self.pieces:
            count, size = self.pieces.excess.shape[:2]
            sums = self._values[len(self._values) - count * size :] @ weights
            chosen, found = self.pieces.rows_at(cells, reference)
            table = basis_of(self._outer_element).values(nodes.T).T
            excess[chosen] = table @ sums.reshape(count, size, weights.shape[1])[found]
        return excess

    def _compress(self, kept: int, count: int) -> None:
        """Time steps and sweeps have few independent modes, so this loses next to nothing."""
        old = self.sketches[..., kept:]
        modes = np.linalg.svd(np.vstack(list(old)), full_matrices=False).Vh[:count].T
        modes = self.space.mesh.comm.bcast(modes)
        self.sketches = np.dstack([self.sketches[..., :kept], old @ modes])
        self._values = np.hstack([self._values[:, :kept], self._values[:, kept:] @ modes])


class InnerField(NamedTuple):
    """A Function's field in the bodies of the solutions that it is made of."""

    offset: NDArray
    parts: list[tuple[Series, NDArray]]
    """Each series, and its weights as (column, component)."""

    def in_body(self, points: NDArray, targets: NDArray | None = None) -> Located:
        """The values; NaN unless all the solutions had the body's material there. Collective."""
        values, inside = zip(
            *(s.at(points, weights, targets) for s, weights in self.parts), strict=True
        )
        return Located(self.offset + sum(values), np.any(inside, 0), np.zeros(len(points), bool))

    def excess(self, outline: Outline, space: fem.FunctionSpace) -> NDArray:
        """What the Function, of this space, lacks of its field in each row of a cut."""
        (found, reference), nodes = outline.points_in_pieces(), space.element.interpolation_points
        excess = np.zeros((len(outline.cut.cells), len(nodes), len(self.offset)))
        for series, weights in self.parts:
            excess[found] += series.excess(outline.cut.cells[found], reference, nodes, weights)
        return excess


# By the ranks that share them, the last used first. Arrays outlive the problems that made them.
_history: dict[tuple[int, ...], list[Series]] = defaultdict(list)


def remember(field: Field) -> None:
    """Record a solution of the sharp method. Collective."""
    mesh = field.u.function_space.mesh
    history, layout = _history_of(mesh), _layout(mesh)
    series = next((s for s in history if s.takes(field, layout)), None) or Series(field, layout)
    series.add(field)
    _put_first(history, series)
    history[_SERIES:] = [s for s in history[_SERIES:] if mesh.comm.allreduce(len(s.fields))]


def inner_field(function: fem.Function) -> InnerField | None:
    """None unless a Function is a constant plus multiples of recorded solutions. Collective."""
    mesh = function.function_space.mesh
    comm, history, layout = mesh.comm, _history_of(mesh), _layout(mesh)
    candidates = [series for series in history if series.layout == layout]
    if not candidates:
        return None
    by_cell = function.ufl_element().embedded_superdegree == 0
    samples = _samples(function, by_cell)
    if not global_max(comm, np.nan_to_num(np.abs(samples), nan=np.inf, posinf=np.inf)) < np.inf:
        return None
    mean, ones = _mean(comm, samples), _sketch(comm, np.ones((len(samples), 1)))
    columns = np.hstack([ones, *(series.sketches[int(by_cell)] for series in candidates)])
    targets = _sketch(comm, samples - mean)
    norms = np.linalg.norm(targets, axis=0)
    noise = _ROUNDING * (norms + np.linalg.norm(ones) * np.abs(mean))
    # As many solutions as there are different values, as in a laminate, would explain anything.
    most = min(_count_distinct(comm, samples - mean), _SUMS) // 2
    fits = [_sparse_fit(columns, *each, most) for each in zip(targets.T, noise, strict=True)]
    weights = comm.bcast(np.column_stack(fits))
    if (np.linalg.norm(columns @ weights - targets, axis=0) > _MISFIT * norms + noise).any():
        return None

    ends = np.cumsum([series.sketches.shape[-1] for series in candidates])
    parts = [
        (series, own)
        for series, own in zip(candidates, np.split(weights[1:], ends[:-1]), strict=True)
        if (np.abs(own) > 1e-3 * _MISFIT * norms + noise).any()
    ]
    for series, _ in parts:
        _put_first(history, series)
    return InnerField(mean + weights[0], parts) if parts else None


def _sparse_fit(columns: NDArray, target: NDArray, noise: float, most: int) -> NDArray:
    """Weights for the first column and at most so many others, which are chosen one at a time."""
    good = _MISFIT * np.linalg.norm(target)
    chosen, rest, residual = [0], columns.copy(), target.copy()
    while len(chosen) <= most:
        direction = rest[:, chosen[-1]] / np.linalg.norm(rest[:, chosen[-1]])
        rest -= np.outer(direction, direction @ rest)
        residual -= direction * (direction @ residual)
        rest[:, chosen] = 0
        lengths, misfit = np.linalg.norm(rest, axis=0), np.linalg.norm(residual)
        usable = np.flatnonzero(lengths > _ROUNDING)
        if misfit <= noise or not len(usable):
            break
        units = rest[:, usable] / lengths[usable]
        misfits = np.linalg.norm(residual[:, None] - units * (residual @ units), axis=0)
        if misfit <= good and misfits.min() > 0.9 * misfit:
            break
        chosen.append(usable[misfits.argmin()])
    weights = np.zeros(columns.shape[1])
    orthogonal, triangle = np.linalg.qr(columns[:, chosen])
    weights[chosen] = np.linalg.solve(triangle, target @ orthogonal)
    return weights


def _history_of(mesh: Mesh) -> list[Series]:
    return _history[tuple(mesh.comm.allgather(MPI.COMM_WORLD.rank))]


def _put_first(history: list[Series], series: Series) -> None:
    history[:] = [series, *(other for other in history if other is not series)]


def _layout(mesh: Mesh) -> tuple[bytes, ...]:
    """The same for meshes whose cells have the same places, numbers and ranks."""
    digest = hashlib.sha1(mesh.geometry.x.ravel().data, usedforsecurity=False)
    digest.update(owned_cell_nodes(mesh).ravel().data)
    return tuple(mesh.comm.allgather(digest.digest()))


def _by_node(function: fem.Function) -> NDArray:
    return function.x.array.reshape(-1, function.function_space.dofmap.index_map_bs)


def _excess_of(field: Field) -> NDArray:
    size = field.u.function_space.dofmap.index_map_bs
    return field.pieces.excess.reshape(-1, size) if field.pieces else np.empty((0, size))


def _samples(function: fem.Function, by_cell: bool = False) -> NDArray:
    """The values at the vertices of each owned cell, or at its centre; a row for each point.

    Interpolation into another Lagrange space keeps the former, unless its degree is 0.
    """
    space, values = function.function_space, _by_node(function)
    nodes = space.dofmap.list[: len(owned_cell_nodes(space.mesh))]
    vertices = basix.geometry(space.mesh.basix_cell())
    table = tabulate(space, vertices.mean(axis=0, keepdims=True) if by_cell else vertices)
    return np.column_stack([(component[nodes] @ table.T).ravel() for component in values.T])


def _mean(comm: MPI.Comm, samples: NDArray) -> NDArray:
    return global_sum(comm, samples.sum(axis=0)) / comm.allreduce(len(samples))


def _sketch(comm: MPI.Comm, samples: NDArray) -> NDArray:
    """Sums of the rows of all ranks, with random weights that are the same at every call."""
    weights = np.resize(np.random.default_rng(comm.rank).uniform(-1, 1, _PERIOD), len(samples))
    terms = np.pad(samples.T * weights, [(0, 0), (0, -len(samples) % _SUMS)])
    sums = terms.reshape(len(terms), terms.shape[1] // _SUMS, _SUMS).sum(axis=1).T
    return global_sum(comm, sums) / np.sqrt(comm.allreduce(len(samples)))


def _count_distinct(comm: MPI.Comm, samples: NDArray) -> int:
    """How many different values there are, as far as a thousand from each rank show."""
    some = np.concatenate(comm.allgather(samples.ravel()[:: samples.size // 1000 | 1]))
    return 1 + int((np.diff(np.sort(some)) > _MISFIT * np.ptp(some)).sum())
