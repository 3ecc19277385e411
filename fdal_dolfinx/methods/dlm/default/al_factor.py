"""`al-factor`: multigrid away from the body, an exact solve on and under it."""

from __future__ import annotations

import numpy as np

from fdal_dolfinx.methods.dlm.default.cycle import Cycle
from fdal_dolfinx.methods.dlm.default.local import factor_saddle_point
from fdal_dolfinx.solvers.base import Context
from fdal_dolfinx.support import linalg

_REMEDY = (
    "Mesh the body no finer than the background and use the preconditioner 'al-smooth', which "
    "factors nothing, or run with more memory."
)


class LocalFactor:
    """Block triangular in the outer and the local unknowns.

    The cycle stands in for the Schur complement on the outer unknowns. Since the local ones are
    solved for exactly, neither the jump nor the mesh ratio nor the rank of C matters.
    """

    def __init__(self, context: Context, cycle: Cycle, own: linalg.Owner) -> None:
        system = context.scaled.system
        region = context.scaled.scaling.near_body(1)
        self.cycle: Cycle | None = cycle
        self._cycle, self._region = cycle, np.flatnonzero(region)
        self._factor = own(factor_saddle_point(context, region, "local_", _REMEDY))
        with linalg.Owner() as scratch:
            rows = scratch(linalg.selection(system.A, region))
            self._rows = own(linalg.submatrix(system.A, rows, None))
        self._pull = own(self._rows.createVecLeft())
        self.solvers = [cycle.ksp, self._factor.ksp]

    def apply(self, residual: linalg.BlockVector, correction: linalg.BlockVector) -> None:
        """Write the correction; the residual is overwritten."""
        region, (outer, body, _) = self._region, residual.parts
        local = np.concatenate([outer[region], *residual.parts[1:]])
        outer[region], body[:] = 0, 0
        self._cycle.apply(residual.parts, correction.parts)
        correction.background[region] = 0
        self._rows.mult(correction.blocks[0], self._pull)
        local[: len(region)] -= self._pull.array_r
        local = self._factor.solve(local)
        correction.background[region] = local[: len(region)]
        correction.array[len(outer) :] = local[len(region) :]
