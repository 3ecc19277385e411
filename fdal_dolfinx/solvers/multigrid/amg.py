"""Algebraic multigrid: hypre's BoomerAMG wherever PETSc has it, GAMG otherwise."""

from __future__ import annotations

from mpi4py import MPI
from petsc4py import PETSc

from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.support.linalg import Owner
from fdal_dolfinx.support.options import Options
from fdal_dolfinx.support.parallel import orthonormalised

_NAMES = {"hypre": "boomeramg", "mg": "geometric"}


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


def algebraic_multigrid(
    matrix: PETSc.Mat, modes: NDArray, defaults: dict[str, object], options: Options, prefix: str
) -> PETSc.KSP:
    """One V-cycle, given `amg_defaults`, for a matrix that nearly annihilates `modes`."""
    attach_near_null_space(matrix.getComm().tompi4py(), matrix, modes)
    ksp = options.solver(prefix, matrix, {"ksp_type": "preonly", **defaults})
    ksp.setUp()
    return ksp
