"""The paper's outer iteration: right preconditioning and its stopping rule, on unscaled blocks."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import ClassVar

from petsc4py import PETSc

from numpy.typing import NDArray

from fdal_dolfinx.errors import SolverError
from fdal_dolfinx.solvers.base import Outcome, Solver, SolverReport, reason_name
from fdal_dolfinx.support.linalg import BlockVector, Owner

# The paper's rule depends on the units. It has failed if the scaled residual, relative to the
# scaled solution, exceeds both this and the tolerance by the given factor.
_WORST_ERROR, _WORST_FACTOR = 1e-5, 100.0
# The paper's absolute tolerance must not accept a load that is merely small.
_LEAST_REDUCTION = 1e-6
# Above this, the assembled A₂ no longer annihilates rigid motions well enough.
_HUGE_JUMP = 1e9


class PaperSolver(Solver):
    """Stops when the Krylov method's own estimate of the residual meets the tolerance."""

    name: ClassVar[str]
    outer_defaults: ClassVar[dict[str, object]] = {
        "ksp_type": "fgmres",
        "ksp_gmres_restart": 30,
        "ksp_max_it": 1000,
    }
    cycles = 0
    multigrid: str | None = None

    def create_outer(self, operator: PETSc.Mat, preconditioning: PETSc.Mat | None = None) -> None:
        """Make `ksp`; `configure_outer` follows once its preconditioner is chosen."""
        self.ksp = self.own(PETSc.KSP().create(operator.getComm()))
        self.ksp.setOperators(operator, preconditioning)
        # The paper's 1e-10 is relative or absolute; another tolerance is relative alone.
        rtol = self.context.rtol
        self.ksp.setTolerances(rtol=rtol or 1e-10, atol=0 if rtol else 1e-10)

    def configure_outer(self) -> None:
        """Apply the paper's settings and the user's options."""
        # Classical Gram-Schmidt loses orthogonality before the residual has fallen by 1e-10.
        defaults = {"ksp_gmres_cgs_refinement_type": "refine_ifneeded", **self.outer_defaults}
        self.options.configure_outer(self.ksp, defaults)
        self.ksp.setUp()

    def nest(self, blocks: Sequence[Sequence[PETSc.Mat | None]]) -> PETSc.Mat:
        """A block matrix that acts on vectors laid out like `BlockVector`."""
        return self.own(PETSc.Mat().createNest(blocks, comm=self.system.A.getComm()))

    def augment(self, load: BlockVector) -> None:
        """Add to the right-hand side what the augmentation adds to the matrix."""

    def _iterate(self, b: PETSc.Vec, x: PETSc.Vec) -> float:
        """Run the outer solver, and return its estimate of the relative residual."""
        size, atol = b.norm(), self.ksp.getTolerances()[1]
        self.ksp.setTolerances(atol=atol if atol <= _LEAST_REDUCTION * size else 0)
        self.ksp.solve(b, x)
        self.ksp.setTolerances(atol=atol)
        return self.ksp.getResidualNorm() / (size or 1)

    def solve(self, load: NDArray) -> Outcome:
        system, scaled = self.system, self.scaled
        self.cycles = 0
        with Owner() as own:
            b, x = (own(BlockVector([system.A, system.A2, system.M])) for _ in range(2))
            b.array[:] = load
            self.augment(b)
            residual = self._iterate(b.whole, x.whole)
            iterations, solution = self.ksp.getIterationNumber(), x.array.copy()
            if self.ksp.getConvergedReason() <= 0:
                raise SolverError(
                    f"{self.name} did not converge in {iterations} iterations "
                    f"({reason_name(self.ksp)}). The paper's settings suit the paper's meshes and "
                    "units; use the preconditioner 'auto'."
                )
            b.whole.array[:] = scaled.scale_residual(load)
            x.whole.array[:] = scaled.scale_solution(solution)
            true_residual = scaled.residual(b.whole, x.whole)
            error = true_residual * b.whole.norm() / (x.whole.norm() or 1)
        if not error <= max(_WORST_ERROR, _WORST_FACTOR * self.ksp.getTolerances()[0]):
            raise SolverError(
                f"{self.name} met the paper's stopping rule after {iterations} iterations, but the "
                f"true scaled residual is {true_residual:.1e}: that rule does not suit these units "
                "or this jump. Use the preconditioner 'auto'."
            )
        if scaled.scaling.jump > _HUGE_JUMP:
            warnings.warn(
                f"At a jump of about {scaled.scaling.jump:.0e}, rounding in {self.name} can cost "
                "1e-4 of u or more. Use the preconditioner 'auto'.",
                stacklevel=3,
            )
        details: SolverReport = {
            "preconditioner": self.name,
            "multigrid": self.multigrid,
            "reason": "requested",
            "true_residual": true_residual,
            "cycles": self.cycles,
            "rounding_floor": False,
        }
        return Outcome(solution, iterations, residual, details)
