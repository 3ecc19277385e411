"""One side of the interface: its basis, and what its forms do at a point."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import ufl
from dolfinx.fem import FunctionSpace
from numpy.typing import NDArray

from fdal_dolfinx.meshes.basis import Basis
from fdal_dolfinx.system.densities import CELLS, FACETS, Density, applied


class Side:
    """The background with the outer material, or the body with its own."""

    def __init__(self, space: FunctionSpace, a: ufl.Form, L: ufl.Form | None, degree: int) -> None:
        """Prepare to sample the forms' data as polynomials of this degree."""
        self.space, self.mesh = space, space.mesh
        self.basis = Basis(space.element.basix_element)
        self.law = Density(a, space, 2, CELLS, degree)
        self.load = Density(L, space, 1, CELLS, degree)
        self.surface_law = Density(a, space, 2, FACETS, degree)
        self.surface_load = Density(L, space, 1, FACETS, degree)


class SidePair(NamedTuple):
    """The two sides of the interface."""

    outer: Side
    inner: Side


def normal_fluxes(law: NDArray, jets: NDArray, normals: NDArray) -> NDArray:
    """β∇φ·n, or the traction: (cell, flux component, field component, function, point)."""
    fluxes = applied(law[:, :, :, 1:], jets)
    return np.einsum("ckeanq,caq->ckenq", fluxes, normals)


def flux_products(fluxes: NDArray, weights: NDArray) -> NDArray:
    """The integrals of the products of `normal_fluxes`, as local matrices."""
    cells, size, _, functions, points = fluxes.shape
    rows = fluxes.reshape(cells, size, size * functions, points)
    products = ((rows * weights[:, None, None]) @ rows.mT).sum(axis=1)
    return products.reshape(cells, size, functions, size, functions).transpose(0, 1, 3, 2, 4)
