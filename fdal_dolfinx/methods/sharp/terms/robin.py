"""The conditions on a body's surface: sources, tractions, convection, and fixed values.

They ask that the flux jump by [q] = h u - s, for a transfer h from zero to infinity and a supply s.
Their term is

    ∫ (h u - s) T(v) + [q(u)] (v - T(v)).

With T(v) = v that is Robin's usual one, in which a large h locks the cut cells. So as h outgrows a
penalty Γ, T(v) turns into (Γ v + [q(v)]) / h, which holds u at s / h weakly.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Protocol

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.assembly.block_assembly import MatrixSum
from fdal_dolfinx.forms.material import Sampled, normal_fluxes
from fdal_dolfinx.geometry.cut.patches import Points
from fdal_dolfinx.geometry.shapes.patches import FlatPoints
from fdal_dolfinx.meshes.basis import physical_jets
from fdal_dolfinx.methods.sharp.numbering import Numbering
from fdal_dolfinx.methods.sharp.terms.interfaces import Interface
from fdal_dolfinx.support.records import rows

# Γ over the sum of the two sides' trace constants. The terms between the sides may take 80% of
# their energy, and these take a sixth.
_SAFETY = 6.0


class _Sampler(Protocol):
    def sample_at_cut(self, density: Sampled) -> NDArray: ...


class RobinTerms:
    """The body's own integrals over its interface with the background."""

    def __init__(self, interface: Interface, surface: _Sampler) -> None:
        self._interface, self._surface = interface, surface
        self._body = interface.front.region.material

    def add_matrices(self, matrix: MatrixSum) -> None:
        """Add the terms of the bilinear form. Collective."""
        for at in self._traces() if self._body.surface_law else ():
            local = at.products(_times(at.transfer, at.values), at.tests)
            matrix.add(at.nodes, local + at.products(at.flux_jumps, at.values - at.tests))

    def add_loads(self, numbering: Numbering, vector: PETSc.Vec) -> None:
        """Add the supply, and the terms of the flux that is there without any field. Collective."""
        body, front, back = self._body, self._interface.front, self._interface.back
        if not (body.surface_load or body.surface_law):
            return
        supplies = self._surface.sample_at_cut(body.surface_load)
        front_loads, back_loads = front.loads(), back.loads()
        for at in self._traces():
            points = at.points
            inside = body.load.at(front_loads[points.facets], points.reference)
            outside = back.region.material.load.at(back_loads[at.cells], at.in_cells)
            given_jump = ((outside - inside)[:, :, 1:] * at.normals[:, None]).sum(axis=2)
            supply = body.surface_load.at(supplies[points.facets], points.on_facets)[:, :, 0]
            local = at.work(supply, at.tests) + at.work(given_jump, at.values - at.tests)
            numbering.add_vectors(vector, at.nodes, local)

    def _traces(self) -> Iterator[_Traces]:
        """With the transfer as it is now, since a side's total is found by switching it."""
        interface, basis = self._interface, self._body.basis
        transfers = self._surface.sample_at_cut(self._body.surface_law)
        functions = max(basis.size, interface.back.region.material.basis.size)
        work = (1 + basis.dim) * self._body.space.dofmap.index_map_bs**2 * functions
        for points in interface.points(work):
            yield _Traces(interface, points, transfers[points.facets])


class _Traces:
    """The basis functions at the points of some patches, the background's first.

    Arrays of them are (patch, component, the function's component, function, point).
    """

    def __init__(
        self, interface: Interface, points: Points | FlatPoints, transfers: NDArray
    ) -> None:
        front, back = interface.front, interface.back
        inner, outer = front.region.material, back.region.material
        patches = points.patches
        self.points, self.cells = points, interface.back_rows[patches]
        self.nodes = np.hstack([back.nodes[self.cells], front.nodes[points.facets]])
        self._weights = np.linalg.norm(points.true.area, axis=1)
        self.normals = points.true.area / np.where(self._weights > 0, self._weights, 1)[:, None]
        maps = rows(interface.back_maps, self.cells)
        self.in_cells = maps.pull_back(points.true.x)
        self.transfer = inner.surface_law.at(transfers, points.on_facets)[:, :, :, 0, 0]

        outer_jets = physical_jets(outer.basis.jets(self.in_cells), maps.inverse)
        inner_jets = physical_jets(inner.basis.jets(points.reference), points.true.inverse)
        outer_law = outer.law.at(back.laws[self.cells], self.in_cells)
        inner_law = inner.law.at(front.laws[points.facets], points.reference)
        outside = normal_fluxes(outer_law, outer_jets, self.normals)
        inside = normal_fluxes(inner_law, inner_jets, self.normals)
        self.flux_jumps = np.concatenate([outside, -inside], axis=3)

        # The value on the surface is the stiffer side's: each has the other's share of the flux.
        front_share, back_share, _ = (values[patches, None, None] for values in interface.weighting)
        values = np.hstack([front_share * outer_jets[:, 0], back_share * inner_jets[:, 0]])
        self.values = np.zeros_like(self.flux_jumps)
        np.einsum("pccjq->pcjq", self.values)[...] = values[:, None]
        usual = _SAFETY * np.add(*interface.trace_constants)
        penalty = np.maximum(usual, interface.least_penalty)
        self.tests = self._tests(*(v[patches, None, None] for v in (penalty, 1 - usual / penalty)))

    def _tests(self, penalty: NDArray, in_series: NDArray) -> NDArray:
        """T(v). A vector's transfer may be large in some directions alone.

        Around a thin bore, 1/Γ is a true resistance, and `in_series` then adds it to 1/h.
        """
        rates, directions = np.linalg.eigh(np.moveaxis(self.transfer, 3, 1))
        ratios = np.maximum(rates / penalty, 1e-100)
        total = ratios + 1 + in_series + 1 / ratios

        def along_directions(factors: NDArray) -> NDArray:
            return np.moveaxis((directions * factors[:, :, None]) @ directions.mT, 1, 3)

        of_values = _times(along_directions((1 + 1 / ratios) / total), self.values)
        return of_values + _times(along_directions(1 / total / penalty), self.flux_jumps)

    def products(self, trials: NDArray, tests: NDArray) -> NDArray:
        weighted = trials * self._weights[:, None, None, None]
        return np.einsum("pkciq,pkejq->pceij", tests, weighted, optimize=True)

    def work(self, load: NDArray, tests: NDArray) -> NDArray:
        return np.einsum("pkq,pkejq->pej", load * self._weights[:, None], tests)


def _times(matrices: NDArray, traces: NDArray) -> NDArray:
    return np.einsum("pklq,plejq->pkejq", matrices, traces)
