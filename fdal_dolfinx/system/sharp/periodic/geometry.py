"""Where a body and its images lie in a periodic cell."""

from __future__ import annotations

from functools import cached_property
from typing import TypeVar

import numpy as np
from dolfinx.fem import FunctionSpace
from numpy.typing import NDArray

from fdal_dolfinx.coupling.cut.background import Cut, cut_background
from fdal_dolfinx.coupling.cut.cutter import Cutter
from fdal_dolfinx.coupling.cut.in_periodic_boxes import PeriodicCutter
from fdal_dolfinx.coupling.cut.joins import find_joins
from fdal_dolfinx.coupling.images import ImageFinder, Images, images_in_cell
from fdal_dolfinx.coupling.overlap import place, refuse_periodic_overlap
from fdal_dolfinx.errors import InputError
from fdal_dolfinx.meshes.cells import points_of
from fdal_dolfinx.meshes.components import Bodies
from fdal_dolfinx.meshes.periodic import PeriodicCell
from fdal_dolfinx.support.parallel import bounds, first_row, global_sum
from fdal_dolfinx.support.records import rows
from fdal_dolfinx.system.sharp.geometry import Geometry
from fdal_dolfinx.system.sharp.periodic.particles import find_particles
from fdal_dolfinx.system.vectors import nodes_of, owned_points

_R = TypeVar("_R")

# A body that is longer than so many cells has another unit of length.
_MOST_PERIODS = 8
# The shares of a particle's surface that its joined facets may leave bare, and so insulated.
_NOTICEABLY_BARE, _TOO_BARE = 0.005, 0.05


class PeriodicGeometry(Geometry):
    """The body's mesh stays whole; the background is cut along its images."""

    def __init__(
        self, space: FunctionSpace, body_space: FunctionSpace, parts: Bodies, cell: PeriodicCell
    ) -> None:
        self.cell: PeriodicCell = cell
        lower, upper = bounds(space.mesh.comm, points_of(body_space.mesh))
        if (upper - lower > _MOST_PERIODS * cell.period).any():
            raise InputError(
                f"The body spans {place(lower)} to {place(upper)}, over {_MOST_PERIODS} times the "
                f"cell from {place(cell.lower)} to {place(cell.upper)}. Check that both use the "
                "same unit of length, or move the particles into the cell."
            )
        super().__init__(space, body_space, parts, PeriodicCutter(space.mesh, cell))
        self.finder = ImageFinder(body_space.mesh, cell)

    def deliver(self, data: _R) -> _R:
        return super().deliver(rows(data, self._sources))

    def _cut_along_facets(self, cutter: Cutter, degree: int) -> tuple[Cut, NDArray]:
        space, parts, cell = self._body_space, self._bodies, self.cell
        nodes = space.dofmap.list[self.pairs[:, 0], 0]
        self.joins = joins = find_joins(space.mesh.comm, self.facets, cell)
        refuse_periodic_overlap(space, parts, self.pairs, joins.joined, cell)
        self.particles = find_particles(space, parts, parts.labels[nodes], joins, cell)
        self._bodies = self.particles.bodies
        self.warnings = self._check_bare_ends(self._bodies.labels[nodes])

        self._sources, steps = images_in_cell(self.facets, cell)
        images = Images.moved(self.facets, self._sources, steps, cell)
        images.steps = steps - self.particles.homes[nodes[self._sources]]
        images.joined = joins.joined[self._sources]
        volume = self.nodal_measures.sum()
        cut = cut_background(
            cutter, images, degree, lambda x: np.zeros(len(x), bool), volume, joins.leeway
        )
        return cut, self.pairs[self._sources, 0]

    @cached_property
    def facet_rule(self) -> tuple[NDArray, NDArray]:
        reference, weights = self._rule_on_all_facets()
        return reference, weights * ~self.joins.joined[:, None]

    @cached_property
    def _near_body(self) -> NDArray:
        """Only the nodes that have no field of their own; the others are slow to look up."""
        active = np.append(np.flatnonzero(self.cut.uncut), self.cut.cells)
        return np.flatnonzero(~nodes_of(self._space, active))

    @cached_property
    def steps_to_mesh(self) -> NDArray:
        """For the background's owned, covered nodes, the steps to its mesh. Collective."""
        points, near = owned_points(self._space), self._near_body
        steps = np.zeros(points.shape, np.int64)
        steps[near] = self.finder.steps_to_mesh(points[near])
        return steps

    def _points_in_mesh(self) -> NDArray:
        return owned_points(self._space) + self.steps_to_mesh * self.cell.period

    def _check_bare_ends(self, particle: NDArray) -> list[str]:
        """Two meshes of one outline differ a little; outlines that differ more are a mistake."""
        comm, count = self._space.mesh.comm, self._bodies.total
        areas = self._rule_on_all_facets()[1].sum(axis=1)
        sums = [np.bincount(particle, values, count) for values in (self.joins.bare, areas)]
        bare, surface = global_sum(comm, np.array(sums, float))
        worst = int((bare / surface).argmax())
        share = bare[worst] / surface[worst]
        if share <= _NOTICEABLY_BARE:
            return []
        centres = self.facets.positions(self.facets.in_cell(self.facets.shape.centre))[..., 0]
        point = first_row(comm, centres[(particle == worst) & (self.joins.bare > 1e-3 * areas)])
        text = (
            f"Faces of the body lie against each other near {place(np.asarray(point))}, but their "
            f"outlines differ, which would insulate {share:.1%} of that particle's surface. Check "
            "that the geometry repeats with the box, or mesh those faces more finely."
        )
        if share > _TOO_BARE:
            raise InputError(text)
        return [text.replace("would insulate", "insulates")]
