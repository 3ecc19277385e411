"""Multigrid on given prolongations, with Galerkin's coarse matrices, and when to use it."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from petsc4py import PETSc

import numpy as np

from fdal_dolfinx.assembly.system import System
from fdal_dolfinx.errors import InputError
from fdal_dolfinx.solvers.factor import MUMPS
from fdal_dolfinx.solvers.multigrid.amg import amg_kind, requested_multigrid
from fdal_dolfinx.support.linalg import Owner
from fdal_dolfinx.support.options import Options

SMALL_JUMP = 30.0
"""Up to this contrast, in either direction, materials hardly hinder geometric multigrid."""
# Below this size set-up time does not matter, so the more robust multigrid is better.
_SMALL_BACKGROUND = 10_000

GAUSS_SEIDEL_CYCLE: dict[str, object] = {
    "ksp_type": "preonly",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
    **{f"mg_coarse_{name}": value for name, value in MUMPS.items()},
}
"""PETSc options for one cycle with a symmetric sweep on each level and an exact coarsest solve."""


def choose_multigrid(system: System, options: Options, objection: str | None) -> tuple[str, str]:
    """The kind of multigrid, and why; a method may have an objection to the geometric one."""
    requested = requested_multigrid(options)
    if requested != "auto":
        return requested, f"{requested} multigrid was requested"
    if system.prolongations is None:
        objection = "the background is not a uniform box"
    elif system.sizes[0] < _SMALL_BACKGROUND:
        objection = "the background is small"
    if objection:
        return amg_kind(options), objection
    return "geometric", "the background is a uniform box"


def geometric_transfers(system: System) -> list[PETSc.Mat]:
    """The prolongations from ever coarser grids, or an error if there are none."""
    transfers = system.prolongations() if system.prolongations else []
    if not transfers:
        raise InputError(
            "Geometric multigrid needs a background that is a uniform box of more than two "
            "cells a side. Leave out -fdal_multigrid geometric."
        )
    return transfers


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
