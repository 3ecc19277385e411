"""Divides cells into convex *leaves* by the planes of their tiles, through kernels/partition.c."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import basix
import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.geometry.boxes import BoxTree
from fdal_dolfinx.geometry.facets import reference_facets
from fdal_dolfinx.geometry.shapes.base import Box
from fdal_dolfinx.kernels import library
from fdal_dolfinx.meshes.basis import inner_basis
from fdal_dolfinx.meshes.cells import AffineCells
from fdal_dolfinx.support.records import ranges


@functools.cache
def _reference_cell(cell: basix.CellType) -> dict[str, object]:
    vertices, sides = basix.geometry(cell), reference_facets(cell)
    dim = vertices.shape[1]
    corners = vertices[np.array(basix.topology(cell)[dim - 1])]
    normals = sides.normals / np.linalg.norm(sides.normals, axis=1, keepdims=True)
    return {
        "dim": dim,
        "sides": len(corners),
        "width": corners.shape[1],
        "planes": np.column_stack([normals, (normals * sides.origins).sum(axis=1)]),
        "corners": corners[:, [0, 1, 3, 2]] if corners.shape[1] == 4 else corners,
    }


@dataclass
class Walls:
    """The convex polygons that bound the leaves of some cells, in the reference cell."""

    behind: NDArray
    """The leaf that each normal leaves, counted over these cells alone."""
    ahead: NDArray
    """The leaf that it enters, or ~side for a side of the cell."""
    starts: NDArray
    """Each wall's range of `corners`."""
    areas: NDArray
    corners: NDArray
    normals: NDArray
    middles: NDArray
    capacity: NDArray
    counts: NDArray

    def simplices(self, chosen: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """Some walls as segments or triangles: the place in `chosen`, corners and area of each."""
        dim, first = self.corners.shape[1], self.starts[chosen]
        wall, last = ranges(first + dim - 1, self.starts[chosen + 1])
        corners = self.corners[
            np.column_stack([first[wall], last - 1, last])[:, [0, *range(4 - dim, 3)]]
        ]
        edges = corners[:, 1:] - corners[:, :1]
        vectors = edges[:, 0] if dim == 2 else np.cross(edges[:, 0], edges[:, 1]) / 2
        return wall, corners, np.linalg.norm(vectors, axis=1)

    def centres(self, count: int) -> tuple[NDArray, NDArray, NDArray]:
        """For so many leaves: the area of the walls, its centre, and how far the nearest is."""
        inner = np.flatnonzero(self.ahead >= 0)
        wall = np.append(np.arange(len(self.behind)), inner)
        leaf, areas = np.append(self.behind, self.ahead[inner]), self.areas[wall]
        totals = np.bincount(leaf, areas, count)
        sums = [np.bincount(leaf, areas * along[wall], count) for along in self.middles.T]
        centres = np.transpose(sums) / np.maximum(totals, np.finfo(float).tiny)[:, None]
        heights = np.einsum("wa,wa->w", self.normals[wall], self.middles[wall] - centres[leaf])
        clearances = np.ones(count)
        np.minimum.at(clearances, leaf, np.abs(heights))
        return totals, centres, clearances

    def rules(self, cell: basix.CellType, degree: int, pieces: NDArray, apexes: NDArray) -> NDArray:
        """Weights on `inner_nodes` for sets of leaves, exact to that degree.

        Args:
            cell: The reference cell.
            degree: Along each axis of a box, and in all on a simplex.
            pieces: The set of each leaf, or -1.
            apexes: A point near each set; the nearer, the more digits a small set keeps.
        """
        basis, (count, dim) = inner_basis(cell, degree), apexes.shape
        series = np.zeros((count, *[degree + 1] * dim))
        cones = {"count": count, "pieces": pieces, "apexes": apexes}
        library.call("cone_series", dim, degree, self, cones, series)
        powers = basis.monomials.powers
        factorials = np.cumprod(np.arange(dim * (degree + 1) + 1).clip(1), dtype=float)
        factors = (
            factorials[dim] * factorials[powers].prod(axis=1) / factorials[powers.sum(axis=1) + dim]
        )
        return series[:, *powers.T] * factors @ basis.in_monomials.T


class Forest:
    """For each cell, a binary tree of planes. The leaves are numbered by cell."""

    def __init__(self, cell: basix.CellType, maps: AffineCells, boxes: Box, tiles: NDArray) -> None:
        """Grow the trees of cells with these maps and boxes."""
        self._shape, dim, count = _reference_cell(cell), tiles.shape[2], len(maps.origin)
        cells, found = BoxTree(*boxes).collisions(BoxTree(tiles.min(axis=1), tiles.max(axis=1)))
        order = np.argsort(cells * len(tiles) + found)
        by_cell = {
            "cells": count,
            "starts": np.searchsorted(cells[order], np.arange(count + 1)),
            "tiles": found[order],
            "width": tiles.shape[1],
            "corners": tiles,
        }
        self.starts, self.count = np.empty(count + 1, np.int64), np.array([4 * len(found)])
        self.capacity = -1
        while self.count[0] > self.capacity:
            self.capacity, self.count[0] = int(self.count[0]), 0
            self.planes = np.empty((self.capacity, dim + 1))
            self.children = np.empty((self.capacity, 2), np.int32)
            library.call("grow_trees", self._shape, maps, by_cell, self)
        self.planes, self.children = self.planes[: self.count[0]], self.children[: self.count[0]]
        self.first_leaves = self.starts + np.arange(count + 1)
        """Each cell's range of leaves."""

    def leaves_of(self, cells: NDArray) -> tuple[NDArray, NDArray]:
        """The leaves of some cells: the place of the cell of each, and its number."""
        return ranges(self.first_leaves[cells], self.first_leaves[cells + 1])

    def leaves_at(self, cells: NDArray, reference: NDArray) -> NDArray:
        """The leaf at a point in each of some cells."""
        leaves = np.empty(len(cells), np.int64)
        library.call("find_leaves", reference.shape[1], self, len(cells), cells, reference, leaves)
        return leaves

    def walls(self, cells: NDArray) -> Walls:
        """Those of some cells."""
        leaves = (self.first_leaves[cells + 1] - self.first_leaves[cells]).sum()
        dim, capacity = self.planes.shape[1] - 1, np.array([12, 60]) * leaves
        while True:
            count, corners = capacity
            walls = Walls(
                behind=np.empty(count, np.int64),
                ahead=np.empty(count, np.int64),
                starts=np.zeros(count + 1, np.int64),
                areas=np.empty(count),
                corners=np.empty((corners, dim)),
                normals=np.empty((count, dim)),
                middles=np.empty((count, dim)),
                capacity=capacity,
                counts=np.zeros(2, np.int64),
            )
            library.call("find_walls", self._shape, self, len(cells), cells, walls)
            if (walls.counts <= capacity).all():
                break
            capacity = walls.counts
        for name in ("behind", "ahead", "areas", "normals", "middles"):
            setattr(walls, name, getattr(walls, name)[: walls.counts[0]])
        return walls
