"""Quadrature rules on body cells that are fine enough for the background under them."""

from __future__ import annotations

import math
from functools import lru_cache, reduce

import basix
import numpy as np
from dolfinx.fem import FunctionSpace
from numpy.polynomial.legendre import leggauss
from numpy.typing import NDArray
from scipy.special import roots_jacobi

from fdal_dolfinx.meshes.cells import is_simplex

# The widest gap between points, relative to the least height of a background cell, that leaves
# no room for such a cell however it is turned. Keyed by dimension and whether it is a simplex.
_GAP = {(2, False): 0.70, (3, False): 0.57, (2, True): 0.55, (3, True): 0.40}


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
