"""Cuts a background of straight triangles or tetrahedra."""

from __future__ import annotations

import math

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fdal_dolfinx.geometry.boxes import BoxTree, to_overlapping_ranks
from fdal_dolfinx.geometry.cut.cutter import Cover, Cutter
from fdal_dolfinx.geometry.cut.fragments import Fragments
from fdal_dolfinx.geometry.cut.patches import Patches
from fdal_dolfinx.geometry.cut.shadows import Shadows, lamp_in
from fdal_dolfinx.geometry.cut.tiles import Tiles
from fdal_dolfinx.geometry.facets import exterior_facets
from fdal_dolfinx.geometry.locate import Finder
from fdal_dolfinx.meshes.basis import inner_weights
from fdal_dolfinx.meshes.cells import AffineCells, determinant, owned_cell_nodes, points_of
from fdal_dolfinx.support.parallel import bounds, global_min
from fdal_dolfinx.support.records import batches, joined, rows

# Below this share of a cell, the sign of its shadows says too little.
_FAINT = 1e-6


class SimplexCutter(Cutter):
    """Clips tiles against the cells that DOLFINx's tree finds, and measures their shadows."""

    def __init__(self, mesh: Mesh) -> None:
        nodes, dim = owned_cell_nodes(mesh), mesh.geometry.dim
        self._finder, self._cells = Finder(mesh), AffineCells.of(mesh, np.arange(len(nodes)))
        super().__init__(mesh, global_min(mesh.comm, self._cells.widths))
        cells = mesh.topology.index_map(dim).size_global
        self._typical_width = mesh.comm.allreduce(self._cells.widths.sum()) / cells
        x = points_of(mesh)[nodes]
        self._lower, self._upper = x.min(axis=1), x.max(axis=1)
        self._exterior = np.zeros((len(nodes), dim + 1), bool)
        self._exterior[tuple(exterior_facets(mesh).T)] = True

    def widths(self, points: NDArray) -> NDArray:
        return np.fmin(self._finder.widths(points), self._typical_width)

    def volumes(self, cells: NDArray) -> NDArray:
        return np.abs(determinant(self._cells.jacobian[cells])) / math.factorial(len(self.lower))

    def split(self, tiles: Tiles) -> tuple[Fragments, Fragments]:
        least, most = tiles.bounds
        lower, upper = least - 4 * self.touching, most + 4 * self.touching
        near = self._cells_within(
            lower.min(axis=0, initial=np.inf), upper.max(axis=0, initial=-np.inf)
        )
        tile, cell = BoxTree(lower, upper).collisions(BoxTree(self._lower[near], self._upper[near]))
        cell = near[cell]
        nudged, found = tiles.displaced(self.nudge), [Fragments.empty(0, len(self.lower))]
        for batch in batches(len(tile), 20):
            levels = self._barycentric(cell[batch], nudged[tile[batch]])
            found.append(Fragments.above(levels, tile[batch], cell[batch]))
        fragments = joined(found)
        is_in_boundary = self._sides_holding(tiles.corners[fragments.tiles], fragments.cells).any(
            axis=1
        )
        at_boundary = self._exterior[cell].any(axis=1)
        return rows(fragments, ~is_in_boundary), self._in_boundary(
            tiles, tile[at_boundary], cell[at_boundary]
        )

    def _cells_within(self, lower: NDArray, upper: NDArray) -> NDArray:
        return np.flatnonzero(((self._lower <= upper) & (self._upper >= lower)).all(axis=1))

    def _barycentric(self, cells: NDArray, points: NDArray) -> NDArray:
        reference = rows(self._cells, cells).pull_back(points)
        return np.concatenate([1 - reference.sum(axis=1, keepdims=True), reference], axis=1)

    def _gradients(self, cells: NDArray) -> NDArray:
        """Of the barycentric coordinates, as (cell, coordinate, axis)."""
        inverse = self._cells.inverse[cells]
        return np.concatenate([-inverse.sum(axis=1, keepdims=True), inverse], axis=1)

    def _sides_holding(self, corners: NDArray, cells: NDArray) -> NDArray:
        """For pairs of a tile and a cell, the exterior sides in whose plane the tile lies."""
        levels = np.abs(self._barycentric(cells, corners)).max(axis=2)
        distances = levels / np.linalg.norm(self._gradients(cells), axis=2)
        return self._exterior[cells] & (distances < self.touching)

    def _in_boundary(self, tiles: Tiles, tile: NDArray, cell: NDArray) -> Fragments:
        """The parts of these tiles that lie in an exterior side of these cells.

        Tiles are projected on the side. Any way off it, they would lose a strip to each cell
        that meets the boundary in only a vertex or an edge.
        """
        pair, side = np.nonzero(self._sides_holding(tiles.corners[tile], cell))
        tile, cell, each = tile[pair], cell[pair], np.arange(len(pair))
        levels, gradients = self._barycentric(cell, tiles.corners[tile]), self._gradients(cell)
        along_normal = np.einsum("pca,pa->pc", gradients, gradients[each, side])
        heights = levels[each, side] / along_normal[each, side, None]
        levels -= along_normal[:, :, None] * heights[:, None]
        levels[each, side] = 1
        return Fragments.above(levels, tile, cell)

    def cover(
        self, interface: Patches, closing: Patches, cut: NDArray, degree: int, own: Tiles
    ) -> Cover:
        shape = self.mesh.basix_cell()
        whole = inner_weights(shape, degree)
        shadows, fragments = np.zeros((len(cut), len(whole))), interface.fragments
        for batch in batches(len(fragments.cells), 100):
            part = rows(fragments, batch)
            cast = Shadows.of(shape, interface.tiles, part, rows(self._cells, part.cells))
            cast.add_moments(degree, np.searchsorted(cut, part.cells), shadows)
        net = shadows.sum(axis=1) / whole.sum()

        corners = interface.tiles.corners.mT.reshape(-1, len(self.lower))
        near = np.union1d(self._cells_within(*bounds(self.mesh.comm, corners)), cut)
        asking = np.setdiff1d(near, cut[np.abs(net) > _FAINT])
        covered = np.zeros(len(self._lower), bool)
        covered[cut] = net < 0
        lamps = rows(self._cells, asking).push_forward(lamp_in(shape))[..., 0]
        covered[asking] = _enclosed(self.mesh.comm, own, lamps, self.upper[0] + self.extent)
        return Cover(shadows + covered[cut, None] * whole, covered)


def _enclosed(comm: MPI.Comm, tiles: Tiles, points: NDArray, end: float) -> NDArray:
    """Whether a ray from each point along x, up to `end`, leaves the surface. Collective.

    The rays must miss the tiles' edges, as those from the lamps do.
    """
    ends = np.column_stack([np.full(len(points), end), points[:, 1:]])
    region = tiles.corners.mT.reshape(-1, points.shape[1])
    sent, exchange = to_overlapping_ranks(comm, region, points, ends)
    starts, ends = exchange.send(points[sent]), exchange.send(ends[sent])
    ray, tile = BoxTree(starts, ends).collisions(BoxTree(*tiles.bounds))
    offsets = tiles.corners[tile] - starts[ray, :, None]
    # Seen along x, these are the ray's barycentric coordinates in the tile, times a common factor.
    across, dim = offsets[:, 1:], points.shape[1]
    minors = [(-1) ** k * np.linalg.det(np.delete(across, k, axis=2)) for k in range(dim)]
    weights = np.sign(sum(minors))[:, None] * np.column_stack(minors)
    hits = (weights > 0).all(axis=1) & ((weights * offsets[:, 0]).sum(axis=1) > 0)
    leaving = np.bincount(ray, hits * np.sign(tiles.area[tile, 0]), len(starts)).astype(float)
    return np.bincount(sent, exchange.reply(leaving), len(points)) > 0.5
