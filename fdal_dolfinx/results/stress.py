"""Stress in three dimensions, also for a plane problem, and its von Mises measure."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray


def with_normal_stress(stress: NDArray, normal: NDArray | float) -> NDArray:
    """3×3 matrices from 2×2 ones and σzz; NaN throughout where those are."""
    whole = np.pad(stress, [(0, 0), (0, 1), (0, 1)])
    whole[:, 2, 2] = normal
    whole[np.isnan(stress[:, 0, 0])] = np.nan
    return whole


def plane_strain_normal(stress: NDArray, shear_modulus: NDArray, gradient: NDArray) -> NDArray:
    """σzz of an isotropic material in plane strain; this form holds with thermal strain too."""
    return np.einsum("pii->p", stress) / 2 - shear_modulus * np.einsum("pii->p", gradient)


def von_mises(stress: NDArray) -> NDArray:
    """The von Mises stress of each 3×3 matrix."""
    deviator = stress - np.einsum("pii->p", stress)[:, None, None] / 3 * np.eye(3)
    return np.sqrt(1.5 * np.einsum("pij,pij->p", deviator, deviator))
