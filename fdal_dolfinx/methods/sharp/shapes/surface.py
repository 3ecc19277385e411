"""The interfaces that shapes make: against the outer material, and between two of their grains."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.assembly.block_assembly import MatrixSum
from fdal_dolfinx.forms.material import Material, Sampled, moduli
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
from fdal_dolfinx.methods.sharp.terms.outer_boundary import ExposedTerms, OnSides
from fdal_dolfinx.methods.sharp.terms.resistances import (
    check_resistances,
    idle_resistances,
    join_resistances,
)
from fdal_dolfinx.methods.sharp.terms.robin import RobinTerms
from fdal_dolfinx.methods.sharp.terms.wires import Wires

# A transfer of so many times a cell's own stiffness holds a value, and more only costs digits.
_HOLDING = 1e8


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

    def couple(self, outer: Region, between: MatrixSum) -> Couplings:
        """Add the cut cells of both regions, and find all terms on surfaces. Collective."""
        inside = self._numbering.matrix()
        self._body.add_whole_cells(inside)
        inner = self._inner_side(CutCells(self._body, inside, WEAK_GHOST_PENALTY))
        found, stiffness = Couplings(inside=inside), moduli(inner.laws).mean(axis=1)
        if outer.is_void:
            patches = self._geometry.outward
            solid = patches.chosen(stiffness[patches.facet_numbers] > 0)
            outward = self._interface(solid, inner, _void(outer), self._resistances)
        else:
            found.on_cells.append(CutCells(outer, between, WEAK_GHOST_PENALTY))
            outward = self._against(found.on_cells[0], inner, stiffness, found.warnings)
        found.between.append(outward)

        geometry, entries = self._geometry, self._geometry.join_entries
        in_necks = neck_penalties(geometry, stiffness)
        found.warnings += tight_contacts(
            geometry, stiffness, None if outer.is_void else outward.back.laws
        )
        for entry, resistance in join_resistances(self._numbering.comm, entries, geometry.contacts):
            given = np.full_like(self._resistances, resistance)
            join = self._interface(geometry.joins.chosen(entries == entry), inner, inner, given)
            join = dataclasses.replace(join, least_penalty=in_necks[entries == entry])
            (found.within if entry < 0 else found.between).append(join)
            found.on_surfaces.append(InflowTerms(join))

        found.on_surfaces += [RobinTerms(wall, self) for wall in [outward, *self._walls(inner)]]
        found.on_surfaces += [InflowTerms(outward), *self._on_boundary(outer)]
        return found

    @property
    def _is_loaded(self) -> bool:
        return bool(self._body.material.surface_law or self._body.material.surface_load)

    def _against(
        self, cells: CutCells, inner: InterfaceSide, stiffness: NDArray, warnings: list[str]
    ) -> Interface:
        """The interface with the outer material. Any wires add to the warnings."""
        patches = self._geometry.outward
        wires = Wires(cells.side, patches, patches.backs, self.bodies_at_cut, None, self._numbering)
        warnings += wires.warnings
        # A soft piece has the cell's own functions, and a wire's penalty would lock it.
        own = stiffness[patches.facet_numbers]
        ratios = np.where(own > 0, own / cells.moduli[patches.backs], 1)
        # A load on a solid's surface acts behind its resistance, so the outer flux sets the jump.
        behind = self._is_loaded & self._resistances.any(axis=1) & (stiffness > 0)
        return dataclasses.replace(
            self._interface(patches, inner, cells.side, self._resistances),
            back_alone=behind[patches.facet_numbers],
            least_penalty=wires.penalties * np.minimum(ratios, 1),
        )

    def _walls(self, inner: InterfaceSide) -> list[Interface]:
        """Between a hole, in front, and a solid grain; only conditions act there."""
        if not self._is_loaded:
            return []
        joins, solid = self._geometry.joins, self._body.filled
        front, back = solid[joins.facet_numbers], solid[joins.backs]
        walls = joins.chosen(~front & back), joins.chosen(front & ~back).turned()
        return [self._interface(wall, inner, inner, 0 * self._resistances) for wall in walls]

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
        # The unknowns of a particle are brought back from where it is whole.
        nodes = self._numbering.images(body.nodes(self._cells), -self._homes)
        return InterfaceSide(body, nodes, laws, constants, loads, safety=safety)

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
        """The integrals over the outer boundary, on all that DOLFINx leaves out of it."""
        body, shape, material = self._body, self._body.shape, outer.material
        if not (material.surface_law or material.surface_load or self._is_loaded):
            return []
        assert outer.partial is not None and body.partial is not None
        pieces = body.partial.cut
        whole = np.flatnonzero(pieces.uncut & shape.cut.exterior.any(axis=1))
        sides = Exposed.whole_sides(material.basis.cell, *np.nonzero(shape.cut.exterior[whole]))
        inside = [
            (pieces.exposed(body.partial.divided), shape.rows[pieces.pieces]),
            (sides, body.own_cells(whole)),
        ]
        terms: list[ExposedTerms] = [
            _CutFaces(
                material, exposed, shape.hosts[cells], body.nodes(cells), {}, body.material, cells
            )
            for exposed, cells in inside
        ]
        if not outer.is_void:
            cut, nodes = outer.partial.cut, outer.partial.nodes
            exposed = cut.exposed(outer.partial.divided)
            terms.append(ExposedTerms(material, exposed, cut.cells, nodes, outer.data_excess))
        return terms


@dataclasses.dataclass
class _CutFaces(ExposedTerms):
    """Where the box cuts a shape off, the conditions on its own surface act too."""

    inner: Material
    own_cells: NDArray

    def _is_needed(self, density: Callable[[Material], Sampled]) -> bool:
        return bool(density(self.outer) or density(self.inner))

    def _density(self, density: Callable[[Material], Sampled], at: OnSides) -> NDArray:
        values, cells = super()._density(density, at), self.own_cells[at.rows]
        if not (own := density(self.inner)):
            return values
        normals = np.broadcast_to(at.normals[..., None], at.reference.shape)
        added = own.at(own.sample(cells), np.hstack([at.reference, normals]))
        transfers = np.abs(self.inner.surface_law.sample(cells)).reshape(len(cells), -1).max(axis=1)
        limits = _HOLDING * moduli(self.inner.law.sample(cells)).mean(axis=1) / at.maps.widths
        return values + (added.T / np.maximum(transfers / limits, 1)).T


def _void(outer: Region) -> InterfaceSide:
    """The side of an outer material that is not there."""
    assert outer.partial is not None
    law, load = (0 * outer.sample_pieces(d) for d in (outer.material.law, outer.material.load))
    return InterfaceSide(outer, outer.partial.nodes, law, np.zeros(len(law)), lambda: load)
