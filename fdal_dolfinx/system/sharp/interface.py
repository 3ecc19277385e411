"""The sharp method's matrices for one cut and one set of materials."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.meshes.components import Bodies
from fdal_dolfinx.support.linalg import Owner
from fdal_dolfinx.support.parallel import global_max, global_min
from fdal_dolfinx.system.densities import Sampled
from fdal_dolfinx.system.sharp.contact import Contact
from fdal_dolfinx.system.sharp.cut_cells import CutCells
from fdal_dolfinx.system.sharp.geometry import Geometry
from fdal_dolfinx.system.sharp.leaks import check_leaks
from fdal_dolfinx.system.sharp.nitsche import add_nitsche_terms
from fdal_dolfinx.system.sharp.numbering import Numbering
from fdal_dolfinx.system.sharp.surface import body_surface
from fdal_dolfinx.system.sharp.traces import InterfaceLoads, add_interface_loads, add_surface_law
from fdal_dolfinx.system.sharp.walls import WallTerms
from fdal_dolfinx.system.side import SidePair


class InterfaceTerms:
    """All that DOLFINx does not assemble: the cut cells, the interface, and bodies at a wall."""

    def __init__(
        self,
        sides: SidePair,
        resistance: Sampled,
        geometry: Geometry,
        numbering: Numbering,
        bodies: Bodies,
        moduli: NDArray,
    ) -> None:
        """Assemble the matrix, for a body whose cells have these stiffnesses."""
        self._sides, self._geometry, self._numbering = sides, geometry, numbering
        outer, inner = sides
        cut, pairs = geometry.cut, geometry.pairs
        self._hollow = moduli[pairs[:, 0]] == 0
        self.own_surface = own = body_surface(
            inner, pairs, geometry.facets, numbering, bodies.labels, moduli, resistance
        )
        if not (
            global_min(numbering.comm, own.resistances) >= 0
            and global_max(numbering.comm, own.resistances) < np.inf
        ):
            raise InputError("contact_resistance must be zero or positive, and finite.")
        self._surface = surface = geometry.deliver(own)
        surface.nodes = numbering.on_facets(surface.nodes, cut.interface.facets)
        self._cells = CutCells(outer, cut, numbering)
        self.warnings = check_leaks(sides, geometry, surface, bodies)

        self.sum = numbering.matrix()
        constants = self._cells.add_matrices(self.sum)
        self._contact = Contact(outer, inner, resistance, cut, self._cells, constants, surface)
        add_nitsche_terms(self._contact, self.sum)
        add_surface_law(self._contact, self.sum)
        self._walls = WallTerms(outer, inner, cut, numbering, surface)
        self._walls.add_matrices(self.sum)
        self.matrix = self.sum.assembled()

    def load(self) -> NDArray:
        """The current loads, on the rank's unknowns of both meshes."""
        (outer, inner), cut, pairs = self._sides, self._geometry.cut, self._geometry.pairs
        in_cells = inner.load.sample(pairs[:, 0])
        in_cells[self._hollow] = 0
        loads = InterfaceLoads(
            outer=outer.load.sample(cut.cells),
            inner=self._geometry.deliver(in_cells),
            surface=self._geometry.deliver(inner.surface_load.sample(pairs)),
            surface_laws=self._geometry.deliver(inner.surface_law.sample(pairs)),
        )
        with Owner() as own:
            vector = own(self._numbering.vector())
            self._cells.add_loads(vector, loads.outer)
            add_interface_loads(self._contact, vector, loads)
            self._walls.add_loads(vector, loads.surface)
            vector.assemble()
            return vector.array.copy()

    def destroy(self) -> None:
        """Free the matrix."""
        self.matrix.destroy()
