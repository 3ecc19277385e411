"""Block vectors and matrices, and the ownership of PETSc objects."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from petsc4py import PETSc

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

_T = TypeVar("_T")
Blocks = Sequence[Sequence[PETSc.Mat | None]]
"""A block matrix, by rows; None is a block of zeros."""
Action = Callable[[PETSc.Vec, PETSc.Vec], None]
"""Writes into the second vector what an operator makes of the first."""


class Owner:
    """Destroys objects together and in the same order on every rank."""

    def __init__(self) -> None:
        self._objects: list[Any] = []

    def __call__(self, item: _T) -> _T:
        """Take over an object that has `destroy`, and return it."""
        self._objects.append(item)
        return item

    def destroy(self) -> None:
        """Destroy the objects, the newest first."""
        while self._objects:
            self._objects.pop().destroy()

    def __enter__(self) -> Owner:
        return self

    def __exit__(self, *_: object) -> None:
        self.destroy()


class BlockVector:
    """One array seen as a whole PETSc vector and as a vector for each block, with no copies.

    On each rank its part of one block follows its part of the one before.
    """

    def __init__(self, matrices: Sequence[PETSc.Mat]) -> None:
        """Make zeros with blocks like the rows of two or three matrices."""
        comm, sizes = matrices[0].getComm(), [matrix.getSizes()[0] for matrix in matrices]
        self._starts = np.cumsum([0, *(local for local, _ in sizes)]).tolist()
        self.array = np.zeros(self._starts[-1])
        self.sizes = (len(self.array), sum(total for _, total in sizes))
        self.whole = PETSc.Vec().createWithArray(self.array, self.sizes, comm=comm)
        self.parts = self.split(self.array)
        self.background, self.body, self.multiplier = [*self.parts, np.empty(0)][:3]
        self.blocks = [
            PETSc.Vec().createWithArray(part, size, comm=comm)
            for part, size in zip(self.parts, sizes, strict=True)
        ]

    def split(self, array: NDArray) -> list[NDArray]:
        """Views of the blocks of another array of this layout."""
        return np.split(array, self._starts[1:-1])

    def mark_changed(self) -> None:
        """Tell PETSc, which caches norms, that the array was written to directly."""
        for vector in (self.whole, *self.blocks):
            vector.stateIncrease()

    def index_set(self, block: int) -> PETSc.IS:
        """The entries of a block."""
        start = self.whole.getOwnershipRange()[0] + self._starts[block]
        size = len(self.parts[block])
        return PETSc.IS().createStride(size, start, 1, comm=self.whole.getComm())

    def destroy(self) -> None:
        """Free the PETSc vectors."""
        for vector in (self.whole, *self.blocks):
            vector.destroy()


def diagonal(matrix: PETSc.Mat) -> NDArray:
    """The owned diagonal entries."""
    with Owner() as own:
        return own(matrix.getDiagonal()).array.copy()


def times(matrix: PETSc.Mat, values: NDArray, transpose: bool = False) -> NDArray:
    """A matrix, or its transpose, times the vector with these owned entries."""
    with Owner() as own:
        source, target = map(own, matrix.createVecs()[:: -1 if transpose else 1])
        source.array[:] = values
        (matrix.multTranspose if transpose else matrix.mult)(source, target)
        return target.array.copy()


def entrywise(function: Callable[[NDArray], NDArray], matrix: PETSc.Mat) -> PETSc.Mat:
    """The matrix with a function applied to each stored entry."""
    starts, columns, values = matrix.getValuesCSR()
    return PETSc.Mat().createAIJ(
        matrix.getSizes(), csr=(starts, columns, function(values)), comm=matrix.getComm()
    )


def scaled(
    matrix: PETSc.Mat, rows: NDArray | float = 1.0, columns: NDArray | float = 1.0
) -> PETSc.Mat:
    """A copy with its rows and columns multiplied by these factors."""
    result = matrix.copy()
    rescale(result, rows, columns)
    return result


def rescale(matrix: PETSc.Mat, rows: NDArray | float, columns: NDArray | float) -> None:
    """Multiply the rows and columns by these factors, in place."""
    with Owner() as own:
        right, left = map(own, matrix.createVecs())
        left.array[:], right.array[:] = rows, columns
        matrix.diagonalScale(left, right)


def set_diagonal(matrix: PETSc.Mat, values: NDArray) -> None:
    """Replace the owned diagonal entries of a symmetric matrix."""
    with Owner() as own:
        entries = own(matrix.createVecLeft())
        entries.array[:] = values
        matrix.setDiagonal(entries)
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)


def shift_off_null_space(matrix: PETSc.Mat) -> None:
    """Raise the diagonal of a singular matrix just clear of rounding, so that it factors."""
    set_diagonal(matrix, diagonal(matrix) * (1 + 1e-12))


def jacobi_spectrum(matrix: PETSc.Mat, weights: NDArray, steps: int) -> tuple[float, float]:
    """Lanczos estimates, from inside, of the extreme eigenvalues of diag(weights)⁻¹ matrix."""
    comm, scale = matrix.getComm().tompi4py(), weights**-0.5
    vector = np.random.default_rng(comm.rank).standard_normal(len(weights))
    vector /= np.sqrt(comm.allreduce(vector @ vector))
    previous, alphas, betas = 0 * vector, [], [0.0]
    for _ in range(steps):
        following = scale * times(matrix, scale * vector) - betas[-1] * previous
        alphas.append(comm.allreduce(following @ vector))
        following -= alphas[-1] * vector
        betas.append(np.sqrt(comm.allreduce(following @ following)))
        if betas[-1] <= 1e-10 * np.abs(alphas).max():
            break
        previous, vector = vector, following / betas[-1]
    values = scipy.linalg.eigvalsh_tridiagonal(np.array(alphas), np.array(betas[1:-1]))
    return float(values[0]), float(values[-1])


def selection(like: PETSc.Mat, chosen: NDArray) -> PETSc.IS:
    """The owned rows of a matrix that a mask chooses."""
    rows = np.flatnonzero(chosen) + like.getOwnershipRange()[0]
    return PETSc.IS().createGeneral(rows.astype(PETSc.IntType), comm=like.getComm())


def submatrix(matrix: PETSc.Mat, rows: PETSc.IS | None, columns: PETSc.IS | None) -> PETSc.Mat:
    """Some rows and columns of a matrix; None stands for all."""
    with Owner() as own:
        ranges = matrix.getOwnershipRange(), matrix.getOwnershipRangeColumn()
        every = [own(PETSc.IS().createStride(b - a, a, 1, matrix.getComm())) for a, b in ranges]
        return matrix.createSubMatrix(rows or every[0], columns or every[1])


def transposed(matrix: PETSc.Mat) -> PETSc.Mat:
    """A new matrix; petsc4py's default is to transpose in place."""
    return matrix.transpose(PETSc.Mat())


def diagonal_matrix(like: PETSc.Mat, values: NDArray | float) -> PETSc.Mat:
    """A sparse diagonal matrix with the rows of another."""
    first, end = like.getOwnershipRange()
    index = np.arange(end - first + 1, dtype=PETSc.IntType)
    csr = index, index[:-1] + first, np.broadcast_to(values, end - first).astype(float)
    rows = like.getSizes()[0]
    return PETSc.Mat().createAIJ((rows, rows), like.getBlockSize(), csr=csr, comm=like.getComm())


def added(first: PETSc.Mat, second: PETSc.Mat) -> PETSc.Mat:
    """The sum of matrices of any patterns, with the block size of the first."""
    total = first.copy()
    total.axpy(1.0, second, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    return total


def stacked(blocks: Blocks) -> PETSc.Mat:
    """One sparse matrix from blocks, in the layout of `BlockVector`."""
    if len(blocks) == len(blocks[0]) == 1 and blocks[0][0] is not None:
        return blocks[0][0].copy()
    comm = next(block for block in blocks[0] if block is not None).getComm()
    with Owner() as own:
        return own(PETSc.Mat().createNest(blocks, comm=comm)).convert("aij", PETSc.Mat())


def weakly(method: Callable[..., Any]) -> Callable[..., Any]:
    """A bound method for PETSc to call back, without a cycle that Python could never collect."""
    function, owner = method.__func__, weakref.proxy(method.__self__)  # type: ignore[attr-defined]
    return lambda *arguments: function(owner, *arguments)


@dataclass
class _Shell:
    """What PETSc calls in a matrix or a preconditioner of its type "python"."""

    action: Action
    describe: Callable[[PETSc.Viewer], None]

    def apply(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.action(x, y)

    mult = apply

    def view(self, _: object, viewer: PETSc.Viewer) -> None:
        self.describe(viewer)


def shell_matrix(sizes: tuple, action: Action, comm: PETSc.Comm) -> PETSc.Mat:
    """A matrix that is known by its action."""
    matrix = PETSc.Mat().createPython(sizes, _Shell(action, lambda _: None), comm=comm)
    matrix.setUp()
    matrix.assemble()
    return matrix


def use_shell(
    pc: PETSc.PC, action: Action, describe: Callable[[PETSc.Viewer], None] = lambda _: None
) -> None:
    """Make a preconditioner apply a function; `describe` writes its part of -ksp_view."""
    pc.setType("python")
    pc.setPythonContext(_Shell(action, describe))
