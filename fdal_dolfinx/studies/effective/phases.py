"""How much of each material a cell holds, and the bounds that follow from that alone."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import NDArray

from fdal_dolfinx.forms.material import Material
from fdal_dolfinx.geometry.cut.patches import Patches
from fdal_dolfinx.geometry.shapes.body import shape_of
from fdal_dolfinx.geometry.shapes.patches import FlatPatches
from fdal_dolfinx.meshes.basis import inner_nodes, inner_weights
from fdal_dolfinx.meshes.borders import tag_of_each_cell
from fdal_dolfinx.meshes.cells import AffineCells, CellMaps, determinant
from fdal_dolfinx.methods.sharp.periodic.assembler import PeriodicAssembler
from fdal_dolfinx.methods.sharp.shapes.geometry import ShapeGeometry
from fdal_dolfinx.studies.effective.cases import LoadCases
from fdal_dolfinx.support.parallel import global_max, global_min, global_sum
from fdal_dolfinx.support.records import batches

# Beyond any tag, so that these cells are listed last.
_UNTAGGED = 2**31


class Phases:
    """The materials of a cell, as this rank's tensors with their shares of the volume."""

    def __init__(self, assembler: PeriodicAssembler, cases: LoadCases) -> None:
        outer, inner = assembler.materials
        self._comm, self._cases, self._body = outer.mesh.comm, cases, inner.mesh
        self._shape = len(cases.names), len(cases.names)
        self._found: list[tuple[NDArray, NDArray]] = [(np.empty(0), np.empty((0, *self._shape)))]
        self._volume, cut = assembler.cell.volume, assembler.geometry.cut

        uncut = np.flatnonzero(cut.uncut)
        whole = inner_weights(outer.mesh.basix_cell(), 2 * outer.basis.degree)
        for batch in batches(len(uncut), 2 * len(whole)):
            scales = AffineCells.of(outer.mesh, uncut[batch]).scales
            self._add(outer, uncut[batch], np.outer(scales, whole))
        self._add(outer, cut.cells, cut.weights * cut.maps.scales[:, None])
        self.matrix_modulus = global_max(
            self._comm, np.array([tensors.max(initial=0) for _, tensors in self._found])
        )
        """The greatest entry of the matrix's tensor; zero if the body fills the cell."""

        weights = body_weights(inner.mesh, inner.basis.degree + 1)
        self._add(inner, np.arange(len(weights)), weights)
        self._body_shares = weights.sum(axis=1) / self._volume
        self._shares, self._tensors = map(np.concatenate, zip(*self._found, strict=True))
        self._contact = _contact_compliance(assembler, cases) / self._volume

    def _add(self, material: Material, cells: NDArray, weights: NDArray) -> None:
        """Add cells, whose rules are on the nodes of the law's samples."""
        if not len(cells):
            return
        for batch in batches(len(cells), material.law.sample(cells[:1]).size):
            tensors = self._cases.tensors(material.law.sample(cells[batch]))
            shares = weights[batch].reshape(*tensors.shape[:2], -1).sum(axis=2) / self._volume
            tensors = tensors.reshape(-1, *self._shape)
            # Most neighbours are of one material.
            starts = np.append(
                0, 1 + np.flatnonzero((tensors[1:] != tensors[:-1]).any(axis=(1, 2)))
            )
            self._found.append((np.add.reduceat(shares.ravel(), starts), tensors[starts]))

    def _mean(self, values: NDArray) -> NDArray:
        return global_sum(self._comm, np.tensordot(self._shares, values, axes=1))

    def fractions(self, tags: MeshTags | None) -> dict[str, float]:
        """The volume fractions of the matrix, and of the body or each of its tags."""
        comm, shares = self._comm, self._body_shares
        found = {"matrix": max(1 - comm.allreduce(float(shares.sum())), 0.0)}
        tag_of = tag_of_each_cell(self._body, tags, missing=_UNTAGGED)
        names = {tag: name for name, tag in getattr(tags, "names", {}).items()} | {
            _UNTAGGED: "body"
        }
        present = np.unique(np.concatenate(comm.allgather(np.unique(tag_of))))
        sums = np.bincount(np.searchsorted(present, tag_of), shares, len(present))
        for tag, share in zip(present, global_sum(comm, sums.astype(float)), strict=True):
            name = names.get(tag, str(tag))
            key = f"{name} ({tag})" if name in found and tag != _UNTAGGED else name
            found[key] = found.get(key, 0.0) + float(share)
        return found

    def voigt(self) -> NDArray:
        """The energy of a uniform gradient."""
        return self._mean(self._tensors)

    def reuss(self) -> NDArray:
        """The inverse of the energy of a uniform flux, which no pore lets through."""
        if self._comm.allreduce(bool((self._tensors[:, 0, 0] == 0).any()), MPI.LOR):
            return np.zeros(self._shape)
        return np.linalg.inv(self._mean(np.linalg.inv(self._tensors)) + self._contact)

    def hashin_shtrikman(self) -> dict[str, tuple[float, float]]:
        """Bounds on the moduli of the tensor's mean over all orientations, for any geometry."""
        cases, comm, dim = self._cases, self._comm, self._cases.dim
        moduli = cases.moduli(self._tensors)
        isotropic = sum(
            moduli[name][:, None, None] * unit for name, unit in cases.isotropic.items()
        )
        anisotropy = np.abs(self._tensors - isotropic) > 1e-9 * self._tensors[:, :1, :1]
        if comm.allreduce(bool(anisotropy.any()), MPI.LOR) or self._contact.any():
            return {}

        # The matrix and the body fill the cell, but for the cut's errors.
        filled = self._mean(np.ones(len(self._shares)))

        def bound(name: str, reference: dict[str, float]) -> float:
            constraint = _constraint(name, reference, dim)
            if global_min(comm, moduli[name]) + constraint == 0:
                return 0.0
            return float(filled / self._mean(1 / (moduli[name] + constraint))) - constraint

        softest, stiffest = (
            {name: extreme(comm, values) for name, values in moduli.items()}
            for extreme in (global_min, global_max)
        )
        return {name: (bound(name, softest), bound(name, stiffest)) for name in moduli}


def body_weights(body: Mesh, degree: int) -> NDArray:
    """A rule on `inner_nodes` for each owned cell; a shape has its own."""
    if own := shape_of(body):
        cells = np.arange(len(own.hosts))
        return own.weights(cells) * own.maps(cells).scales[:, None]
    maps, shape = CellMaps(body), body.basix_cell()
    cells, nodes = np.arange(len(maps.nodes)), inner_nodes(shape, degree)
    scales = np.empty((len(cells), len(nodes)))
    for batch in batches(len(cells), 12 * len(nodes)):
        scales[batch] = np.abs(determinant(maps.push_forward(cells[batch], nodes)[1]))
    return scales * inner_weights(shape, degree)


def _constraint(name: str, reference: dict[str, float], dim: int) -> float:
    """The modulus with which a medium resists the change of a round inclusion in it."""
    if name == "conductivity":
        return (dim - 1) * reference[name]
    bulk, shear = reference["bulk"], reference["shear"]
    if name == "bulk" or shear == 0:
        return 2 * (dim - 1) / dim * shear
    return (
        shear * (dim**2 * bulk + 2 * (dim + 1) * (dim - 2) * shear) / (2 * dim * (bulk + 2 * shear))
    )


def _contact_compliance(assembler: PeriodicAssembler, cases: LoadCases) -> NDArray:
    """The energy products that the unit fluxes leave in the contact resistance."""
    geometry, resistance = assembler.geometry, assembler.resistance
    if isinstance(geometry, ShapeGeometry):
        values = resistance.sample(geometry.outward.facet_numbers).mean(axis=1)
        products = _normal_products(geometry.outward, values)
        joins: Patches | FlatPatches = geometry.joins
    else:
        reference, weights = geometry.facet_rule
        areas, joins = geometry.facets.map(reference).area, geometry.cut.joins
        weights = weights * resistance.at(resistance.sample(geometry.pairs[:, 0]), reference)
        products = np.einsum("fq,faq,fbq->ab", weights / np.square(areas).sum(axis=1), areas, areas)
    if (between := geometry.contacts.resistances) is not None:
        products = products + _normal_products(
            joins, np.append(between.value, 0)[geometry.join_entries]
        )
    local = np.einsum("ica,jcb,ab->ij", cases.fluxes, cases.fluxes, products)
    return global_sum(assembler.materials.outer.mesh.comm, local)


def _normal_products(patches: Patches | FlatPatches, factors: NDArray) -> NDArray:
    """The integral of n nᵀ times a factor for each patch."""
    products = np.zeros((patches.dim, patches.dim))
    for patch, _, vectors in patches.simplices() if factors.any() else ():
        products += vectors.T * factors[patch] / np.linalg.norm(vectors, axis=1) @ vectors
    return products
