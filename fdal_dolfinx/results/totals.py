"""Integrals over each body."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from dolfinx.fem import FunctionSpace
from numpy.typing import NDArray

from fdal_dolfinx.meshes.cells import dof_points
from fdal_dolfinx.meshes.components import Bodies
from fdal_dolfinx.support.parallel import global_sum


@dataclass
class BodyTotals:
    """A row for each body."""

    measures: NDArray
    centres: NDArray
    flux: NDArray


def body_totals(
    space: FunctionSpace, bodies: Bodies, weights: NDArray, forces: NDArray
) -> BodyTotals:
    """Measures, centroids and net forces, from each owned node's measure and force."""
    size, labels = space.dofmap.index_map_bs, bodies.labels[: len(weights)]
    moments = weights[:, None] * dof_points(space)[: len(weights)]
    columns = np.column_stack([weights, moments, forces.reshape(-1, size)])
    sums = np.array([np.bincount(labels, column, bodies.total) for column in columns.T], float).T
    measures, moments, flux = np.split(global_sum(space.mesh.comm, sums), [1, -size], axis=1)
    return BodyTotals(measures[:, 0], moments / measures, flux.reshape(-1, *space.value_shape))
