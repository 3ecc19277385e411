"""One multigrid cycle on the unknowns of both meshes."""

from __future__ import annotations

from petsc4py import PETSc

import numpy as np

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.solvers.base import Context
from fdal_dolfinx.solvers.multigrid.amg import (
    algebraic_multigrid,
    amg_defaults,
    attach_near_null_space,
    multigrid_name,
)
from fdal_dolfinx.solvers.multigrid.levels import (
    GAUSS_SEIDEL_CYCLE,
    coarse_matrices,
    multigrid_on,
    shift_clear_of_rounding,
)
from fdal_dolfinx.solvers.sharp.scaling import ScaledSharp
from fdal_dolfinx.support.linalg import Owner

PREFIX = "cycle_"


class SharpCycle:
    """Geometric multigrid, or AMG; with elements of higher degree, AMG on the linear ones."""

    def __init__(
        self, context: Context[ScaledSharp], matrix: PETSc.Mat, kind: str, own: Owner
    ) -> None:
        """Set up for the system's matrix, in units that make its entries of order one."""
        system, options = context.scaled.system, context.options
        self.applications = 0
        if kind == "geometric":
            transfers = system.prolongations() if system.prolongations else []
            if not transfers:
                raise InputError(
                    "Geometric multigrid needs a background that is a uniform box of more than "
                    "two cells a side. Leave out -fdal_multigrid geometric."
                )
            levels = [matrix, *coarse_matrices(matrix, transfers, shift_clear_of_rounding, own)]
            self.ksp = self._named = own(multigrid_on(levels, transfers, options.prefix + PREFIX))
            options.configure(self.ksp, PREFIX, GAUSS_SEIDEL_CYCLE)
        elif system.to_linear:
            transfer, modes = system.to_linear()
            levels = [matrix, *coarse_matrices(matrix, [transfer], shift_clear_of_rounding, own)]
            self.ksp = own(multigrid_on(levels, [transfer], options.prefix + PREFIX))
            attach_near_null_space(system.comm, levels[1], modes)
            amg = {
                f"mg_coarse_{k}": v
                for k, v in amg_defaults(kind, system.dimension, system.block_size).items()
            }
            options.configure(self.ksp, PREFIX, {**GAUSS_SEIDEL_CYCLE, **amg})
            self._named = self.ksp.getPC().getMGCoarseSolve()
        else:
            modes = np.vstack([system.modes.background, system.modes.body])
            self.ksp = self._named = own(
                algebraic_multigrid(matrix, modes, system.dimension, kind, options, PREFIX)
            )
        self.ksp.setUp()

    @property
    def name(self) -> str:
        """The kind of multigrid."""
        return multigrid_name(self._named.getPC())

    def apply(self, residual: PETSc.Vec, correction: PETSc.Vec) -> None:
        """Write the correction."""
        self.applications += 1
        self.ksp.solve(residual, correction)
