"""One multigrid cycle on the unknowns of both meshes."""

from __future__ import annotations

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.methods.sharp.solver.scaling import ScaledSharp
from fdal_dolfinx.solvers.base import Context
from fdal_dolfinx.solvers.factor import MUMPS
from fdal_dolfinx.solvers.multigrid import amg, levels
from fdal_dolfinx.support.linalg import Owner

PREFIX = "cycle_"
_ANISOTROPIC = 30.0
_MANY_BODIES, _LARGEST_COARSE = 100, 20_000


class SharpCycle:
    """Geometric multigrid, or AMG; with elements of higher degree, AMG on the linear ones."""

    def __init__(self, context: Context[ScaledSharp], kind: str, own: Owner, packed: bool) -> None:
        """`packed` says that the band, which is solved exactly, fills most of the background."""
        self._packed = packed
        self._system, self._options, self._own = context.scaled.system, context.options, own
        self.applications = 0
        system = self._system
        if kind == "geometric":
            self.ksp = self._named = self._on_levels(levels.geometric_transfers(system), {})
        elif system.to_linear:
            self.ksp = self._above_algebraic(*system.to_linear(), kind)
            self._named = self.ksp.getPC().getMGCoarseSolve()
        else:
            modes = np.vstack([system.modes.background, system.modes.body])
            arguments = system.matrix, modes, self._amg_defaults(kind), self._options, PREFIX
            self.ksp = self._named = own(amg.algebraic_multigrid(*arguments))
        self.ksp.setUp()

    @property
    def name(self) -> str:
        """The kind of multigrid."""
        return amg.multigrid_name(self._named.getPC())

    def apply(self, residual: PETSc.Vec, correction: PETSc.Vec) -> None:
        """Write the correction."""
        self.applications += 1
        self.ksp.solve(residual, correction)

    def _amg_defaults(self, kind: str) -> dict[str, object]:
        system = self._system
        defaults = amg.amg_defaults(kind, system.dimension, system.block_size)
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

    def _above_algebraic(self, transfer: PETSc.Mat, modes: NDArray, kind: str) -> PETSc.KSP:
        system = self._system
        coarse = self._amg_defaults(kind)
        ksp = self._on_levels([transfer], {f"mg_coarse_{k}": v for k, v in coarse.items()})
        linear = ksp.getPC().getMGCoarseSolve().getOperators()[0]
        amg.attach_near_null_space(system.comm, linear, modes)
        return ksp

    def _on_levels(self, transfers: list[PETSc.Mat], coarse: dict[str, object]) -> PETSc.KSP:
        matrix, own = self._system.matrix, self._own
        coarser = levels.coarse_matrices(matrix, transfers, levels.shift_clear_of_rounding, own)
        ksp = own(levels.multigrid_on([matrix, *coarser], transfers, self._options.prefix + PREFIX))
        # A sweep does less for elasticity, above all near incompressibility.
        sweeps: dict[str, object] = {
            "mg_levels_ksp_max_it": 1 if self._system.block_size == 1 else 2
        }
        if self._packed and self._system.to_linear and self._system.block_size == 1:
            sweeps["mg_levels_pc_sor_local_forward"] = True
        self._options.configure(ksp, PREFIX, {**levels.GAUSS_SEIDEL_CYCLE, **sweeps, **coarse})
        return ksp
