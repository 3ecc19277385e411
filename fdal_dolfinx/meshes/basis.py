"""Finite element bases at many points of many cells, with the points along the last axis."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import basix
import numpy as np
from basix.finite_element import FiniteElement
from numpy.typing import NDArray

from fdal_dolfinx.support.records import batches

_SIMPLICES = (basix.CellType.interval, basix.CellType.triangle, basix.CellType.tetrahedron)


class Monomials:
    """Products of powers of 2X - 1, for reference points X of the shape (..., axis, point)."""

    def __init__(self, degrees: Sequence[int], total: float = np.inf) -> None:
        """Those up to these degrees along the axes, and up to a total degree."""
        every = itertools.product(*(range(degree + 1) for degree in degrees))
        listed = [powers for powers in every if sum(powers) <= total]
        self.count, self.powers = len(listed), np.array(listed)
        self.highest = max(degrees)
        places = np.zeros(np.add(degrees, 1), np.int64)
        places[tuple(self.powers.T)] = np.arange(self.count)
        reduced = np.maximum(self.powers[:, None] - np.eye(len(degrees), dtype=int), 0)
        self.lower = np.where(self.powers > 0, places[tuple(reduced.T)].T, 0)
        """For each monomial and axis, the one with that power less by one; 0 if there is none."""
        self._axes = (self.powers > 0).argmax(axis=1).tolist()

    def values(self, reference: NDArray) -> NDArray:
        """As (..., monomial, point)."""
        centred = 2 * reference - 1
        table = np.empty((*reference.shape[:-2], self.count, reference.shape[-1]))
        table[..., 0, :] = 1
        for row, axis in enumerate(self._axes[1:], start=1):
            lower = table[..., self.lower[row, axis], :]
            np.multiply(lower, centred[..., axis, :], out=table[..., row, :])
        return table


class Polynomials(NamedTuple):
    """Some values on each of some cells, as (cell, ..., monomial)."""

    monomials: Monomials
    coefficients: NDArray


class Basis:
    """A Basix element written in monomials, so that one matrix product tabulates it.

    Unlike Basix's own tables, these also hold outside the cell without a change of layout.
    Reference points have the shape (..., axis, point).
    """

    def __init__(self, element: FiniteElement) -> None:
        cell, degree = element.cell_type, element.embedded_superdegree
        self.size, self.degree, self.dim = element.dim, degree, len(basix.topology(cell)) - 1
        self.cell = cell
        self.monomials = Monomials([degree] * self.dim, degree if cell in _SIMPLICES else np.inf)
        points = inner_nodes(cell, degree)
        table = element.tabulate(1, points)[..., 0].transpose(0, 2, 1)
        self._coefficients = table @ np.linalg.inv(self.monomials.values(points.T))
        self.in_monomials: NDArray = self._coefficients[0]
        """As (function, monomial)."""
        self.sums_to_one = bool(np.allclose(table[0].sum(axis=0), 1))

    def values(self, reference: NDArray) -> NDArray:
        """The basis functions, as (..., function, point)."""
        return self.in_monomials @ self.monomials.values(reference)

    def integrals(self, reference: NDArray, weights: NDArray) -> NDArray:
        """The sums of `values` times weights (cell, point)."""
        return (self.monomials.values(reference) @ weights[..., None])[..., 0] @ self.in_monomials.T

    def polynomials(self, coefficients: NDArray) -> Polynomials:
        """Fields given as (cell, ..., function)."""
        flat = coefficients.reshape(-1, self.size) @ self.in_monomials
        return Polynomials(self.monomials, flat.reshape(*coefficients.shape[:-1], flat.shape[1]))

    def for_test_functions(self, local: NDArray) -> NDArray:
        """Matrices with a row for each basis function, written over those for the monomials."""
        for batch in batches(len(local), max(local[:1].size, 1)):
            local[batch, ..., : self.size, :] = self.in_monomials @ local[batch]
        return local[..., : self.size, :]

    def for_trial_functions(self, local: NDArray) -> NDArray:
        """The same for their columns."""
        for batch in batches(len(local), max(local[:1].size, 1)):
            part = local[batch]
            flat = part.reshape(-1, self.monomials.count) @ self.in_monomials.T
            part[..., : self.size] = flat.reshape(*part.shape[:-1], self.size)
        return local[..., : self.size]

    def for_both(self, local: NDArray) -> NDArray:
        """The same for their rows and their columns."""
        return self.for_test_functions(self.for_trial_functions(local))

    def jets(self, reference: NDArray) -> NDArray:
        """Values and reference gradients, as (..., 1 + axis, function, point)."""
        table = self.monomials.values(reference)
        rows = self._coefficients.reshape(-1, self.monomials.count) @ table
        return rows.reshape(*reference.shape[:-2], 1 + self.dim, self.size, reference.shape[-1])

    def field_jets(self, coefficients: NDArray, reference: NDArray) -> NDArray:
        """The same for fields given as (cell, component, function): (cell, 1 + axis, ...)."""
        cells, components, _ = coefficients.shape
        in_monomials = coefficients[:, None] @ self._coefficients
        rows = in_monomials.reshape(cells, (1 + self.dim) * components, self.monomials.count)
        rows = rows @ self.monomials.values(reference)
        return rows.reshape(cells, 1 + self.dim, components, reference.shape[-1])


@functools.cache
def basis_of(element: FiniteElement) -> Basis:
    """The same for equal elements, since making one takes milliseconds."""
    return Basis(element)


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
