"""Nitsche's terms between facets of the body that lie against each other."""

from __future__ import annotations

from collections.abc import Iterator

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from fdal_dolfinx.coupling.facets import Facets
from fdal_dolfinx.meshes.basis import physical_jets
from fdal_dolfinx.support.linalg import Owner, submatrix, times
from fdal_dolfinx.support.parallel import global_sum
from fdal_dolfinx.support.records import rows
from fdal_dolfinx.system.sharp.contact import weighting
from fdal_dolfinx.system.sharp.periodic.geometry import PeriodicGeometry
from fdal_dolfinx.system.sharp.periodic.numbering import PeriodicNumbering
from fdal_dolfinx.system.sharp.surface import Surface
from fdal_dolfinx.system.side import Side, normal_fluxes
from fdal_dolfinx.system.vectors import owned_size

_NEWTON_STEPS = 8


class JoinTerms:
    """They have the body's own stiffness, so they count as part of A₂."""

    def __init__(
        self,
        side: Side,
        geometry: PeriodicGeometry,
        numbering: PeriodicNumbering,
        surface: Surface,
        motions: NDArray,
    ) -> None:
        """Assemble the terms. `motions` are each particle's rigid ones, translations first."""
        self._comm, particles = numbering.comm, geometry.particles
        total = numbering.matrix()
        for nodes, local in _local_matrices(side, geometry, numbering, surface):
            total.add(nodes, local)
        with Owner() as own:
            whole, size = own(total.assembled()), owned_size(side.space)
            first = whole.getOwnershipRange()[1] - size
            on_body = own(PETSc.IS().createStride(size, first, 1, self._comm))
            on_body.setBlockSize(numbering.size)
            self.matrix = submatrix(whole, on_body, on_body)

        labels = np.repeat(particles.bodies.labels[: size // numbering.size], numbering.size)
        motions = motions.copy()
        motions[particles.spanning[labels], numbering.size :] = 0
        self._count = count = motions.shape[1]
        columns = np.add.outer(labels * count, np.arange(count)).ravel()
        entries = motions.ravel(), columns, np.arange(size + 1) * count
        self._motions = sp.csr_array(entries, (size, particles.bodies.total * count))
        grams = global_sum(self._comm, self._motions.T @ motions).reshape(-1, count, count)
        self._inverse_grams = np.linalg.pinv(grams, hermitian=True)

        self.mean_terms = total.mean_terms
        for forces in self.mean_terms.forces[:, numbering.unknowns - size :]:
            forces[:] = self._deformation(forces)

    def force(self, values: NDArray) -> NDArray:
        """The matrix times a field, without the net forces that rounding gives a stiff particle."""
        return self._deformation(times(self.matrix, self._deformation(values)))

    def _deformation(self, values: NDArray) -> NDArray:
        """A field less the rigid motions that open no join."""
        loads = global_sum(self._comm, self._motions.T @ values).reshape(-1, self._count, 1)
        return values - self._motions @ (self._inverse_grams @ loads).ravel()

    def destroy(self) -> None:
        """Free the matrix."""
        self.matrix.destroy()


def _local_matrices(
    side: Side, geometry: PeriodicGeometry, numbering: PeriodicNumbering, surface: Surface
) -> Iterator[tuple[NDArray, NDArray]]:
    joins, patches = geometry.joins, geometry.joins.patches
    homes = geometry.particles.homes[side.space.dofmap.list[geometry.pairs[:, 0], 0]]
    front, back = (s.delivery.send(surface) for s in (joins.front, joins.back))
    front_steps, back_steps = (
        s.facets.steps - s.delivery.send(homes) for s in (joins.front, joins.back)
    )
    solid = (front.moduli[patches.facet_numbers] > 0) & (back.moduli[patches.cells] > 0)
    dim, functions = side.basis.dim, side.basis.size
    work = 2 * (1 + dim) * numbering.size**2 * functions
    for points in patches.points(2 * side.basis.degree + 2, work, solid):
        ours, theirs = rows(front, points.facets), rows(back, points.cells)
        weights = np.linalg.norm(points.flat_area, axis=1)
        normals = points.flat_area / np.where(weights > 0, weights, 1)[:, None]
        their_share, our_share, penalty = weighting(theirs.trace_constants, ours.trace_constants)
        values, fluxes = [], []
        for facets, laws, share in (
            (rows(joins.back.facets, points.cells), theirs.laws, their_share),
            (rows(joins.front.facets, points.facets), ours.laws, our_share),
        ):
            reference, inverse = _pulled_back(facets, points.flat)
            jets = physical_jets(side.basis.jets(reference), inverse)
            values.append(jets[:, 0])
            fluxes.append(
                normal_fluxes(side.law.at(laws, reference), jets, share[:, None] * normals)
            )
        jumps = np.concatenate([values[0], -values[1]], axis=1)
        steps = back_steps[points.cells] - front_steps[points.facets]
        nodes = np.hstack([numbering.images(theirs.nodes, steps[:, None]), ours.nodes])
        yield nodes, _perfect_contact(jumps, np.concatenate(fluxes, axis=3), weights, penalty)


def _perfect_contact(
    jumps: NDArray, fluxes: NDArray, weights: NDArray, penalty: NDArray
) -> NDArray:
    """The local matrices of ∫ γ [u] [v] + {q(u)} [v] + {q(v)} [u]."""
    weighted = jumps * weights[:, None]
    local = weighted[:, None, None] @ fluxes.mT
    local = local + local.transpose(0, 2, 1, 4, 3)
    np.einsum("pccij->pcij", local)[...] += (penalty[:, None] * (weighted @ jumps.mT))[:, None]
    return local


def _pulled_back(facets: Facets, points: NDArray) -> tuple[NDArray, NDArray]:
    """The reference coordinates of points on or near facets, and J⁻¹ there."""
    reference = np.repeat(facets.in_cell(facets.shape.centre), points.shape[2], axis=2)
    for _ in range(_NEWTON_STEPS):
        mapped = facets.map(reference)
        step = np.einsum("fraq,faq->frq", mapped.inverse, points - mapped.x)
        reference += step
        if np.abs(step).max() < 1e-11:
            break
    return reference, mapped.inverse
