"""What every method offers: a system, its load, and the fields from its solution."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

from numpy.typing import NDArray

from fdal_dolfinx.assembly.system import Load, Parts, System
from fdal_dolfinx.forms.given import Changes
from fdal_dolfinx.results.field import PieceValues
from fdal_dolfinx.results.reactions import Reactions
from fdal_dolfinx.results.totals import BodyTotals


@dataclass
class Result:
    """What a discretisation makes of its system's solution."""

    values: Parts[NDArray]
    """The owned coefficients of each field."""
    totals: BodyTotals
    reactions: Reactions
    physical: NDArray | None = None
    """The values at the nodes that lie in their own mesh's material, if not all of u's do."""
    solid: NDArray | None = None
    """Which of the body's owned cells are no hole, if the body's field replaces u."""
    unknowns: Parts[NDArray] | None = None
    """The values in the layout of `nodal_loads`, if that differs from the fields'."""
    pieces: PieceValues | None = None
    void_outside: bool = False


class Assembler(Protocol):
    """Owns the matrices of one problem."""

    def assemble(self, changes: Changes) -> System:
        """The system, with all that depends on these changes assembled again."""

    def load(self) -> Load:
        """The current right-hand side."""

    def nodal_loads(self) -> NDArray:
        """The current loads on the background, then the body, before any Dirichlet condition."""

    def result(self, values: Parts[NDArray]) -> Result:
        """The fields, and each body's totals."""

    def destroy(self) -> None:
        """Free the matrices."""
