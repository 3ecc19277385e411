"""Puts the parts of a body's mesh together into particles, across the faces of a periodic cell."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from dolfinx.fem import FunctionSpace
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from fdal_dolfinx.coupling.cut.joins import Joins
from fdal_dolfinx.meshes.components import Bodies
from fdal_dolfinx.meshes.periodic import PeriodicCell
from fdal_dolfinx.support.parallel import global_sum
from fdal_dolfinx.system.vectors import owned_points


@dataclass
class Particles:
    """A particle is a set of the mesh's connected parts that are joined to each other."""

    bodies: Bodies
    homes: NDArray
    """For each owned and ghost node, the steps that move its part to make its particle whole.

    The body's unknowns are the field there, so that a stiff particle's are a rigid motion."""
    spanning: NDArray
    """Which particles are joined to their own images, as fibres and layers are."""


def find_particles(
    space: FunctionSpace, parts: Bodies, of_facets: NDArray, joins: Joins, cell: PeriodicCell
) -> Particles:
    """Follow the joins from part to part; `of_facets` is the part of each facet. Collective."""
    comm, front, back, patches = space.mesh.comm, joins.front, joins.back, joins.patches
    links = np.column_stack(
        [
            front.delivery.send(of_facets)[patches.facet_numbers],
            back.delivery.send(of_facets)[patches.cells],
            back.facets.steps[patches.cells] - front.facets.steps[patches.facet_numbers],
        ]
    )
    links = np.unique(np.vstack(comm.allgather(np.unique(links, axis=0))), axis=0)
    start, end = np.append(links[:, 0], links[:, 1]), np.append(links[:, 1], links[:, 0])
    steps = np.vstack([links[:, 2:], -links[:, 2:]])
    graph = sp.coo_array((np.ones(len(start)), (start, end)), shape=(parts.total,) * 2)
    count, particle = connected_components(graph, directed=False)

    points = owned_points(space)
    sums = [np.bincount(parts.labels[: len(points)], w, parts.total) for w in (None, *points.T)]
    totals = global_sum(comm, np.array(sums, float))
    homes = cell.steps_into((totals[1:] / totals[0]).T)
    placed = np.zeros(parts.total, bool)
    placed[np.unique(particle, return_index=True)[1]] = True
    while (onward := placed[start] & ~placed[end]).any():
        homes[end[onward]] = homes[start[onward]] + steps[onward]
        placed[end[onward]] = True

    spanning = np.zeros(count, bool)
    spanning[particle[start[(homes[end] - homes[start] != steps).any(axis=1)]]] = True
    labels = particle.astype(np.int64)[parts.labels]
    return Particles(Bodies(int(count), labels), homes[parts.labels], spanning)
