"""The facets of a mesh's boundary, as records that can travel to other ranks."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import basix
import dolfinx
import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fdal_dolfinx.geometry.surfaces import Surface, facet_element
from fdal_dolfinx.meshes.basis import Basis, basis_of, cofactors, inner_nodes, inner_weights
from fdal_dolfinx.meshes.box import simplex_split
from fdal_dolfinx.meshes.cells import geometry_element, points_of


@dataclass(frozen=True)
class ReferenceFacets:
    """The facets of a reference cell: X = origin + axes ξ, with a row for each facet."""

    cell: basix.CellType
    """The shape of the facets."""
    origins: NDArray
    axes: NDArray
    normals: NDArray
    """Outward, and as long as the facet's area over that of its own reference cell."""

    def into_cell(self, sides: NDArray, points: NDArray) -> NDArray:
        """From coordinates (..., axis, point) on these sides to those of the cell."""
        return self.origins[sides][..., None] + self.axes[sides] @ points

    def onto_facet(self, sides: NDArray, reference: NDArray) -> NDArray:
        """The inverse of `into_cell`."""
        return np.linalg.pinv(self.axes)[sides] @ (reference - self.origins[sides][..., None])

    @property
    def simplices(self) -> NDArray:
        """Each facet as one simplex, or as two, as (facet, simplex, axis of the cell, corner)."""
        vertices = basix.geometry(self.cell)
        square = self.cell == basix.CellType.quadrilateral
        corners = vertices[simplex_split(2)] if square else vertices[None]
        return self.into_cell(np.arange(len(self.origins))[:, None], corners.mT)

    @property
    def centre(self) -> NDArray:
        """The middle of a facet, as (axis, 1)."""
        return basix.geometry(self.cell).mean(axis=0)[:, None]


@functools.cache
def reference_facets(cell: basix.CellType) -> ReferenceFacets:
    """The facets of a triangle, quadrilateral, tetrahedron or hexahedron."""
    vertices = basix.geometry(cell)
    dim = vertices.shape[1]
    corners = vertices[np.array(basix.topology(cell)[dim - 1])[:, :dim]]
    axes = (corners[:, 1:] - corners[:, :1]).mT
    areas = np.sqrt(np.linalg.det(axes.mT @ axes))
    normals = basix.cell.facet_outward_normals(cell) * areas[:, None]
    return ReferenceFacets(
        basix.cell.subentity_types(cell)[dim - 1][0], corners[:, 0], axes, normals
    )


def exterior_facets(mesh: Mesh) -> NDArray:
    """Pairs of an owned cell and one of its sides that lies on the boundary. Collective."""
    topology, dim = mesh.topology, mesh.topology.dim
    topology.create_connectivity(dim - 1, dim)
    facets = dolfinx.mesh.exterior_facet_indices(topology)
    kind = dolfinx.fem.IntegralType.exterior_facet
    return dolfinx.fem.compute_integration_domains(kind, topology, facets).reshape(-1, 2)


@dataclass
class Mapped:
    """Points of facets, as (facet, ..., point), and the maps of their cells there."""

    x: NDArray
    area: NDArray
    """The outward normal, times the area over that of the reference facet."""
    inverse: NDArray
    """J⁻¹, as (facet, reference axis, axis, point)."""


@dataclass
class Facets:
    """Some boundary facets, with the geometry of their cells."""

    shape: ReferenceFacets
    geometry: Basis
    sides: NDArray
    """Each facet's number in its cell."""
    origins: NDArray
    nodes: NDArray
    """The cell's nodes seen from `origins`, which keeps digits far from 0: (facet, axis, node)."""

    @classmethod
    def of(cls, mesh: Mesh, pairs: NDArray) -> Facets:
        """The facets that pairs of a cell and a side name."""
        cells, sides = pairs.T
        x = points_of(mesh)[mesh.geometry.dofmaps[0][cells]]
        shape, basis = reference_facets(mesh.basix_cell()), basis_of(geometry_element(mesh))
        return cls(shape, basis, sides, x[:, 0], np.ascontiguousarray((x - x[:, :1]).mT))

    def __len__(self) -> int:
        return len(self.sides)

    def rule(self) -> tuple[NDArray, NDArray]:
        """Reference points and weights, exact for quadratics on flat facets."""
        reference = self.in_cell(inner_nodes(self.shape.cell, 2).T)
        areas = np.linalg.norm(self.map(reference).area, axis=1)
        return reference, areas * inner_weights(self.shape.cell, 2)

    def for_kernel(self) -> dict[str, object]:
        """The kernels' `FacetMaps`."""
        return {
            "origins": self.origins,
            "offsets": self.geometry.polynomials(self.nodes),
            "starts": self.shape.origins[self.sides],
            "normals": self.shape.normals[self.sides],
            "axes": self.shape.axes[self.sides],
        }

    def surface(self) -> Surface:
        """The facets without their cells."""
        degree = self.geometry.degree
        points = facet_element(self.shape.cell, degree).points.T
        nodes = np.empty((*self.origins.shape, points.shape[1]))
        for side in range(len(self.shape.origins)):
            table = self.geometry.values(self.shape.into_cell(np.array(side), points))
            nodes[self.sides == side] = self.nodes[self.sides == side] @ table
        surface = Surface.of(self.shape.cell, degree, self.origins, nodes)
        outward = self.map(self.in_cell(self.shape.centre)).area[..., 0]
        surface.outward = np.sign(np.einsum("fa,fa->f", surface.normals(), outward))
        return surface

    def in_cell(self, points: NDArray) -> NDArray:
        """The cell's reference coordinates of points on the reference facet."""
        return self.shape.into_cell(self.sides, points)

    def positions(self, reference: NDArray) -> NDArray:
        """Where the cells' reference points lie."""
        return self.origins[:, :, None] + self.nodes @ self.geometry.values(reference)

    def map(self, reference: NDArray) -> Mapped:
        """The geometry at the cells' reference points, which lie on the facets."""
        jets = self.geometry.field_jets(self.nodes, reference)
        inverse, determinant = cofactors(jets[:, 1:])
        # Nanson's formula, for cells of either orientation.
        area = np.einsum("cr,craq->caq", self.shape.normals[self.sides], inverse)
        area *= np.sign(determinant)[:, None]
        inverse /= determinant[:, None, None]
        return Mapped(self.origins[:, :, None] + jets[:, 0], area, inverse)
