"""The assembled saddle point system, and the scaling that takes the units and the jump out."""

from __future__ import annotations

import functools
from dataclasses import dataclass

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.assembly.system import System
from fdal_dolfinx.solvers.scaled import ScaledSystem
from fdal_dolfinx.support.linalg import (
    BlockVector,
    Owner,
    diagonal,
    entrywise,
    jacobi_spectrum,
    times,
)
from fdal_dolfinx.support.parallel import global_max


@dataclass
class SaddleSystem(System):
    """The matrix [[A, 0, Cᵀ], [0, A₂, -C₂ᵀ], [C, -C₂, 0]].

    A₂ is what the body adds to the background. Dirichlet unknowns have zero columns in C.
    """

    C: PETSc.Mat
    C2: PETSc.Mat
    M: PETSc.Mat
    """The multiplier's mass matrix."""
    interpolation: PETSc.Mat
    """Evaluates a background function at the body's nodes."""
    free: NDArray
    """Which of the background's unknowns have no Dirichlet value."""
    material_jump: float
    """β₂/β where the body is stiffest."""

    @property
    def diagonal_blocks(self) -> list[PETSc.Mat]:
        return [self.A, self.A2, self.M]


class Scaling:
    """Diagonal scalings that make A, A₂ and the constraint's Schur complement of order one."""

    def __init__(self, system: SaddleSystem) -> None:
        self.background_diagonal = diagonal(system.A)
        self.body_diagonal = diagonal(system.A2)
        self.unit = float(
            system.comm.allreduce(self.background_diagonal.sum()) / system.A.getSize()[0]
        )
        """A typical diagonal entry of A."""
        with Owner() as own:
            weights = own(entrywise(np.abs, system.interpolation))
            reach = times(weights, np.ones(len(self.background_diagonal)))
            crowd = times(weights, np.ones(len(reach)), transpose=True)
            share = times(weights, self.background_diagonal / np.maximum(crowd, 1))
            self.body_share = np.where(reach > 0, share / np.where(reach > 0, reach, 1), self.unit)
            """For each body unknown, its share of A's diagonal where it lies."""
            self.crowding = times(weights, crowd)
            """For each body unknown, about how many there are to a background unknown."""
            self.background = self.background_diagonal**-0.5
            self.body = np.maximum(np.abs(self.body_diagonal), self.body_share) ** -0.5
            squares = own(entrywise(np.square, system.C))
            schur = times(squares, self.background**2)
            schur += times(own(entrywise(np.square, system.C2)), self.body**2)
            self.multiplier = schur**-0.5
            self.under_body = crowd + times(squares, 1 / schur, transpose=True) > 0
            """Which background unknowns the body touches."""
        self.all = np.concatenate([self.background, self.body, self.multiplier])
        self.jump = max(global_max(system.comm, self.body_diagonal / self.body_share), 0) + 1
        """The largest ratio of the diagonals: β₂/β times a factor that a fine body raises."""
        self._A = system.A

    @functools.cached_property
    def background_bound(self) -> float:
        """An upper estimate of the eigenvalues of A over its diagonal."""
        return 1.1 * jacobi_spectrum(self._A, self.background_diagonal, 6)[1]

    def near_body(self, layers: int) -> NDArray:
        """Which background unknowns are within some layers of cells of the body."""
        near = self.under_body
        # Random weights keep a row's entries from cancelling.
        weights = np.random.default_rng(0).uniform(1, 2, len(near))
        for _ in range(layers):
            near = times(self._A, weights * near) != 0
        return near


class ScaledSaddle(ScaledSystem[SaddleSystem]):
    """The scaled saddle point system."""

    def __init__(self, system: SaddleSystem) -> None:
        self.scaling = scaling = Scaling(system)
        free = np.pad(system.free, (0, len(scaling.all) - len(system.free)), constant_values=True)
        super().__init__(system, scaling.all, scaling.body_share, free)

    def _multiply_without_body(self, x: BlockVector, y: BlockVector) -> None:
        system = self.system
        (u, u2, multiplier), (on_background, on_body, gap) = x.blocks, y.blocks
        system.A.mult(u, on_background)
        system.C.multTransposeAdd(multiplier, on_background, on_background)
        system.C2.mult(u2, gap)
        gap.scale(-1)
        system.C.multAdd(u, gap, gap)
        system.C2.multTranspose(multiplier, on_body)
        on_body.scale(-1)
