"""Eigenvalues of the paper's ideal preconditioners, by dense algebra on small meshes.

Each function takes `problem.blocks`, must be called on every rank, and returns all n + m + ℓ
eigenvalues on each, ordered by real part. The weight is W = M².
"""

from __future__ import annotations

import math
from collections.abc import Callable

from petsc4py import PETSc

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.methods.dlm.system import SaddleSystem
from fdal_dolfinx.support.parallel import fail_together

MOST_UNKNOWNS = 5000


def augmented_spectrum(blocks: SaddleSystem, gamma: float = 10.0) -> NDArray:
    """The real eigenvalues of the augmented matrix itself, with no preconditioner."""
    return _spectrum(blocks, gamma, gamma, lambda matrix, _: scipy.linalg.eigvalsh(matrix))


def al_spectrum(blocks: SaddleSystem, gamma: float = 10.0) -> NDArray:
    """The eigenvalues under `al-ideal`; they are complex numbers, but real up to rounding."""
    n, m, _ = blocks.sizes
    return _spectrum(blocks, gamma, gamma, lambda matrix, W: _triangular(matrix, n + m, -W / gamma))


def mal_spectrum(blocks: SaddleSystem, gamma1: float = 10.0, gamma2: float = 1e-2) -> NDArray:
    """The complex eigenvalues under `mal-ideal`; the last is the paper's outlier."""
    n, m, _ = blocks.sizes

    def eigenvalues(matrix: NDArray, W: NDArray) -> NDArray:
        rest = np.block([[matrix[n : n + m, n:]], [np.zeros((len(W), m)), -W / gamma1]])
        return _triangular(matrix, n, rest)

    return _spectrum(blocks, gamma1, gamma2, eigenvalues)


def gathered(matrix: PETSc.Mat) -> scipy.sparse.csr_array:
    """The whole of a distributed matrix, on every rank."""
    starts, columns, values = matrix.getValuesCSR()
    shape = len(starts) - 1, matrix.getSize()[1]
    rows = scipy.sparse.csr_array((values, columns, starts), shape)
    return scipy.sparse.vstack(matrix.getComm().tompi4py().allgather(rows), "csr")


def _spectrum(
    blocks: SaddleSystem,
    gamma1: float,
    gamma2: float,
    eigenvalues: Callable[[NDArray, NDArray], NDArray],
) -> NDArray:
    """Apply a function to the augmented matrix and W on the first rank, and share its result."""
    size = sum(blocks.sizes)
    if size > MOST_UNKNOWNS:
        raise InputError(
            f"Spectra use dense matrices, of at most {MOST_UNKNOWNS:,} unknowns; this problem has "
            f"{size:,}. Use coarser meshes."
        )
    if not (0 < gamma1 < math.inf and 0 < gamma2 < math.inf):
        raise InputError(f"Each gamma must be a positive number; got {gamma1} and {gamma2}.")
    if blocks.singular:
        raise InputError("Spectra need a regular system. Add a Dirichlet condition.")
    sparse = [gathered(m) for m in (blocks.A, blocks.A2, blocks.C, blocks.C2, blocks.M)]
    comm, values = blocks.A.getComm().tompi4py(), None
    with fail_together(comm):
        if comm.rank == 0:
            A, A2, C, C2, M = (matrix.toarray() for matrix in sparse)
            B = np.hstack([C, -C2])
            weighted = scipy.linalg.solve(M, B, assume_a="pos")
            gammas = np.repeat([gamma1, gamma2], [len(A), len(A2)])[:, None]
            primal = scipy.linalg.block_diag(A, A2) + gammas * (weighted.T @ weighted)
            values = np.sort(eigenvalues(np.block([[primal, B.T], [B, 0 * M]]), M @ M))
    return comm.bcast(values)


def _triangular(matrix: NDArray, size: int, rest: NDArray) -> NDArray:
    """The spectrum under a preconditioner of the matrix's first `size` rows above [0, rest].

    Those rows give ones. The other eigenvalues are those of the Schur complement against `rest`.
    """
    first, last = slice(size), slice(size, None)
    solved = np.linalg.solve(matrix[first, first], matrix[first, last])
    schur = matrix[last, last] - matrix[last, first] @ solved
    return np.concatenate([np.ones(size), scipy.linalg.eigvals(np.linalg.solve(rest, schur))])
