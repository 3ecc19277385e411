"""Nitsche's terms, which join the two fields on the interface.

With the jump [u] = u - u₂, a mean {q} of the two fluxes β∇u·n out of the body, a penalty γ and a
contact resistance R, they are, after Juntunen and Stenberg (2009),

    ∫ (γ [u] [v] + {q(u)} [v] + {q(v)} [u] - R {q(u)} {q(v)}) / (1 + γR).

The mean leans toward the side with the smaller trace constant, which also sets γ. So a stiff body
leaves both to the background, and on a hole they vanish.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.coupling.cut.background import Cut
from fdal_dolfinx.coupling.cut.patches import Points
from fdal_dolfinx.kernels import library
from fdal_dolfinx.meshes.basis import Polynomials, physical_jets
from fdal_dolfinx.support.records import rows
from fdal_dolfinx.system.densities import Sampled
from fdal_dolfinx.system.sharp.cut_cells import CutCells
from fdal_dolfinx.system.sharp.numbering import add_vectors
from fdal_dolfinx.system.sharp.surface import Surface
from fdal_dolfinx.system.side import Side, normal_fluxes
from fdal_dolfinx.system.sums import MatrixSum, transposes

# The penalty over the least one that keeps the matrix definite. More makes the flux in a finely
# meshed stiff body noisier, and less the flux next to it.
_SAFETY = 2.5
# Where the interface bends this much within one cell, or crosses it twice, the cell's polynomials
# cannot follow it. A strong penalty would lock them, so it comes down to the lesser factor. Linear
# elements only lose accuracy by that.
_SHARP_BEND, _SAFETY_IN_BENDS = 0.05, 1.25
# A smaller share of the body in the mean flux is dropped, and with it two thirds of the couplings.
_LEAST_SHARE = 1e-3


@dataclass
class InterfaceLoads:
    """Samples of the loads that enter the interface's terms."""

    outer: NDArray
    """On the cut cells. The gradient's slots hold a flux that is there without any field."""
    inner: NDArray
    """The same on the cells of the facets."""
    surface: NDArray
    """A source on the facets themselves."""


@dataclass
class _Terms:
    """The kernels' `Terms`."""

    by_cell: NDArray
    by_facet: NDArray
    by_patch: NDArray


@dataclass
class _Traces:
    """Both bases on some patches, the background's functions first: (patch, ..., point)."""

    points: Points
    among_cut: NDArray
    nodes: NDArray
    weights: NDArray
    normals: NDArray
    outer_reference: NDArray
    jumps: NDArray
    fluxes: NDArray
    """The mean fluxes."""
    outer_share: NDArray
    """The background's weight in that mean."""
    penalty: NDArray
    resistance: NDArray

    @property
    def softening(self) -> NDArray:
        return 1 / (1 + self.penalty * self.resistance)


class Nitsche:
    """The terms on the interface of one cut."""

    def __init__(
        self,
        outer: Side,
        inner: Side,
        resistance: Sampled,
        cut: Cut,
        cells: CutCells,
        outer_constants: NDArray,
        surface: Surface,
    ) -> None:
        """`outer_constants` go by cut cell, and `surface` by the facets that the rank received."""
        self._outer, self._inner, self._resistance = outer, inner, resistance
        self._cut, self._cells, self._surface = cut, cells, surface
        self._among_cut = np.searchsorted(cut.cells, cut.interface.cells)
        bending = cut.interface.bending() if outer.basis.degree > 1 else np.zeros(len(cut.cells))
        safety = np.interp(bending, [0, _SHARP_BEND], [_SAFETY, _SAFETY_IN_BENDS])
        self._weighting = weighting(
            np.maximum(outer_constants[self._among_cut], np.finfo(float).tiny),
            surface.trace_constants[cut.interface.facet_numbers],
            safety[self._among_cut, None],
        )
        # The body's integrands are not polynomials if it is curved, and in 2D points are cheap.
        extra = 4 if outer.basis.dim == 2 else 2
        self._degree = 2 * max(outer.basis.degree, inner.basis.degree) + extra

    def add_matrices(self, matrix: MatrixSum) -> None:
        """Add the terms, and those of the body's own integrals over its boundary."""
        solid = self._surface.moduli[self._cut.interface.facet_numbers] > 0
        one_sided = self._weighting.inner_share[:, 0] == 0
        if (solid & one_sided).any():
            self._add_one_sided(matrix, solid & one_sided)
        if (solid & ~one_sided).any():
            self._add_two_sided(matrix, solid & ~one_sided)
        if self._inner.surface_law:
            self._add_surface_law(matrix)

    def _add_two_sided(self, matrix: MatrixSum, patches: NDArray) -> None:
        basis, material = self._inner.basis, self._inner.material(self._surface.laws)
        terms = self._integrated("nitsche_terms", patches, basis.monomials.count, material)
        terms.by_facet = basis.for_both(terms.by_facet)
        terms.by_patch = basis.in_monomials @ terms.by_patch
        self._add(matrix, patches, terms, self._surface.nodes)

    def _add_one_sided(self, matrix: MatrixSum, patches: NDArray) -> None:
        """Without the body's flux, only its functions on the facet take part."""
        basis, element = self._inner.basis, self._inner.space.element.basix_element
        closures = np.array(element.entity_closure_dofs[basis.dim - 1])
        on_facet = closures[self._cut.interface.facets.sides]
        functions, count = (
            Polynomials(basis.monomials, basis.in_monomials[on_facet]),
            len(closures[0]),
        )
        terms = self._integrated("one_sided_terms", patches, count, functions, count)
        self._add(matrix, patches, terms, np.take_along_axis(self._surface.nodes, on_facet, axis=1))

    def _integrated(self, kernel: str, patches: NDArray, height: int, *inner: object) -> _Terms:
        """What a kernel makes of some patches, for so many inner functions, given as it needs."""
        outer, cut, surface = self._outer, self._cut, self._surface
        width = outer.basis.monomials.count
        terms = _Terms(
            by_cell=outer.empty_matrices(len(cut.cells), width, width),
            by_facet=outer.empty_matrices(len(surface.moduli), height, height),
            by_patch=outer.empty_matrices(patches.sum(), height, width),
        )
        quadrature = cut.interface.quadrature(self._degree, cut.cells, cut.maps, patches)
        contact = {name: values[patches] for name, values in self._weighting._asdict().items()}
        contact["resistance"] = self._resistance.polynomials(surface.resistances)
        library.call(kernel, quadrature, outer.material(self._cells.laws), *inner, contact, terms)
        return terms

    def _add(self, matrix: MatrixSum, patches: NDArray, terms: _Terms, nodes: NDArray) -> None:
        """Add terms that are still in the outer monomials; `nodes` go by facet."""
        basis, outer_nodes = self._outer.basis, self._cells.nodes
        cells, facets = self._among_cut[patches], self._cut.interface.facet_numbers[patches]
        met = np.unique(cells)
        half = basis.for_both(terms.by_cell[met])
        matrix.add(outer_nodes[met], half + transposes(half))
        met = np.unique(facets)
        matrix.add(nodes[met], terms.by_facet[met] + transposes(terms.by_facet[met]))
        across = basis.for_trial_functions(terms.by_patch)
        matrix.add_with_transposes(nodes[facets], across, outer_nodes[cells])

    def _add_surface_law(self, matrix: MatrixSum) -> None:
        law = self._inner.surface_law
        for traces in self._traces():
            samples = self._surface.surface_laws[traces.points.facets]
            transfer = law.at(samples, self._on_facet(traces.points))[:, :, :, 0, 0]
            weighted, values = (
                transfer * traces.weights[:, None, None],
                self._surface_values(traces),
            )
            pulled = np.einsum("pklq,plejq->pkejq", weighted, values)
            matrix.add(traces.nodes, np.einsum("pkciq,pkejq->pceij", values, pulled, optimize=True))

    def add_loads(self, vector: PETSc.Vec, loads: InterfaceLoads) -> None:
        """Add the parts of the mean flux that do not depend on the field, and surface sources."""
        outer, inner = self._outer, self._inner
        if not (outer.load.uses_gradients or inner.load.uses_gradients or inner.surface_load):
            return
        for traces in self._traces():
            points, share = traces.points, traces.outer_share[:, :, None, None]
            given = share * outer.load.at(loads.outer[traces.among_cut], traces.outer_reference)
            given = given + (1 - share) * inner.load.at(
                loads.inner[points.facets], points.reference
            )
            flux = (given[:, :, 1:] * traces.normals[:, None]).sum(axis=2) * traces.weights[:, None]
            local = np.einsum("pkq,pkejq->pej", flux, self._softened_jumps(traces))
            source = inner.surface_load.at(loads.surface[points.facets], self._on_facet(points))
            source = source[:, :, 0] * traces.weights[:, None]
            local += np.einsum("pkq,pkejq->pej", source, self._surface_values(traces))
            add_vectors(vector, traces.nodes, local)

    def _on_facet(self, points: Points) -> NDArray:
        facets = self._cut.interface.facets
        return facets.shape.onto_facet(facets.sides[points.facets], points.reference)

    def _softened_jumps(self, traces: _Traces) -> NDArray:
        """([v] - R {q(v)}) / (1 + γR), in the shape of the fluxes."""
        jumps = -traces.resistance[:, None, None, None] * traces.fluxes
        np.einsum("pccjq->pcjq", jumps)[...] += traces.jumps[:, None]
        return jumps * traces.softening[:, None, None, None]

    def _surface_values(self, traces: _Traces) -> NDArray:
        """The values that the body's surface terms act on: those of the stiffer side."""
        values = (1 - traces.outer_share)[:, None, None, None] * self._softened_jumps(traces)
        inner = slice(self._outer.basis.size, None)
        np.einsum("pccjq->pcjq", values)[:, :, inner] -= traces.jumps[:, None, inner]
        return values

    def _traces(self) -> Iterator[_Traces]:
        outer, inner, cut = self._outer, self._inner, self._cut
        dim, size = outer.basis.dim, outer.space.dofmap.index_map_bs
        work = (1 + dim) * size**2 * max(outer.basis.size, inner.basis.size)
        for points in cut.interface.points(self._degree, work):
            among_cut, body = self._among_cut[points.patches], rows(self._surface, points.facets)
            weights = np.linalg.norm(points.true.area, axis=1)
            normals = points.true.area / np.where(weights > 0, weights, 1)[:, None]
            maps = rows(cut.maps, among_cut)
            reference = maps.pull_back(points.true.x)
            jets = physical_jets(outer.basis.jets(reference), maps.inverse)
            inner_jets = physical_jets(inner.basis.jets(points.reference), points.true.inverse)

            share, inner_share, penalty = (values[points.patches] for values in self._weighting)
            law = outer.law.at(self._cells.laws[among_cut], reference)
            inner_law = inner.law.at(body.laws, points.reference)
            fluxes = [
                normal_fluxes(law, jets, share[:, None] * normals),
                normal_fluxes(inner_law, inner_jets, inner_share[:, None] * normals),
            ]
            yield _Traces(
                points=points,
                among_cut=among_cut,
                nodes=np.hstack([self._cells.nodes[among_cut], body.nodes]),
                weights=weights,
                normals=normals,
                outer_reference=reference,
                jumps=np.concatenate([jets[:, 0], -inner_jets[:, 0]], axis=1),
                fluxes=np.concatenate(fluxes, axis=3),
                outer_share=share,
                penalty=penalty,
                resistance=np.maximum(self._resistance.at(body.resistances, points.reference), 0),
            )


class Weighting(NamedTuple):
    """The two sides' shares in the mean flux, and the penalty, as (patch, 1)."""

    outer_share: NDArray
    inner_share: NDArray
    penalty: NDArray


def weighting(outer: NDArray, inner: NDArray, outer_safety: NDArray | float = _SAFETY) -> Weighting:
    """From the two sides' trace constants.

    The usual shares follow the constants. Their squares keep the stiffer side's errors, which
    that would let through at full size, out of the softer side's flux.
    """
    outer, inner = outer[:, None], inner[:, None]
    length = np.hypot(outer, inner)
    one_sided = (outer / length) ** 2 < _LEAST_SHARE
    outer_share = np.where(one_sided, 1, (inner / length) ** 2)
    inner_share = np.where(one_sided, 0, (outer / length) ** 2)
    penalty = outer_safety * outer_share**2 * outer + _SAFETY * inner_share**2 * inner
    return Weighting(outer_share, inner_share, penalty)
