"""The local matrices of many cells as a few matrix products, from a material law."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.meshes.cells import AffineCells, determinant, inverse


def in_reference_cell(law: NDArray, jacobians: NDArray) -> NDArray:
    """A law for reference gradients, times the volume over that of the reference cell.

    Args:
        law: As `Density.at` gives it.
        jacobians: As (cell, point or 1, axis, reference axis).
    """
    cells, points, dim, _ = jacobians.shape
    to_physical = np.zeros((cells, points, 1 + dim, 1 + dim))
    to_physical[:, :, 0, 0] = 1
    to_physical[:, :, 1:, 1:] = inverse(jacobians.reshape(-1, dim, dim)).reshape(jacobians.shape)
    weighted = to_physical * np.abs(determinant(jacobians))[:, :, None, None]
    by_point = np.moveaxis(law, -1, 1)
    right = by_point.reshape(cells, law.shape[-1], -1, 1 + dim) @ weighted.mT
    right = right.reshape(*right.shape[:2], *law.shape[1:-1])
    return np.moveaxis(to_physical[:, :, None, None] @ right, 1, -1)


def local_matrices(law: NDArray, jets: NDArray, weights: NDArray) -> NDArray:
    """As (cell, test component, trial component, test function, trial function).

    Args:
        law: From `in_reference_cell`.
        jets: The basis at the points of a rule, as (slot, function, point).
        weights: The rule's weights, as (cell or 1, point).
    """
    cells, size, functions = len(law), law.shape[1], jets.shape[1]
    tests, trials = np.nonzero(law.any(axis=(0, 1, 2, 5)))
    products = (jets[tests, :, None] * jets[trials, None]).reshape(-1, functions**2, jets.shape[2])
    factors = law[:, :, :, tests, trials].reshape(cells, size**2, len(tests), law.shape[-1])
    if law.shape[-1] > 1:
        factors = (factors * weights[:, None, None]).reshape(cells * size**2, -1)
        local = factors @ products.mT.reshape(-1, functions**2)
    elif len(weights) > 1:
        local = factors[..., 0] @ (weights @ products.mT).transpose(1, 0, 2)
    else:
        local = factors.reshape(cells * size**2, len(tests)) @ (products @ weights[0])
    return local.reshape(cells, size, size, functions, functions)


def local_vectors(loads: NDArray, maps: AffineCells, jets: NDArray, weights: NDArray) -> NDArray:
    """As (cell, component, function), for samples of a load at the points of a rule, or at one."""
    on_reference = np.concatenate(
        [loads[..., :1], loads[..., 1:] @ maps.inverse.mT[:, None]], axis=3
    )
    weighted = np.moveaxis(on_reference, 1, -1) * (weights * maps.scales[:, None])[:, None, None]
    return np.tensordot(weighted, jets, axes=([2, 3], [0, 2]))
