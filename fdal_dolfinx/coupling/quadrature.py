"""Quadrature rules on body cells that are fine enough for the background under them."""

from __future__ import annotations

import math
from functools import lru_cache, reduce

import basix
import numpy as np
from dolfinx.fem import FunctionSpace
from numpy.typing import NDArray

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


@lru_cache(maxsize=64)
def gauss_rule(cell: basix.CellType, counts: tuple[int, ...]) -> tuple[NDArray, NDArray]:
    """A Gauss rule with these numbers of points along the axes, collapsed on a simplex."""
    if cell in (basix.CellType.triangle, basix.CellType.tetrahedron):
        return basix.make_quadrature(cell, 2 * max(counts) - 1, basix.QuadratureType.gauss_jacobi)
    lines = [np.polynomial.legendre.leggauss(count) for count in counts]
    points = np.meshgrid(*((t + 1) / 2 for t, _ in lines), indexing="ij")
    weights = reduce(np.multiply.outer, [w / 2 for _, w in lines])
    return np.stack(points, axis=-1).reshape(math.prod(counts), -1), weights.ravel()
