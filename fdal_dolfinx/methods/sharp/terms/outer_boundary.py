"""Where a body lies in the outer boundary, it takes over the integrals on that boundary."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from petsc4py import PETSc

import basix
import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.assembly.block_assembly import MatrixSum
from fdal_dolfinx.forms.expressions import excess_rows
from fdal_dolfinx.forms.material import Sampled
from fdal_dolfinx.geometry.cut.patches import Points, simplex_rule
from fdal_dolfinx.geometry.cut.pieces import Exposed
from fdal_dolfinx.geometry.facets import exterior_facets, reference_facets
from fdal_dolfinx.meshes.cells import AffineCells
from fdal_dolfinx.methods.sharp.numbering import Numbering
from fdal_dolfinx.methods.sharp.regions import Region
from fdal_dolfinx.methods.sharp.terms.body_surface import BodySurface
from fdal_dolfinx.support.records import batches, rows


@dataclass
class _Points:
    """Points of some patches in the boundary, as (patch, ..., point)."""

    points: Points
    weights: NDArray
    pairs: NDArray
    """The background's cell and side under each patch."""
    on_side: NDArray
    outer_values: NDArray
    """Zero in a covered or a divided cell, whose side DOLFINx has not integrated."""
    inner_values: NDArray
    """Zero in a hole."""


class BoundaryTerms:
    """Moves the background's boundary integrals to the body where that lies in the boundary.

    The body's own boundary integrals act there too.
    """

    def __init__(self, region: Region, surface: BodySurface) -> None:
        """For the region that the body cuts."""
        assert region.partial is not None
        self._region, self._partial, self._surface = region, region.partial, surface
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
        if outer and self._partial.pieces:
            yield from self._on_pieces(outer)

    def _on_pieces(self, outer: Sampled) -> Iterator[tuple[NDArray, NDArray, NDArray]]:
        """The same on the sides of the divided cells, which DOLFINx leaves out."""
        cut, basis = self._partial.cut, self._outer.basis
        shape, rule = reference_facets(basis.cell), simplex_rule(basis.dim, self._degree)
        exposed = self._exposed
        for batch in batches(len(exposed.rows), 10 * basis.size * rule.count):
            row, sides, corners, shares = (values[batch] for values in exposed)
            reference, maps = corners @ rule.barycentric, rows(cut.maps, row)
            normals = np.einsum("fr,fra->fa", shape.normals[sides], maps.inverse)
            areas = np.linalg.norm(normals, axis=1) * maps.scales * basix.cell.volume(shape.cell)
            excess = excess_rows(self._region.data_excess, row)
            samples = outer.sample(np.column_stack([cut.cells[row], sides]), excess)
            density = outer.at(samples, shape.onto_facet(sides, reference))
            weighted = np.einsum("f...q,f,q->f...q", density, areas * shares, rule.weights)
            yield self._partial.nodes[row], basis.values(reference), weighted

    @cached_property
    def _exposed(self) -> Exposed:
        """What the pieces have of the outer boundary. Collective."""
        mesh, cells = self._outer.mesh, self._partial.cut.cells
        exterior = np.zeros(
            (len(self._region.filled), len(reference_facets(mesh.basix_cell()).axes)), bool
        )
        exterior[tuple(exterior_facets(mesh).T)] = True
        exposed = self._partial.exposed(exterior[cells].any(axis=1))
        # Where the shadows cancel, a large transfer would magnify their rounding errors.
        present = exterior[cells] & (exposed.totals(exterior[cells].shape) > 1e-9)
        return Exposed(*(values[present[exposed.rows, exposed.sides]] for values in exposed))

    @property
    def _degree(self) -> int:
        return 2 * self._outer.basis.degree * (self._outer.basis.dim - 1) + 2

    def _points(self) -> Iterator[_Points]:
        outer, inner, cut = self._outer, self._inner, self._partial.cut
        shape, facets = reference_facets(outer.mesh.basix_cell()), self._surface.cut_facets
        for points in cut.boundary.points(facets, self._degree, work=10 * inner.basis.size):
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
