"""Oriented surfaces of flat or curved facets: all that the cutter needs to know of a body."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import basix
import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.meshes.basis import Basis, basis_of
from fdal_dolfinx.meshes.periodic import PeriodicCell
from fdal_dolfinx.support.records import rows


def facet_element(shape: basix.CellType, degree: int) -> basix.finite_element.FiniteElement:
    """The element that maps a reference facet, with its vertices first."""
    return basix.create_element(
        basix.ElementFamily.P, shape, degree, basix.LagrangeVariant.equispaced
    )


@dataclass
class Surface:
    """Some facets of a closed surface, a row for each. Points on them are (..., axis, point)."""

    basis: Basis
    origins: NDArray
    nodes: NDArray
    """Seen from `origins`, which keeps digits far from 0: (facet, axis, node)."""
    outward: NDArray
    """1 where `oriented_areas` of the facet's tangents leave the body, and -1 where they enter."""
    parts: NDArray
    """The connected part of the body that each facet bounds."""
    depths: NDArray
    """The body is at least about this thick behind each facet."""
    steps: NDArray
    """In a periodic cell, the periods from where the field of the facet's body is reckoned."""

    @classmethod
    def of(cls, shape: basix.CellType, degree: int, origins: NDArray, nodes: NDArray) -> Surface:
        """From the nodes of `facet_element`, which run anticlockwise as seen from outside."""
        count, basis = len(origins), basis_of(facet_element(shape, degree))
        parts, depths = np.zeros(count, np.int64), np.full(count, np.inf)
        steps = np.zeros(origins.shape, np.int64)
        return cls(basis, origins, nodes, np.ones(count), parts, depths, steps)

    def __len__(self) -> int:
        return len(self.origins)

    @property
    def vertices(self) -> NDArray:
        """Those of the reference facet."""
        return basix.geometry(self.basis.cell)

    @property
    def centre(self) -> NDArray:
        """The middle of the reference facet."""
        return self.vertices.mean(axis=0)[:, None]

    def positions(self, reference: NDArray) -> NDArray:
        """Where points of the reference facet lie."""
        return self.origins[:, :, None] + self.nodes @ self.basis.values(reference)

    def normals(self) -> NDArray:
        """The outward unit normal at each facet's centre."""
        tangents = self.basis.field_jets(self.nodes, self.centre)[:, 1:, :, 0].mT
        areas = oriented_areas(tangents) * self.outward[:, None]
        return areas / np.linalg.norm(areas, axis=1, keepdims=True)

    def images(self, sources: NDArray, steps: NDArray, cell: PeriodicCell) -> Surface:
        """Copies of some of the facets, each moved by so many periods."""
        own = rows(self, sources)
        origins = own.origins + steps * cell.period
        return dataclasses.replace(own, origins=origins, steps=own.steps + steps)

    def for_kernel(self) -> dict[str, object]:
        """The kernels' `Surface`."""
        offsets = self.basis.polynomials(self.nodes)
        return {"origins": self.origins, "offsets": offsets, "outward": self.outward}


def oriented_areas(edges: NDArray) -> NDArray:
    """A normal times the area of the simplices that edges (..., axis, edge) span."""
    if edges.shape[-1] == 1:
        return edges[..., ::-1, 0] * [1, -1]
    return np.cross(edges[..., 0], edges[..., 1]) / 2
