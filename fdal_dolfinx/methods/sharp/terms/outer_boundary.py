"""Where a body lies in the outer boundary, it takes over the integrals on that boundary."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.assembly.block_assembly import MatrixSum
from fdal_dolfinx.forms.material import Sampled
from fdal_dolfinx.geometry.cut.patches import Points
from fdal_dolfinx.geometry.facets import reference_facets
from fdal_dolfinx.meshes.cells import AffineCells
from fdal_dolfinx.methods.sharp.numbering import Numbering
from fdal_dolfinx.methods.sharp.regions import Region
from fdal_dolfinx.methods.sharp.terms.body_surface import BodySurface


@dataclass
class _Points:
    """Points of some patches in the boundary, as (patch, ..., point)."""

    points: Points
    weights: NDArray
    pairs: NDArray
    """The background's cell and side under each patch."""
    on_side: NDArray
    outer_values: NDArray
    """Zero in a cell that the body covers, whose side was never integrated."""
    inner_values: NDArray
    """Zero in a hole."""


class BoundaryTerms:
    """Moves the background's boundary integrals to the body where that lies in the boundary.

    The body's own boundary integrals act there too.
    """

    def __init__(self, region: Region, surface: BodySurface) -> None:
        """For the region that the body cuts."""
        assert region.cut is not None
        self._region, self._cut, self._surface = region, region.cut, surface
        self._outer, self._inner = region.material, surface.body.material

    def add_matrices(self, matrix: MatrixSum) -> None:
        """Add the terms of the bilinear forms."""
        for nodes, values, law in self._terms(self._outer.surface_law, self._inner.surface_law):
            weighted = law[:, :, :, 0, 0, None] * values[:, None, None]
            matrix.add(nodes, weighted @ values[:, None, None].mT)

    def add_loads(self, numbering: Numbering, vector: PETSc.Vec) -> None:
        """Add the loads."""
        for nodes, values, load in self._terms(self._outer.surface_load, self._inner.surface_load):
            numbering.add_vectors(vector, nodes, load[:, :, 0] @ values.mT)

    def _terms(self, outer: Sampled, inner: Sampled) -> Iterator[tuple[NDArray, NDArray, NDArray]]:
        """Nodes, their basis functions, and the weighted density for them. Collective."""
        if not (outer or inner):
            return
        samples, body_nodes = self._surface.sample_at_cut(inner), self._surface.at_cut.nodes
        for at in self._points():
            density = outer.at(outer.sample(at.pairs), at.on_side)
            own = inner.at(samples[at.points.facets], at.points.on_facets)
            weights = np.expand_dims(at.weights, tuple(range(1, density.ndim - 1)))
            yield self._region.nodes(at.points.cells), at.outer_values, -density * weights
            yield body_nodes[at.points.facets], at.inner_values, (density + own) * weights

    def _points(self) -> Iterator[_Points]:
        outer, inner, cut = self._outer, self._inner, self._cut
        shape, facets = reference_facets(outer.mesh.basix_cell()), self._surface.cut_facets
        degree = 2 * outer.basis.degree * (outer.basis.dim - 1) + 2
        for points in cut.boundary.points(facets, degree, work=10 * inner.basis.size):
            reference = AffineCells.of(outer.mesh, points.cells).pull_back(points.true.x)
            heights = (
                shape.normals @ reference - np.sum(shape.normals * shape.origins, axis=1)[:, None]
            )
            sides = np.abs(heights).max(axis=2).argmin(axis=1)
            integrated = self._region.active[points.cells]
            solid = self._surface.at_cut.moduli[points.facets] > 0
            yield _Points(
                points=points,
                weights=np.linalg.norm(points.true.area, axis=1),
                pairs=np.column_stack([points.cells, sides]),
                on_side=shape.onto_facet(sides, reference),
                outer_values=outer.basis.values(reference) * integrated[:, None, None],
                inner_values=inner.basis.values(points.reference) * solid[:, None, None],
            )
