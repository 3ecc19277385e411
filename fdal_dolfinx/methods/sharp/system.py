"""The assembled system of the sharp method."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from petsc4py import PETSc

from numpy.typing import NDArray

from fdal_dolfinx.assembly.system import System


@dataclass
class SharpSystem(System):
    """The matrix diag(A, A₂) + N, on the free unknowns.

    A holds the uncut cells outside the body, and A₂ the body's whole material. The three parts
    keep their Dirichlet rows and columns. Masks cover the rank's unknowns of both meshes.
    """

    interface: PETSc.Mat
    """N: the cut cells, the ghost penalty and Nitsche's terms."""
    matrix: PETSc.Mat
    """For preconditioners: the sum over `unit`, since PETSc's pivot tolerances are absolute.
    Unknowns that are not free have rows of the identity."""
    free: NDArray
    """The unknowns that are neither given, nor covered by the body, nor in a hole."""
    band: NDArray
    """The free unknowns of the cut cells, of their ghost neighbours and of the body's surface."""
    anchored: NDArray
    """The body's unknowns, alone, of the bodies that a side or their own image holds."""
    unit: float
    """A typical diagonal entry of A."""
    jumps: tuple[float, float]
    """The least and the greatest stiffness of the body, over that of the material around it."""
    has_resistance: bool
    has_cores: bool
    """Whether some body has a part that is far stiffer than the rest of it."""
    anisotropy: float
    """The outer material's stiffness along its stiffest axis, over that along its softest."""
    outer_contrast: float
    """The greatest stiffness of the outer material over the least."""
    to_linear: Callable[[], tuple[PETSc.Mat, NDArray]] | None
    """For elements of higher degree, gives the prolongation from linear ones, which is borrowed,
    and the rigid motions in those."""
    around_bodies: Callable[[NDArray], NDArray]
    """From a mask of the bodies, their unknowns and those of the cells that they cut."""
    has_copies: bool
    """Whether the background has more unknowns than its space, for the sides of thin bodies."""
    periodic: bool = False
    cut_cells: Callable[[], tuple[NDArray, NDArray]] | None = None
    """Around shapes, gives the cell of each solid piece, and the numbers of its nodes."""
