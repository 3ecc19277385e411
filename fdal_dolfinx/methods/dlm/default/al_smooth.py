"""`al-smooth`: multigrid between smoothing steps that keep the constraint."""

from __future__ import annotations

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.methods.dlm.default.cycle import TiedCycle
from fdal_dolfinx.solvers.base import Context
from fdal_dolfinx.support import linalg
from fdal_dolfinx.support.options import Options

# Jacobi's diagonal, relative to the largest eigenvalue: it damps the upper half of the spectrum.
_DAMPING = 0.72
# A second step after the cycle saves as much time in iterations as it costs.
_STEPS_AFTER = 2
_SCHUR = {
    "ksp_type": "cg",
    "ksp_rtol": 0.1,
    "ksp_max_it": 500,
    "ksp_norm_type": "natural",
    "pc_type": "bjacobi",
    "sub_pc_type": "icc",
    # PETSc's own remedy for a breakdown shifts so far that CG needs ten times the iterations.
    "sub_pc_factor_shift_type": "none",
}
_SHIFTS = (0.0, 1e-3, 4e-3, 0.016, 0.064, 0.25, 1.0, 4.0, 16.0)


class LocalSmoother:
    """Braess and Sarazin's smoother on and under the body, before and after the cycle.

    A step solves the system with A and A₂ replaced by their diagonals D. Its Schur complement
    B D⁻¹ Bᵀ is like a mass matrix as long as the body is no finer than the background, so a step
    or two of CG with an incomplete factorisation solve it, and the cost is linear.
    """

    def __init__(self, context: Context, cycle: TiedCycle, own: linalg.Owner) -> None:
        self._scaled = context.scaled
        system, scaling = self._scaled.system, self._scaled.scaling
        region = scaling.near_body(1)
        self.cycle, self._region, self._A2 = cycle, np.flatnonzero(region), system.A2

        body = np.maximum(np.abs(scaling.body_diagonal), 1e-9 * scaling.body_share)
        body *= max(1.1 * np.abs(linalg.jacobi_spectrum(system.A2, body, 8)).max(), 1)
        background = scaling.background_diagonal[region] * scaling.background_bound
        self._inverse = 1 / (_DAMPING * np.concatenate([background, body]))
        with linalg.Owner() as scratch:
            chosen = scratch(linalg.selection(system.A, region))
            self._rows = own(linalg.submatrix(system.A, chosen, None))
            C = scratch(linalg.submatrix(system.C, None, chosen))
            self._B = own(linalg.stacked([[C, scratch(linalg.scaled(system.C2, -1.0))]]))
            back = scratch(linalg.transposed(self._B))
            linalg.rescale(back, self._inverse, 1.0)
            schur = own(self._B.matMult(back))
        self._unit = linalg.diagonal(schur) ** -0.5
        linalg.rescale(schur, self._unit, self._unit)
        schur.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._schur = own(_schur_solver(schur, context.options))
        self.solvers = [cycle.ksp, self._schur]

        self._step, self._force = (
            own(linalg.BlockVector([self._rows, system.A2])) for _ in range(2)
        )
        self._multiplier, self._gap = map(own, schur.createVecs())

    def apply(self, residual: linalg.BlockVector, correction: linalg.BlockVector) -> None:
        """Write the correction; the residual is overwritten."""
        region, step, force = self._region, self._step, self._force
        outer, body, constraint = residual.parts
        local = np.concatenate([outer[region], body])

        multiplier, rest = self._smooth(local, constraint)
        first = step.array.copy()
        outer[region], body[:] = force.split(rest)
        step.whole.scale(-1)
        self._rows.multTransposeAdd(step.blocks[0], residual.blocks[0], residual.blocks[0])
        self._A2.multAdd(step.blocks[1], residual.blocks[1], residual.blocks[1])
        # Multigrid may miss the rigid motions of a very stiff body altogether.
        rigid = self._scaled.move_rigidly(body)
        self.cycle.apply(residual.parts, correction.parts)
        correction.background[region] += step.split(first)[0]
        correction.body[:] += step.split(first)[1] + rigid

        correction.multiplier[:] = multiplier
        for _ in range(_STEPS_AFTER):
            self._rows.mult(correction.blocks[0], force.blocks[0])
            self._A2.mult(correction.blocks[1], force.blocks[1])
            step.background[:], step.body[:] = correction.background[region], correction.body
            self._B.mult(step.whole, self._gap)
            multiplier, rest = self._smooth(rest - force.array, constraint - self._gap.array_r)
            rest += force.array
            correction.background[region] += step.background
            correction.body[:] += step.body
            correction.multiplier[:] += multiplier

    def _smooth(self, local: NDArray, constraint: NDArray) -> tuple[NDArray, NDArray]:
        """Leave the step in `_step`; return its multiplier, and `local` less that one's force."""
        self._step.array[:] = self._inverse * local
        self._B.mult(self._step.whole, self._gap)
        self._gap.array[:] = self._unit * (self._gap.array_r - constraint)
        self._schur.solve(self._gap, self._multiplier)
        self._multiplier.array[:] *= self._unit
        self._B.multTranspose(self._multiplier, self._step.whole)
        rest = local - self._step.array
        self._step.array[:] = self._inverse * rest
        return self._multiplier.array_r.copy(), rest


def _schur_solver(matrix: PETSc.Mat, options: Options) -> PETSc.KSP:
    """CG with the least shift of the unit diagonal at which the incomplete factors exist."""
    comm = matrix.getComm().tompi4py()
    for shift in _SHIFTS:
        matrix.shift(shift)
        ksp = options.solver("local_", matrix, _SCHUR)
        ksp.setUp()
        ksp.setUpOnBlocks()
        ksp.getPC().setReusePreconditioner(True)
        definite = _has_definite_factors(ksp.getPC())
        matrix.shift(-shift)
        if comm.allreduce(definite, MPI.LAND) or shift == _SHIFTS[-1]:
            break
        ksp.destroy()
    return ksp


def _has_definite_factors(pc: PETSc.PC) -> bool:
    if pc.getType() != "bjacobi":
        return True
    for block in pc.getBJacobiSubKSP():
        factored = block.getPC()
        # The block shares its entries with the matrix, and must not follow them back.
        factored.setReusePreconditioner(True)
        if factored.getType() == "icc" and (
            factored.getFailedReason() or any(factored.getFactorMatrix().getInertia()[:2])
        ):
            return False
    return True
