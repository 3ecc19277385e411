"""One side of the interface: its basis, and what its forms do at a point."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import ufl
from dolfinx.fem import FunctionSpace
from numpy.typing import NDArray

from fdal_dolfinx.forms.densities import CELLS, FACETS, Density, applied
from fdal_dolfinx.meshes.basis import basis_of


class Material:
    """The background with the outer material, or the body with its own."""

    def __init__(self, space: FunctionSpace, a: ufl.Form, L: ufl.Form | None, degree: int) -> None:
        """Prepare to sample the forms' data as polynomials of this degree."""
        self.space, self.mesh = space, space.mesh
        self.basis = basis_of(space.element.basix_element)
        self.law = Density(a, space, 2, CELLS, degree)
        self.load = Density(L, space, 1, CELLS, degree)
        self.surface_law = Density(a, space, 2, FACETS, degree)
        self.surface_load = Density(L, space, 1, FACETS, degree)

    def for_kernel(self, laws: NDArray) -> dict[str, object]:
        """The kernels' `Material`, for these samples of the law."""
        return {
            "components": self.space.dofmap.index_map_bs,
            "monomials": self.basis.monomials,
            "law": self.law.polynomials(laws),
        }

    def empty_matrices(self, count: int, height: int, width: int) -> NDArray:
        """Zeros for so many local matrices."""
        size = self.space.dofmap.index_map_bs
        return np.zeros((count, size, size, height, width))


class Materials(NamedTuple):
    """The two sides of the interface."""

    outer: Material
    inner: Material


def normal_fluxes(law: NDArray, jets: NDArray, normals: NDArray) -> NDArray:
    """β∇φ·n, or the traction: (cell, flux component, field component, function, point)."""
    fluxes = applied(law[:, :, :, 1:], jets)
    return np.einsum("ckeanq,caq->ckenq", fluxes, normals)
