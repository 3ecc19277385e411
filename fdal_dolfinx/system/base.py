"""What every discretisation offers: a system, its load, and the fields from its solution."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, Protocol, TypeVar

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.system.forms import Changes
from fdal_dolfinx.system.modes import RigidModes
from fdal_dolfinx.system.reactions import Reactions
from fdal_dolfinx.system.totals import BodyTotals

_T = TypeVar("_T")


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


@dataclass
class Result:
    """What a discretisation makes of its system's solution."""

    values: Parts[NDArray]
    """The owned coefficients of each field."""
    totals: BodyTotals
    reactions: Reactions
    physical: NDArray | None = None
    """The values at the nodes that lie in their own mesh's material, if not all of u's do."""
    solid: NDArray | None = None
    """Which of the body's owned cells are no hole, if the body's field replaces u."""


class Assembler(Protocol):
    """Owns the matrices of one problem."""

    def assemble(self, changes: Changes) -> System:
        """The system, with all that depends on these changes assembled again."""

    def load(self) -> Load:
        """The current right-hand side."""

    def nodal_loads(self) -> NDArray:
        """The current loads on the background, then the body, before any Dirichlet condition."""

    def result(self, values: Parts[NDArray]) -> Result:
        """The fields, and each body's totals."""

    def destroy(self) -> None:
        """Free the matrices."""
