"""The paper's outer iteration, on unscaled blocks, with a block triangular preconditioner."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar

from petsc4py import PETSc

from numpy.typing import NDArray

from fdal_dolfinx.errors import SolverError
from fdal_dolfinx.solvers.base import Outcome, Solver, SolverReport, reason_name
from fdal_dolfinx.support.linalg import Action, Blocks, BlockVector, Owner, use_shell
from fdal_dolfinx.support.parallel import global_norm

# The paper's rule depends on the units. It has failed if the scaled residual, relative to the
# scaled solution, exceeds both this and the tolerance by the given factor.
_WORST_ERROR, _WORST_FACTOR = 1e-5, 100.0
# The paper's absolute tolerance must not accept a load that is merely small.
_LEAST_REDUCTION = 1e-6
# Above this, the assembled A₂ no longer annihilates rigid motions well enough.
_HUGE_JUMP = 1e9


@dataclass
class Split:
    """A diagonal block of the preconditioner, and how to solve with it."""

    name: str
    matrix: PETSc.Mat
    defaults: Mapping[str, object] = field(default_factory=dict)
    prepare: Callable[[PETSc.KSP], None] = lambda _: None
    """Called on the block's solver before it reads its options."""


def exact_split(name: str, matrix: PETSc.Mat, solve: Action) -> Split:
    """A block that a function solves with."""
    return Split(name, matrix, {"ksp_type": "preonly"}, lambda ksp: use_shell(ksp.getPC(), solve))


class PaperSolver(Solver):
    """Stops when the Krylov method's own estimate of the residual meets the tolerance."""

    name: str
    outer_defaults: ClassVar[dict[str, object]] = {
        "ksp_type": "fgmres",
        "ksp_gmres_restart": 30,
        "ksp_max_it": 1000,
    }
    cycles = 0
    multigrid: str | None = None

    def set_up_triangular(self, blocks: Blocks, splits: Sequence[Split]) -> list[PETSc.KSP]:
        """Make the outer solver for these blocks, and return the solvers of the splits.

        The preconditioner has the operator's blocks above the diagonal and the splits on it. It is
        a shell, or PETSc's own PCFIELDSPLIT.
        """
        options, own, comm, size = (
            self.options,
            self.own,
            self.system.A.getComm(),
            range(len(splits)),
        )
        upper = [
            [splits[i].matrix if i == j else blocks[i][j] if j > i else None for j in size]
            for i in size
        ]
        b, x = (own(BlockVector([split.matrix for split in splits])) for _ in range(2))
        by_petsc = options.choice("fdal_blocks", ("shell", "fieldsplit")) == "fieldsplit"
        self.ksp = own(PETSc.KSP().create(comm))
        self.ksp.setOperators(self.nest(blocks), self.nest(upper) if by_petsc else None)
        pc = self.ksp.getPC()
        if by_petsc:
            pc.setType("fieldsplit")
            pc.setOptionsPrefix(options.prefix)
            # PETSc sweeps forwards through the splits, so the last block goes first.
            pc.setFieldSplitType(PETSc.PC.CompositeType.MULTIPLICATIVE)
            pc.setFieldSplitIS(*((splits[i].name, own(b.index_set(i))) for i in size[::-1]))
        else:
            inner = [own(PETSc.KSP().create(comm)) for _ in splits]
            for ksp, split in zip(inner, splits, strict=True):
                ksp.setOperators(split.matrix)
                ksp.incrementTabLevel(1)
            _back_substitution(pc, upper, inner, b, x)

        # The paper's 1e-10 is relative or absolute; another tolerance is relative alone.
        rtol = self.context.rtol
        self.ksp.setTolerances(rtol=rtol or 1e-10, atol=0 if rtol else 1e-10)
        # Classical Gram-Schmidt loses orthogonality before the residual has fallen by 1e-10.
        defaults = {"ksp_gmres_cgs_refinement_type": "refine_ifneeded", **self.outer_defaults}
        options.configure_outer(self.ksp, defaults)
        self.ksp.setUp()
        if by_petsc:
            inner = [own(ksp) for ksp in pc.getFieldSplitSubKSP()[::-1]]
        for ksp, split in zip(inner, splits, strict=True):
            split.prepare(ksp)
            options.configure(ksp, f"fieldsplit_{split.name}_", split.defaults)
            ksp.setUp()
        return inner

    def nest(self, blocks: Blocks) -> PETSc.Mat:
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
        b_scaled, y = scaled.scale_residual(load), scaled.scale_solution(solution)
        missing = global_norm(system.comm, b_scaled - scaled.times(y))
        true_residual, error = (missing / (global_norm(system.comm, v) or 1) for v in (b_scaled, y))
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


def _back_substitution(
    pc: PETSc.PC, upper: Blocks, solvers: Sequence[PETSc.KSP], b: BlockVector, x: BlockVector
) -> None:
    """Make a preconditioner solve with an upper triangle of blocks; b and x are its work space."""

    def apply(source: PETSc.Vec, target: PETSc.Vec) -> None:
        b.array[:] = source.array_r
        b.mark_changed()
        for i in reversed(range(len(solvers))):
            for block, solved in zip(upper[i][i + 1 :], x.blocks[i + 1 :], strict=True):
                if block is not None:
                    block.mult(solved, x.blocks[i])
                    b.blocks[i].axpy(-1, x.blocks[i])
            solvers[i].solve(b.blocks[i], x.blocks[i])
        target.array[:] = x.array

    def describe(viewer: PETSc.Viewer) -> None:
        for solver in solvers:
            solver.view(viewer)

    use_shell(pc, apply, describe)
