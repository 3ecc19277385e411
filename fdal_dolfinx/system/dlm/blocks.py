"""The assembled saddle point system: all that the solvers see of a problem."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI
from petsc4py import PETSc

from numpy.typing import NDArray


@dataclass
class RigidModes:
    """The constants, or the rigid motions, of the background and of each body.

    Arrays have a row for each unknown that the rank owns and a column for each mode.
    """

    background: NDArray
    body: NDArray
    """The background's modes, on the body."""
    bodies: int
    labels: NDArray
    """The body of each of the body's unknowns."""
    centred: NDArray
    """Each body's modes about its own centre."""
    response: NDArray
    """A₂ times `centred`, free of the rounding errors of the assembled A₂."""


@dataclass
class Blocks:
    """The matrix [[A, 0, Cᵀ], [0, A₂, -C₂ᵀ], [C, -C₂, 0]] and the multiplier's mass matrix M.

    Dirichlet unknowns have only a diagonal entry in A, and zero columns in C.
    """

    A: PETSc.Mat
    A2: PETSc.Mat
    C: PETSc.Mat
    C2: PETSc.Mat
    M: PETSc.Mat


@dataclass
class System(Blocks):
    """The blocks, and what preconditioners may know about where they came from."""

    comm: MPI.Comm
    dimension: int
    interpolation: PETSc.Mat
    """Evaluates a background function at the body's nodes."""
    modes: RigidModes
    body_force: Callable[[NDArray], NDArray]
    """A₂ times a field that holds no rigid motion of a whole body."""
    null_modes: NDArray
    """Columns that combine the background's modes into the null space; none if it is regular."""
    mesh_ratio: float
    """Body over background cell size, where the body is finest (the 5th percentile)."""
    prolongations: Callable[[], list[PETSc.Mat]] | None
    """On a box, gives the geometric multigrid transfers from fine to coarse; they are borrowed."""

    @property
    def sizes(self) -> list[int]:
        """The global numbers of background, body and multiplier unknowns."""
        return [m.getSize()[0] for m in (self.A, self.A2, self.M)]

    @property
    def block_size(self) -> int:
        """The number of components of the fields."""
        return self.A.getBlockSize()

    @property
    def singular(self) -> bool:
        """Whether the solution is determined only up to a constant or a rigid motion."""
        return self.null_modes.shape[1] > 0
