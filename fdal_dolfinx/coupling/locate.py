"""Evaluates a distributed basis at points, which travel to the ranks that may hold them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from dolfinx.fem import FunctionSpace
from numpy.typing import NDArray

from fdal_dolfinx.coupling.search import GridSearch, TreeSearch, least_of_each
from fdal_dolfinx.meshes.cells import CellMaps, points_of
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


class Locator:
    """Evaluates the basis of a distributed space at points that any rank may ask about."""

    def __init__(self, space: FunctionSpace, grid: Grid | None = None) -> None:
        mesh = space.mesh
        self.space, self.comm = space, mesh.comm
        maps = CellMaps(mesh)
        self.simplex = maps.simplex
        direct = GridSearch(mesh, maps, grid) if grid and not maps.simplex else None
        usable = all(self.comm.allgather(direct is not None and direct.aligned))
        self._search = direct if direct and usable else TreeSearch(mesh, maps)
        self._global_nodes = global_nodes(space)

        x = points_of(mesh)
        if self.comm.size > 1:
            used = np.zeros(len(x), bool)
            used[maps.nodes] = True
            x = x[used]
        lower = [axis.min(initial=np.inf) - self._search.padding for axis in x.T]
        upper = [axis.max(initial=-np.inf) + self._search.padding for axis in x.T]
        self._rank_boxes = np.array(self.comm.allgather([lower, upper]))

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

    def _no_samples(self, count: int) -> Samples:
        shape = (count, self.space.dofmap.list.shape[1])
        return Samples(np.zeros(shape, np.int64), np.zeros(shape), np.full(count, np.inf))

    def _sample_locally(self, points: NDArray) -> tuple[Samples, NDArray]:
        hits = self._search.find(points)
        near = np.flatnonzero(hits.outside < 0.5)
        widths = self._search.widths(hits.cells[near])
        rounding = 16 * np.finfo(float).eps * np.abs(points).max(initial=0) / widths
        inside = hits.outside[near] <= 1e-10 + rounding
        found = slice(None) if inside.sum() == len(points) else near[inside]
        samples = self._no_samples(len(points))
        samples.nodes[found] = self._global_nodes[self.space.dofmap.list[hits.cells[found]]]
        samples.values[found] = tabulate(self.space, hits.reference[found])
        samples.widths[found] = widths[inside]
        return samples, np.where(samples.missing, np.inf, hits.outside)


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
