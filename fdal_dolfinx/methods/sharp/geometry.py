"""All that the sharp method knows from where the two meshes lie, whatever their materials."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property, partial

from mpi4py import MPI

import numpy as np
from dolfinx.fem import FunctionSpace
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fdal_dolfinx.assembly.vectors import nodal_measures, nodes_of, owned_points, summed_at_nodes
from fdal_dolfinx.errors import InputError, SharpMethodError, Unresolved
from fdal_dolfinx.forms.contacts import Contacts
from fdal_dolfinx.forms.given import Forms
from fdal_dolfinx.geometry.cut.background import Delivery, cut_background
from fdal_dolfinx.geometry.cut.cutter import Cutter
from fdal_dolfinx.geometry.facets import Facets, exterior_facets
from fdal_dolfinx.geometry.locate import Locator
from fdal_dolfinx.geometry.overlap import find_contact, place, refuse_overlap
from fdal_dolfinx.geometry.periodic_images import images_in_cell
from fdal_dolfinx.geometry.points import in_rows, point_rows, to_petsc
from fdal_dolfinx.geometry.surfaces import Surface
from fdal_dolfinx.meshes.basis import basis_of
from fdal_dolfinx.meshes.borders import tag_of_each_cell
from fdal_dolfinx.meshes.cells import CellMaps, is_simplex
from fdal_dolfinx.meshes.components import Bodies
from fdal_dolfinx.meshes.grid import find_grid
from fdal_dolfinx.meshes.periodic import PeriodicCell
from fdal_dolfinx.methods.sharp.particles import find_particles
from fdal_dolfinx.support.linalg import times
from fdal_dolfinx.support.parallel import first_row, global_sum, low_percentile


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


class Geometry:
    """The cut background, and the body's boundary."""

    under_body: UnderBody

    def __init__(
        self, forms: Forms, parts: Bodies, cutter: Cutter, cell: PeriodicCell | None = None
    ) -> None:
        """Cut the background along a body, or in a periodic cell along its images. Collective."""
        self.space, self.body_space, self.cell = forms.space, forms.body_space, cell
        self.contacts = contacts = forms.contacts or Contacts(
            tag_of_each_cell(forms.body_space.mesh, None)
        )
        body = self.body_space.mesh
        self.pairs = pairs = np.vstack([exterior_facets(body), contacts.shared_facets])
        """The cell and the side of each of the body's boundary facets on this rank."""
        self.facets, self.nodal_measures = Facets.of(body, pairs), nodal_measures(self.body_space)
        surface = self.facets.surface()
        surface.parts, surface.depths = (
            parts.labels[self.facet_nodes],
            CellMaps(body).widths(pairs[:, 0]),
        )
        sources = np.arange(len(pairs))
        if cell:
            sources, steps = images_in_cell(surface, cell)
            surface = surface.images(sources, steps, cell)
        degree = 2 * self.space.ufl_element().embedded_superdegree
        self.cut = cut = cut_background(cutter, surface, degree, self.nodal_measures.sum())
        self.delivery = Delivery(len(pairs), sources[cut.delivery.facets], cut.delivery.exchange)
        """From `pairs` to the facets of this rank's cut."""
        self.joined_shares = np.bincount(sources, cut.joined_shares, len(pairs))
        """How much of each of `pairs` lies against another part."""
        received = cut.interface.surface
        in_boundary = np.bincount(cut.boundary.facet_numbers, minlength=len(received))
        self.in_boundary = self.delivery.collect(in_boundary.astype(float)) > 0
        """Which of `pairs` lie in the background's outer boundary."""
        self.warnings = _too_thin(cutter, surface, self.in_boundary[sources], degree // 2)
        self._widths = np.zeros(len(pairs))
        np.maximum.at(self._widths, sources, cut.widths)
        self.mesh_ratio = _mesh_ratio(self.space.mesh, body, pairs[sources, 0], cut.widths)

        self.tags = tags = self.delivery.send(contacts.tags[pairs[:, 0]])
        """Those of the facets of this rank's cut."""
        self.join_entries = contacts.entries(tags[cut.joins.facet_numbers], tags[cut.joins.cells])
        """For each patch of the joins, the entry of `contacts` that acts there, or -1."""
        perfect = cut.joins.chosen(self.join_entries < 0)
        self.particles = find_particles(self.body_space, parts, perfect, cell)
        received.steps = received.steps - self.delivery.send(self.particles.homes[self.facet_nodes])

    @property
    def unjoined(self) -> NDArray:
        """Those of `pairs` that lie against no other part."""
        return self.pairs[self.joined_shares == 0]

    @property
    def facet_nodes(self) -> NDArray:
        """For each of `pairs`, one node of its cell."""
        return self.body_space.dofmap.list[self.pairs[:, 0], 0]

    @property
    def facet_bodies(self) -> NDArray:
        """For each of `pairs`, its particle."""
        return self.particles.bodies.labels[self.facet_nodes]

    @property
    def may_be_thin(self) -> NDArray:
        """Which of `pairs` do not belong to a stout body, such as a ball or a cube. Collective.

        All faces of a stout body look away from a ball that is half its size, and a cell wide. So
        it has no fin and no slit, and the field around it is the same as that across it.
        """
        comm, labels, count = self.space.mesh.comm, self.facet_bodies, self.particles.bodies.total
        surface = self.facets.surface()
        x = surface.positions(surface.centre)[..., 0]
        own = [np.bincount(labels, weights, count) for weights in (None, *x.T)]
        sums = global_sum(comm, np.array(own, float))
        rays = x - (sums[1:, labels] / sums[0, labels]).T
        heights = np.einsum("fa,fa->f", rays, surface.normals())
        heights[self.in_boundary | (self.joined_shares > 0)] = 0
        extremes = np.full((count, 2), -np.inf)
        np.maximum.at(extremes, labels, np.column_stack([-heights, np.linalg.norm(rays, axis=1)]))
        comm.Allreduce(MPI.IN_PLACE, extremes, MPI.MAX)
        inner, outer = -extremes[labels, 0], extremes[labels, 1]
        return 2 * inner < np.maximum(outer, self._widths)

    @cached_property
    def body_points(self) -> NDArray:
        """Where the body's owned nodes lie once each particle is whole."""
        points = owned_points(self.body_space)
        return points + self.particles.homes[: len(points)] * (self.cell.period if self.cell else 0)

    @cached_property
    def facet_rule(self) -> tuple[NDArray, NDArray]:
        """Reference points and weights on the body's surface, less what is joined."""
        reference, weights = self.facets.rule()
        bare = np.where(self.joined_shares < 1 - 1e-4, 1 - self.joined_shares, 0)
        return reference, weights * bare[:, None]

    def vertex_areas(self, space: FunctionSpace) -> NDArray:
        """The integral over the body's surface of each owned basis function of a linear space."""
        reference, weights = self.facet_rule
        local = basis_of(space.element.basix_element).values(reference) @ weights[:, :, None]
        return summed_at_nodes(space, space.dofmap.list[self.pairs[:, 0]], local)[:, 0]

    def destroy(self) -> None:
        """Free the matrices."""
        self.under_body.destroy()


def _too_thin(cutter: Cutter, surface: Surface, in_boundary: NDArray, degree: int) -> list[str]:
    """A warning if two faces lie within what we take for rounding. Collective."""
    least = np.where(in_boundary, 6 * degree**2 * cutter.touching, 4 * cutter.resolution)
    found = np.column_stack([surface.depths, least, surface.positions(surface.centre)[..., 0]])
    if (row := first_row(cutter.mesh.comm, found[surface.depths < least])) is None:
        return []
    return [
        Unresolved(
            f"A body's cell near {place(row[2:])} is only {row[0]:.2g} thick, and under "
            f"{row[1]:.2g} the two sides of a layer may be welded together. Make the layer "
            "thicker, and change its material to keep its resistance or its stiffness."
        )
    ]


def _mesh_ratio(background: Mesh, body: Mesh, cells: NDArray, widths: NDArray) -> float:
    """The size of some of the body's cells over these widths, where it is least. Collective."""
    diagonal = math.sqrt(2) if is_simplex(background) else 1
    return low_percentile(body.comm, CellMaps(body).spacings(cells) / widths / diagonal)


def checked_geometry(make: Callable[[], Geometry], refuse: Callable[..., None]) -> Geometry:
    """Joined facets may overlap a little; `refuse` checks the others, or by default all."""
    try:
        geometry = make()
    except InputError:
        # An overlap is the likeliest cause, and the clearer message.
        refuse()
        raise
    refuse(geometry.unjoined)
    return geometry


def place_in_background(forms: Forms, parts: Bodies, cutter: Cutter) -> Geometry:
    """The geometry of a body that lies within the background's boundary. Collective."""
    space, body_space = forms.space, forms.body_space
    geometry = checked_geometry(
        partial(Geometry, forms, parts, cutter), partial(refuse_overlap, body_space, parts)
    )
    if (point := find_contact(body_space, parts, geometry.unjoined)) is not None:
        raise SharpMethodError(
            f"Parts of the body cut into each other near {place(point)}, where their surfaces do "
            "not match, so the sharp method cannot join them",
            "Mesh them together (Gmsh: BooleanFragments), move them apart, or use method='dlm'.",
        )
    near_body = nodes_of(space, np.flatnonzero(~geometry.cut.uncut))
    geometry.under_body = UnderBody(space, body_space, near_body, np.zeros(space.mesh.geometry.dim))
    return geometry
