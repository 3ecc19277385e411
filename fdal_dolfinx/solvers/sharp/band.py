"""`band`: one multigrid cycle between two exact solves on the unknowns around the interface."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.solvers.base import Context
from fdal_dolfinx.solvers.factor import Factor
from fdal_dolfinx.solvers.sharp.cycle import SharpCycle
from fdal_dolfinx.solvers.sharp.scaling import ScaledSharp
from fdal_dolfinx.support import linalg


def factor_region(
    context: Context[ScaledSharp], region: NDArray, prefix: str, remedy: str
) -> Factor:
    """Factor the matrix on some of the free unknowns, with zeros on the others."""
    system = context.scaled.system
    with linalg.Owner() as own:
        chosen = own(linalg.selection(system.matrix, region))
        matrix = own(linalg.submatrix(system.matrix, chosen, chosen))
        scale = linalg.diagonal(matrix) ** -0.5
        # A definite matrix needs no pivoting.
        return Factor([[matrix]], scale, context.options, prefix, remedy, pivot_threshold=0.0)


class Band:
    """The band is a surface, so its factors stay small; in it lie all the irregular entries."""

    def __init__(self, context: Context[ScaledSharp], multigrid: str, own: linalg.Owner) -> None:
        self._scaled = scaled = context.scaled
        system = scaled.system
        self._band, self._unit = np.flatnonzero(system.band), system.unit
        self._fixed = np.flatnonzero(~system.free)
        matrix = system.matrix
        self.cycle = SharpCycle(context, matrix, multigrid, own)
        self.solvers = [self.cycle.ksp]
        self._factor = None
        if system.comm.allreduce(len(self._band)):
            remedy = "Coarsen the meshes at the interface, or run with more memory."
            self._factor = own(factor_region(context, system.band, "band_", remedy))
            self.solvers.append(self._factor.ksp)
            with linalg.Owner() as scratch:
                chosen = scratch(linalg.selection(matrix, system.band))
                self._rows = own(linalg.submatrix(system.matrix, chosen, None))
            self._on_band = own(self._rows.createVecLeft())

    def apply(self, residual: linalg.BlockVector, correction: linalg.BlockVector) -> None:
        """Write the correction; the residual is overwritten."""
        residual.array /= self._unit
        band, load = self._band, residual.array[self._band]
        first = 0 * load
        if self._factor:
            first = self._factor.solve(load)
            self._on_band.array[:] = -first
            self._rows.multTransposeAdd(self._on_band, residual.whole, residual.whole)
        # Multigrid may miss the rigid motions of a very stiff body altogether.
        rigid = self._scaled.move_rigidly(self._unit * residual.body) if RIGID else 0
        residual.mark_changed()
        self.cycle.apply(residual.whole, correction.whole)
        correction.array[band] += first
        correction.body[:] += rigid
        correction.array[self._fixed] = 0
        if self._factor:
            self._rows.mult(correction.whole, self._on_band)
            correction.array[band] += self._factor.solve(load - self._on_band.array_r)


RIGID = False
