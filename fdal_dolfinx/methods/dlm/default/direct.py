"""`direct`: MUMPS on the whole scaled system, refined to the rounding floor."""

from __future__ import annotations

import numpy as np

from fdal_dolfinx.methods.dlm.default.local import factor_saddle_point
from fdal_dolfinx.solvers.base import Context
from fdal_dolfinx.support.linalg import BlockVector, Owner


class WholeFactor:
    """The factors, as a preconditioner."""

    cycle = None

    def __init__(self, context: Context, own: Owner) -> None:
        everything = np.ones_like(context.scaled.scaling.under_body)
        remedy = "Use the preconditioner 'auto'."
        self._factor = own(factor_saddle_point(context, everything, "direct_", remedy))
        self.solvers = [self._factor.ksp]

    def apply(self, residual: BlockVector, correction: BlockVector) -> None:
        correction.array[:] = self._factor.solve(residual.array)
