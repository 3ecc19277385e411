"""The scaling that takes the units and the jump out of the sharp method's system."""

from __future__ import annotations

import numpy as np

from fdal_dolfinx.solvers.multigrid.levels import shift_clear_of_rounding
from fdal_dolfinx.solvers.scaled import ScaledSystem
from fdal_dolfinx.support.linalg import BlockVector, diagonal
from fdal_dolfinx.system.sharp.blocks import SharpSystem


class ScaledSharp(ScaledSystem[SharpSystem]):
    """The system with a unit diagonal. Unknowns that are not free stay zero."""

    def __init__(self, system: SharpSystem) -> None:
        if system.singular:
            shift_clear_of_rounding(system.matrix)
        self.diagonal = system.unit * diagonal(system.matrix)
        self._fixed = np.flatnonzero(~system.free)
        background = system.A.getLocalSize()[0]
        support = np.abs(diagonal(system.interface))[background:]
        super().__init__(system, self.diagonal**-0.5, support, system.free)

    def _multiply_without_body(self, x: BlockVector, y: BlockVector) -> None:
        x.array[self._fixed] = 0
        self.system.interface.mult(x.whole, y.whole)
        self.system.A.multAdd(x.blocks[0], y.blocks[0], y.blocks[0])
        y.array[self._fixed] = 0
