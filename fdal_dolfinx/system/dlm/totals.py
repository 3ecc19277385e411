"""Integrals over each body."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from dolfinx.fem import FunctionSpace
from numpy.typing import NDArray

from fdal_dolfinx.meshes.cells import dof_points
from fdal_dolfinx.support.linalg import times
from fdal_dolfinx.support.parallel import global_sum
from fdal_dolfinx.system.dlm.blocks import System


@dataclass
class BodyTotals:
    """A row for each body."""

    measures: NDArray
    centres: NDArray
    flux: NDArray


def body_totals(
    system: System, space: FunctionSpace, multiplier: NDArray, other_force: NDArray | float
) -> BodyTotals:
    """Measures, centroids, and the integrals of the multiplier plus a further nodal force."""
    size, bodies = system.block_size, system.modes.bodies
    labels = system.modes.labels[::size]
    weights = times(system.C2, np.ones(len(multiplier)), transpose=True)[::size, None]
    force = (times(system.C2, multiplier, transpose=True) + other_force).reshape(-1, size)
    columns = np.hstack([weights, weights * dof_points(space)[: len(labels)], force])
    sums = np.array([np.bincount(labels, column, bodies) for column in columns.T], float).T
    measures, moments, flux = np.split(global_sum(system.comm, sums), [1, -size], axis=1)
    return BodyTotals(measures[:, 0], moments / measures, flux.reshape(bodies, *space.value_shape))
