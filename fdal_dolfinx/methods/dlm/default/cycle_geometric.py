"""The cycle by geometric multigrid, for a background that is a uniform box."""

from __future__ import annotations

from functools import partial

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.methods.dlm.default.cycle import PREFIX, Cycle
from fdal_dolfinx.solvers.base import Context
from fdal_dolfinx.solvers.multigrid.levels import (
    GAUSS_SEIDEL_CYCLE,
    SMALL_JUMP,
    coarse_matrices,
    geometric_transfers,
    make_regular,
    multigrid_on,
)
from fdal_dolfinx.support import linalg

# The rim is the layers of cells around the body that geometric multigrid smooths again.
_RIM = 5
_RIM_SWEEPS = {"ksp_type": "preonly", "pc_type": "sor", "pc_sor_its": 4, "pc_sor_omega": 1.3}


class GeometricCycle(Cycle):
    """Galerkin multigrid on a box for A + IᵀA₂I: rigid ties, so the body has no unknowns.

    The finest matrix is never formed. Its smoother keeps off the unknowns under the body, and on
    all others the matrix is A.
    """

    def __init__(self, context: Context, own: linalg.Owner) -> None:
        super().__init__(context, own)
        system = self._system
        transfers = geometric_transfers(system)
        with linalg.Owner() as scratch:
            on_body = scratch(system.interpolation.matMult(transfers[0]))
            body = scratch(scratch(self._stiffening()).ptap(on_body))
            first = own(linalg.added(scratch(system.A.ptap(transfers[0])), body))
        regularise = partial(make_regular, unit=self._scaling.unit, singular=system.singular)
        regularise(first)
        coarser = coarse_matrices(first, transfers[1:], regularise, own)

        matrices = [system.A, first, *coarser]
        self.ksp = own(multigrid_on(matrices, transfers, self._options.prefix + PREFIX))
        finest = self.ksp.getPC().getMGSmoother(len(transfers))
        finest.setOperators(system.A, own(self._outer_diagonal()))
        self._options.configure(self.ksp, PREFIX, self._defaults(len(transfers)))
        self.ksp.setUp()
        self._set_up_rim()
        self._b, self._x = (own(linalg.BlockVector([system.A, system.A2])) for _ in range(2))

    def _set_up_rim(self) -> None:
        """Coarse grids see a stiff body a cell too large; extra sweeps around it repair that."""
        A, own = self._system.A, self._own
        rim = self._scaling.near_body(_RIM) & ~self._scaling.under_body
        self._rim = np.flatnonzero(rim)
        with linalg.Owner() as scratch:
            chosen = scratch(linalg.selection(A, rim))
            self._rim_rows = own(linalg.submatrix(A, chosen, None))
            matrix = own(linalg.submatrix(A, chosen, chosen))
        self._rim_solver = own(self._options.solver("cycle_rim_", matrix, _RIM_SWEEPS))
        self._rim_solver.setUp()
        self._rim_x, self._rim_b = map(own, matrix.createVecs())

    def _outer_diagonal(self) -> PETSc.Mat:
        """A's diagonal times a bound on D⁻¹A, and practically infinite under the body."""
        system, scaling = self._system, self._scaling
        diagonal = scaling.background_diagonal * scaling.background_bound
        diagonal[scaling.under_body] *= 1e30
        return linalg.diagonal_matrix(system.A, diagonal)

    def _defaults(self, finest: int) -> dict[str, object]:
        return {
            **GAUSS_SEIDEL_CYCLE,
            # Every level sees a stiff body larger than the one before, so V-cycles degrade.
            "pc_mg_cycle_type": "w" if self._scaling.jump > SMALL_JUMP else "v",
            f"mg_levels_{finest}_ksp_type": "chebyshev",
            f"mg_levels_{finest}_ksp_chebyshev_eigenvalues": "0.3,1.0",
            f"mg_levels_{finest}_ksp_max_it": 2,
            f"mg_levels_{finest}_pc_type": "jacobi",
        }

    def _solve(self, residual: list[NDArray], correction: list[NDArray]) -> None:
        b, x, interpolation = self._b, self._x, self._system.interpolation
        b.background[:], b.body[:] = residual[:2]
        interpolation.multTransposeAdd(b.blocks[1], b.blocks[0], b.blocks[0])
        x.mark_changed()
        self.ksp.solve(b.blocks[0], x.blocks[0])
        self._rim_rows.mult(x.blocks[0], self._rim_b)
        self._rim_b.array[:] = b.background[self._rim] - self._rim_b.array_r
        self._rim_solver.solve(self._rim_b, self._rim_x)
        x.background[self._rim] += self._rim_x.array_r
        interpolation.mult(x.blocks[0], x.blocks[1])
        correction[0][:], correction[1][:] = x.parts
