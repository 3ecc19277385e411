"""A meshed body's material along its boundary, and the interfaces that this boundary makes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.assembly.block_assembly import MatrixSum
from fdal_dolfinx.errors import InputError
from fdal_dolfinx.forms.material import Material, Sampled, moduli
from fdal_dolfinx.geometry.facets import Facets
from fdal_dolfinx.geometry.overlap import place
from fdal_dolfinx.meshes.basis import inner_nodes
from fdal_dolfinx.meshes.cells import AffineCells, CellMaps, is_simplex, owned_cell_nodes
from fdal_dolfinx.methods.sharp.geometry import Geometry
from fdal_dolfinx.methods.sharp.numbering import Numbering
from fdal_dolfinx.methods.sharp.regions import Region
from fdal_dolfinx.methods.sharp.terms.assembled import Couplings
from fdal_dolfinx.methods.sharp.terms.cut_cells import CutCells
from fdal_dolfinx.methods.sharp.terms.inflow import InflowTerms
from fdal_dolfinx.methods.sharp.terms.interfaces import Interface, InterfaceSide
from fdal_dolfinx.methods.sharp.terms.outer_boundary import BoundaryTerms
from fdal_dolfinx.methods.sharp.terms.resistances import (
    check_resistances,
    idle_resistances,
    join_resistances,
)
from fdal_dolfinx.methods.sharp.terms.robin import RobinTerms
from fdal_dolfinx.methods.sharp.terms.wires import Wires
from fdal_dolfinx.support.parallel import first_row
from fdal_dolfinx.support.records import batches, rows


@dataclass
class FacetData:
    """A row for each facet of the body's boundary."""

    nodes: NDArray
    """The system's numbers of the nodes of the facet's cell."""
    bodies: NDArray
    moduli: NDArray
    """The stiffness of that cell; zero in a hole."""
    trace_constants: NDArray
    laws: NDArray
    resistances: NDArray


class BodySurface:
    """Samples a body on its boundary facets, for the ranks that integrate over them."""

    def __init__(
        self,
        body: Region,
        stiffness: NDArray,
        resistance: Sampled,
        geometry: Geometry,
        numbering: Numbering,
    ) -> None:
        """`stiffness` goes by cell. Collective."""
        self.body, self._resistance = body, resistance
        self._geometry, self._numbering = geometry, numbering
        material, cells = body.material, geometry.pairs[:, 0]
        laws = self._in_solid_cells(material.law)
        by_facet = _trace_constants(material, geometry.facets, laws)
        self._own = own = FacetData(
            nodes=body.nodes(cells),
            bodies=geometry.facet_bodies,
            moduli=stiffness[cells],
            trace_constants=np.bincount(cells, by_facet, len(stiffness))[cells].astype(float),
            laws=laws,
            resistances=resistance.sample(cells),
        )
        check_resistances(numbering.comm, own.resistances)
        received = geometry.cut.interface.surface
        self.at_cut = geometry.delivery.send(own)
        """The rows for the facets of this rank's cut."""
        self.at_cut.nodes = numbering.images(self.at_cut.nodes, received.steps[:, None])
        self.cut_facets = geometry.delivery.cells_behind(geometry.facets, received)

    def sample_at_cut(self, density: Sampled) -> NDArray:
        """The current values of a density on facets, for those of this rank's cut. Collective."""
        return self._geometry.delivery.send(density.sample(self._geometry.pairs))

    @property
    def bodies_at_cut(self) -> NDArray:
        """For each patch of the cut, the particle in front of it."""
        return self.at_cut.bodies[self._geometry.cut.interface.facet_numbers]

    def couple(self, outer: Region, between: MatrixSum) -> Couplings:
        """Add the cut cells, and find all terms on surfaces. Collective."""
        geometry, cut, cells = self._geometry, self._geometry.cut, CutCells(outer, between)
        assert outer.partial is not None
        pieces, entries = outer.partial.pieces, geometry.join_entries
        suspect = np.isin(cut.cells, pieces.outline.cells) if pieces else np.zeros(0, bool)
        wires = Wires(
            cells.side, cut.interface, cut.rows, self.bodies_at_cut, suspect, self._numbering
        )
        outward = self._against(cells, wires)
        found = Couplings([cells], [outward], warnings=wires.warnings)
        for entry, resistance in join_resistances(self._numbering.comm, entries, geometry.contacts):
            join = self._join(entries == entry, resistance)
            (found.within if entry < 0 else found.between).append(join)
            found.on_surfaces.append(InflowTerms(join))
        found.on_surfaces += [
            InflowTerms(outward),
            RobinTerms(outward, self),
            BoundaryTerms(outer, self),
        ]
        return found

    def _against(self, cells: CutCells, wires: Wires) -> Interface:
        """The interface with the region whose cells the body cuts."""
        cut, material = self._geometry.cut, self.body.material
        # A load on a solid's surface acts behind its resistance, so the outer flux sets the jump.
        is_loaded = bool(material.surface_law or material.surface_load)
        behind = is_loaded & self.at_cut.resistances.any(axis=1) & (self.at_cut.moduli > 0)
        return Interface(
            patches=cut.interface,
            front=self._side(self.at_cut, self.cut_facets, self._geometry.delivery.send),
            back=cells.side,
            back_rows=cut.rows,
            back_maps=cut.maps,
            resistance=self._resistance.polynomials(self.at_cut.resistances),
            back_alone=behind[cut.interface.facet_numbers],
            least_penalty=wires.penalties,
        )

    def _join(self, chosen: NDArray, resistance: float) -> Interface:
        patches, deliver = self._geometry.cut.joins.chosen(chosen), self._geometry.delivery.send
        # Only the steps across a join count, so that a whole particle's terms have no rise at all.
        steps = patches.surface.steps[patches.cells] - patches.surface.steps[patches.facet_numbers]
        met, back_rows = np.unique(
            np.column_stack([patches.cells, steps]), axis=0, return_inverse=True
        )
        front, back_facets = deliver(self._own), rows(self.cut_facets, met[:, 0])
        back = rows(front, met[:, 0])
        back.nodes = self._numbering.images(back.nodes, met[:, None, 1:])
        return Interface(
            patches=patches,
            front=self._side(front, self.cut_facets, deliver),
            back=self._side(back, back_facets, lambda data: deliver(data)[met[:, 0]]),
            back_rows=back_rows,
            back_maps=_tangent_maps(back_facets),
            resistance=self._resistance.polynomials(np.full_like(front.resistances, resistance)),
        )

    def idle_resistances(self) -> list[str]:
        """A warning for each resistance that reaches no surface. Collective."""
        geometry, comm = self._geometry, self._numbering.comm
        tags = geometry.tags[geometry.cut.interface.facet_numbers]
        return idle_resistances(
            comm, geometry.contacts, tags, geometry.join_entries, self._own.resistances
        )

    def _side(
        self, data: FacetData, facets: Facets, deliver: Callable[[NDArray], NDArray]
    ) -> InterfaceSide:
        def loads() -> NDArray:
            return deliver(self._in_solid_cells(self.body.material.load))

        return InterfaceSide(self.body, data.nodes, data.laws, data.trace_constants, loads, facets)

    def _in_solid_cells(self, density: Sampled) -> NDArray:
        cells = self._geometry.pairs[:, 0]
        samples = density.sample(cells)
        samples[~self.body.filled[cells]] = 0
        return samples


def cell_moduli(side: Material, floor: float) -> NDArray:
    """The mean stiffness of each owned cell of the body; zero if it is a hole. Collective.

    Args:
        side: The body.
        floor: What rounding may leave of a stiffness of zero.
    """
    cells = np.arange(len(owned_cell_nodes(side.mesh)))
    least, mean, most = np.empty((3, len(cells)))
    for batch in batches(len(cells), 50 * side.space.dofmap.index_map_bs**2):
        values = moduli(side.law.sample(cells[batch]))
        least[batch], mean[batch], most[batch] = values.min(1), values.mean(1), values.max(1)
    hole = np.maximum(most, -least) <= floor
    maps = CellMaps(side.mesh)
    centres = maps.push_forward(cells[~hole & ~(least > floor)], maps.midpoint)[0][:, 0]
    if (centre := first_row(side.mesh.comm, centres)) is not None:
        raise InputError(
            f"The body's stiffness is negative, not finite, or zero in only part of a cell, near "
            f"{place(centre)}. Keep it positive, or zero in whole cells, which makes them a hole."
        )
    return np.where(hole, 0, mean)


def _tangent_maps(facets: Facets) -> AffineCells:
    """The affine maps that touch those of the facets' cells at the facets' centres."""
    centres = facets.in_cell(facets.shape.centre)
    mapped = facets.map(centres)
    jacobians = np.linalg.inv(mapped.inverse[..., 0])
    return AffineCells((mapped.x - jacobians @ centres)[..., 0], jacobians, mapped.inverse[..., 0])


def _trace_constants(side: Material, facets: Facets, laws: NDArray) -> NDArray:
    """The stiffness across each facet over its cell's height, times a polynomial's worst case."""
    degree, dim = side.basis.degree, side.basis.dim
    reference = facets.in_cell(inner_nodes(facets.shape.cell, 1).T)
    mapped = facets.map(reference)
    normals = mapped.area / np.linalg.norm(mapped.area, axis=1, keepdims=True)
    law = side.law.at(laws, reference)[:, :, :, 1:, 1:]
    across = np.einsum("fkeabq,faq,fbq->fqke", law, normals, normals)
    gradients = np.einsum("fr,fraq->faq", facets.shape.normals[facets.sides], mapped.inverse)
    bounds = np.linalg.eigvalsh(across)[..., -1] * np.linalg.norm(gradients, axis=1)
    stiffness = moduli(laws)
    unevenness = stiffness.max(axis=1) / np.maximum(stiffness.mean(axis=1), np.finfo(float).tiny)
    # Warburton and Hesthaven's (2003) constant on a simplex, for the gradient's degree.
    growth = degree * (degree + dim - 1) if is_simplex(side.mesh) else degree * (degree + 1)
    return growth * unevenness * bounds.max(axis=1)
