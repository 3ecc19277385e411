"""All that DOLFINx does not assemble: the cut cells, the interfaces, and terms on surfaces."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

from petsc4py import PETSc

from numpy.typing import NDArray

from fdal_dolfinx.methods.sharp.numbering import Block, Numbering
from fdal_dolfinx.methods.sharp.regions import Region
from fdal_dolfinx.methods.sharp.terms.body_surface import BodySurface
from fdal_dolfinx.methods.sharp.terms.cut_cells import CutCells
from fdal_dolfinx.methods.sharp.terms.outer_boundary import BoundaryTerms
from fdal_dolfinx.methods.sharp.terms.robin import RobinTerms
from fdal_dolfinx.methods.sharp.terms.wires import Wires
from fdal_dolfinx.support.linalg import Owner


class _Loaded(Protocol):
    def add_loads(self, numbering: Numbering, vector: PETSc.Vec) -> None: ...


class Terms:
    """The matrices of those terms for one cut and one set of materials, and their loads."""

    def __init__(
        self, regions: Sequence[Region], surface: BodySurface, numbering: Numbering
    ) -> None:
        """Collective."""
        self._numbering, self._own = numbering, Owner()
        between, within = numbering.matrix(), numbering.matrix()
        cut_cells = [CutCells(region, between) for region in regions if region.partial]
        wires = [Wires(cells.side, surface.at_cut.bodies, numbering) for cells in cut_cells]
        self.warnings = [text for own in wires for text in own.warnings]
        outward = list(map(surface.against, cut_cells, wires))
        perfect, resisting = surface.joins()
        for interface in outward + resisting:
            interface.add_matrices(between)
        for interface in perfect:
            interface.add_matrices(within)
        on_surfaces: list[RobinTerms | BoundaryTerms] = []
        for interface in outward:
            on_surfaces += [
                RobinTerms(interface, surface),
                BoundaryTerms(interface.back.region, surface),
            ]
        for terms in on_surfaces:
            terms.add_matrices(between)
        self._loaded: list[_Loaded] = [*cut_cells, *outward, *perfect, *resisting, *on_surfaces]

        self.between: Block = self._own(numbering.assembled(between))
        """All but the next."""
        self.within: Block | None = self._own(numbering.assembled(within)) if perfect else None
        """The joins within particles. They are as stiff as the body, so they go to A₂."""

    def load(self) -> NDArray:
        """The current loads, on the rank's unknowns of all regions. Collective."""
        with Owner() as own:
            vector = own(self._numbering.vector())
            for terms in self._loaded:
                terms.add_loads(self._numbering, vector)
            vector.assemble()
            return vector.array.copy()

    def destroy(self) -> None:
        """Free the matrices."""
        self._own.destroy()
