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


def add_surface_law(contact: Contact, matrix: MatrixSum) -> None:
    """Add the integrals of the body's bilinear form over its boundary."""
    law = contact.inner.surface_law
    for traces in _traces(contact) if law else ():
        samples = contact.surface.surface_laws[traces.points.facets]
        transfer = law.at(samples, _on_facet(contact, traces.points))[:, :, :, 0, 0]
        weighted = transfer * traces.weights[:, None, None]
        values = _surface_values(contact, traces)
        pulled = np.einsum("pklq,plejq->pkejq", weighted, values)
        matrix.add(traces.nodes, np.einsum("pkciq,pkejq->pceij", values, pulled, optimize=True))


def add_interface_loads(contact: Contact, vector: PETSc.Vec, loads: InterfaceLoads) -> None:
    """Add the parts of the mean flux that do not depend on the field, and surface sources."""
    outer, inner = contact.outer, contact.inner
    if not (outer.load.uses_gradients or inner.load.uses_gradients or inner.surface_load):
        return
    for traces in _traces(contact):
        points, share = traces.points, traces.outer_share[:, :, None, None]
        given = share * outer.load.at(loads.outer[traces.among_cut], traces.outer_reference)
        given = given + (1 - share) * inner.load.at(loads.inner[points.facets], points.reference)
        flux = (given[:, :, 1:] * traces.normals[:, None]).sum(axis=2) * traces.weights[:, None]
        local = np.einsum("pkq,pkejq->pej", flux, _softened_jumps(traces))
        source = inner.surface_load.at(loads.surface[points.facets], _on_facet(contact, points))
        source = source[:, :, 0] * traces.weights[:, None]
        local += np.einsum("pkq,pkejq->pej", source, _surface_values(contact, traces))
        add_vectors(vector, traces.nodes, local)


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
        fluxes = [
            normal_fluxes(law, jets, share[:, None] * normals),
            normal_fluxes(inner_law, inner_jets, inner_share[:, None] * normals),
        ]
        yield _Traces(
            points=points,
            among_cut=among_cut,
            nodes=np.hstack([contact.cells.nodes[among_cut], body.nodes]),
            weights=weights,
            normals=normals,
            outer_reference=reference,
            jumps=np.concatenate([jets[:, 0], -inner_jets[:, 0]], axis=1),
            fluxes=np.concatenate(fluxes, axis=3),
            outer_share=share,
            penalty=penalty,
            resistance=np.maximum(contact.resistance.at(body.resistances, points.reference), 0),
        )
