"""Where a body lies in the background's own boundary, it takes over that boundary's conditions."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.coupling.cut.background import Cut
from fdal_dolfinx.coupling.cut.patches import Points
from fdal_dolfinx.coupling.facets import reference_facets
from fdal_dolfinx.coupling.locate import Locator
from fdal_dolfinx.coupling.matrices import in_rows, point_rows, to_petsc
from fdal_dolfinx.meshes.affine import AffineCells
from fdal_dolfinx.meshes.cells import dof_points, owned_cell_nodes, points_of
from fdal_dolfinx.meshes.grid import find_grid
from fdal_dolfinx.support.linalg import Owner, entrywise, rescale, times
from fdal_dolfinx.system.densities import Sampled
from fdal_dolfinx.system.sharp.numbering import Numbering, add_vectors
from fdal_dolfinx.system.sharp.surface import Surface
from fdal_dolfinx.system.side import Side
from fdal_dolfinx.system.sums import MatrixSum
from fdal_dolfinx.system.vectors import summed_at_nodes

# A node whose value the background's free unknowns affect by less than this is held.
_HELD = 2e-3


@dataclass
class HeldNodes:
    """The Dirichlet conditions that the body takes from the background."""

    held: NDArray
    """Which of the body's owned unknowns have one."""
    values: PETSc.Mat
    """Gives their values from those of the background."""


def held_nodes(
    outer: Side, inner: Side, pairs: NDArray, free: NDArray, touching: float, own: Owner
) -> HeldNodes:
    """Hold the nodes of these facets of the body wherever the background is held. Collective."""
    space, dim = inner.space, inner.basis.dim
    closures = np.array(space.element.basix_element.entity_closure_dofs[dim - 1])
    nodes = np.take_along_axis(space.dofmap.list[pairs[:, 0]], closures[pairs[:, 1]], axis=1)
    # A node may lie outside by a rounding error; a step toward its cell's centre brings it in.
    points = dof_points(space)
    centres = points_of(inner.mesh)[owned_cell_nodes(inner.mesh)[pairs[:, 0]]].mean(axis=1)
    steps = centres[:, None] - points[nodes]
    steps /= np.linalg.norm(steps, axis=2, keepdims=True)
    sums = summed_at_nodes(space, nodes, np.insert(steps, 0, 1, axis=2))
    owned, counts, inward = len(sums), sums[:, :1], sums[:, 1:]
    chosen = np.flatnonzero(counts)

    # Two such steps, extrapolated back, give the value at the node itself.
    locator, step = Locator(outer.space, find_grid(outer.mesh)), 8 * touching * inward[chosen]
    near, far = (locator.sample(points[chosen] + k * step / counts[chosen]) for k in (1, 2))
    exact = locator.sample(points[chosen])
    lost = exact.missing[:, None]
    found = point_rows(
        np.hstack([exact.nodes, near.nodes, far.nodes]),
        np.hstack([exact.values, 2 * lost * near.values, -1 * lost * far.values]),
        outer.space.dofmap.index_map.size_global,
    )
    matrix = in_rows(found, chosen, owned)
    matrix.eliminate_zeros()
    values = own(to_petsc(matrix, space, outer.space))
    with Owner() as scratch:
        loose = times(scratch(entrywise(np.abs, values)), free.astype(float))
    total = times(values, (~free).astype(float))
    held = (loose < _HELD) & (total > 0.5)
    rescale(values, held / np.where(held, total, 1), 1.0)
    return HeldNodes(held, values)


@dataclass
class _Contact:
    """Points of some patches in the boundary, as (patch, ..., point)."""

    points: Points
    weights: NDArray
    pairs: NDArray
    """The background's cell and side under each patch."""
    on_side: NDArray
    on_facet: NDArray
    outer_values: NDArray
    """Zero in a cell that the body covers, whose side was never integrated."""
    inner_values: NDArray
    """Zero in a hole."""


class WallTerms:
    """Moves the background's boundary integrals to the body where that lies in the boundary.

    The body's own boundary integrals act there too.
    """

    def __init__(
        self, outer: Side, inner: Side, cut: Cut, numbering: Numbering, surface: Surface
    ) -> None:
        self._outer, self._inner, self._cut = outer, inner, cut
        self._numbering, self._surface = numbering, surface

    def add_matrices(self, matrix: MatrixSum) -> None:
        """Add the terms of the bilinear forms."""
        outer, inner = self._outer.surface_law, self._inner.surface_law
        for contact in self._contacts() if outer or inner else ():
            samples = self._surface.surface_laws[contact.points.facets]
            for nodes, values, law in self._terms(contact, outer, inner, samples):
                weighted = law[:, :, :, 0, 0, None] * values[:, None, None]
                matrix.add(nodes, weighted @ values[:, None, None].mT)

    def add_loads(self, vector: PETSc.Vec, body_loads: NDArray) -> None:
        """Add the loads; the body's has these samples on the facets that the rank received."""
        outer, inner = self._outer.surface_load, self._inner.surface_load
        for contact in self._contacts() if outer or inner else ():
            samples = body_loads[contact.points.facets]
            for nodes, values, load in self._terms(contact, outer, inner, samples):
                add_vectors(vector, nodes, load[:, :, 0] @ values.mT)

    def _terms(
        self, contact: _Contact, outer: Sampled, inner: Sampled, inner_samples: NDArray
    ) -> Iterator[tuple[NDArray, NDArray, NDArray]]:
        """Nodes, their basis functions, and the weighted density for them, on each side."""
        walls = outer.at(outer.sample(contact.pairs), contact.on_side)
        own = inner.at(inner_samples, contact.on_facet)
        weights = np.expand_dims(contact.weights, tuple(range(1, walls.ndim - 1)))
        points = contact.points
        yield self._numbering.of_background(points.cells), contact.outer_values, -walls * weights
        yield self._surface.nodes[points.facets], contact.inner_values, (walls + own) * weights

    def _contacts(self) -> Iterator[_Contact]:
        outer, inner, cut = self._outer, self._inner, self._cut
        shape, facets = reference_facets(outer.mesh.basix_cell()), cut.boundary.facets
        degree = 2 * outer.basis.degree * (outer.basis.dim - 1) + 2
        for points in cut.boundary.points(degree, work=10 * inner.basis.size):
            reference = AffineCells.of(outer.mesh, points.cells).pull_back(points.true.x)
            heights = (
                shape.normals @ reference - np.sum(shape.normals * shape.origins, axis=1)[:, None]
            )
            sides = np.abs(heights).max(axis=2).argmin(axis=1)
            integrated = np.isin(points.cells, cut.cells) | cut.uncut[points.cells]
            solid = self._surface.moduli[points.facets] > 0
            yield _Contact(
                points=points,
                weights=np.linalg.norm(points.true.area, axis=1),
                pairs=np.column_stack([points.cells, sides]),
                on_side=shape.onto_facet(sides, reference),
                on_facet=facets.shape.onto_facet(facets.sides[points.facets], points.reference),
                outer_values=outer.basis.values(reference) * integrated[:, None, None],
                inner_values=inner.basis.values(points.reference) * solid[:, None, None],
            )
