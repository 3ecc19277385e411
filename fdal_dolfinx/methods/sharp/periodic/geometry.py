"""Where a body and its images lie in a periodic cell."""

from __future__ import annotations

import dataclasses

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from dolfinx.fem import FunctionSpace
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from fdal_dolfinx.assembly.vectors import nodal_measures, nodes_of, owned_points
from fdal_dolfinx.errors import InputError
from fdal_dolfinx.geometry.cut.background import cut_background
from fdal_dolfinx.geometry.cut.cutter import Cutter
from fdal_dolfinx.geometry.cut.joins import Joins, find_joins
from fdal_dolfinx.geometry.facets import Facets, exterior_facets
from fdal_dolfinx.geometry.overlap import place, refuse_periodic_overlap
from fdal_dolfinx.geometry.periodic_images import ImageFinder, images_in_cell
from fdal_dolfinx.meshes.cells import points_of
from fdal_dolfinx.meshes.components import Bodies
from fdal_dolfinx.meshes.periodic import PeriodicCell
from fdal_dolfinx.methods.sharp.geometry import Geometry, Particles, UnderBody, mesh_ratio
from fdal_dolfinx.support.parallel import bounds, first_row, global_sum

# A body that is longer than so many cells has another unit of length.
_MOST_PERIODS = 8
# The shares of a particle's surface that its joined facets may leave bare, and so insulated.
_NOTICEABLY_BARE, _TOO_BARE = 0.005, 0.05


def place_in_cell(
    cell: PeriodicCell,
    space: FunctionSpace,
    body_space: FunctionSpace,
    parts: Bodies,
    cutter: Cutter,
) -> Geometry:
    """The body's mesh stays whole; the background is cut along its images. Collective."""
    body, comm = body_space.mesh, space.mesh.comm
    lower, upper = bounds(comm, points_of(body))
    if (upper - lower > _MOST_PERIODS * cell.period).any():
        raise InputError(
            f"The body spans {place(lower)} to {place(upper)}, over {_MOST_PERIODS} times the "
            f"cell from {place(cell.lower)} to {place(cell.upper)}. Check that both use the "
            "same unit of length, or move the particles into the cell."
        )
    pairs, measures = exterior_facets(body), nodal_measures(body_space)
    facets, nodes = Facets.of(body, pairs), body_space.dofmap.list[pairs[:, 0], 0]
    surface = facets.surface()
    joins = find_joins(comm, surface, cell)
    refuse_periodic_overlap(body_space, parts, pairs, joins.joined, cell)
    particles = _find_particles(body_space, parts, parts.labels[nodes], joins, cell)
    count, labels = particles.bodies
    warnings = _check_bare_ends(comm, facets, joins, labels[nodes], count)

    surface.joined, surface.steps = joins.joined, -particles.homes[nodes]
    sources, steps = images_in_cell(surface, cell)
    images, degree = surface.images(sources, steps, cell), space.ufl_element().embedded_superdegree
    cut = cut_background(cutter, images, 2 * degree, measures.sum(), joins.leeway)

    # Only the nodes that have no field of their own are looked up, since that is slow.
    covered = ~nodes_of(space, np.append(np.flatnonzero(cut.uncut), cut.cells))
    shifts = np.zeros((len(covered), len(cell.period)))
    shifts[covered] = ImageFinder(body, cell).steps_to_mesh(owned_points(space)[covered])
    delivery = cut.delivery
    return Geometry(
        space=space,
        body_space=body_space,
        pairs=pairs,
        facets=facets,
        nodal_measures=measures,
        particles=particles,
        cut=cut,
        delivery=dataclasses.replace(delivery, count=len(pairs), facets=sources[delivery.facets]),
        in_boundary=np.zeros(len(pairs), bool),
        under_body=UnderBody(space, body_space, covered, shifts * cell.period),
        mesh_ratio=mesh_ratio(space.mesh, body, pairs[sources, 0], cut.widths),
        joins=joins if comm.allreduce(len(joins.patches)) else None,
        cell=cell,
        warnings=warnings,
    )


def _find_particles(
    space: FunctionSpace, parts: Bodies, of_facets: NDArray, joins: Joins, cell: PeriodicCell
) -> Particles:
    """Follow the joins from part to part; `of_facets` is the part of each facet. Collective."""
    comm, front, back, patches = space.mesh.comm, joins.front, joins.back, joins.patches
    links = np.column_stack(
        [
            front.delivery.send(of_facets)[patches.facet_numbers],
            back.delivery.send(of_facets)[patches.cells],
            back.surface.steps[patches.cells] - front.surface.steps[patches.facet_numbers],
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


def _check_bare_ends(
    comm: MPI.Comm, facets: Facets, joins: Joins, particle: NDArray, count: int
) -> list[str]:
    """Two meshes of one outline differ a little; outlines that differ more are a mistake."""
    areas = facets.rule()[1].sum(axis=1)
    sums = [np.bincount(particle, values, count) for values in (joins.bare, areas)]
    bare, surface = global_sum(comm, np.array(sums, float))
    worst = int((bare / surface).argmax())
    share = bare[worst] / surface[worst]
    if share <= _NOTICEABLY_BARE:
        return []
    centres = facets.positions(facets.in_cell(facets.shape.centre))[..., 0]
    point = first_row(comm, centres[(particle == worst) & (joins.bare > 1e-3 * areas)])
    insulate = "would insulate" if share > _TOO_BARE else "insulates"
    text = (
        f"Faces of the body lie against each other near {place(np.asarray(point))}, but their "
        f"outlines differ, which {insulate} {share:.1%} of that particle's surface. Check that the "
        "geometry repeats with the box, or mesh those faces more finely."
    )
    if share > _TOO_BARE:
        raise InputError(text)
    return [text]
