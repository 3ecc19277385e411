"""Evaluates a distributed basis at points."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from dolfinx.fem import FunctionSpace
from numpy.typing import NDArray

from fdal_dolfinx.geometry.finder import Finder
from fdal_dolfinx.geometry.search import least_of_each
from fdal_dolfinx.meshes.grid import Grid
from fdal_dolfinx.support.parallel import Exchange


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
        if self.comm.size == 1:
            return self._sample_locally(points)[0]
        point, ranks = self._candidate_ranks(points)
        exchange = Exchange(self.comm, ranks)
        local, outside = self._sample_locally(exchange.send(points[point]))
        best = least_of_each(point, exchange.reply(outside))
        samples = self._no_samples(len(points))
        samples.nodes[point[best]] = exchange.reply(local.nodes)[best]
        samples.values[point[best]] = exchange.reply(local.values)[best]
        samples.widths[point[best]] = exchange.reply(local.widths)[best]
        return samples

    def _no_samples(self, count: int) -> Samples:
        shape = (count, self.space.dofmap.list.shape[1])
        return Samples(np.zeros(shape, np.int64), np.zeros(shape), np.full(count, np.inf))

    def _sample_locally(self, points: NDArray) -> tuple[Samples, NDArray]:
        found, samples = self._find_locally(points), self._no_samples(len(points))
        samples.nodes[found.points] = self._global_nodes[self.space.dofmap.list[found.cells]]
        samples.values[found.points] = tabulate(self.space, found.reference)
        samples.widths[found.points] = found.widths
        return samples, found.outside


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
