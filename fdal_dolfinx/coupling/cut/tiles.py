"""Flat segments or triangles that stand for the body's facets while cells are cut."""

from __future__ import annotations

import math
from dataclasses import dataclass

from mpi4py import MPI

import basix
import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.coupling.facets import Facets, ReferenceFacets
from fdal_dolfinx.meshes.box import simplex_split, subcells
from fdal_dolfinx.support.parallel import global_max

_MOST_PARTS = {2: 64, 3: 12}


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
        reference = facets.in_cell(pattern.reshape(each * dim, dim - 1).T)

        def by_tile(points: NDArray) -> NDArray:
            split = points.reshape(len(facets), dim, each, dim)
            return split.transpose(0, 2, 1, 3).reshape(-1, dim, dim)

        corners = by_tile(facets.positions(reference))
        edges = corners[:, :, 1:] - corners[:, :, :1]
        if dim == 2:
            area = np.column_stack([edges[:, 1, 0], -edges[:, 0, 0]])
        else:
            area = np.cross(edges[:, :, 0], edges[:, :, 1]) / 2
        outward = by_tile(facets.map(reference).area).sum(axis=2)
        area *= np.sign(np.einsum("ta,ta->t", area, outward))[:, None]
        share = np.full(len(area), basix.cell.volume(facets.shape.cell) / each)
        return cls(
            np.repeat(np.arange(len(facets)), each), corners, by_tile(reference), area, share
        )

    def __len__(self) -> int:
        return len(self.facets)

    def displaced(self, distance: float) -> NDArray:
        """The corners, with each tile moved along its own normal."""
        lengths = np.maximum(np.linalg.norm(self.area, axis=1), np.finfo(float).tiny)
        return self.corners + (distance * self.area / lengths[:, None])[:, :, None]


def parts_needed(comm: MPI.Comm, facets: Facets, widths: NDArray, allowed: NDArray) -> int:
    """The parts to an edge that bring all tiles close enough to their facets; 0 if all are flat.

    One number serves all facets, so that the tiles leave no cracks.

    Args:
        comm: The communicator of the meshes.
        facets: This rank's facets.
        widths: The size of the background's cells at each facet.
        allowed: How far each facet's tiles may lie from it.
    """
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
    if global_max(comm, gaps / widths) < 1e-10:
        return 0
    return min(math.ceil(math.sqrt(global_max(comm, gaps / allowed))), _MOST_PARTS[dim])


def _pattern(shape: ReferenceFacets, parts: int) -> NDArray:
    """The tiles of the reference facet, as (tile, corner, axis)."""
    dim = shape.axes.shape[2]
    square = shape.cell == basix.CellType.quadrilateral
    cells = subcells(dim, not square, parts)
    return cells[:, simplex_split(dim)].reshape(-1, dim + 1, dim) if square else cells
