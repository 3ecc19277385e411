"""Multigrid for a symmetric, positive matrix, and which kind to use.

It is geometric on a uniform box, or algebraic: hypre's BoomerAMG wherever PETSc has it, and GAMG
otherwise.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.assembly.system import System
from fdal_dolfinx.errors import InputError
from fdal_dolfinx.solvers.base import Context
from fdal_dolfinx.solvers.factor import MUMPS
from fdal_dolfinx.support.linalg import Owner
from fdal_dolfinx.support.options import Options
from fdal_dolfinx.support.parallel import orthonormalised

_NAMES = {"hypre": "boomeramg", "mg": "geometric"}

SMALL_JUMP = 30.0
"""Up to this contrast, in either direction, materials hardly hinder geometric multigrid."""
# Below this size set-up time does not matter, so the more robust multigrid is better.
_SMALL_BACKGROUND = 10_000

_PREFIX = "cycle_"
_GAUSS_SEIDEL_CYCLE: dict[str, object] = {
    "ksp_type": "preonly",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
    **{f"mg_coarse_{name}": value for name, value in MUMPS.items()},
}


def requested_multigrid(options: Options) -> str:
    """The value of -fdal_multigrid."""
    choice = options.choice("fdal_multigrid", ("auto", "geometric", "boomeramg", "gamg"))
    if choice == "boomeramg" and not PETSc.Sys.hasExternalPackage("hypre"):
        raise InputError("This PETSc has no hypre. Use -fdal_multigrid gamg, or leave it out.")
    return choice


def amg_kind(options: Options) -> str:
    """The algebraic multigrid to use: "boomeramg" or "gamg"."""
    choice = requested_multigrid(options)
    if choice in ("boomeramg", "gamg"):
        return choice
    return "boomeramg" if PETSc.Sys.hasExternalPackage("hypre") else "gamg"


def multigrid_name(pc: PETSc.PC) -> str:
    """What a preconditioner is, as the report names it; the user's options may have changed it."""
    return _NAMES.get(pc.getType(), pc.getType())


def amg_defaults(kind: str, dimension: int, block_size: int) -> dict[str, object]:
    """PETSc options for one V-cycle."""
    if kind == "boomeramg":
        defaults: dict[str, object] = {"pc_type": "hypre"}
        if dimension == 3:
            # The classical coarsening fills the coarse matrices in 3D.
            defaults["pc_hypre_boomeramg_strong_threshold"] = 0.5
            defaults["pc_hypre_boomeramg_coarsen_type"] = "HMIS"
            defaults["pc_hypre_boomeramg_interp_type"] = "ext+i"
            defaults["pc_hypre_boomeramg_P_max"] = 4
        return defaults
    return {
        "pc_type": "gamg",
        # Aggregates must not straddle a jump.
        "pc_gamg_threshold": 0.01,
        "pc_gamg_aggressive_coarsening": 0,
        "pc_gamg_coarse_eq_limit": 1000,
        # An aggregate of too few nodes makes a singular diagonal block, on which SOR stops.
        "mg_levels_pc_type": "sor" if block_size == 1 else "jacobi",
    }


def attach_near_null_space(comm: MPI.Comm, matrix: PETSc.Mat, modes: NDArray) -> None:
    """Tell multigrid which modes its coarse levels must represent."""
    if modes.shape[1] == 1:
        return
    for _ in range(2):
        modes = orthonormalised(comm, modes)
    with Owner() as own:
        vectors = [own(matrix.createVecRight()) for _ in modes.T]
        for vector, mode in zip(vectors, modes.T, strict=True):
            vector.array[:] = mode
        matrix.setNearNullSpace(own(PETSc.NullSpace().create(vectors=vectors, comm=comm)))


class Choice(NamedTuple):
    """The kind of multigrid to start with."""

    kind: str
    reason: str
    fallback: str
    """The kind to go on with if that stalls."""


def choose_multigrid(system: System, options: Options, objection: str | None) -> Choice:
    """What was requested, or else what suits; a method may object to geometric multigrid."""
    requested, amg = requested_multigrid(options), amg_kind(options)
    if requested != "auto":
        return Choice(requested, f"{requested} multigrid was requested", requested)
    if system.prolongations is None:
        objection = "the background is not a uniform box"
    elif system.sizes[0] < _SMALL_BACKGROUND:
        objection = "the background is small"
    if objection:
        return Choice(amg, objection, amg)
    return Choice("geometric", "the background is a uniform box", amg)


class Cycle:
    """One multigrid cycle on the unknowns of both meshes. Each method derives its own."""

    ksp: PETSc.KSP

    def __init__(self, context: Context, own: Owner) -> None:
        self._system, self._options, self._own = context.scaled.system, context.options, own
        self.applications = 0

    @property
    def name(self) -> str:
        """The kind of multigrid."""
        return multigrid_name(self.ksp.getPC())

    def _grid_transfers(self) -> list[PETSc.Mat]:
        """The prolongations from ever coarser grids, or an error if there are none."""
        transfers = self._system.prolongations() if self._system.prolongations else []
        if not transfers:
            raise InputError(
                "Geometric multigrid needs a background that is a uniform box of more than two "
                "cells a side. Leave out -fdal_multigrid geometric."
            )
        return transfers

    def _algebraic(self, matrix: PETSc.Mat, defaults: dict[str, object]) -> PETSc.KSP:
        """One V-cycle, given `amg_defaults`."""
        rigid = self._system.modes
        attach_near_null_space(self._system.comm, matrix, np.vstack([rigid.background, rigid.body]))
        return self._own(self._options.solver(_PREFIX, matrix, {"ksp_type": "preonly", **defaults}))

    def _on_levels(
        self,
        matrices: list[PETSc.Mat],
        transfers: Sequence[PETSc.Mat],
        regularise: Callable[[PETSc.Mat], None],
        defaults: dict[str, object],
        finest_smoothing: PETSc.Mat | None = None,
    ) -> PETSc.KSP:
        """One cycle with a symmetric sweep on each level and an exact solve on the coarsest.

        Args:
            matrices: Those of the finest levels. Galerkin's products give the others.
            transfers: The prolongations, from fine to coarse.
            regularise: Is applied to each such product.
            defaults: Further defaults for PETSc's options.
            finest_smoothing: What the finest smoother is built from, in place of the matrix.
        """
        for transfer in transfers[len(matrices) - 1 :]:
            matrices = [*matrices, self._own(matrices[-1].ptap(transfer))]
            regularise(matrices[-1])
        ksp = self._own(PETSc.KSP().create(matrices[0].getComm()))
        ksp.incrementTabLevel(1)
        ksp.setOperators(matrices[0])
        pc = ksp.getPC()
        pc.setType("mg")
        pc.setOptionsPrefix(self._options.prefix + _PREFIX)
        pc.setMGLevels(len(matrices))
        for level, matrix in enumerate(reversed(matrices)):
            pc.getMGSmoother(level).setOperators(matrix)
            if level:
                pc.setMGInterpolation(level, transfers[-level])
        pc.getMGSmoother(len(transfers)).setOperators(matrices[0], finest_smoothing)
        self._options.configure(ksp, _PREFIX, _GAUSS_SEIDEL_CYCLE | defaults)
        return ksp
