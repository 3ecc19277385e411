"""The assembled saddle point system."""

from __future__ import annotations

from dataclasses import dataclass

from petsc4py import PETSc

from numpy.typing import NDArray

from fdal_dolfinx.assembly.system import System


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
