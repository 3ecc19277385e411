"""Finds points in a distributed mesh; they travel to the ranks that may hold them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fdal_dolfinx.coupling.locate import Locator
from fdal_dolfinx.coupling.search import least_of_each
from fdal_dolfinx.meshes.grid import find_grid
from fdal_dolfinx.support.parallel import Exchange

Answer = Callable[[NDArray, NDArray], NDArray]
"""From owned cells and a reference point in each, a row of numbers for each."""


class Finder(Locator):
    """Evaluates anything that is known cell by cell, at points that any rank may ask about."""

    def __init__(self, mesh: Mesh) -> None:
        super().__init__(fem.functionspace(mesh, ("DG", 0)), find_grid(mesh))

    def ask(self, points: NDArray, answer: Answer) -> NDArray:
        """The answer from one cell at each of this rank's points; NaN outside. Collective."""
        point, ranks = self._candidate_ranks(points)
        exchange = Exchange(self.comm, ranks)
        asked = exchange.send(points[point])
        hits = self._search.find(asked)
        near = np.flatnonzero(hits.outside < 0.5)
        widths = self._search.widths(hits.cells[near])
        rounding = 16 * np.finfo(float).eps * np.abs(asked).max(initial=0) / widths
        found = near[hits.outside[near] <= 1e-10 + rounding]
        answers = answer(hits.cells[found], hits.reference[found])
        local = np.full((len(asked), *answers.shape[1:]), np.nan)
        outside = np.full(len(asked), np.inf)
        local[found], outside[found] = answers, hits.outside[found]
        best = least_of_each(point, exchange.reply(outside))
        values = np.full((len(points), *answers.shape[1:]), np.nan)
        values[point[best]] = exchange.reply(local)[best]
        return values

    def holds(self, points: NDArray) -> NDArray:
        """Which of this rank's points lie in the mesh. Collective."""
        return np.isfinite(self.widths(points))

    def widths(self, points: NDArray) -> NDArray:
        """The least height of the cell at each point; NaN outside. Collective."""
        return self.ask(points, lambda cells, _: self._search.widths(cells))
