"""Finds points in a distributed mesh, and its basis there; they travel to the ranks near them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from dolfinx.fem import FunctionSpace
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fdal_dolfinx.geometry.boxes import to_ranks
from fdal_dolfinx.geometry.search import GridSearch, Search, TreeSearch, least_of_each
from fdal_dolfinx.kernels import library
from fdal_dolfinx.meshes.cells import CellMaps, points_of
from fdal_dolfinx.meshes.grid import Grid
from fdal_dolfinx.meshes.origin import origin_of

Answer = Callable[[NDArray, NDArray], NDArray]
"""From owned cells and a reference point in each, a row of numbers for each."""


class Finder:
    """Evaluates anything that is known cell by cell, at points that any rank may ask about."""

    def __init__(self, mesh: Mesh, grid: Grid | None = None) -> None:
        library.prepare(mesh.comm)
        self.comm, self._maps = mesh.comm, CellMaps(mesh)
        maps, self.simplex = self._maps, self._maps.simplex
        direct = GridSearch(mesh, maps, grid) if grid and not maps.simplex else None
        usable = all(self.comm.allgather(direct is not None and direct.aligned))
        # The cells of a shape's mesh lie on one another, and only the shape tells them apart.
        self.search: Search = origin_of(mesh).shape or (
            direct if direct and usable else TreeSearch(mesh, maps)
        )
        x, padding = points_of(mesh), self.search.padding
        lower = [axis.min(initial=np.inf) - padding for axis in x.T]
        upper = [axis.max(initial=-np.inf) + padding for axis in x.T]
        self._regions = np.array(self.comm.allgather([lower, upper]))

    def ask(
        self, points: NDArray, answer: Answer, slack: float = 1e-10, targets: NDArray | None = None
    ) -> NDArray:
        """The answer from one cell at each of this rank's points; NaN outside. Collective.

        A point may lie outside its cell by rounding, and by `slack` times the cell's size. With
        `targets`, each point only chooses the cell, which then answers for the target.
        """
        point, exchange = to_ranks(self.comm, self._regions, points, points)
        asked = exchange.send(points[point])
        hits = self.search.find(asked)
        inside = hits.outside <= slack
        near = np.flatnonzero(~inside & (hits.outside < 0.5))
        rounding = 16 * np.finfo(float).eps * np.abs(asked).max(initial=0)
        inside[near] = hits.outside[near] <= slack + rounding / self.search.widths(hits.cells[near])
        cells, reference = hits.cells[inside], hits.reference[inside]
        if targets is not None:
            reference = self._maps.pull_back(cells, exchange.send(targets[point])[inside])
        answers = _in_rows(answer(cells, reference), inside)
        best = least_of_each(point, exchange.reply(np.where(inside, hits.outside, np.inf)))
        return _in_rows(exchange.reply(answers)[best], np.bincount(point, None, len(points)) > 0)

    def holds(self, points: NDArray) -> NDArray:
        """Which of this rank's points lie in the mesh. Collective."""
        return np.isfinite(self.ask(points, lambda cells, _: np.zeros(len(cells))))

    def widths(self, points: NDArray) -> NDArray:
        """The least height of the cell at each point; NaN outside. Collective."""
        return self.ask(points, lambda cells, _: self.search.widths(cells))

    def metrics(self, points: NDArray) -> NDArray:
        """The matrices that turn vectors into units of the cell at each point. Collective.

        A simplex counts as the grid cell that is split into its like. A missing point gets zeros.
        """
        return np.nan_to_num(self.ask(points, lambda cells, _: self.search.metrics(cells), 1e-6))


def _in_rows(values: NDArray, chosen: NDArray) -> NDArray:
    """The values in the rows that a mask chooses, and NaN in the others."""
    if chosen.all():
        return np.asarray(values, float)
    result = np.full((len(chosen), *values.shape[1:]), np.nan)
    result[chosen] = values
    return result


@dataclass
class Samples:
    """The basis functions of a space at some points. Missing points have zero values."""

    nodes: NDArray
    """Global node numbers, a row for each point."""
    values: NDArray
    widths: NDArray
    """The size of the cell at each point; infinite for a missing point."""

    @property
    def missing(self) -> NDArray:
        """Which points lie outside the mesh."""
        return np.isinf(self.widths)


class Locator(Finder):
    """Evaluates the basis of a distributed space at points that any rank may ask about."""

    def __init__(self, space: FunctionSpace, grid: Grid | None = None) -> None:
        super().__init__(space.mesh, grid)
        self.space, self._global_nodes = space, global_nodes(space)

    def sample(self, points: NDArray) -> Samples:
        """The basis at this rank's points. Each point is taken from one cell. Collective."""
        space, size = self.space, self.space.dofmap.list.shape[1]

        def answer(cells: NDArray, reference: NDArray) -> NDArray:
            nodes, widths = self._global_nodes[space.dofmap.list[cells]], self.search.widths(cells)
            return np.column_stack([nodes, tabulate(space, reference), widths])

        rows = self.ask(points, answer)
        rows[np.isnan(rows[:, -1])] = [0] * 2 * size + [np.inf]
        return Samples(rows[:, :size].astype(np.int64), rows[:, size:-1].copy(), rows[:, -1].copy())


def global_nodes(space: FunctionSpace) -> NDArray:
    """The global numbers of the owned and ghost nodes of a space."""
    index_map = space.dofmap.index_map
    return np.append(np.arange(*index_map.local_range), index_map.ghosts)


def tabulate(space: FunctionSpace, reference: NDArray) -> NDArray:
    """The scalar basis functions at reference points, a row for each point."""
    element = space.element.basix_element
    if not len(reference):
        return np.empty((0, element.dim))
    return element.tabulate(0, np.ascontiguousarray(reference))[0, :, :, 0]
