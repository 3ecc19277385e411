"""Finds the cell and the reference coordinates of points among the cells of one rank."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import basix
import numpy as np
from dolfinx import geometry
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from scipy.spatial import KDTree

from fdal_dolfinx.meshes.borders import side_corners
from fdal_dolfinx.meshes.cells import CellMaps, determinant, points_of
from fdal_dolfinx.meshes.grid import Grid

# The points, and their candidate cells, that are searched at a time, which bounds the memory.
_FIRST_BATCH, _BATCH, _CANDIDATES = 1_000, 50_000, 500_000
# Preparing the walk pays from this many points, and from this many for each cell.
_WALK_FROM, _WALK_FROM_SHARE = 1_000, 0.05
# How far a curved cell may bulge beyond the box of its nodes, relative to its length.
BULGE = 0.15
_MOST_STEPS = 12
# Points mostly come in the order of a quadrature rule, so this many can start from one cell.
_RUN = 8


@dataclass
class Hits:
    """For each point a cell, and the reference coordinates in it."""

    cells: NDArray
    reference: NDArray
    outside: NDArray
    """The distance from the reference cell: negative inside, infinite if no cell is near."""


class Search(Protocol):
    """Finds points among a rank's cells."""

    @property
    def padding(self) -> float:
        """How far a cell may reach beyond its nodes."""

    def find(self, points: NDArray) -> Hits:
        """The cell that holds each point."""

    def widths(self, cells: NDArray) -> NDArray:
        """The least height of each cell."""

    def metrics(self, cells: NDArray) -> NDArray:
        """For each cell, the matrix that turns a vector into units of that cell."""


class TreeSearch:
    """Searches a rank's cells through DOLFINx's bounding-box trees, or walks to many points."""

    def __init__(self, mesh: Mesh, maps: CellMaps) -> None:
        self._mesh, self._maps = mesh, maps
        x = points_of(mesh)
        self._lengths = np.ptp(x[maps.nodes], axis=1).max(axis=1)
        longest = self._lengths.max(initial=0)
        self._rounding = 64 * np.finfo(float).eps * np.abs(x).max(initial=0) + 1e-10 * longest
        self._curved = mesh.geometry.cmaps[0].degree > 1
        self.padding = BULGE * longest if self._curved else self._rounding
        self._searched = 0

    def find(self, points: NDArray) -> Hits:
        """The cell that holds each point most deeply."""
        hits = Hits(np.zeros(len(points), np.int32), 0 * points, np.full(len(points), np.inf))
        if not len(self._lengths):
            return hits
        self._searched += len(points)
        if self._searched > max(_WALK_FROM_SHARE * len(self._lengths), _WALK_FROM):
            for start in range(0, len(points), _BATCH):
                self._walk_to(points, slice(start, start + _BATCH), hits)
        # A point on a facet is in several cells, of which the walk has met any one.
        if len(pending := np.flatnonzero(hits.outside > -1e-12)):
            hits.outside[pending] = np.inf
            self._search(self._tight_tree, points, pending, hits)
        if self._curved and len(pending := np.flatnonzero(hits.outside > 0)):
            for tree in self._padded_trees:
                self._search(tree, points, pending, hits)
        return hits

    def widths(self, cells: NDArray) -> NDArray:
        """The least height of each cell."""
        distinct, position = np.unique(cells, return_inverse=True)
        return self._maps.widths(distinct)[position]

    def metrics(self, cells: NDArray) -> NDArray:
        """For each cell, the matrix that turns a vector into units of that cell."""
        distinct, position = np.unique(cells, return_inverse=True)
        inverses = np.linalg.inv(self._maps.push_forward(distinct, self._maps.midpoint)[1][:, 0])
        if self._maps.simplex:
            # This makes the reference simplex regular, at the same volume.
            dim = inverses.shape[1]
            inverses = np.linalg.cholesky((np.eye(dim) + 1) / (dim + 1) ** (1 / dim)).T @ inverses
        return inverses[position]

    @cached_property
    def _walk(self) -> Walk:
        return Walk(self._mesh, self._maps)

    @cached_property
    def _tight_tree(self) -> geometry.BoundingBoxTree:
        return self._tree(np.arange(len(self._lengths)), self._rounding)

    @cached_property
    def _padded_trees(self) -> list[geometry.BoundingBoxTree]:
        """A tree for each size of cell; the padding of a large cell would cover many small ones."""
        sizes = np.floor(np.log2(self._lengths.max() / self._lengths))
        groups = [np.flatnonzero(sizes == size) for size in np.unique(sizes)]
        return [self._tree(cells, BULGE * self._lengths[cells].max()) for cells in groups]

    def _tree(self, cells: NDArray, padding: float) -> geometry.BoundingBoxTree:
        dim = self._mesh.topology.dim
        return geometry.bb_tree(self._mesh, dim, padding=padding, entities=cells.astype(np.int32))

    def _walk_to(self, points: NDArray, chosen: slice, hits: Hits) -> None:
        cells, reference = self._walk.locate(points[chosen])
        hits.cells[chosen], hits.reference[chosen] = cells, np.nan_to_num(reference)
        hits.outside[chosen] = self._maps.distance_outside(reference)

    def _search(
        self, tree: geometry.BoundingBoxTree, points: NDArray, pending: NDArray, hits: Hits
    ) -> None:
        size = _FIRST_BATCH
        while len(pending):
            chosen, pending = pending[:size], pending[size:]
            point, cells = candidates(tree, points[chosen])
            reference = self._maps.pull_back(cells, points[chosen[point]])
            outside = self._maps.distance_outside(reference)
            best = least_of_each(point, outside)
            best = best[outside[best] <= hits.outside[chosen[point[best]]]]
            found = chosen[point[best]]
            hits.cells[found], hits.outside[found] = cells[best], outside[best]
            hits.reference[found] = np.nan_to_num(reference[best])
            # The boxes of thin, oblique cells overlap by the thousand.
            size = min(4 * size, _BATCH, 1 + _CANDIDATES * size // (len(cells) + 1))


class GridSearch:
    """Looks a rank's cells up by arithmetic, where they are the boxes of a uniform grid."""

    def __init__(self, mesh: Mesh, maps: CellMaps, grid: Grid) -> None:
        self._grid, self._maps = grid, maps
        self.padding = 1e-6 * grid.spacing.min()
        lattice = np.rint(grid.coordinates(points_of(mesh))).astype(np.int32)
        boxes = lattice.take(maps.nodes[:, 0], axis=1)
        steps = [lattice.take(maps.nodes[:, 2**k], axis=1) - boxes for k in range(len(boxes))]
        self.aligned = all((step == step[:, :1]).all() and (step >= 0).all() for step in steps)
        """Whether all cells have the same reference axes, as the look-up assumes."""
        self._axes = [int(step[:, :1].sum(axis=1).argmax()) for step in steps]
        if not self.aligned:
            return
        # A rim of empty entries takes the points of other ranks.
        self._first = boxes.min(axis=1, initial=grid.counts.max(), keepdims=True) - 1
        boxes -= self._first
        self._table = np.full(boxes.max(axis=1, initial=0) + 2, -1, np.int32)
        self._table[tuple(boxes)] = np.arange(boxes.shape[1])

    def find(self, points: NDArray) -> Hits:
        """The cell of each point; a point on a facet belongs to the upper cell."""
        position = self._grid.coordinates(points)
        boxes = np.clip(position, 0, self._grid.counts[:, None] - 1).astype(np.int32)
        entries = np.ravel_multi_index(tuple(boxes - self._first), self._table.shape, mode="clip")
        cells, reference = self._table.ravel()[entries], position - boxes
        outside = np.abs(reference - 0.5).max(axis=0) - 0.5
        return Hits(cells, reference[self._axes].T, np.where(cells < 0, np.inf, outside))

    def widths(self, cells: NDArray) -> NDArray:
        """The least height of each cell."""
        return np.full(len(cells), self._grid.spacing.min())

    def metrics(self, cells: NDArray) -> NDArray:
        """For each cell, the matrix that turns a vector into units of that cell."""
        return np.tile(np.diag(1 / self._grid.spacing), (len(cells), 1, 1))


def candidates(tree: geometry.BoundingBoxTree, points: NDArray) -> tuple[NDArray, NDArray]:
    """The pairs of a point and a cell whose box holds it."""
    padded = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
    collisions = geometry.compute_collisions_points(tree, np.ascontiguousarray(padded))
    return np.repeat(np.arange(len(points)), np.diff(collisions.offsets)), collisions.array


def least_of_each(groups: NDArray, values: NDArray) -> NDArray:
    """For each group that occurs, the position of one of its least values."""
    least = np.full(groups.max(initial=-1) + 1, np.inf)
    np.minimum.at(least, groups, values)
    ties = np.flatnonzero(values == least[groups])
    winner = np.full(len(least), -1)
    winner[groups[ties]] = ties
    return winner[winner >= 0]


class Walk:
    """Steps across the facet beyond which a point lies farthest, with each cell taken as affine.

    A step costs the same however thin or oblique the cells are, unlike a search of their bounding
    boxes. The result is a guess: a walk may end at a hole or at the edge of the rank's cells.
    """

    def __init__(self, mesh: Mesh, maps: CellMaps) -> None:
        centres, jacobians = maps.push_forward(np.arange(len(maps.nodes)), maps.midpoint)
        centres, jacobians = centres[:, 0], jacobians[:, 0]
        self._maps, self._affine = maps, maps.simplex and mesh.geometry.cmaps[0].degree == 1
        # A flat cell holds no point; walks may pass through it, but must not end in it.
        self._flat = determinant(jacobians) == 0
        jacobians[self._flat] = np.eye(centres.shape[1])
        self._inverses = np.linalg.inv(jacobians)
        vertices = points_of(mesh)[maps.nodes[:, 0]]
        self._origins = vertices if self._affine else centres - jacobians @ maps.midpoint[0]
        cell = mesh.basix_cell()
        facets = side_corners(mesh)
        self._neighbours = _neighbours(maps.nodes[:, facets])
        # The signed distance of a reference point from each facet.
        normals = basix.cell.facet_outward_normals(cell)
        self._normals = normals / np.abs(normals).max(axis=1, keepdims=True)
        corners = basix.geometry(cell)[facets[:, 0]]
        self._offsets = (self._normals * corners).sum(axis=1)
        # In these coordinates the typical cell is round, so a near centre is few steps away.
        unit = self._inverses / np.abs(self._inverses).max(axis=(1, 2), keepdims=True)
        scales, axes = np.linalg.eigh(np.einsum("cki,ckj->ij", unit, unit))
        self._rounding = axes * np.sqrt(np.maximum(scales, 1e-16 * scales.max()))
        self._tree = KDTree(centres @ self._rounding, balanced_tree=False)

    def locate(self, points: NDArray) -> tuple[NDArray, NDArray]:
        """For each point a cell that probably holds it, and the reference coordinates there."""
        leaders = self._walk(points[::_RUN], self._nearest(points[::_RUN]))[0]
        cells, lost = self._walk(points, np.repeat(leaders, _RUN)[: len(points)])
        cells[lost] = self._walk(points[lost], self._nearest(points[lost]))[0]
        if self._affine and not self._flat.any():
            return cells, self._affine_reference(points, cells)
        return cells, self._maps.pull_back(cells, points)

    def _affine_reference(self, points: NDArray, cells: NDArray) -> NDArray:
        offsets = points - self._origins.take(cells, axis=0)
        return np.einsum("pij,pj->pi", self._inverses.take(cells, axis=0), offsets)

    def _nearest(self, points: NDArray) -> NDArray:
        return self._tree.query(points @ self._rounding, eps=1.0)[1]

    def _walk(self, points: NDArray, cells: NDArray) -> tuple[NDArray, NDArray]:
        """The cells where the walks end, and which points have not arrived."""
        walking, arrived = np.arange(len(points)), np.ones(len(points), bool)
        for _ in range(_MOST_STEPS):
            here = cells[walking]
            reference = self._affine_reference(points.take(walking, axis=0), here)
            beyond = reference @ self._normals.T - self._offsets
            facet = beyond.argmax(axis=1)
            outside = beyond[np.arange(len(facet)), facet] > 0
            walking, following = walking[outside], self._neighbours[here[outside], facet[outside]]
            arrived[walking[following < 0]] = False
            walking, following = walking[following >= 0], following[following >= 0]
            cells[walking] = following
            if not len(walking):
                break
        arrived[walking] = False
        return cells, np.flatnonzero(~arrived)


def _neighbours(facet_vertices: NDArray) -> NDArray:
    """From (cell, facet, vertex), the cell across each facet; -1 where there is none."""
    cells, facets, size = facet_vertices.shape
    keys = np.sort(facet_vertices.reshape(-1, size), axis=1)[:, :3]
    order = np.lexsort(keys.T)
    shared = np.flatnonzero((keys[order[1:]] == keys[order[:-1]]).all(axis=1))
    one, other = order[shared], order[shared + 1]
    across = np.full(cells * facets, -1)
    across[one], across[other] = other // facets, one // facets
    return across.reshape(cells, facets)
