"""The cut cells' matrices and loads, the ghost penalty, and each cell's trace constant."""

from __future__ import annotations

from functools import partial

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.assembly.block_assembly import MatrixSum
from fdal_dolfinx.assembly.local_matrices import in_reference_cell, local_matrices, local_vectors
from fdal_dolfinx.errors import InputError
from fdal_dolfinx.forms.material import moduli
from fdal_dolfinx.geometry.cut.ghost_neighbours import (
    GhostNeighbours,
    cells_around,
    find_ghost_neighbours,
)
from fdal_dolfinx.kernels import library
from fdal_dolfinx.meshes.basis import inner_basis, inner_nodes, inner_weights
from fdal_dolfinx.methods.sharp.numbering import Numbering
from fdal_dolfinx.methods.sharp.regions import Region
from fdal_dolfinx.methods.sharp.terms.interfaces import SAFETY, InterfaceSide
from fdal_dolfinx.support.records import batches, rows

# A sliver's field may differ from its neighbour's at this share of a whole cell's energy, over the
# cube of the degree. More stiffens the gaps between particles; less raises the slivers' penalty.
_GHOST_PENALTY = 0.1
# Around shapes both sides of a cell are cut, and the fuller one takes the flux, so a hundredth is
# enough. More would tie the cells together so that sweeps over them stall.
WEAK_GHOST_PENALTY = 1e-3
# Every field keeps this share of the energy that it has in the whole cell.
_LEAST_ENERGY = 1e-8
# Where the interface bends this much within one cell, or crosses it twice, the cell's polynomials
# cannot follow it. A strong penalty would lock them, so it comes down to the lesser factor. Linear
# elements only lose accuracy by that.
_SHARP_BEND, _SAFETY_IN_BENDS = 0.05, 1.25


class CutCells:
    """A region's material in the cells that it fills in part.

    A cell with little material left is tied to a fuller neighbour by a ghost penalty. One in a
    narrow gap has no such neighbour, and is left alone. Either way its trace constant comes from
    its own eigenproblem, so Nitsche's penalty is as large as that cell needs, and no larger.
    """

    def __init__(
        self, region: Region, matrix: MatrixSum, ghost_penalty: float = _GHOST_PENALTY
    ) -> None:
        """Add the cells' matrices and the ghost penalty. Collective."""
        assert region.partial is not None
        self._material, self._cut = material, cut = region.material, region.partial.cut
        cell, degree = material.mesh.basix_cell(), 2 * material.basis.degree
        self._points, self._whole = inner_nodes(cell, degree).T, inner_weights(cell, degree)
        self._nodal = inner_basis(cell, degree)
        self._jets, self._ghost_penalty = material.basis.jets(self._points), ghost_penalty
        around, count = cells_around(region.cut_mesh, cut), len(cut.cells)
        whole = region.own_cells(around[count:])
        laws = np.vstack([region.sample_pieces(material.law), material.law.sample(whole)])
        nodes = np.vstack([region.partial.nodes, region.nodes(whole)])
        stiffness = moduli(laws).mean(axis=1)
        if material.is_tangent:
            _check_tangent(material.mesh.comm, laws, stiffness)
        self._ghost_pairs = find_ghost_neighbours(
            region.cut_mesh, cut, around, nodes, stiffness, self._whole
        )
        self.nodes, self.laws, self.moduli = nodes[:count], laws[:count], stiffness[:count]
        bending = cut.interface.bending(cut.rows) if material.basis.degree > 1 else np.zeros(count)
        self.side = InterfaceSide(
            region=region,
            nodes=self.nodes,
            laws=self.laws,
            trace_constants=np.maximum(self._add_matrices(matrix), np.finfo(float).tiny),
            loads=partial(region.sample_pieces, material.load),
            safety=np.interp(bending, [0, _SHARP_BEND], [SAFETY, _SAFETY_IN_BENDS]),
        )

    def _add_matrices(self, matrix: MatrixSum) -> NDArray:
        """Returns each cell's trace constant."""
        cut, pairs = self._cut, self._ghost_pairs
        fluxes, constants = self._flux_matrices(), np.empty(len(cut.cells))
        for batch in batches(len(cut.cells), max(fluxes[:1].size, self.laws[:1].size, 1)):
            # Gradients alone must outweigh Nitsche's terms. If the capacity of a short time step
            # helped, they would be left with modes that grow from step to step.
            laws, stiffness = self.laws[batch], _of_gradients(self.laws[batch])
            if self._material.is_tangent:
                stiffness = _absolute(stiffness)
            own = held = self._on_pieces(stiffness, batch)
            mean = self._mean(stiffness, batch)
            tied = whole = local_matrices(mean, self._jets, self._whole[None])
            if not np.array_equal(laws, stiffness):
                own = self._on_pieces(laws, batch)
                stiffness[..., 0, 0] = laws[..., 0, 0]
                tied = local_matrices(self._mean(stiffness, batch), self._jets, self._whole[None])
            energies = _Energies(whole, held)
            leaning = rows(pairs, slice(*np.searchsorted(pairs.leaning, [batch.start, batch.stop])))
            if len(leaning.leaning):
                chosen = leaning.leaning - batch.start
                penalties = self._ghost_penalty / self._material.basis.degree**3 * leaning.strengths
                support = self._tie(matrix, leaning, mean[chosen], tied[chosen], penalties)
                energies.add_in_series(chosen, penalties, support)
            added, constants[batch] = energies.bound(fluxes[batch])
            matrix.add(self.nodes[batch], own + added[:, None, None, None, None] * whole)
        return constants

    def _on_pieces(self, laws: NDArray, batch: slice) -> NDArray:
        jacobians = self._cut.maps.jacobian[batch, None]
        law = in_reference_cell(self._material.law.at(laws, self._points), jacobians)
        return local_matrices(law, self._jets, self._cut.weights[batch])

    def _mean(self, laws: NDArray, batch: slice) -> NDArray:
        return in_reference_cell(laws.mean(axis=1)[..., None], self._cut.maps.jacobian[batch, None])

    def add_loads(self, numbering: Numbering, vector: PETSc.Vec) -> None:
        """Add the current loads."""
        cut, load = self._cut, self.side.loads()
        for batch in batches(len(cut.cells), self._jets.size) if load.any() else ():
            local = local_vectors(
                load[batch], rows(cut.maps, batch), self._jets, cut.weights[batch]
            )
            numbering.add_vectors(vector, self.nodes[batch], local)

    def _flux_matrices(self) -> NDArray:
        """For each cell, the integrals over the interface of the products of the fluxes."""
        cut, material = self._cut, self._material
        degree = 2 * material.basis.degree + material.basis.dim - 1
        quadrature = cut.interface.quadrature(degree, cut.rows, cut.maps)
        products = material.empty_matrices(len(cut.cells), *[material.basis.monomials.count] * 2)
        laws = self.laws.copy()
        laws[..., 0] = 0  # No energy of the gradients bounds a flux that the values cause.
        library.call("flux_products", quadrature, material.for_kernel(laws), products)
        return material.basis.for_both(products)

    def _tie(
        self,
        matrix: MatrixSum,
        pairs: GhostNeighbours,
        laws: NDArray,
        whole: NDArray,
        penalties: NDArray,
    ) -> NDArray:
        """Penalise the energy of the difference between each cell's polynomial and its neighbour's.

        Returns:
            The matrices of the energy that the cells' polynomials would have in their neighbours.
        """
        basis, maps, other = (
            self._material.basis,
            rows(self._cut.maps, pairs.leaning),
            pairs.neighbours,
        )
        points = inner_nodes(self._material.mesh.basix_cell(), basis.degree).T
        extended = basis.values(other.maps.pull_back(maps.push_forward(points)))
        extension = (extended @ np.linalg.pinv(basis.values(points))).mT
        identity = np.broadcast_to(np.eye(basis.size), extension.shape)
        difference = np.concatenate([identity, -extension], axis=2)[:, None, None]
        ghost = difference.mT @ (penalties[:, None, None, None, None] * whole) @ difference
        matrix.add(np.hstack([self.nodes[pairs.leaning], other.nodes]), ghost)

        # The neighbour's rule, extrapolated to the cell's own points.
        reference = maps.pull_back(other.maps.push_forward(self._points))
        softer = np.minimum(other.moduli / self.moduli[pairs.leaning], 1)
        # Several cells may lean on one neighbour, so each counts on half of it.
        shares = softer * other.maps.scales / maps.scales / 2
        weights = self._nodal.integrals(reference, shares[:, None] * other.weights)
        return local_matrices(laws, self._jets, weights)


class _Energies:
    """What holds each cut cell's polynomials, in a basis that is orthonormal on the whole cell."""

    def __init__(self, whole: NDArray, own: NDArray) -> None:
        whole = _square(whole)
        # This gives constants and rigid motions, which have no flux either, an energy of one.
        self._floor = 1e-13 * np.einsum("cii->c", whole)[:, None, None] * np.eye(whole.shape[1])
        self._whitening = np.linalg.inv(np.linalg.cholesky(whole + self._floor))
        self._held = self._whitened(_square(own) + self._floor)

    def _whitened(self, matrices: NDArray, chosen: NDArray | slice = slice(None)) -> NDArray:
        return self._whitening[chosen] @ matrices @ self._whitening[chosen].mT

    def add_in_series(self, chosen: NDArray, penalties: NDArray, support: NDArray) -> None:
        """Add the hold of neighbours, which reaches a cell through the ghost penalty."""
        neighbour = self._whitened(_square(support) + self._floor[chosen], chosen)
        springs = penalties[:, None, None] * np.eye(neighbour.shape[1])
        np.add.at(self._held, chosen, springs @ np.linalg.solve(springs + neighbour, neighbour))

    def bound(self, fluxes: NDArray) -> tuple[NDArray, NDArray]:
        """The share of the whole cell that each cell must be given, and its trace constant."""
        added = self._missing_energy()
        held = self._held + added[:, None, None] * np.eye(self._held.shape[1])
        fields = np.linalg.inv(np.linalg.cholesky(held))
        ratios = np.linalg.eigvalsh(fields @ self._whitened(_square(fluxes)) @ fields.mT)
        return added, ratios[:, -1]

    def _missing_energy(self) -> NDArray:
        """Mostly none is missing, which a factorisation shows faster than the eigenvalues."""
        try:
            np.linalg.cholesky(self._held - _LEAST_ENERGY * np.eye(self._held.shape[1]))
        except np.linalg.LinAlgError:
            least = np.linalg.eigvalsh(self._held)[:, 0]
            # Curved facets and varying materials can leave a sliver's rule slightly negative.
            return np.maximum(_LEAST_ENERGY - least, 0) - np.minimum(least, 0)
        return np.zeros(len(self._held))


def _of_gradients(laws: NDArray) -> NDArray:
    """The symmetric part of some samples of a law, without its terms in the values."""
    part = (laws + laws.mT.swapaxes(-3, -4)) / 2
    part[..., 0, :] = part[..., :, 0] = 0
    return part


def _check_tangent(comm: MPI.Comm, laws: NDArray, stiffness: NDArray) -> None:
    if not comm.allreduce(bool(np.isfinite(laws).all() and (stiffness > 0).all()), MPI.LAND):
        raise InputError("Next to the body, the outer law's stiffness is not positive and finite.")


def _absolute(laws: NDArray) -> NDArray:
    """Symmetric samples of a law, with the signs taken off their eigenvalues.

    A compressed solid gains energy by turning, though as a whole it is stable.
    """
    gradients = laws[..., 1:, 1:].swapaxes(-3, -2)
    size = gradients.shape[-1] * gradients.shape[-2]
    values, vectors = np.linalg.eigh(gradients.reshape(-1, size, size))
    positive, result = (vectors * np.abs(values)[:, None]) @ vectors.mT, laws.copy()
    result[..., 1:, 1:] = positive.reshape(gradients.shape).swapaxes(-3, -2)
    return result


def _square(local: NDArray) -> NDArray:
    cells, size, _, functions, _ = local.shape
    return local.transpose(0, 1, 3, 2, 4).reshape(cells, size * functions, size * functions)
