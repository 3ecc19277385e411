"""The loads on the interface, and the body's own integrals over it, which few problems have."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.coupling.cut.patches import Points
from fdal_dolfinx.meshes.basis import physical_jets
from fdal_dolfinx.support.records import rows
from fdal_dolfinx.system.sharp.contact import Contact
from fdal_dolfinx.system.sharp.numbering import add_vectors
from fdal_dolfinx.system.side import normal_fluxes
from fdal_dolfinx.system.sums import MatrixSum

# The penalty of a surface's condition over its trace constant. The terms between the two sides may
# take 80% of their energy, and these take a sixth.
_ROBIN_SAFETY = 6.0


@dataclass
class InterfaceLoads:
    """Samples of the loads that enter the interface's terms."""

    outer: NDArray
    """On the cut cells. The gradient's slots hold a flux that is there without any field."""
    inner: NDArray
    """The same on the cells of the facets."""
    surface: NDArray
    """A source on the facets themselves."""
    surface_laws: NDArray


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
    flux_jumps: NDArray
    outer_share: NDArray
    """The background's weight in that mean."""
    penalty: NDArray
    resistance: NDArray

    @property
    def softening(self) -> NDArray:
        return 1 / (1 + self.penalty * self.resistance)


def add_surface_law(contact: Contact, matrix: MatrixSum) -> None:
    """Add the integrals of the body's bilinear form over its boundary."""
    for traces in _traces(contact) if contact.inner.surface_law else ():
        robin = _Robin(contact, traces, contact.surface.surface_laws)
        local = robin.integral(_times(robin.transfer, robin.values), robin.tests)
        local += robin.integral(traces.flux_jumps, robin.values - robin.tests)
        matrix.add(traces.nodes, local)


def add_interface_loads(contact: Contact, vector: PETSc.Vec, loads: InterfaceLoads) -> None:
    """Add the parts of the mean flux that do not depend on the field, and surface sources."""
    outer, inner = contact.outer, contact.inner
    if not (outer.load.uses_gradients or inner.load.uses_gradients or inner.surface_load):
        return
    for traces in _traces(contact):
        points, share = traces.points, traces.outer_share[:, :, None]
        densities = (
            outer.load.at(loads.outer[traces.among_cut], traces.outer_reference),
            inner.load.at(loads.inner[points.facets], points.reference),
        )
        outside, inside = ((d[:, :, 1:] * traces.normals[:, None]).sum(axis=2) for d in densities)
        mean, weights = share * outside + (1 - share) * inside, traces.weights[:, None]
        local = np.einsum("pkq,pkejq->pej", mean * weights, _softened_jumps(traces))
        robin = _Robin(contact, traces, loads.surface_laws)
        source = inner.surface_load.at(loads.surface[points.facets], _on_facet(contact, points))
        offset = (1 - share) * (traces.resistance * traces.softening)[:, None] * mean
        source = source[:, :, 0] - np.einsum("pklq,plq->pkq", robin.transfer, offset)
        local += np.einsum("pkq,pkejq->pej", source * weights, robin.tests)
        local += np.einsum(
            "pkq,pkejq->pej", (outside - inside) * weights, robin.values - robin.tests
        )
        add_vectors(vector, traces.nodes, local)


class _Robin:
    """The condition [q] = h u - s on the surface, for any transfer h from zero to infinity.

    Its term is ∫ (h u - s) T(v) + [q(u)] (v - T(v)). With T(v) = v that is the usual one, in which
    a large h locks the cut cells. So as h outgrows the penalty Γ, T(v) turns into
    (Γ v + [q(v)]) / h, which leaves Nitsche's terms for a fixed value s / h.
    """

    def __init__(self, contact: Contact, traces: _Traces, laws: NDArray) -> None:
        points, self._weights = traces.points, traces.weights
        law = contact.inner.surface_law.at(laws[points.facets], _on_facet(contact, points))
        self.transfer = law[:, :, :, 0, 0]
        self.values = _surface_values(contact, traces)
        penalty = _ROBIN_SAFETY * contact.jump_constants[points.patches, None, None]
        rates, directions = np.linalg.eigh(np.moveaxis(self.transfer, 3, 1))
        ratios = np.maximum(rates / penalty, 1e-100)
        total = ratios + 1 + 1 / ratios

        def along_directions(factors: NDArray) -> NDArray:
            return np.moveaxis((directions * factors[:, :, None]) @ directions.mT, 1, 3)

        self.tests = _times(along_directions((1 + 1 / ratios) / total), self.values)
        self.tests += _times(along_directions(1 / total / penalty), traces.flux_jumps)

    def integral(self, trials: NDArray, tests: NDArray) -> NDArray:
        weighted = trials * self._weights[:, None, None, None]
        return np.einsum("pkciq,pkejq->pceij", tests, weighted, optimize=True)


def _times(matrices: NDArray, traces: NDArray) -> NDArray:
    return np.einsum("pklq,plejq->pkejq", matrices, traces)


def _on_facet(contact: Contact, points: Points) -> NDArray:
    facets = contact.cut.interface.facets
    return facets.shape.onto_facet(facets.sides[points.facets], points.reference)


def _softened_jumps(traces: _Traces) -> NDArray:
    """([v] - R {q(v)}) / (1 + γR), in the shape of the fluxes."""
    jumps = -traces.resistance[:, None, None, None] * traces.fluxes
    np.einsum("pccjq->pcjq", jumps)[...] += traces.jumps[:, None]
    return jumps * traces.softening[:, None, None, None]


def _surface_values(contact: Contact, traces: _Traces) -> NDArray:
    """The values that the body's surface terms act on: those of the stiffer side."""
    values = (1 - traces.outer_share)[:, None, None, None] * _softened_jumps(traces)
    inner = slice(contact.outer.basis.size, None)
    np.einsum("pccjq->pcjq", values)[:, :, inner] -= traces.jumps[:, None, inner]
    return values


def _traces(contact: Contact) -> Iterator[_Traces]:
    outer, inner, cut = contact.outer, contact.inner, contact.cut
    dim, size = outer.basis.dim, outer.space.dofmap.index_map_bs
    work = (1 + dim) * size**2 * max(outer.basis.size, inner.basis.size)
    for points in cut.interface.points(contact.degree, work):
        among_cut, body = contact.among_cut[points.patches], rows(contact.surface, points.facets)
        weights = np.linalg.norm(points.true.area, axis=1)
        normals = points.true.area / np.where(weights > 0, weights, 1)[:, None]
        maps = rows(cut.maps, among_cut)
        reference = maps.pull_back(points.true.x)
        jets = physical_jets(outer.basis.jets(reference), maps.inverse)
        inner_jets = physical_jets(inner.basis.jets(points.reference), points.true.inverse)

        share, inner_share, penalty = (values[points.patches] for values in contact.weighting)
        law = outer.law.at(contact.cells.laws[among_cut], reference)
        inner_law = inner.law.at(body.laws, points.reference)
        outside = normal_fluxes(law, jets, normals)
        inside = normal_fluxes(inner_law, inner_jets, normals)
        fluxes = [share[:, None, None, None] * outside, inner_share[:, None, None, None] * inside]
        yield _Traces(
            points=points,
            among_cut=among_cut,
            nodes=np.hstack([contact.cells.nodes[among_cut], body.nodes]),
            weights=weights,
            normals=normals,
            outer_reference=reference,
            jumps=np.concatenate([jets[:, 0], -inner_jets[:, 0]], axis=1),
            fluxes=np.concatenate(fluxes, axis=3),
            flux_jumps=np.concatenate([outside, -inside], axis=3),
            outer_share=share,
            penalty=penalty,
            resistance=np.maximum(contact.resistance.at(body.resistances, points.reference), 0),
        )
