"""Cuts a background that is a box of grid lines."""

from __future__ import annotations

import math

import numpy as np
from dolfinx.mesh import Mesh
from numpy.polynomial import polynomial
from numpy.typing import NDArray

from fdal_dolfinx.coupling.cut.cutter import Cover, Cutter, Inside
from fdal_dolfinx.coupling.cut.patches import Patches, Pieces
from fdal_dolfinx.coupling.cut.polygons import Polygons
from fdal_dolfinx.coupling.cut.tiles import Tiles
from fdal_dolfinx.meshes.affine import AffineCells
from fdal_dolfinx.meshes.basis import inner_nodes
from fdal_dolfinx.meshes.lines import GridLines
from fdal_dolfinx.support.parallel import Exchange, bounds
from fdal_dolfinx.support.records import rows, sum_by


class BoxCutter(Cutter):
    """Splits tiles slab by slab, and finds what they enclose by a running sum along x."""

    def __init__(self, mesh: Mesh, lines: GridLines) -> None:
        self._lines, self._steps = lines, [np.diff(planes) for planes in lines.planes]
        super().__init__(mesh, min(steps.min() for steps in self._steps))
        # A rim of empty entries takes the boxes of other ranks.
        self._first = lines.boxes.min(axis=1, initial=max(lines.counts), keepdims=True) - 1
        local = lines.boxes - self._first
        self._cell_at = np.full(local.max(axis=1, initial=0) + 2, -1, np.int32)
        self._cell_at[tuple(local)] = np.arange(local.shape[1])

    def widths(self, points: NDArray) -> NDArray:
        slabs = [self._lines.slab(axis, along) for axis, along in enumerate(points.T)]
        return self._sizes(np.array(slabs)).min(axis=1)

    def split(self, tiles: Tiles) -> tuple[Pieces, Pieces]:
        corners = tiles.displaced(self.nudge)
        dim = corners.shape[1]
        below, above = self.lower[:, None] - tiles.corners, tiles.corners - self.upper[:, None]
        outside = (np.maximum(below, above) > self.touching).any(axis=(1, 2))
        polygons = Polygons.whole(np.flatnonzero(~outside), dim)
        boxes = np.empty((0, len(polygons.parents)), np.int64)
        for axis in range(dim):
            polygons, source, slabs = self._split_along(axis, polygons, corners[:, axis])
            boxes = np.vstack([boxes[:, source], slabs])
        entries = np.ravel_multi_index(tuple(boxes - self._first), self._cell_at.shape, "clip")
        cells = self._cell_at.ravel()[entries]
        pieces = Pieces.of(rows(polygons, cells >= 0), cells[cells >= 0])
        nearest = np.maximum(below.min(axis=2), above.min(axis=2)).max(axis=1)
        on_boundary = (nearest > -self.touching)[pieces.tiles]
        return rows(pieces, ~on_boundary), rows(pieces, on_boundary)

    def _split_along(
        self, axis: int, polygons: Polygons, coordinates: NDArray
    ) -> tuple[Polygons, NDArray, NDArray]:
        """The parts in each slab across an axis, the polygon that each comes from, and its slab."""
        along = polygons.at_corners(coordinates[polygons.parents])
        first = self._lines.slab(axis, along.min(axis=1))
        spans = self._lines.slab(axis, along.max(axis=1)) - first + 1
        source = np.repeat(np.arange(len(spans)), spans)
        slabs = np.arange(len(source)) + (first - np.cumsum(spans) + spans)[source]
        polygons = rows(polygons, source)
        planes = self._lines.planes[axis].copy()
        planes[[0, -1]] += -self.extent, self.extent
        for side, sign in ((0, 1), (1, -1)):
            levels = sign * (coordinates[polygons.parents] - planes[slabs + side, None])
            polygons, kept = polygons.clipped(levels)
            source, slabs = source[kept], slabs[kept]
        return polygons, source, slabs

    def cover(
        self, interface: Patches, boundary: Patches, cut: NDArray, degree: int, inside: Inside
    ) -> Cover:
        """By the divergence theorem, with the antiderivative along x of each basis function.

        A cell's far side carries what the patches further along its row of cells do.
        """
        dim, count = len(self._steps), degree + 1
        touched = np.union1d(interface.cells, boundary.cells)
        own = np.zeros((len(touched), count + 1, count ** (dim - 1)))
        for patches in (interface, boundary):
            self._add_surface_integrals(patches, touched, degree, own)
        moments, shadows = own[:, :count], own[:, count]

        boxes = self._lines.boxes
        first, last = bounds(self.mesh.comm, boxes[:, touched].T.astype(float))
        near = np.flatnonzero(((boxes >= first[:, None]) & (boxes <= last[:, None])).all(axis=0))
        covered = np.zeros(boxes.shape[1], bool)
        total = shadows.sum(axis=1, keepdims=True)
        covered[near] = self._sums_beyond(touched, total, near)[:, 0] > 0.5

        weights = np.polynomial.legendre.leggauss(count)[1] / 2
        far_side = self._sums_beyond(touched, shadows, cut)
        moments = moments[np.searchsorted(touched, cut)] + weights[:, None] * far_side[:, None]
        moments = moments.reshape(len(cut), count**dim)
        return Cover(np.take_along_axis(moments, self._node_order(cut, degree), axis=1), covered)

    def _sizes(self, boxes: NDArray) -> NDArray:
        return np.column_stack([steps[i] for steps, i in zip(self._steps, boxes, strict=True)])

    def _in_unit_box(self, cells: NDArray, points: NDArray) -> NDArray:
        """Points of cells in [-1, 1] along the global axes."""
        boxes = self._lines.boxes[:, cells]
        starts = np.column_stack([p[i] for p, i in zip(self._lines.planes, boxes, strict=True)])
        return (points - starts[:, :, None]) * (2 / self._sizes(boxes)[:, :, None]) - 1

    def _add_surface_integrals(
        self, patches: Patches, touched: NDArray, degree: int, totals: NDArray
    ) -> None:
        """∫ g nₓ dS, for g a basis function across x times an antiderivative along x, or 1."""
        dim, count = len(self._steps), degree + 1
        nodes = np.polynomial.legendre.leggauss(count)[0]
        lagrange = np.linalg.inv(polynomial.polyvander(nodes, degree)).T
        along_x = np.vstack(
            [polynomial.polyint(lagrange, lbnd=-1, axis=1) / 2, np.eye(1, count + 1)]
        )
        across = lagrange if dim == 2 else np.kron(lagrange, lagrange)
        for points in patches.points(degree * dim + 1, work=count ** (dim - 1) + 4 * count):
            t = self._in_unit_box(points.cells, points.flat)
            powers = np.ones((dim, len(t), count + 1, t.shape[2]))
            for k in range(count):
                np.multiply(powers[:, :, k], t.transpose(1, 0, 2), out=powers[:, :, k + 1])
            section = self._sizes(self._lines.boxes[:, points.cells])[:, 1:].prod(axis=1)
            weighted = powers[1, :, :count] * (points.flat_area[:, :1] / section[:, None, None])
            if dim == 3:
                weighted = weighted[:, :, None] * powers[2, :, None, :count]
                weighted = weighted.reshape(len(t), count**2, -1)
            integrals = along_x @ (powers[0] @ weighted.mT) @ across.T
            sum_by(np.searchsorted(touched, points.cells), integrals, totals)

    def _sums_beyond(self, cells: NDArray, values: NDArray, asking: NDArray) -> NDArray:
        """For each asking cell, the sum of the values of the cells further along x. Collective."""
        comm, counts = self.mesh.comm, self._lines.counts
        length, share = counts[0], -(-math.prod(counts[1:]) // comm.size)

        def to_keeper_of_row(chosen: NDArray) -> tuple[Exchange, NDArray]:
            boxes = self._lines.boxes[:, chosen]
            row = np.ravel_multi_index(tuple(boxes[1:]), counts[1:])
            exchange = Exchange(comm, row // share)
            return exchange, exchange.send(row * length + boxes[0])

        told, keys = to_keeper_of_row(cells)
        order = np.argsort(keys)
        sums = np.cumsum(np.pad(told.send(values)[order], [(1, 0), (0, 0)]), axis=0)
        asked, wanted = to_keeper_of_row(asking)
        after = np.searchsorted(keys[order], wanted, side="right")
        row_end = np.searchsorted(keys[order], (wanted // length + 1) * length)
        return asked.reply(sums[row_end] - sums[after])

    def _node_order(self, cells: NDArray, degree: int) -> NDArray:
        """Where each cell's own nodes stand in the lattice along the global axes."""
        nodes = inner_nodes(self.mesh.basix_cell(), degree).T
        t = self._in_unit_box(cells, AffineCells.of(self.mesh, cells).push_forward(nodes))
        gauss = np.polynomial.legendre.leggauss(degree + 1)[0]
        lattice = np.searchsorted((gauss[1:] + gauss[:-1]) / 2, t)
        return np.ravel_multi_index(tuple(lattice.transpose(1, 0, 2)), (degree + 1,) * len(nodes))
