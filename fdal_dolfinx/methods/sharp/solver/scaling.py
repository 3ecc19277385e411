"""The scaling that takes the units and the jump out of the sharp method's system."""

from __future__ import annotations

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.methods.sharp.system import SharpSystem
from fdal_dolfinx.solvers.scaled import ScaledSystem
from fdal_dolfinx.support.linalg import BlockVector, diagonal, set_diagonal
from fdal_dolfinx.support.parallel import global_sum

# Up to this jump the plain tolerance leaves the outer field accurate.
_HARMLESS_JUMP = 100.0
# Up to this one it does the same for the flux inside the body.
_HARMLESS_INSIDE = 1e4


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

    def tightening(self, load: NDArray) -> float:
        """The pull of a side on a stiff body, or a source in a soft one, dwarfs the outer load.

        So the residual is measured against the load that a body of the outer material would have.
        The flux inside a stiff body has an error of the tolerance times the root of the jump.
        """
        system = self.system
        stiffness = self._body_part(self.diagonal) / system.unit
        damping = np.where(
            system.anchored, np.minimum(stiffness, 1 / stiffness), np.minimum(stiffness, 1)
        )
        damped = load.copy()
        self._body_part(damped)[:] *= np.sqrt(np.minimum(_HARMLESS_JUMP * damping, 1))
        squares = [np.square(self.scale_residual(v)).sum() for v in (damped, load)]
        reference, actual = global_sum(system.comm, np.array(squares))
        inside = _HARMLESS_INSIDE / max(system.jumps[1], _HARMLESS_INSIDE)
        return float(min(reference / actual, inside) ** 0.5) if actual else 1.0

    def _multiply_without_body(self, x: BlockVector, y: BlockVector) -> None:
        x.array[self._fixed] = 0
        self.system.interface.mult(x.whole, y.whole)
        self.system.A.multAdd(x.blocks[0], y.blocks[0], y.blocks[0])
        y.array[self._fixed] = 0


def shift_clear_of_rounding(matrix: PETSc.Mat) -> None:
    """Make regular a matrix whose entries are of order one, but for stiff or soft parts."""
    entries = diagonal(matrix)
    shifts = np.where(entries > 0, 1e-11 * np.minimum(entries, 1) + 1e-15 * entries, 1)
    set_diagonal(matrix, entries + shifts)
