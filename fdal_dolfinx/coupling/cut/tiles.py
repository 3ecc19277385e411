"""Flat segments or triangles that stand for the body's facets while cells are cut."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, reduce

from mpi4py import MPI

import basix
import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.coupling.facets import Facets, ReferenceFacets
from fdal_dolfinx.meshes.box import simplex_split, subcells
from fdal_dolfinx.support.parallel import global_max

_MOST_PARTS = {2: 64, 3: 12}
# By the degree of a rule, the share of the cells of both meshes that a tile may span.
_LARGEST_TILES = {4: 0.4, 6: 0.7}


@dataclass
class Tiles:
    """Flat simplices with their corners on facets."""

    facets: NDArray
    """The facet of each tile."""
    corners: NDArray
    """As (tile, axis, corner)."""
    reference: NDArray
    """The corners in the reference coordinates of the body's cell."""
    area: NDArray
    """The outward normal times the area."""
    reference_area: NDArray
    """The area on the reference facet."""

    @classmethod
    def of(cls, facets: Facets, parts: int) -> Tiles:
        """Cut each edge of the facets into equal parts."""
        pattern = _pattern(facets.shape, parts)
        each, dim, _ = pattern.shape
        shape, points = facets.shape, pattern.reshape(each * dim, dim - 1).T
        on_sides = shape.into_cell(np.arange(len(shape.origins)), points)
        positions = np.empty((len(facets), dim, each * dim))
        for side, table in enumerate(facets.geometry.values(on_sides)):
            positions[facets.sides == side] = facets.nodes[facets.sides == side] @ table

        def by_tile(points: NDArray) -> NDArray:
            split = points.reshape(len(points), dim, each, dim)
            return np.ascontiguousarray(split.transpose(0, 2, 1, 3))

        corners, reference = by_tile(positions + facets.origins[:, :, None]), by_tile(on_sides)
        # A tile faces outward as it does in the reference cell, unless its cell is mirrored.
        facing = np.sign(np.einsum("sta,sa->st", _areas(reference), shape.normals))
        inverses = facets.map(facets.in_cell(shape.centre)).inverse[..., 0]
        signs = facing[facets.sides] * np.sign(np.linalg.det(inverses))[:, None]
        return cls(
            facets=np.repeat(np.arange(len(facets)), each),
            corners=corners.reshape(-1, dim, dim),
            reference=reference[facets.sides].reshape(-1, dim, dim),
            area=(_areas(corners) * signs[:, :, None]).reshape(-1, dim),
            reference_area=np.full(len(facets) * each, basix.cell.volume(shape.cell) / each),
        )

    def __len__(self) -> int:
        return len(self.facets)

    @cached_property
    def sizes(self) -> NDArray:
        """The areas, without a direction."""
        return np.sqrt(np.einsum("ta,ta->t", self.area, self.area))

    @cached_property
    def bounds(self) -> tuple[NDArray, NDArray]:
        """The lower and the upper corner of the box around each tile."""
        corners = np.moveaxis(self.corners, 2, 0)
        return reduce(np.minimum, corners), reduce(np.maximum, corners)

    @cached_property
    def lengths(self) -> NDArray:
        """The longest side of that box."""
        least, most = self.bounds
        return reduce(np.maximum, (most - least).T)

    def displaced(self, distance: float) -> NDArray:
        """The corners, with each tile moved along its own normal."""
        lengths = np.maximum(self.sizes, np.finfo(float).tiny)
        return self.corners + (distance * self.area / lengths[:, None])[:, :, None]


def _areas(corners: NDArray) -> NDArray:
    """A normal times the area of simplices given as (..., axis, corner)."""
    first = corners[..., 1] - corners[..., 0]
    if corners.shape[-1] == 2:
        return first[..., ::-1] * [1, -1]
    return np.cross(first, corners[..., 2] - corners[..., 0]) / 2


def bulges(facets: Facets) -> NDArray:
    """How far each facet lies from the flat tiles through its corners."""
    pattern = _pattern(facets.shape, 1)
    dim = pattern.shape[1]
    # The middles of the edges, where a quadratic bulges most, and points where a cubic does.
    edges = np.eye(dim), np.roll(np.eye(dim), 1, axis=0)
    blends = np.vstack([share * edges[0] + (1 - share) * edges[1] for share in (0.5, 0.25)])
    gaps = np.zeros(len(facets))
    for tile in pattern:
        flat = facets.positions(facets.in_cell(tile.T)) @ blends.T
        curved = facets.positions(facets.in_cell((blends @ tile).T))
        gaps = np.maximum(gaps, np.linalg.norm(curved - flat, axis=1).max(axis=1))
    return gaps


def parts_needed(comm: MPI.Comm, dim: int, gaps: NDArray, widths: NDArray, allowed: NDArray) -> int:
    """The parts to an edge that bring all tiles close enough to their facets; 0 if all are flat.

    One number serves all facets, so that the tiles leave no cracks.

    Args:
        comm: The communicator of the meshes.
        dim: Their dimension.
        gaps: The `bulges` of this rank's facets.
        widths: The size of the background's cells at each facet.
        allowed: How far each facet's tiles may lie from it.
    """
    if global_max(comm, gaps / widths) < 1e-10:
        return 0
    return min(math.ceil(math.sqrt(global_max(comm, gaps / allowed))), _MOST_PARTS[dim])


def degree_needed(comm: MPI.Comm, tiles: Tiles, parts: int, widths: NDArray) -> int | None:
    """The degree of a rule whose error on small tiles is below their own; None for large ones.

    Only in 3D are the points worth saving. `widths` go by facet.
    """
    if tiles.corners.shape[1] == 2 or not parts:
        return None
    share = max(global_max(comm, tiles.lengths / widths[tiles.facets]), 1 / parts)
    return next((degree for degree, most in _LARGEST_TILES.items() if share <= most), None)


def _pattern(shape: ReferenceFacets, parts: int) -> NDArray:
    """The tiles of the reference facet, as (tile, corner, axis)."""
    dim = shape.axes.shape[2]
    square = shape.cell == basix.CellType.quadrilateral
    cells = subcells(dim, not square, parts)
    return cells[:, simplex_split(dim)].reshape(-1, dim + 1, dim) if square else cells
