"""One multigrid cycle for the background with the body tied to it at its nodes.

Tying by nodes, not by C, keeps the matrix as sparse as A. It is right for smooth errors; the rough
ones near the body are left to a local solver.
"""

from __future__ import annotations

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.solvers.base import Context
from fdal_dolfinx.solvers.multigrid.amg import multigrid_name
from fdal_dolfinx.support import linalg
from fdal_dolfinx.support.parallel import global_sum

PREFIX = "cycle_"


class Cycle:
    """Maps a residual on the background and the body to a correction."""

    ksp: PETSc.KSP

    def __init__(self, context: Context, own: linalg.Owner) -> None:
        self._system, self._scaling = context.scaled.system, context.scaled.scaling
        self._own, self._options = own, context.options
        self.applications = 0
        rigid, null = self._system.modes, self._system.null_modes
        self._null = rigid.background @ null, rigid.body @ null
        self._null_gram = global_sum(self._system.comm, self._null[0].T @ self._null[0])

    @property
    def name(self) -> str:
        """The kind of multigrid."""
        return multigrid_name(self.ksp.getPC())

    def apply(self, residual: list[NDArray], correction: list[NDArray]) -> None:
        """Write the correction's two blocks; the residual is overwritten."""
        self.applications += 1
        if self._null_gram.size:
            total = self._null[0].T @ residual[0] + self._null[1].T @ residual[1]
            total = global_sum(self._system.comm, total)
            residual[0] -= self._null[0] @ np.linalg.solve(self._null_gram, total)
        self._solve(residual, correction)

    def _solve(self, residual: list[NDArray], correction: list[NDArray]) -> None:
        raise NotImplementedError

    def _stiffening(self, kept: NDArray | bool = True) -> PETSc.Mat:
        """A₂ on some unknowns, without its soft parts, which could make the matrix indefinite."""
        stiff = ((self._scaling.body_diagonal > 0) & kept).astype(float)
        return linalg.scaled(self._system.A2, stiff, stiff)
