"""Finds the cells of many points by stepping from a near cell through its neighbours."""

from __future__ import annotations

import basix
import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from scipy.spatial import KDTree

from fdal_dolfinx.meshes.cells import CellMaps, determinant, points_of

_MOST_STEPS = 12
# Points mostly come in the order of a quadrature rule, so this many can start from one cell.
_RUN = 8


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
        facets = basix.topology(cell)[-2]
        self._neighbours = _neighbours(maps.nodes[:, facets])
        # The signed distance of a reference point from each facet.
        normals = basix.cell.facet_outward_normals(cell)
        self._normals = normals / np.abs(normals).max(axis=1, keepdims=True)
        corners = basix.geometry(cell)[[facet[0] for facet in facets]]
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
