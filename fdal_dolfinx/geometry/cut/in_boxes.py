"""Cuts a background that is a box of grid lines, which may repeat."""

from __future__ import annotations

import math

import numpy as np
from dolfinx.mesh import Mesh
from numpy.polynomial import polynomial
from numpy.typing import NDArray

from fdal_dolfinx.geometry.cut.cutter import Cover, Cutter
from fdal_dolfinx.geometry.cut.fragments import Fragments
from fdal_dolfinx.geometry.cut.patches import Patches
from fdal_dolfinx.geometry.cut.tiles import Tiles
from fdal_dolfinx.kernels import library
from fdal_dolfinx.meshes.basis import inner_nodes
from fdal_dolfinx.meshes.cells import AffineCells
from fdal_dolfinx.meshes.grid import Grid
from fdal_dolfinx.support.parallel import Exchange, bounds
from fdal_dolfinx.support.records import rows


class BoxCutter(Cutter):
    """Splits tiles slab by slab, and finds what they enclose by a running sum along x."""

    def __init__(self, mesh: Mesh, lines: Grid, periodic: bool) -> None:
        self._lines, self._steps = lines, [np.diff(planes) for planes in lines.planes]
        super().__init__(mesh, min(steps.min() for steps in self._steps), periodic)
        self._first = lines.boxes.min(axis=1, initial=max(lines.counts), keepdims=True)
        local = lines.boxes - self._first
        self._cell_at = np.full(local.max(axis=1, initial=0) + 1, -1, np.int32)
        self._cell_at[tuple(local)] = np.arange(local.shape[1])

    def widths(self, points: NDArray) -> NDArray:
        slabs = [self._lines.slab(axis, along) for axis, along in enumerate(points.T)]
        return self._sizes(np.array(slabs)).min(axis=1)

    def volumes(self, cells: NDArray) -> NDArray:
        return self._sizes(self._lines.boxes[:, cells]).prod(axis=1)

    def split(self, tiles: Tiles) -> tuple[Fragments, Fragments]:
        if self.periodic:
            # What lies outside the box is dropped, since another image brings it back in.
            fragments = self._fragments(tiles, np.arange(len(tiles)), overhang=0.0)
            return fragments, rows(fragments, slice(0))
        least, most = tiles.bounds
        outside = np.maximum(self.lower - least, most - self.upper) > self.touching
        nearest = np.maximum(self.lower - most, least - self.upper)
        within, on_boundary = ~outside.any(axis=1), (nearest > -self.touching).any(axis=1)
        return (
            self._fragments(tiles, np.flatnonzero(within & ~on_boundary), overhang=self.extent),
            self._fragments(tiles, np.flatnonzero(within & on_boundary), overhang=self.extent),
        )

    def _fragments(self, tiles: Tiles, chosen: NDArray, overhang: float) -> Fragments:
        """Split some tiles; the outermost cells reach this far beyond the box."""
        planes = [
            np.concatenate([[along[0] - overhang], along[1:-1], [along[-1] + overhang]])
            for along in self._lines.planes
        ]
        grid = {
            "slabs": self._lines.counts,
            "planes": np.concatenate(planes),
            "first": self._first,
            "shape": self._cell_at.shape,
            "cells": self._cell_at,
        }
        return Fragments.in_grid(grid, tiles.displaced(self.nudge), chosen)

    def cover(
        self, interface: Patches, closing: Patches, cut: NDArray, degree: int, own: Tiles
    ) -> Cover:
        """By the divergence theorem, with the antiderivative along x of each basis function.

        A cell's far side carries the projections along x of the patches further along its row. In
        a periodic cell, the row's sum starts from the body's section at the upper face. A closed
        surface has no net projection, so that section is the sum of those of the row's patches,
        each as often as it has been moved down along x.
        """
        dim, count = len(self._steps), degree + 1
        touched = np.union1d(interface.cells, closing.cells)
        sums = np.zeros((len(touched), count + 1, count ** (dim - 1)))
        moments, projections, sections = sums[:, :count], sums[:, count], np.zeros_like(sums[:, 0])
        for patches in (interface, closing):
            steps = patches.surface.steps[patches.facet_numbers, 0]
            for step in np.unique(steps):
                integrals = self._surface_integrals(patches, touched, degree, steps == step)
                sums += integrals
                sections -= step * integrals[:, count]

        boxes = self._lines.boxes
        first, last = bounds(self.mesh.comm, boxes[:, touched].T.astype(float))
        within = ((boxes >= first[:, None]) & (boxes <= last[:, None])).all(axis=0)
        near, shares = np.flatnonzero(within | self.periodic), np.zeros(boxes.shape[1])
        shares[near] = self._far_sides(touched, projections.sum(1), sections.sum(1), near)
        # A cell may be covered by its own patches: those in the boundary, or a crack's two faces.
        shares[touched] += moments.sum(axis=(1, 2))

        far_sides = self._far_sides(touched, projections, sections, cut)
        in_cut = moments[np.searchsorted(touched, cut)]
        return Cover(self._moments(in_cut, far_sides, cut), shares > 0.5)

    def _moments(self, sums: NDArray, far_side: NDArray, cut: NDArray) -> NDArray:
        """The cut cells' moments, from the integrals over their patches and their far sides."""
        count = sums.shape[1]
        weights = np.polynomial.legendre.leggauss(count)[1] / 2
        moments = sums + weights[:, None] * far_side[:, None]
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
        self, patches: Patches, cells: NDArray, degree: int, among: NDArray
    ) -> NDArray:
        """∫ g nₓ dS by cell; g is a basis function across x times an antiderivative along, or 1."""
        dim, count = len(self._steps), degree + 1
        shape = [count + 1] + [count] * (dim - 1)
        moments = np.zeros((len(cells), count + 1, count ** (dim - 1)))
        # A sliver's moments are small differences of these.
        places, maps = np.searchsorted(cells, patches.cells), self._boxes(cells)
        quadrature = patches.quadrature(degree * dim + 1, places, maps, among, extra=3)
        library.call("flat_moments", quadrature, shape, moments)

        nodes = np.polynomial.legendre.leggauss(count)[0]
        lagrange = np.linalg.inv(polynomial.polyvander(nodes, degree)).T
        along_x = np.vstack(
            [polynomial.polyint(lagrange, lbnd=-1, axis=1) / 2, np.eye(1, count + 1)]
        )
        across = lagrange if dim == 2 else np.kron(lagrange, lagrange)
        sections = self._sizes(self._lines.boxes[:, cells])[:, 1:].prod(axis=1)
        return along_x @ moments @ across.T / sections[:, None, None]

    def _far_sides(
        self, cells: NDArray, projections: NDArray, sections: NDArray, asking: NDArray
    ) -> NDArray:
        """For each asking cell, the projections beyond it plus its row's sections. Collective."""
        comm, counts = self.mesh.comm, self._lines.counts
        length, share = counts[0], -(-math.prod(counts[1:]) // comm.size)

        def to_keeper_of_row(chosen: NDArray) -> tuple[Exchange, NDArray]:
            boxes = self._lines.boxes[:, chosen]
            row = np.ravel_multi_index(tuple(boxes[1:]), counts[1:])
            exchange = Exchange(comm, row // share)
            return exchange, exchange.send(row * length + boxes[0])

        told, keys = to_keeper_of_row(cells)
        order = np.argsort(keys)
        beyond, in_row = (
            np.insert(np.cumsum(told.send(values)[order], axis=0), 0, 0, axis=0)
            for values in (projections, sections)
        )
        asked, wanted = to_keeper_of_row(asking)
        row = wanted // length * length
        start, after, end = np.searchsorted(keys[order], [row, wanted + 1, row + length])
        return asked.reply(beyond[end] - beyond[after] + (in_row[end] - in_row[start]))

    def _node_order(self, cells: NDArray, degree: int) -> NDArray:
        """Where each cell's own nodes stand in the lattice along the global axes."""
        nodes = 2 * inner_nodes(self.mesh.basix_cell(), degree).T - 1
        dim = len(nodes)
        # The cells' axes are the global ones, permuted and mirrored in few ways.
        turns = np.rint(self._boxes(cells).inverse @ AffineCells.of(self.mesh, cells).jacobian)
        codes = turns.reshape(len(cells), dim**2) @ 3.0 ** np.arange(dim**2)
        _, examples, kinds = np.unique(codes, return_index=True, return_inverse=True)
        gauss = np.polynomial.legendre.leggauss(degree + 1)[0]
        lattice = np.searchsorted((gauss[1:] + gauss[:-1]) / 2, turns[examples] @ nodes)
        return np.ravel_multi_index(tuple(lattice.transpose(1, 0, 2)), (degree + 1,) * dim)[kinds]
