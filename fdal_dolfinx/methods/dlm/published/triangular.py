"""A block upper triangular preconditioner, as a shell or as PETSc's own PCFIELDSPLIT."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from petsc4py import PETSc

from fdal_dolfinx.methods.dlm.published.outer import PaperSolver
from fdal_dolfinx.support.linalg import BlockVector, use_shell


@dataclass
class Split:
    """A diagonal block of the preconditioner, and how to solve with it."""

    name: str
    matrix: PETSc.Mat
    defaults: Mapping[str, object] = field(default_factory=dict)
    prepare: Callable[[PETSc.KSP], None] = lambda _: None
    """Called on the block's solver before it reads its options."""


def exact_split(
    name: str, matrix: PETSc.Mat, solve: Callable[[PETSc.Vec, PETSc.Vec], None]
) -> Split:
    """A block that a function solves with."""
    return Split(name, matrix, {"ksp_type": "preonly"}, lambda ksp: use_shell(ksp.getPC(), solve))


def set_up_triangular(
    solver: PaperSolver, blocks: Sequence[Sequence[PETSc.Mat | None]], splits: Sequence[Split]
) -> list[PETSc.KSP]:
    """Make a solver's outer KSP for these blocks, and return the solvers of the splits.

    The preconditioner has the operator's blocks above the diagonal and the splits on it.
    """
    options, own = solver.options, solver.own
    size = range(len(splits))
    upper = [
        [splits[i].matrix if i == j else blocks[i][j] if j > i else None for j in size]
        for i in size
    ]
    layout = own(BlockVector([split.matrix for split in splits]))
    if options.choice("fdal_blocks", ("shell", "fieldsplit")) == "fieldsplit":
        solver.create_outer(solver.nest(blocks), solver.nest(upper))
        pc = solver.ksp.getPC()
        pc.setType("fieldsplit")
        pc.setOptionsPrefix(options.prefix)
        # PETSc sweeps forwards through the splits, so the last block goes first.
        pc.setFieldSplitType(PETSc.PC.CompositeType.MULTIPLICATIVE)
        pc.setFieldSplitIS(*((splits[i].name, own(layout.index_set(i, i))) for i in size[::-1]))
        solver.configure_outer()
        inner = [own(ksp) for ksp in pc.getFieldSplitSubKSP()[::-1]]
    else:
        inner = [own(PETSc.KSP().create(solver.system.A.getComm())) for _ in splits]
        for ksp, split in zip(inner, splits, strict=True):
            ksp.setOperators(split.matrix)
            ksp.incrementTabLevel(1)
        solver.create_outer(solver.nest(blocks))
        solver.ksp.getPC().setType("python")
        second = own(BlockVector([split.matrix for split in splits]))
        solver.ksp.getPC().setPythonContext(_BackSubstitution(upper, inner, layout, second))
        solver.configure_outer()
    for ksp, split in zip(inner, splits, strict=True):
        split.prepare(ksp)
        options.configure(ksp, f"fieldsplit_{split.name}_", split.defaults)
        ksp.setUp()
    return inner


@dataclass
class _BackSubstitution:
    upper: Sequence[Sequence[PETSc.Mat | None]]
    solvers: Sequence[PETSc.KSP]
    b: BlockVector
    x: BlockVector

    def apply(self, _: PETSc.PC, source: PETSc.Vec, target: PETSc.Vec) -> None:
        b, x = self.b.blocks, self.x.blocks
        self.b.array[:] = source.array_r
        self.b.mark_changed()
        for i in reversed(range(len(b))):
            for j in range(i + 1, len(b)):
                block = self.upper[i][j]
                if block is not None:
                    block.mult(x[j], x[i])
                    b[i].axpy(-1, x[i])
            self.solvers[i].solve(b[i], x[i])
        target.array[:] = self.x.array

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        for solver in self.solvers:
            solver.view(viewer)
