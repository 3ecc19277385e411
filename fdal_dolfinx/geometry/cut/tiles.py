"""Flat segments or triangles that stand for a surface's facets while cells are cut."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, reduce

from mpi4py import MPI

import basix
import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.geometry.surfaces import Surface, oriented_areas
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
    """The corners on the reference facet."""
    area: NDArray
    """The outward normal times the area."""
    reference_area: NDArray
    """The area on the reference facet."""

    @classmethod
    def of(cls, surface: Surface, parts: int) -> Tiles:
        """Cut each edge of the facets into equal parts."""
        pattern = _pattern(surface, parts)
        each, dim, _ = pattern.shape
        positions = surface.positions(pattern.reshape(each * dim, dim - 1).T)
        corners = np.ascontiguousarray(positions.reshape(-1, dim, each, dim).transpose(0, 2, 1, 3))
        signs = np.outer(surface.outward, np.sign(np.linalg.det(pattern[:, 1:] - pattern[:, :1])))
        areas = oriented_areas(corners[..., 1:] - corners[..., :1]) * signs[:, :, None]
        whole = basix.cell.volume(surface.basis.cell)
        return cls(
            facets=np.repeat(np.arange(len(surface)), each),
            corners=corners.reshape(-1, dim, dim),
            reference=np.tile(pattern.mT, (len(surface), 1, 1)),
            area=areas.reshape(-1, dim),
            reference_area=np.full(len(surface) * each, whole / each),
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

    @cached_property
    def normals(self) -> NDArray:
        """Outward, and of length one."""
        return self.area / np.maximum(self.sizes, np.finfo(float).tiny)[:, None]

    def facet_bounds(self, count: int) -> tuple[NDArray, NDArray]:
        """The box around each of so many facets, whose tiles are in order."""
        firsts, (least, most) = np.searchsorted(self.facets, np.arange(count)), self.bounds
        return np.minimum.reduceat(least, firsts), np.maximum.reduceat(most, firsts)

    def displaced(self, distance: float) -> NDArray:
        """The corners, with each tile moved along its own normal."""
        return self.corners + distance * self.normals[:, :, None]


def bulges(surface: Surface) -> NDArray:
    """How far each facet lies from the flat tiles through its corners."""
    pattern = _pattern(surface, 1)
    dim = pattern.shape[1]
    # The middles of the edges, where a quadratic bulges most, and points where a cubic does.
    edges = np.eye(dim), np.roll(np.eye(dim), 1, axis=0)
    blends = np.vstack([share * edges[0] + (1 - share) * edges[1] for share in (0.5, 0.25)])
    gaps = np.zeros(len(surface))
    for tile in pattern:
        flat = surface.positions(tile.T) @ blends.T
        curved = surface.positions((blends @ tile).T)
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


def _pattern(surface: Surface, parts: int) -> NDArray:
    """The tiles of the reference facet, as (tile, corner, axis)."""
    dim = surface.basis.dim
    square = surface.basis.cell == basix.CellType.quadrilateral
    cells = subcells(dim, not square, parts)
    return cells[:, simplex_split(dim)].reshape(-1, dim + 1, dim) if square else cells
