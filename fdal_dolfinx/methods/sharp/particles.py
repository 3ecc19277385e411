"""Particles: the sets of a body's connected parts that are joined to each other."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from dolfinx.fem import FunctionSpace
from numpy.typing import NDArray

from fdal_dolfinx.assembly.vectors import owned_points
from fdal_dolfinx.geometry.cut.patches import Patches
from fdal_dolfinx.meshes.components import Bodies, components
from fdal_dolfinx.meshes.periodic import PeriodicCell
from fdal_dolfinx.support.parallel import global_sum


@dataclass
class Particles:
    """What the solvers and the results count as bodies."""

    bodies: Bodies
    homes: NDArray
    """For each owned and ghost node, the periods that move its part to make its particle whole.

    The body's unknowns are the field there, so that a stiff particle's are a rigid motion."""
    spanning: NDArray
    """Which particles are joined to their own images, as fibres and layers are."""


def find_particles(
    space: FunctionSpace, parts: Bodies, joins: Patches, cell: PeriodicCell | None
) -> Particles:
    """Follow some joins from part to part. Collective."""
    surface, front, back = joins.surface, joins.facet_numbers, joins.cells
    links = np.column_stack(
        [surface.parts[front], surface.parts[back], surface.steps[back] - surface.steps[front]]
    )
    return particles_of_links(space, parts, links, cell)


def particles_of_links(
    space: FunctionSpace, parts: Bodies, links: NDArray, cell: PeriodicCell | None
) -> Particles:
    """Each link is two parts, and the steps that bring the second to the first. Collective."""
    comm = space.mesh.comm
    links = np.unique(np.vstack(comm.allgather(np.unique(links, axis=0))), axis=0)
    start, end = np.append(links[:, 0], links[:, 1]), np.append(links[:, 1], links[:, 0])
    steps = np.vstack([links[:, 2:], -links[:, 2:]])
    count, particle = components(parts.total, start, end)

    homes = np.zeros((parts.total, steps.shape[1]), np.int64)
    if cell:
        points = owned_points(space)
        labels = parts.labels[: len(points)]
        sums = [np.bincount(labels, weights, parts.total) for weights in (None, *points.T)]
        totals = global_sum(comm, np.array(sums, float))
        homes = cell.steps_into((totals[1:] / totals[0]).T)
    placed = np.zeros(parts.total, bool)
    placed[np.unique(particle, return_index=True)[1]] = True
    while (onward := placed[start] & ~placed[end]).any():
        homes[end[onward]] = homes[start[onward]] + steps[onward]
        placed[end[onward]] = True

    spanning = np.zeros(count, bool)
    spanning[particle[start[(homes[end] - homes[start] != steps).any(axis=1)]]] = True
    return Particles(Bodies(int(count), particle[parts.labels]), homes[parts.labels], spanning)
