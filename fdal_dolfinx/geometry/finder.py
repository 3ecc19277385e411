"""Finds points in a distributed mesh; they travel to the ranks that may hold them."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fdal_dolfinx.geometry.search import GridSearch, TreeSearch, least_of_each
from fdal_dolfinx.kernels import library
from fdal_dolfinx.meshes.cells import CellMaps, points_of
from fdal_dolfinx.meshes.grid import Grid
from fdal_dolfinx.support.parallel import Exchange

Answer = Callable[[NDArray, NDArray], NDArray]
"""From owned cells and a reference point in each, a row of numbers for each."""


class Found(NamedTuple):
    """The points, of some, that lie in this rank's cells."""

    points: NDArray | slice
    cells: NDArray
    reference: NDArray
    widths: NDArray
    outside: NDArray
    """For all the points, the distance from the reference cell; infinite if not found."""


class Finder:
    """Evaluates anything that is known cell by cell, at points that any rank may ask about."""

    def __init__(self, mesh: Mesh, grid: Grid | None = None) -> None:
        library.prepare(mesh.comm)
        self.comm, maps = mesh.comm, CellMaps(mesh)
        self.simplex = maps.simplex
        direct = GridSearch(mesh, maps, grid) if grid and not maps.simplex else None
        usable = all(self.comm.allgather(direct is not None and direct.aligned))
        self._search = direct if direct and usable else TreeSearch(mesh, maps)

        x = points_of(mesh)
        if self.comm.size > 1:
            used = np.zeros(len(x), bool)
            used[maps.nodes] = True
            x = x[used]
        lower = [axis.min(initial=np.inf) - self._search.padding for axis in x.T]
        upper = [axis.max(initial=-np.inf) + self._search.padding for axis in x.T]
        self._rank_boxes = np.array(self.comm.allgather([lower, upper]))

    def ask(self, points: NDArray, answer: Answer) -> NDArray:
        """The answer from one cell at each of this rank's points; NaN outside. Collective."""
        point, ranks = self._candidate_ranks(points)
        exchange = Exchange(self.comm, ranks)
        found = self._find_locally(exchange.send(points[point]))
        answers = answer(found.cells, found.reference)
        local = np.full((len(found.outside), *answers.shape[1:]), np.nan)
        local[found.points] = answers
        best = least_of_each(point, exchange.reply(found.outside))
        values = np.full((len(points), *answers.shape[1:]), np.nan)
        values[point[best]] = exchange.reply(local)[best]
        return values

    def holds(self, points: NDArray) -> NDArray:
        """Which of this rank's points lie in the mesh. Collective."""
        return np.isfinite(self.widths(points))

    def widths(self, points: NDArray) -> NDArray:
        """The least height of the cell at each point; NaN outside. Collective."""
        return self.ask(points, lambda cells, _: self._search.widths(cells))

    def metrics(self, points: NDArray) -> NDArray:
        """The matrices that turn vectors into units of the cell at each point. Collective.

        A simplex counts as the grid cell that is split into its like. A missing point gets zeros.
        """
        point, ranks = self._candidate_ranks(points)
        exchange = Exchange(self.comm, ranks)
        hits = self._search.find(exchange.send(points[point]))
        near, shape = hits.outside < 1e-6, (points.shape[1],) * 2
        local, metrics = np.zeros((len(near), *shape)), np.zeros((len(points), *shape))
        local[near] = self._search.metrics(hits.cells[near])
        best = least_of_each(point, exchange.reply(hits.outside))
        metrics[point[best]] = exchange.reply(local)[best]
        return metrics

    def _candidate_ranks(self, points: NDArray) -> tuple[NDArray, NDArray]:
        """Pairs of a point and a rank whose box holds it."""
        axes = np.ascontiguousarray(points.T)
        lower, upper = self._rank_boxes.transpose(1, 0, 2)
        near = (lower <= axes.max(axis=1, initial=-np.inf)).all(axis=1)
        near &= (upper >= axes.min(axis=1, initial=np.inf)).all(axis=1)
        held = [
            np.flatnonzero(((axes >= low[:, None]) & (axes <= high[:, None])).all(axis=0))
            for low, high in zip(lower[near], upper[near], strict=True)
        ]
        ranks = np.repeat(np.flatnonzero(near), [len(h) for h in held])
        return np.concatenate([np.arange(0), *held]), ranks

    def _find_locally(self, points: NDArray) -> Found:
        hits = self._search.find(points)
        near = np.flatnonzero(hits.outside < 0.5)
        widths = self._search.widths(hits.cells[near])
        rounding = 16 * np.finfo(float).eps * np.abs(points).max(initial=0) / widths
        inside = hits.outside[near] <= 1e-10 + rounding
        found = slice(None) if inside.sum() == len(points) else near[inside]
        outside = np.full(len(points), np.inf)
        outside[found] = hits.outside[found]
        return Found(found, hits.cells[found], hits.reference[found], widths[inside], outside)
