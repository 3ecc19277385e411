"""The interfaces that shapes make: against the outer material, and between two of their grains."""

from __future__ import annotations

import dataclasses

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.assembly.block_assembly import MatrixSum
from fdal_dolfinx.forms.material import Sampled, moduli
from fdal_dolfinx.geometry.cut.pieces import Exposed
from fdal_dolfinx.geometry.shapes.patches import FlatPatches
from fdal_dolfinx.methods.sharp.numbering import Numbering
from fdal_dolfinx.methods.sharp.regions import Region
from fdal_dolfinx.methods.sharp.shapes.geometry import ShapeGeometry
from fdal_dolfinx.methods.sharp.shapes.necks import neck_penalties, tight_contacts
from fdal_dolfinx.methods.sharp.shapes.region import ShapeRegion
from fdal_dolfinx.methods.sharp.terms.assembled import Couplings
from fdal_dolfinx.methods.sharp.terms.cut_cells import WEAK_GHOST_PENALTY, CutCells
from fdal_dolfinx.methods.sharp.terms.inflow import InflowTerms
from fdal_dolfinx.methods.sharp.terms.interfaces import SAFETY, Interface, InterfaceSide
from fdal_dolfinx.methods.sharp.terms.outer_boundary import ExposedTerms
from fdal_dolfinx.methods.sharp.terms.resistances import (
    check_resistances,
    idle_resistances,
    join_resistances,
)
from fdal_dolfinx.methods.sharp.terms.robin import RobinTerms
from fdal_dolfinx.methods.sharp.terms.wires import Wires


class ShapeSurface:
    """Serves as `BodySurface` does for a meshed body. Its rows are the body's pieces."""

    def __init__(
        self, body: ShapeRegion, resistance: Sampled, geometry: ShapeGeometry, numbering: Numbering
    ) -> None:
        """Collective."""
        self._body, self._resistance = body, resistance
        self._geometry, self._numbering = geometry, numbering
        self._cells = np.arange(len(geometry.shape.pieces))
        self._resistances = resistance.sample(self._cells)
        check_resistances(numbering.comm, self._resistances)
        first_nodes = geometry.body_space.dofmap.list[self._cells, 0]
        self._homes = geometry.particles.homes[first_nodes, None]
        self._bodies = geometry.particles.bodies.labels[first_nodes]

    @property
    def bodies_at_cut(self) -> NDArray:
        """For each patch of the outer material's cut, the particle in front of it."""
        return self._bodies[self._geometry.outward.facet_numbers]

    def sample_at_cut(self, density: Sampled) -> NDArray:
        """The current values of a density on the surface."""
        return density.sample(self._cells)

    def couple(self, outer: Region, between: MatrixSum, within: MatrixSum) -> Couplings:
        """Add the cut cells of both regions, and find all terms on surfaces. Collective."""
        body, geometry, numbering = self._body, self._geometry, self._numbering
        body.add_whole_cells(within)
        inner, solid = self._inner_side(CutCells(body, within, WEAK_GHOST_PENALTY)), body.filled
        # Towards all else, a particle's unknowns are brought back from where it is whole.
        placed = dataclasses.replace(inner, nodes=numbering.images(inner.nodes, -self._homes))
        stiffness = moduli(inner.laws).mean(axis=1)
        found, patches = Couplings(has_within=True), geometry.outward
        least: NDArray | float
        if outer.is_void:
            patches, back, least = patches.chosen(solid[patches.facet_numbers]), _void(outer), 0.0
        else:
            cells = CutCells(outer, between, WEAK_GHOST_PENALTY)
            wires = Wires(cells.side, patches, patches.backs, self.bodies_at_cut, None, numbering)
            # A soft piece has the cell's own functions, and that penalty would lock it.
            back, own = cells.side, stiffness[patches.facet_numbers]
            ratios = np.where(own > 0, own / cells.moduli[patches.backs], 1)
            least = wires.penalties * np.minimum(ratios, 1)
            found.on_cells.append(cells)
            found.warnings += wires.warnings
        resistances = self._resistances
        outward = self._interface(patches, placed, back, resistances)
        # A load on a solid's surface acts behind its resistance, so the outer flux sets the jump.
        is_loaded = bool(body.material.surface_law or body.material.surface_load)
        behind = is_loaded & resistances.any(axis=1) & solid[self._cells] & (not outer.is_void)
        outward = dataclasses.replace(
            outward, back_alone=behind[patches.facet_numbers], least_penalty=least
        )
        found.between.append(outward)

        joins, entries = geometry.joins, geometry.join_entries
        in_necks = neck_penalties(geometry, stiffness)
        found.warnings += tight_contacts(geometry, stiffness, None if outer.is_void else back.laws)
        for entry, resistance in join_resistances(numbering.comm, entries, geometry.contacts):
            given = np.full_like(resistances, resistance)
            join = self._interface(joins.chosen(entries == entry), placed, placed, given)
            join = dataclasses.replace(join, least_penalty=in_necks[entries == entry])
            (found.within if entry < 0 else found.between).append(join)

        walls = [outward]
        if is_loaded:
            front, behind = solid[joins.facet_numbers], solid[joins.backs]
            holes = joins.chosen(~front & behind), joins.chosen(front & ~behind).turned()
            walls += [self._interface(own, placed, placed, 0 * resistances) for own in holes]
        found.on_surfaces += [RobinTerms(wall, self) for wall in walls]
        found.on_surfaces += [InflowTerms(outward), *self._on_boundary(outer)]
        return found

    def idle_resistances(self) -> list[str]:
        """A warning for each resistance that reaches no surface. Collective."""
        geometry = self._geometry
        tags = geometry.contacts.tags[geometry.outward.facet_numbers]
        return idle_resistances(
            self._numbering.comm, geometry.contacts, tags, geometry.join_entries, self._resistances
        )

    def _inner_side(self, cells: CutCells) -> InterfaceSide:
        """With a row for each piece, where the cut cells have none in holes."""
        body, solid = self._body, self._body.filled[self._cells]
        constants, safety = np.zeros(len(solid)), np.full(len(solid), SAFETY)
        constants[solid], safety[solid] = cells.side.trace_constants, cells.side.safety

        def loads() -> NDArray:
            return body.material.load.sample(self._cells) * solid[:, None, None, None]

        laws = body.material.law.sample(self._cells)
        return InterfaceSide(body, body.nodes(self._cells), laws, constants, loads, safety=safety)

    def _interface(
        self, patches: FlatPatches, front: InterfaceSide, back: InterfaceSide, resistances: NDArray
    ) -> Interface:
        is_join = back.region is self._body
        return Interface(
            patches=patches,
            front=front,
            back=back,
            back_rows=patches.backs,
            back_maps=self._body.shape.maps(self._cells) if is_join else self._geometry.cut.maps,
            resistance=self._resistance.polynomials(resistances),
        )

    def _on_boundary(self, outer: Region) -> list[ExposedTerms]:
        """The background's integrals over its sides, on all that DOLFINx leaves out of them."""
        body, shape, material = self._body, self._body.shape, outer.material
        if not (material.surface_law or material.surface_load):
            return []
        assert outer.partial is not None and body.partial is not None
        terms = []
        for partial, excess in [(body.partial, {}), (outer.partial, outer.data_excess)]:
            if partial is body.partial or not outer.is_void:
                exposed = partial.cut.exposed(partial.divided)
                terms.append(
                    ExposedTerms(material, exposed, partial.cut.cells, partial.nodes, excess)
                )
        hosts = np.flatnonzero(body.partial.cut.uncut & shape.cut.exterior.any(axis=1))
        exposed = Exposed.whole_sides(material.basis.cell, *np.nonzero(shape.cut.exterior[hosts]))
        return [
            *terms,
            ExposedTerms(material, exposed, hosts, body.nodes(body.own_cells(hosts)), {}),
        ]


def _void(outer: Region) -> InterfaceSide:
    """The side of an outer material that is not there."""
    assert outer.partial is not None
    law, load = (0 * outer.sample_pieces(d) for d in (outer.material.law, outer.material.load))
    return InterfaceSide(outer, outer.partial.nodes, law, np.zeros(len(law)), lambda: load)
