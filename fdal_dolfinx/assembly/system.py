"""A linear system and its load: all that the solvers see of a problem."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, TypeVar

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.assembly.modes import RigidModes
from fdal_dolfinx.errors import InputError
from fdal_dolfinx.support.parallel import global_sum

_T = TypeVar("_T")

# Quadrature leaves a balanced load unbalanced by less than this.
_IMBALANCE = 1e-4


class Parts(NamedTuple, Generic[_T]):
    """One of something for each field, in the order of the system's unknowns."""

    background: _T
    body: _T
    multiplier: _T


@dataclass
class System:
    """The assembled operator: all that the solvers see of a problem."""

    A: PETSc.Mat
    """The background's stiffness. Dirichlet unknowns have only a diagonal entry."""
    A2: PETSc.Mat
    """The body's stiffness."""
    comm: MPI.Comm
    dimension: int
    modes: RigidModes
    body_force: Callable[[NDArray], NDArray]
    """A₂ times a field that holds no rigid motion of a whole body."""
    null_modes: NDArray
    """Columns that combine the background's modes into the null space; none if it is regular."""
    mesh_ratio: float
    """Body over background cell size, where the body is finest (the 5th percentile)."""
    prolongations: Callable[[], list[PETSc.Mat]] | None
    """On a box, gives the geometric multigrid transfers from fine to coarse; they are borrowed."""
    warnings: list[str] = field(default_factory=list, kw_only=True)
    """Why the field may be far from the true one, and what to change; the same on every rank."""
    outer_symmetric: bool = field(default=True, kw_only=True)
    body_symmetric: bool = field(default=True, kw_only=True)

    @property
    def symmetric(self) -> bool:
        """Whether both A and A₂ are."""
        return self.outer_symmetric and self.body_symmetric

    @property
    def diagonal_blocks(self) -> list[PETSc.Mat]:
        """A square matrix for each field that has unknowns."""
        return [self.A, self.A2]

    @property
    def sizes(self) -> list[int]:
        """The global numbers of background, body and multiplier unknowns."""
        sizes = [matrix.getSize()[0] for matrix in self.diagonal_blocks]
        return sizes + [0] * (len(Parts._fields) - len(sizes))

    @property
    def block_size(self) -> int:
        """The number of components of the fields."""
        return self.A.getBlockSize()

    @property
    def singular(self) -> bool:
        """Whether the solution is determined only up to a constant or a rigid motion."""
        return self.null_modes.shape[1] > 0


@dataclass
class Load:
    """The right-hand side for the part of the solution that vanishes where values are given.

    An assembler may take an offset out of the data, which its `result` puts back.
    """

    forces: Parts[NDArray]
    given: NDArray
    """The Dirichlet values, in the layout of the whole vector, and zero elsewhere."""
    free: NDArray
    """Which entries of the whole vector are unknown."""
    offset: NDArray | float = 0.0
    """A constant or a rigid motion, on both meshes."""
    offset_forces: NDArray | float = 0.0
    """What the offset has taken from the forces on both meshes."""

    def completed(self, x: NDArray) -> Parts[NDArray]:
        """A solution with the given values put back, field by field."""
        background, body, _ = map(len, self.forces)
        values = np.where(self.free, x, self.given)
        return Parts(*np.split(values, [background, background + body]))


def check_balance(system: System, load: Load) -> None:
    """Raise `InputError` if the problem is singular and the load is not in balance."""
    if not system.singular:
        return
    if not system.symmetric:
        raise InputError(
            "No boundary condition or reaction term holds the field, which a form that is not "
            "symmetric needs. Give u on a side, such as that where a flow enters."
        )
    forces = np.concatenate([load.forces.background, load.forces.body]) + load.offset_forces
    null = np.vstack([system.modes.background, system.modes.body]) @ system.null_modes
    net, gross = global_sum(system.comm, np.array([forces @ null, np.abs(forces) @ np.abs(null)]))
    if np.abs(net).max() > _IMBALANCE * gross.max():
        kind = "total" if system.block_size == 1 else "net force and torque"
        raise InputError(
            f"No boundary condition or reaction term holds the field, so the load must have zero "
            f"{kind}, but {np.abs(net).max() / gross.max():.2%} of it is unbalanced. Balance the "
            "load, the body's included, or add a Dirichlet condition."
        )
