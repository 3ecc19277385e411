"""All that the sharp method knows from where the two meshes lie, whatever their materials."""

from __future__ import annotations

import math
from functools import cached_property
from typing import TypeVar

from petsc4py import PETSc

import numpy as np
from dolfinx.fem import FunctionSpace
from numpy.typing import NDArray

from fdal_dolfinx.coupling.cut.background import Cut, cut_background
from fdal_dolfinx.coupling.cut.cutter import Cutter
from fdal_dolfinx.coupling.facets import Facets, exterior_facets
from fdal_dolfinx.coupling.finder import Finder
from fdal_dolfinx.coupling.locate import Locator
from fdal_dolfinx.coupling.matrices import in_rows, point_rows, to_petsc
from fdal_dolfinx.coupling.overlap import find_contact, place, refuse_overlap
from fdal_dolfinx.errors import SharpMethodError
from fdal_dolfinx.meshes.basis import basis_of, inner_nodes, inner_weights
from fdal_dolfinx.meshes.cells import CellMaps, is_simplex
from fdal_dolfinx.meshes.components import Bodies
from fdal_dolfinx.meshes.grid import find_grid
from fdal_dolfinx.meshes.periodic import PeriodicCell
from fdal_dolfinx.support.linalg import Owner, times
from fdal_dolfinx.support.parallel import global_sum, low_percentile
from fdal_dolfinx.system.vectors import (
    nodal_measures,
    nodes_of,
    owned_points,
    summed_at_nodes,
)

_R = TypeVar("_R")

# A body is compact if its surface is at most this many times that of a ball of its volume.
_COMPACT = 1.4


class Geometry:
    """The cut background, and the body's boundary."""

    cell: PeriodicCell | None = None

    def __init__(
        self, space: FunctionSpace, body_space: FunctionSpace, bodies: Bodies, cutter: Cutter
    ) -> None:
        self._space, self._body_space, self._bodies = space, body_space, bodies
        self._own, body = Owner(), body_space.mesh
        self.pairs = exterior_facets(body)
        """The cell and the side of each of the body's boundary facets on this rank."""
        self.facets = Facets.of(body, self.pairs)
        self.nodal_measures = nodal_measures(body_space)
        degree = space.ufl_element().embedded_superdegree
        self.cut, behind = self._cut_along_facets(cutter, 2 * degree)
        ratios = CellMaps(body).spacings(behind) / self.cut.widths
        self.mesh_ratio = low_percentile(
            body.comm, ratios / (math.sqrt(2) if is_simplex(space.mesh) else 1)
        )

    def deliver(self, data: _R) -> _R:
        """From a row for each of `pairs` to one for each facet of this rank's cut. Collective."""
        return self.cut.delivery.send(data)

    def _cut_along_facets(self, cutter: Cutter, degree: int) -> tuple[Cut, NDArray]:
        """The cut, and the body's cell behind each facet that this rank has sent to it."""
        space, bodies = self._body_space, self._bodies
        refuse_overlap(space, bodies)
        if (point := find_contact(space, bodies, self.pairs)) is not None:
            raise SharpMethodError(
                f"Parts of the body touch near {place(point)} without sharing nodes, and the "
                "sharp method would put a false resistance between them",
                "Mesh them together (Gmsh: BooleanFragments), move them apart, or use "
                "method='dlm'.",
            )
        volume = self.nodal_measures.sum()
        cut = cut_background(
            cutter, self.facets, degree, lambda x: Finder(space.mesh).holds(x), volume
        )
        return cut, self.pairs[:, 0]

    @cached_property
    def compact(self) -> NDArray:
        """For each body, whether it is about as thick as it is long."""
        count, labels = self._bodies
        of_facets = labels[self._body_space.dofmap.list[self.pairs[:, 0], 0]]
        sums = [
            np.bincount(of_facets, self.facet_rule[1].sum(axis=1), count),
            np.bincount(labels[: len(self.nodal_measures)], self.nodal_measures, count),
        ]
        areas, volumes = global_sum(self._space.mesh.comm, np.array(sums, float))
        flat = self._space.mesh.geometry.dim == 2
        least = np.sqrt(4 * np.pi * volumes) if flat else np.cbrt(36 * np.pi * volumes**2)
        return areas < _COMPACT * least

    def vertex_areas(self, space: FunctionSpace) -> NDArray:
        """The integral over the body's boundary of each owned basis function of a linear space."""
        reference, weights = self.facet_rule
        local = basis_of(space.element.basix_element).values(reference) @ weights[:, :, None]
        return summed_at_nodes(space, space.dofmap.list[self.pairs[:, 0]], local)[:, 0]

    @cached_property
    def facet_rule(self) -> tuple[NDArray, NDArray]:
        """Reference points and weights on the facets of the body's surface."""
        return self._rule_on_all_facets()

    def _rule_on_all_facets(self) -> tuple[NDArray, NDArray]:
        shape = self.facets.shape.cell
        reference = self.facets.in_cell(inner_nodes(shape, 2).T)
        areas = np.linalg.norm(self.facets.map(reference).area, axis=1)
        return reference, areas * inner_weights(shape, 2)

    @cached_property
    def _near_body(self) -> NDArray:
        """The background's owned nodes that belong to a cut or a covered cell. Collective."""
        return np.flatnonzero(nodes_of(self._space, np.flatnonzero(~self.cut.uncut)))

    def _points_in_mesh(self) -> NDArray:
        """Where to look for the background's owned nodes in the body's mesh."""
        return owned_points(self._space)

    @cached_property
    def _under_body(self) -> tuple[NDArray, PETSc.Mat]:
        space, body_space = self._space, self._body_space
        near, points = self._near_body, self._points_in_mesh()
        samples = Locator(body_space, find_grid(body_space.mesh)).sample(points[near])
        inside = np.zeros(space.dofmap.index_map.size_local, bool)
        inside[near] = ~samples.missing
        found = point_rows(samples.nodes, samples.values, body_space.dofmap.index_map.size_global)
        return inside, self._own(to_petsc(in_rows(found, near, len(inside)), space, body_space))

    @property
    def in_body(self) -> NDArray:
        """Which of the background's owned nodes lie in the body. Collective."""
        return self._under_body[0]

    def body_values(self, values: NDArray) -> NDArray:
        """A field of the body at the background's owned unknowns; zero outside it. Collective."""
        return times(self._under_body[1], values)

    def destroy(self) -> None:
        """Free the matrices."""
        self._own.destroy()
