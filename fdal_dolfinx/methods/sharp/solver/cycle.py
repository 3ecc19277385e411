"""One multigrid cycle on the unknowns of both meshes."""

from __future__ import annotations

from petsc4py import PETSc

from fdal_dolfinx.methods.sharp.solver.scaling import ScaledSharp, shift_clear_of_rounding
from fdal_dolfinx.solvers.base import Context
from fdal_dolfinx.solvers.factor import MUMPS
from fdal_dolfinx.solvers.multigrid import (
    Cycle,
    amg_defaults,
    attach_near_null_space,
    multigrid_name,
)
from fdal_dolfinx.support.linalg import Owner

_ANISOTROPIC = 30.0
_MANY_BODIES, _LARGEST_COARSE = 100, 20_000


class SharpCycle(Cycle):
    """Geometric multigrid, or AMG; with elements of higher degree, AMG on the linear ones."""

    def __init__(self, context: Context[ScaledSharp], kind: str, own: Owner, packed: bool) -> None:
        """`packed` says that the band, which is solved exactly, fills most of the background."""
        super().__init__(context, own)
        self._packed, system = packed, context.scaled.system
        if kind == "geometric":
            self.ksp = self._named = self._above(self._grid_transfers(), {})
        elif system.to_linear:
            transfer, modes = system.to_linear()
            coarse = {f"mg_coarse_{k}": v for k, v in self._amg_defaults(kind).items()}
            self.ksp = self._above([transfer], coarse)
            self._named = self.ksp.getPC().getMGCoarseSolve()
            attach_near_null_space(system.comm, self._named.getOperators()[0], modes)
        else:
            self.ksp = self._named = self._algebraic(system.matrix, self._amg_defaults(kind))
        self.ksp.setUp()

    @property
    def name(self) -> str:
        return multigrid_name(self._named.getPC())

    def apply(self, residual: PETSc.Vec, correction: PETSc.Vec) -> None:
        """Write the correction."""
        self.applications += 1
        self.ksp.solve(residual, correction)

    def _amg_defaults(self, kind: str) -> dict[str, object]:
        system = self._system
        defaults = amg_defaults(kind, system.dimension, system.block_size)
        if kind == "gamg" and system.dimension == 3 and not system.periodic:
            # Small aggregates fill the coarse matrices, which costs more than two or three cycles.
            # In packed periodic cells the gain is not measured.
            defaults["pc_gamg_aggressive_coarsening"] = 1
        if kind == "gamg" and system.dimension == 2 and system.anisotropy > _ANISOTROPIC:
            # Aggregates do not follow the stiff direction, so their functions must be smoother.
            defaults["pc_gamg_agg_nsmooths"] = 2
        many = system.modes.bodies > _MANY_BODIES
        if kind == "gamg" and many and system.block_size == 1 and not system.singular:
            # Coarser levels than this fill up, and their aggregates join the bodies.
            defaults["pc_gamg_coarse_eq_limit"] = min(10 * system.modes.bodies, _LARGEST_COARSE)
            defaults |= {f"mg_coarse_{name}": value for name, value in MUMPS.items()}
        if kind == "gamg" and system.block_size == 1 and system.comm.size > 1:
            # A stiff body on several ranks gives their local sweeps an eigenvalue near 2, which
            # Chebyshev's usual ten steps miss.
            defaults["mg_levels_esteig_ksp_max_it"] = 30
        return defaults

    def _above(self, transfers: list[PETSc.Mat], coarse: dict[str, object]) -> PETSc.KSP:
        system = self._system
        # A sweep does less for elasticity, above all near incompressibility.
        sweeps: dict[str, object] = {"mg_levels_ksp_max_it": 1 if system.block_size == 1 else 2}
        if self._packed and system.to_linear and system.block_size == 1:
            sweeps["mg_levels_pc_sor_local_forward"] = True
        return self._on_levels([system.matrix], transfers, shift_clear_of_rounding, sweeps | coarse)
