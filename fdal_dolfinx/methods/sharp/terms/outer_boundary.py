"""Where a body lies in the outer boundary, it takes over the integrals on that boundary."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

from petsc4py import PETSc

import basix
import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.assembly.block_assembly import MatrixSum
from fdal_dolfinx.forms.expressions import Excess, excess_rows
from fdal_dolfinx.forms.material import Material, Sampled
from fdal_dolfinx.geometry.cut.patches import Points, simplex_rule
from fdal_dolfinx.geometry.cut.pieces import Exposed
from fdal_dolfinx.geometry.facets import exterior_facets, reference_facets
from fdal_dolfinx.meshes.cells import AffineCells
from fdal_dolfinx.methods.sharp.numbering import Numbering
from fdal_dolfinx.methods.sharp.regions import Region
from fdal_dolfinx.support.records import batches

if TYPE_CHECKING:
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
    """Zero in a covered or a divided cell, whose side DOLFINx has not integrated."""
    inner_values: NDArray
    """Zero in a hole."""


_Weighted = Iterator[tuple[NDArray, NDArray, NDArray]]
"""Nodes, their basis functions, and the weighted density for them."""


class _OnSides:
    """Adds up the terms of the forms' integrals over the boundary."""

    def _terms(self, density: Callable[[Material], Sampled]) -> _Weighted:
        raise NotImplementedError

    def add_matrices(self, matrix: MatrixSum) -> None:
        """Add the terms of the bilinear forms."""
        for nodes, values, law in self._terms(lambda material: material.surface_law):
            weighted = law[:, :, :, 0, 0, None] * values[:, None, None]
            matrix.add(nodes, weighted @ values[:, None, None].mT)

    def add_loads(self, numbering: Numbering, vector: PETSc.Vec) -> None:
        """Add the loads."""
        for nodes, values, load in self._terms(lambda material: material.surface_load):
            numbering.add_vectors(vector, nodes, load[:, :, 0] @ values.mT)


class OnSides(NamedTuple):
    """Points on some of the simplices of an `Exposed`."""

    rows: NDArray
    sides: NDArray
    reference: NDArray
    normals: NDArray
    maps: AffineCells


@dataclass
class ExposedTerms(_OnSides):
    """The background's boundary integrals on what some pieces have of their cells' sides."""

    outer: Material
    exposed: Exposed
    cells: NDArray
    """The background's, by the rows that `exposed` names."""
    nodes: NDArray
    excess: Excess

    def _terms(self, density: Callable[[Material], Sampled]) -> _Weighted:
        basis = self.outer.basis
        shape, rule = reference_facets(basis.cell), simplex_rule(basis.dim, _degree(self.outer))
        count = len(self.exposed.rows) * self._is_needed(density)
        for batch in batches(count, 10 * basis.size * rule.count):
            row, sides, corners, shares = (values[batch] for values in self.exposed)
            maps = AffineCells.of(self.outer.mesh, self.cells[row])
            normals = np.einsum("fr,fra->fa", shape.normals[sides], maps.inverse)
            lengths = np.linalg.norm(normals, axis=1)
            at = OnSides(row, sides, corners @ rule.barycentric, normals / lengths[:, None], maps)
            areas = shares * lengths * maps.scales * basix.cell.volume(shape.cell)
            weighted = np.einsum(
                "f...q,f,q->f...q", self._density(density, at), areas, rule.weights
            )
            yield self.nodes[row], basis.values(at.reference), weighted

    def _is_needed(self, density: Callable[[Material], Sampled]) -> bool:
        return bool(density(self.outer))

    def _density(self, density: Callable[[Material], Sampled], at: OnSides) -> NDArray:
        given, pairs = density(self.outer), np.column_stack([self.cells[at.rows], at.sides])
        samples = given.sample(pairs, excess_rows(self.excess, at.rows))
        return given.at(
            samples, reference_facets(self.outer.basis.cell).onto_facet(at.sides, at.reference)
        )


def _degree(outer: Material) -> int:
    return 2 * outer.basis.degree * (outer.basis.dim - 1) + 2


class BoundaryTerms(_OnSides):
    """Moves the background's boundary integrals to a meshed body where that lies in the boundary.

    The body's own boundary integrals act there too.
    """

    def __init__(self, region: Region, surface: BodySurface) -> None:
        """For the region that the body cuts."""
        assert region.partial is not None
        self._region, self._partial, self._surface = region, region.partial, surface
        self._outer, self._inner = region.material, surface.body.material

    def _terms(self, density: Callable[[Material], Sampled]) -> _Weighted:
        """Collective."""
        outer, inner = density(self._outer), density(self._inner)
        if not (outer or inner):
            return
        samples, body_nodes = self._surface.sample_at_cut(inner), self._surface.at_cut.nodes
        for at in self._points():
            given = outer.at(outer.sample(at.pairs), at.on_side)
            own = inner.at(samples[at.points.facets], at.points.on_facets)
            weights = np.expand_dims(at.weights, tuple(range(1, given.ndim - 1)))
            yield self._region.nodes(at.points.cells), at.outer_values, -given * weights
            yield body_nodes[at.points.facets], at.inner_values, (given + own) * weights
        if outer and self._partial.pieces:
            # DOLFINx leaves out the sides of the divided cells.
            cells, nodes, excess = (
                self._partial.cut.cells,
                self._partial.nodes,
                self._region.data_excess,
            )
            yield from ExposedTerms(self._outer, self._exposed, cells, nodes, excess)._terms(
                density
            )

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

    def _points(self) -> Iterator[_Points]:
        outer, inner, cut = self._outer, self._inner, self._partial.cut
        shape, facets = reference_facets(outer.mesh.basix_cell()), self._surface.cut_facets
        for points in cut.boundary.points(facets, _degree(outer), work=10 * inner.basis.size):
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
