"""All that DOLFINx does not assemble: the cut cells, the interfaces, and terms on surfaces."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Protocol

from petsc4py import PETSc

from numpy.typing import NDArray

from fdal_dolfinx.assembly.block_assembly import MatrixSum
from fdal_dolfinx.methods.sharp.numbering import Block, Numbering
from fdal_dolfinx.methods.sharp.regions import Region
from fdal_dolfinx.methods.sharp.terms.cut_cells import CutCells
from fdal_dolfinx.methods.sharp.terms.interfaces import Interface
from fdal_dolfinx.support.linalg import Owner


class _Term(Protocol):
    def add_matrices(self, matrix: MatrixSum) -> None: ...

    def add_loads(self, numbering: Numbering, vector: PETSc.Vec) -> None: ...


@dataclass
class Couplings:
    """What a body's surface brings into the system."""

    on_cells: list[CutCells] = field(default_factory=list)
    """Their matrices have been added."""
    between: list[Interface] = field(default_factory=list)
    within: list[Interface] = field(default_factory=list)
    on_surfaces: list[_Term] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    inside: MatrixSum | None = None
    """The stiffness of the cells of shapes."""


class Surface(Protocol):
    """That of a meshed body, or of shapes."""

    @property
    def bodies_at_cut(self) -> NDArray:
        """For each patch of the outer material's cut, the particle in front of it."""

    def couple(self, outer: Region, between: MatrixSum) -> Couplings:
        """Add the cut cells' matrices, and find the other terms. Collective."""

    def idle_resistances(self) -> list[str]:
        """A warning for each resistance that reaches no surface. Collective."""


class Terms:
    """The matrices of those terms for one cut and one set of materials, and their loads."""

    def __init__(self, outer: Region, surface: Surface, numbering: Numbering) -> None:
        """Collective."""
        self._numbering, self._own = numbering, Owner()
        between, within = numbering.matrix(), numbering.matrix()
        found = surface.couple(outer, between)
        self.warnings = found.warnings
        for term in [*found.between, *found.on_surfaces]:
            term.add_matrices(between)
        for interface in found.within:
            interface.add_matrices(within)
        self._loaded: list[CutCells | _Term] = [
            *found.on_cells,
            *found.between,
            *found.within,
            *found.on_surfaces,
        ]

        self.between: Block = self._own(numbering.assembled(between))
        """All but the next two, which are as stiff as the body and so go to A₂."""
        self.within = self._own(numbering.assembled(within)) if found.within else None
        """The joins within particles."""
        self.inside = self._own(numbering.assembled(found.inside)) if found.inside else None
        """That of `Couplings`."""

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
