"""Quadrature rules on body cells that are fine enough for the background under them."""

from __future__ import annotations

import math
from functools import lru_cache, reduce

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.fem import FunctionSpace
from dolfinx.mesh import Mesh
from numpy.polynomial.legendre import leggauss
from numpy.typing import NDArray
from scipy.special import roots_jacobi

from fdal_dolfinx.geometry.locate import Locator
from fdal_dolfinx.meshes.cells import CellMaps, is_simplex, points_of

# The widest gap between points, relative to the least height of a background cell, that leaves
# no room for such a cell however it is turned. Keyed by dimension and whether it is a simplex.
_GAP = {(2, False): 0.70, (3, False): 0.57, (2, True): 0.55, (3, True): 0.40}

# The plain rule is the more accurate, so it stays unless it has this many times the points.
# Among tetrahedra it has hundreds in each background cell.
_SAVING, _SAVING_AMONG_TETRAHEDRA = 16.0, 2.0
# Cells that are probed at a time, which bounds the memory.
_PROBED_CELLS = 5_000
# A needle may be long without being high, so each axis gets at least this share of its length.
_LEAST_SHARE_OF_LENGTH = 1 / 3


def exact_degree(test: FunctionSpace, trials: list[FunctionSpace]) -> int:
    """The degree that integrates a test function times a polynomial of any trial space."""
    mesh, simplex = test.mesh, is_simplex(test.mesh)
    dim, order = mesh.topology.dim, mesh.geometry.cmaps[0].degree
    jacobian = dim * (order - 1) if simplex else dim * order - 1
    degrees = []
    for trial in trials:
        degree = trial.element.basix_element.embedded_superdegree
        if trial.mesh is not mesh:
            degree *= order * (dim if simplex and not is_simplex(trial.mesh) else 1)
        degrees.append(degree)
    return test.element.basix_element.embedded_superdegree + max(degrees) + jacobian


def points_to_resolve(lengths: NDArray, widths: NDArray, simplex_background: bool) -> NDArray:
    """Gauss points along each axis of cells of these lengths, over cells of these widths."""
    gap = _GAP[lengths.shape[1], simplex_background] * widths[:, None]
    # The widest gap of n Gauss points on [0, 1] is below π / (2n + 1).
    return np.ceil(0.5 * np.pi * lengths / gap - 0.5 - 1e-6).astype(np.int64)


@lru_cache(maxsize=256)
def gauss_rule(cell: basix.CellType, counts: tuple[int, ...]) -> tuple[NDArray, NDArray]:
    """A Gauss rule with these numbers of points along the axes, collapsed on a simplex."""
    simplex = cell in (basix.CellType.triangle, basix.CellType.tetrahedron)
    if simplex and len(set(counts)) == 1:
        return basix.make_quadrature(cell, 2 * counts[0] - 1, basix.QuadratureType.gauss_jacobi)
    # On a simplex, each axis shrinks those before it, and its weight function makes up for that.
    powers = range(len(counts)) if simplex else [0] * len(counts)
    lines = [_gauss_line(count, power) for count, power in zip(counts, powers, strict=True)]
    grids = np.meshgrid(*(points for points, _ in lines), indexing="ij")
    points = np.stack(grids, axis=-1).reshape(math.prod(counts), -1)
    for axis in range(1, len(counts)) if simplex else ():
        points[:, :axis] *= 1 - points[:, axis, None]
    return points, reduce(np.multiply.outer, [weights for _, weights in lines]).ravel()


def _gauss_line(count: int, power: int) -> tuple[NDArray, NDArray]:
    """The Gauss rule on [0, 1] for the weight (1 - t)^power."""
    points, weights = roots_jacobi(count, power, 0) if power else leggauss(count)
    return (points + 1) / 2, weights / 2 ** (power + 1)


class RuleChoice:
    """Rules that put a point in every background cell under the body.

    The plain rule compares a body cell's longest edges with the least height of the background
    cells. That is wasteful for tetrahedra and ruinous for stretched cells, which get a fitted rule
    instead: it counts the background cells along each axis of the body cell.
    """

    def __init__(self, mesh: Mesh, maps: CellMaps, locator: Locator, least: int) -> None:
        self._mesh, self._maps, self._locator, self._least = mesh, maps, locator, least
        self._lengths = maps.lengths(np.arange(len(maps.nodes)))
        self._extents = np.zeros(self._lengths.shape)
        dim = self._lengths.shape[1]
        among_tetrahedra = locator.simplex and maps.simplex and dim == 3
        self._saving = _SAVING_AMONG_TETRAHEDRA if among_tetrahedra else _SAVING
        self._probes = gauss_rule(mesh.basix_cell(), (3,) * dim)[0]

    def choose(self, cells: NDArray, widths: NDArray, thinnest: NDArray) -> NDArray:
        """The numbers of points along each axis of some cells. Collective.

        Args:
            cells: Owned cells of the body.
            widths: The least height of a background cell known to lie under each.
            thinnest: A point of that background cell.
        """
        simplex = self._locator.simplex
        plain = np.maximum(points_to_resolve(self._lengths[cells], widths, simplex), self._least)
        size = plain.astype(float).prod(axis=1)
        costly = np.flatnonzero(size > self._saving * self._least ** plain.shape[1])
        for start in range(0, self._locator.comm.allreduce(len(costly), MPI.MAX), _PROBED_CELLS):
            chosen = costly[start : start + _PROBED_CELLS]
            self._measure(cells[chosen], thinnest[chosen])
        # The simplices of a split grid are lower than its spacing by √2.
        unit = np.full(len(cells), 0.5**0.5 if simplex else 1.0)
        fitted = np.maximum(points_to_resolve(self._extents[cells], unit, simplex), self._least)
        better = size > self._saving * fitted.astype(float).prod(axis=1)
        return np.where(better[:, None], fitted, plain)

    def _measure(self, cells: NDArray, thinnest: NDArray) -> None:
        """Raise the cells' extents to those in the background cells at some of their points."""
        dim = thinnest.shape[1]
        points = self._maps.push_forward(cells, self._probes)[0]
        points = np.concatenate([points, thinnest[:, None]], axis=1)
        metrics = self._locator.metrics(points.reshape(-1, dim)).reshape(*points.shape, dim)
        edges = metrics @ self._edges(cells)[:, None]
        lengths = np.linalg.norm(edges, axis=2)
        if self._maps.simplex:
            extents = np.maximum(_heights(edges), _LEAST_SHARE_OF_LENGTH * lengths)
        else:
            extents = lengths.reshape(*lengths.shape[:2], dim, 2 ** (dim - 1)).max(axis=3)
        self._extents[cells] = np.maximum(self._extents[cells], extents.max(axis=1))

    def _edges(self, cells: NDArray) -> NDArray:
        """As (cell, coordinate, edge): a simplex's from its first vertex, or else axis by axis."""
        dim = self._lengths.shape[1]
        if self._maps.simplex:
            pairs = [(0, axis + 1) for axis in range(dim)]
        else:
            bits = [2**axis for axis in range(dim)]
            pairs = [(v, v + bit) for bit in bits for v in range(2**dim) if not v & bit]
        ends = points_of(self._mesh)[self._maps.nodes[cells][:, pairs]]
        return (ends[:, :, 1] - ends[:, :, 0]).transpose(0, 2, 1)


def _heights(edges: NDArray) -> NDArray:
    """Each edge's height over those before it: how far the lines and planes of a rule spread."""
    heights, rest = [], edges.copy()
    for axis in range(edges.shape[-1]):
        edge = rest[..., axis].copy()
        squares = np.square(edge).sum(axis=-1, keepdims=True)
        heights.append(np.sqrt(squares))
        shares = np.einsum("...i,...ij->...j", edge, rest) / np.where(squares > 0, squares, 1)
        rest -= edge[..., None] * shares[..., None, :]
    return np.concatenate(heights, axis=-1)
