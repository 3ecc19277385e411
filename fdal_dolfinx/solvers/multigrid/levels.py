"""Multigrid on given prolongations, with Galerkin's coarse matrices."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from petsc4py import PETSc

import numpy as np

from fdal_dolfinx.solvers.factor import MUMPS
from fdal_dolfinx.support.linalg import Owner

GAUSS_SEIDEL_CYCLE: dict[str, object] = {
    "ksp_type": "preonly",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
    **{f"mg_coarse_{name}": value for name, value in MUMPS.items()},
}
"""PETSc options for one cycle with a symmetric sweep on each level and an exact coarsest solve."""


def make_regular(matrix: PETSc.Mat, unit: float, singular: bool) -> None:
    """Fill empty rows with a typical diagonal entry, and shift a singular matrix off rounding."""
    with Owner() as own:
        diagonal = own(matrix.getDiagonal())
        diagonal.array[diagonal.array == 0] = unit
        diagonal.shift(1e-10 * unit if singular else 0)
        matrix.setDiagonal(diagonal)
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)


def coarse_matrices(
    matrix: PETSc.Mat,
    transfers: Sequence[PETSc.Mat],
    regularise: Callable[[PETSc.Mat], None],
    own: Owner,
) -> list[PETSc.Mat]:
    """The regular Galerkin matrix below each prolongation, from fine to coarse."""
    matrices = []
    for transfer in transfers:
        matrix = own(matrix.ptap(transfer))
        regularise(matrix)
        matrices.append(matrix)
    return matrices


def multigrid_on(
    matrices: Sequence[PETSc.Mat], transfers: Sequence[PETSc.Mat], full_prefix: str
) -> PETSc.KSP:
    """A solver with these levels, from fine to coarse, that has not yet read its options."""
    ksp = PETSc.KSP().create(matrices[0].getComm())
    ksp.incrementTabLevel(1)
    ksp.setOperators(matrices[0])
    pc = ksp.getPC()
    pc.setType("mg")
    pc.setOptionsPrefix(full_prefix)
    pc.setMGLevels(len(matrices))
    for level, matrix in enumerate(reversed(matrices)):
        pc.getMGSmoother(level).setOperators(matrix)
        if level:
            pc.setMGInterpolation(level, transfers[-level])
    return ksp


def shift_clear_of_rounding(matrix: PETSc.Mat) -> None:
    """Make regular a matrix whose entries are of order one, but for stiff or soft parts."""
    with Owner() as own:
        diagonal = own(matrix.getDiagonal())
        entries = diagonal.array
        entries += np.where(entries > 0, 1e-11 * np.minimum(entries, 1) + 1e-15 * entries, 1)
        matrix.setDiagonal(diagonal)
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
