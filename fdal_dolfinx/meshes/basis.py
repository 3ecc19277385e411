"""Finite element bases at many points of many cells, with the points along the last axis."""

from __future__ import annotations

import functools
import itertools

import basix
import numpy as np
from basix.finite_element import FiniteElement
from numpy.typing import NDArray

_SIMPLICES = (basix.CellType.interval, basix.CellType.triangle, basix.CellType.tetrahedron)


class Basis:
    """A Basix element written in monomials, so that one matrix product tabulates it.

    Unlike Basix's own tables, these also hold outside the cell without a change of layout.
    Reference points have the shape (..., axis, point).
    """

    def __init__(self, element: FiniteElement) -> None:
        cell, degree = element.cell_type, element.embedded_superdegree
        self.size, self.degree, self.dim = element.dim, degree, len(basix.topology(cell)) - 1
        self._powers = [
            powers
            for powers in itertools.product(range(degree + 1), repeat=self.dim)
            if cell not in _SIMPLICES or sum(powers) <= degree
        ]
        points = inner_nodes(cell, degree)
        table = element.tabulate(1, points)[..., 0].transpose(0, 2, 1)
        self._coefficients = table @ np.linalg.inv(self._monomials(points.T))
        self.sums_to_one = bool(np.allclose(table[0].sum(axis=0), 1))

    def values(self, reference: NDArray) -> NDArray:
        """The basis functions, as (..., function, point)."""
        return self._coefficients[0] @ self._monomials(reference)

    def integrals(self, reference: NDArray, weights: NDArray) -> NDArray:
        """The sums of `values` times weights (cell, point), without tabulating them."""
        if len(self._powers) < (self.degree + 1) ** self.dim or self.dim < 3:
            sums = (self._monomials(reference) @ weights[:, :, None])[..., 0]
        else:
            # On a hexahedron the monomials are products of powers along each axis.
            powers = np.ones((self.degree + 1, *reference.shape))
            for k in range(self.degree):
                np.multiply(powers[k], 2 * reference - 1, out=powers[k + 1])
            x, y, z = powers.transpose(2, 1, 0, 3)
            products = (x * weights[:, None])[:, :, None] * y[:, None]
            sums = (products.reshape(len(x), -1, x.shape[2]) @ z.mT).reshape(len(x), -1)
        return sums @ self._coefficients[0].T

    def jets(self, reference: NDArray) -> NDArray:
        """Values and reference gradients, as (..., 1 + axis, function, point)."""
        rows = self._coefficients.reshape(-1, len(self._powers)) @ self._monomials(reference)
        return rows.reshape(*reference.shape[:-2], 1 + self.dim, self.size, reference.shape[-1])

    def field_jets(self, coefficients: NDArray, reference: NDArray) -> NDArray:
        """The same for fields given as (cell, component, function): (cell, 1 + axis, ...)."""
        cells, components, _ = coefficients.shape
        in_monomials = coefficients[:, None] @ self._coefficients
        rows = in_monomials.reshape(cells, (1 + self.dim) * components, len(self._powers))
        rows = rows @ self._monomials(reference)
        return rows.reshape(cells, 1 + self.dim, components, reference.shape[-1])

    def _monomials(self, reference: NDArray) -> NDArray:
        centred = 2 * reference - 1
        table = np.empty((*reference.shape[:-2], len(self._powers), reference.shape[-1]))
        table[..., 0, :] = 1
        row_of = {powers: row for row, powers in enumerate(self._powers)}
        for row, powers in enumerate(self._powers[1:], start=1):
            axis = next(a for a, power in enumerate(powers) if power)
            lower = row_of[(*powers[:axis], powers[axis] - 1, *powers[axis + 1 :])]
            np.multiply(table[..., lower, :], centred[..., axis, :], out=table[..., row, :])
        return table


@functools.cache
def _inner_element(cell: basix.CellType, degree: int) -> FiniteElement:
    variant = basix.LagrangeVariant.gl_centroid if degree else basix.LagrangeVariant.unset
    if cell not in _SIMPLICES and degree:
        variant = basix.LagrangeVariant.gl_warped
    return basix.create_element(basix.ElementFamily.P, cell, degree, variant, discontinuous=True)


def inner_nodes(cell: basix.CellType, degree: int) -> NDArray:
    """Points inside a reference cell that fix a polynomial; Gauss's on a square or a cube."""
    return _inner_element(cell, degree).points


@functools.cache
def inner_basis(cell: basix.CellType, degree: int) -> Basis:
    """The Lagrange basis on `inner_nodes`."""
    return Basis(_inner_element(cell, degree))


@functools.cache
def inner_weights(cell: basix.CellType, degree: int) -> NDArray:
    """The integrals of `inner_basis` over the reference cell."""
    points, weights = basix.make_quadrature(cell, degree)
    return inner_basis(cell, degree).values(points.T) @ weights


def cofactors(gradients: NDArray) -> tuple[NDArray, NDArray]:
    """det(J) J⁻¹ and det(J), from ∂x/∂X as (cell, reference axis, axis, point); alike in shape."""
    g = gradients
    result = np.empty_like(g)
    if g.shape[1] == 2:
        result[:, 0, 0], result[:, 0, 1] = g[:, 1, 1], -g[:, 1, 0]
        result[:, 1, 0], result[:, 1, 1] = -g[:, 0, 1], g[:, 0, 0]
    else:
        for a, b in itertools.product(range(3), repeat=2):
            np.multiply(g[:, a - 2, b - 2], g[:, a - 1, b - 1], out=result[:, a, b])
            result[:, a, b] -= g[:, a - 2, b - 1] * g[:, a - 1, b - 2]
    return result, np.einsum("caq,caq->cq", g[:, 0], result[:, 0])


def physical_jets(jets: NDArray, inverse: NDArray) -> NDArray:
    """Turn the reference gradients of (cell, 1 + axis, function, point) into physical ones.

    `inverse` is J⁻¹, as (cell, reference axis, axis), with a last axis if it varies by point.
    """
    jets = np.broadcast_to(jets, (len(inverse), *jets.shape[-3:]))
    cells, slots, functions, points = jets.shape
    result = np.empty(jets.shape)
    result[:, 0] = jets[:, 0]
    if inverse.ndim == 4:
        np.einsum("craq,crnq->canq", inverse, jets[:, 1:], out=result[:, 1:])
    else:
        flat = (cells, slots, functions * points)
        np.matmul(inverse.mT, jets.reshape(flat)[:, 1:], out=result.reshape(flat)[:, 1:])
    return result
