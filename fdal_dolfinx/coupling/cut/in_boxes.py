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
from fdal_dolfinx.kernels import library
from fdal_dolfinx.meshes.affine import AffineCells
from fdal_dolfinx.meshes.basis import Monomials, inner_nodes
from fdal_dolfinx.meshes.lines import GridLines
from fdal_dolfinx.support.parallel import Exchange, bounds
from fdal_dolfinx.support.records import rows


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
        below, above = self.lower[:, None] - tiles.corners, tiles.corners - self.upper[:, None]
        outside = (np.maximum(below, above) > self.touching).any(axis=(1, 2))
        pieces = self._pieces(tiles, np.flatnonzero(~outside), overhang=self.extent)
        nearest = np.maximum(below.min(axis=2), above.min(axis=2)).max(axis=1)
        on_boundary = (nearest > -self.touching)[pieces.tiles]
        return rows(pieces, ~on_boundary), rows(pieces, on_boundary)

    def _pieces(self, tiles: Tiles, chosen: NDArray, overhang: float) -> Pieces:
        """Split some tiles; the outermost cells reach this far beyond the box."""
        corners = tiles.displaced(self.nudge)
        dim = corners.shape[1]
        polygons = Polygons.whole(chosen, dim)
        boxes = np.empty((0, len(polygons.parents)), np.int64)
        for axis in range(dim):
            polygons, source, slabs = self._split_along(axis, polygons, corners[:, axis], overhang)
            boxes = np.vstack([boxes[:, source], slabs])
        entries = np.ravel_multi_index(tuple(boxes - self._first), self._cell_at.shape, "clip")
        cells = self._cell_at.ravel()[entries]
        return Pieces.of(rows(polygons, cells >= 0), cells[cells >= 0])

    def _split_along(
        self, axis: int, polygons: Polygons, coordinates: NDArray, overhang: float
    ) -> tuple[Polygons, NDArray, NDArray]:
        """The parts in each slab across an axis, the polygon that each comes from, and its slab."""
        along = polygons.at_corners(coordinates[polygons.parents])
        first = self._lines.slab(axis, along.min(axis=1))
        spans = self._lines.slab(axis, along.max(axis=1)) - first + 1
        source = np.repeat(np.arange(len(spans)), spans)
        slabs = np.arange(len(source)) + (first - np.cumsum(spans) + spans)[source]
        polygons = rows(polygons, source)
        planes = self._lines.planes[axis].copy()
        planes[[0, -1]] += -overhang, overhang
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
        touched = np.union1d(interface.cells, boundary.cells)
        own = self._surface_integrals(interface, touched, degree)
        if len(boundary):
            own += self._surface_integrals(boundary, touched, degree)
        moments, shadows = own[:, :-1], own[:, -1]

        boxes = self._lines.boxes
        first, last = bounds(self.mesh.comm, boxes[:, touched].T.astype(float))
        near = np.flatnonzero(((boxes >= first[:, None]) & (boxes <= last[:, None])).all(axis=0))
        covered = np.zeros(boxes.shape[1], bool)
        total = shadows.sum(axis=1, keepdims=True)
        covered[near] = self._sums_beyond(touched, total, near)[:, 0] > 0.5

        far_side = self._sums_beyond(touched, shadows, cut)
        return Cover(self._moments(moments[np.searchsorted(touched, cut)], far_side, cut), covered)

    def _moments(self, own: NDArray, far_side: NDArray, cut: NDArray) -> NDArray:
        """The cut cells' moments, from the integrals over their patches and their far sides."""
        count = own.shape[1]
        weights = np.polynomial.legendre.leggauss(count)[1] / 2
        moments = own + weights[:, None] * far_side[:, None]
        moments = moments.reshape(len(cut), count ** len(self._steps))
        return np.take_along_axis(moments, self._node_order(cut, count - 1), axis=1)

    def _sizes(self, boxes: NDArray) -> NDArray:
        return np.column_stack([steps[i] for steps, i in zip(self._steps, boxes, strict=True)])

    def _boxes(self, cells: NDArray) -> AffineCells:
        """The maps of some cells with their reference axes along the global ones."""
        boxes = self._lines.boxes[:, cells]
        starts = np.column_stack([p[i] for p, i in zip(self._lines.planes, boxes, strict=True)])
        sizes, axes = self._sizes(boxes)[:, None], np.eye(len(boxes))
        return AffineCells(starts, axes * sizes, axes / sizes)

    def _surface_integrals(
        self, patches: Patches, cells: NDArray, degree: int, among: NDArray | slice = slice(None)
    ) -> NDArray:
        """∫ g nₓ dS by cell; g is a basis function across x times an antiderivative along, or 1."""
        dim, count = len(self._steps), degree + 1
        monomials = Monomials([count] + [degree] * (dim - 1))
        moments = np.zeros((len(cells), count + 1, count ** (dim - 1)))
        quadrature = patches.quadrature(degree * dim + 1, cells, self._boxes(cells), among)
        library.call("flat_moments", quadrature, monomials, moments)

        nodes = np.polynomial.legendre.leggauss(count)[0]
        lagrange = np.linalg.inv(polynomial.polyvander(nodes, degree)).T
        along_x = np.vstack(
            [polynomial.polyint(lagrange, lbnd=-1, axis=1) / 2, np.eye(1, count + 1)]
        )
        across = lagrange if dim == 2 else np.kron(lagrange, lagrange)
        sections = self._sizes(self._lines.boxes[:, cells])[:, 1:].prod(axis=1)
        return along_x @ moments @ across.T / sections[:, None, None]

    def _sums_beyond(
        self, cells: NDArray, values: NDArray, asking: NDArray, whole_row: bool = False
    ) -> NDArray:
        """For each asking cell, the values' sum further along x, or in its row. Collective."""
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
        after = np.searchsorted(keys[order], wanted // length * length if whole_row else wanted + 1)
        row_end = np.searchsorted(keys[order], (wanted // length + 1) * length)
        return asked.reply(sums[row_end] - sums[after])

    def _node_order(self, cells: NDArray, degree: int) -> NDArray:
        """Where each cell's own nodes stand in the lattice along the global axes."""
        nodes = inner_nodes(self.mesh.basix_cell(), degree).T
        points = AffineCells.of(self.mesh, cells).push_forward(nodes)
        t = 2 * self._boxes(cells).pull_back(points) - 1
        gauss = np.polynomial.legendre.leggauss(degree + 1)[0]
        lattice = np.searchsorted((gauss[1:] + gauss[:-1]) / 2, t)
        return np.ravel_multi_index(tuple(lattice.transpose(1, 0, 2)), (degree + 1,) * len(nodes))
