"""All that the sharp method knows from where the two meshes lie, whatever their materials."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from dolfinx.fem import FunctionSpace
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fdal_dolfinx.assembly.vectors import nodal_measures, nodes_of, owned_points, summed_at_nodes
from fdal_dolfinx.errors import SharpMethodError
from fdal_dolfinx.geometry.cut.background import Cut, Delivery, cut_background
from fdal_dolfinx.geometry.cut.cutter import Cutter
from fdal_dolfinx.geometry.cut.joins import Joins
from fdal_dolfinx.geometry.facets import Facets, exterior_facets
from fdal_dolfinx.geometry.locate import Locator
from fdal_dolfinx.geometry.overlap import find_contact, place, refuse_overlap
from fdal_dolfinx.geometry.points import in_rows, point_rows, to_petsc
from fdal_dolfinx.meshes.basis import basis_of
from fdal_dolfinx.meshes.cells import CellMaps, is_simplex
from fdal_dolfinx.meshes.components import Bodies
from fdal_dolfinx.meshes.grid import find_grid
from fdal_dolfinx.meshes.periodic import PeriodicCell
from fdal_dolfinx.support.linalg import times
from fdal_dolfinx.support.parallel import global_sum, low_percentile

# A body is compact if its surface is at most this many times that of a ball of its volume.
_COMPACT = 1.4


@dataclass
class Particles:
    """A particle is a set of the body's connected parts that are joined to each other."""

    bodies: Bodies
    homes: NDArray
    """For each owned and ghost node, the periods that move its part to make its particle whole.

    The body's unknowns are the field there, so that a stiff particle's are a rigid motion."""
    spanning: NDArray
    """Which particles are joined to their own images, as fibres and layers are."""


class UnderBody:
    """The body's field at some of the background's owned nodes."""

    def __init__(
        self, space: FunctionSpace, body_space: FunctionSpace, chosen: NDArray, shifts: NDArray
    ) -> None:
        """Look for the nodes of a mask in the body's mesh, each moved by its shift. Collective."""
        nodes, points = np.flatnonzero(chosen), owned_points(space) + shifts
        samples = Locator(body_space, find_grid(body_space.mesh)).sample(points[nodes])
        self.shifts, self.found = shifts, chosen.copy()
        self.found[nodes] = ~samples.missing
        found = point_rows(samples.nodes, samples.values, body_space.dofmap.index_map.size_global)
        self._matrix = to_petsc(in_rows(found, nodes, len(chosen)), space, body_space)

    def values(self, u2: NDArray) -> NDArray:
        """At the background's owned unknowns; zero where none was found. Collective."""
        return times(self._matrix, u2)

    def destroy(self) -> None:
        """Free the matrix."""
        self._matrix.destroy()


@dataclass(eq=False, kw_only=True)
class Geometry:
    """The cut background, and the body's boundary."""

    space: FunctionSpace
    body_space: FunctionSpace
    pairs: NDArray
    """The cell and the side of each of the body's boundary facets on this rank."""
    facets: Facets
    nodal_measures: NDArray
    particles: Particles
    cut: Cut
    delivery: Delivery
    """From `pairs` to the facets of this rank's cut."""
    in_boundary: NDArray
    """Which of `pairs` lie in the background's outer boundary."""
    under_body: UnderBody
    mesh_ratio: float
    joins: Joins | None = None
    cell: PeriodicCell | None = None
    warnings: list[str] = field(default_factory=list)

    @property
    def facet_nodes(self) -> NDArray:
        """For each of `pairs`, one node of its cell."""
        return self.body_space.dofmap.list[self.pairs[:, 0], 0]

    @property
    def facet_bodies(self) -> NDArray:
        """For each of `pairs`, its particle."""
        return self.particles.bodies.labels[self.facet_nodes]

    @cached_property
    def body_points(self) -> NDArray:
        """Where the body's owned nodes lie once each particle is whole."""
        points = owned_points(self.body_space)
        return points + self.particles.homes[: len(points)] * (self.cell.period if self.cell else 0)

    @cached_property
    def facet_rule(self) -> tuple[NDArray, NDArray]:
        """Reference points and weights on the body's surface; joined facets have no weight."""
        reference, weights = self.facets.rule()
        return reference, weights if self.joins is None else weights * ~self.joins.joined[:, None]

    @cached_property
    def compact(self) -> NDArray:
        """For each body, whether it is about as thick as it is long. Collective."""
        count, labels = self.particles.bodies
        sums = [
            np.bincount(self.facet_bodies, self.facet_rule[1].sum(axis=1), count),
            np.bincount(labels[: len(self.nodal_measures)], self.nodal_measures, count),
        ]
        areas, volumes = global_sum(self.space.mesh.comm, np.array(sums, float))
        flat = self.space.mesh.geometry.dim == 2
        least = np.sqrt(4 * np.pi * volumes) if flat else np.cbrt(36 * np.pi * volumes**2)
        return areas < _COMPACT * least

    def vertex_areas(self, space: FunctionSpace) -> NDArray:
        """The integral over the body's surface of each owned basis function of a linear space."""
        reference, weights = self.facet_rule
        local = basis_of(space.element.basix_element).values(reference) @ weights[:, :, None]
        return summed_at_nodes(space, space.dofmap.list[self.pairs[:, 0]], local)[:, 0]

    def destroy(self) -> None:
        """Free the matrices."""
        self.under_body.destroy()


def mesh_ratio(background: Mesh, body: Mesh, cells: NDArray, widths: NDArray) -> float:
    """The size of some of the body's cells over these widths, where it is least. Collective."""
    diagonal = math.sqrt(2) if is_simplex(background) else 1
    return low_percentile(body.comm, CellMaps(body).spacings(cells) / widths / diagonal)


def place_in_background(
    space: FunctionSpace, body_space: FunctionSpace, bodies: Bodies, cutter: Cutter
) -> Geometry:
    """The geometry of a body that lies within the background's boundary. Collective."""
    body, dim = body_space.mesh, space.mesh.geometry.dim
    pairs, measures = exterior_facets(body), nodal_measures(body_space)
    refuse_overlap(body_space, bodies)
    if (point := find_contact(body_space, bodies, pairs)) is not None:
        raise SharpMethodError(
            f"Parts of the body touch near {place(point)} without sharing nodes, and the sharp "
            "method would put a false resistance between them",
            "Mesh them together (Gmsh: BooleanFragments), move them apart, or use method='dlm'.",
        )
    facets, degree = Facets.of(body, pairs), 2 * space.ufl_element().embedded_superdegree
    cut = cut_background(cutter, facets.surface(), degree, measures.sum())
    received = len(cut.boundary.surface)
    in_boundary = np.bincount(cut.boundary.facet_numbers, minlength=received).astype(float)
    near_body = nodes_of(space, np.flatnonzero(~cut.uncut))
    return Geometry(
        space=space,
        body_space=body_space,
        pairs=pairs,
        facets=facets,
        nodal_measures=measures,
        particles=Particles(
            bodies, np.zeros((len(bodies.labels), dim), np.int64), np.zeros(bodies.total, bool)
        ),
        cut=cut,
        delivery=cut.delivery,
        in_boundary=cut.delivery.collect(in_boundary) > 0,
        under_body=UnderBody(space, body_space, near_body, np.zeros(dim)),
        mesh_ratio=mesh_ratio(space.mesh, body, pairs[:, 0], cut.widths),
    )
