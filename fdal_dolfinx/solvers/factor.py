"""Sparse LDLᵀ and LU factorisations by MUMPS that fail loudly."""

from __future__ import annotations

from collections.abc import Mapping

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.errors import SolverError
from fdal_dolfinx.support.linalg import Blocks, Owner, rescale, stacked, transposed
from fdal_dolfinx.support.machine import GIB, available_memory
from fdal_dolfinx.support.options import Options

MUMPS = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
# MUMPS's INFOG(1) when pivoting has outgrown the work space that the analysis foresaw.
_WORKSPACE_ERRORS = (-8, -9, -14, -15, -17, -20)
_MEMORY_ERRORS = (-5, -7, -13, -19)
# Factors take 40 to 300 bytes for each entry of the matrix, and more in a large volume.
_BYTES_PER_ENTRY, _LEAST_BYTES = 1000, 32 * 2**20


class Factor:
    """Solves with a block matrix that is symmetric, but perhaps for its diagonal blocks."""

    def __init__(
        self,
        lower: Blocks,
        scale: NDArray,
        options: Options,
        prefix: str,
        remedy: str,
        tuning: Mapping[str, object] | None = None,
        symmetric: bool = True,
    ) -> None:
        """Factor a matrix.

        Args:
            lower: The blocks on and below the diagonal, by rows.
            scale: Factors for the rows and columns that make the entries of order one.
            options: The user's options.
            prefix: The solver's prefix.
            remedy: What the user can change if the factorisation does not fit.
            tuning: Further defaults for PETSc's options.
            symmetric: Whether the diagonal blocks are.
        """
        self._own, self._scale = Owner(), scale
        with Owner() as own:
            upper = [[row[i] for row in lower[i + 1 :]] for i in range(len(lower))]
            mirrored = [[None if b is None else own(transposed(b)) for b in row] for row in upper]
            matrix = self._own(stacked([[*a, *b] for a, b in zip(lower, mirrored, strict=True)]))
        rescale(matrix, scale, scale)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
        tuning = tuning if symmetric else {**(tuning or {}), "pc_type": "lu"}
        self._x, self._b = map(self._own, matrix.createVecs())
        try:
            self.ksp = self._own(_factored(matrix, options, prefix, remedy, tuning or {}))
        except Exception:
            self.destroy()
            raise

    def solve(self, b: NDArray) -> NDArray:
        """The rank's part of the solution."""
        np.multiply(b, self._scale, out=self._b.array)
        self.ksp.solve(self._b, self._x)
        return self._x.array_r * self._scale

    def apply(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve for the leading unknowns, with zeros on the rest of the right-hand side."""
        padded = np.zeros(len(self._scale))
        padded[: b.getLocalSize()] = b.array_r
        x.array[:] = self.solve(padded)[: b.getLocalSize()]

    @property
    def negative_eigenvalues(self) -> int:
        """Their number; exact only with the option mat_mumps_icntl_13 = 1."""
        return self.ksp.getPC().getFactorMatrix().getMumpsInfog(12)

    def destroy(self) -> None:
        """Free the factors."""
        self._own.destroy()


def _foreseen_bytes(matrix: PETSc.Mat) -> float:
    """Ample room for most factors. Collective."""
    entries = matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"]
    return _LEAST_BYTES + _BYTES_PER_ENTRY * entries


def _factored(
    matrix: PETSc.Mat, options: Options, prefix: str, remedy: str, tuning: Mapping[str, object]
) -> PETSc.KSP:
    comm = matrix.getComm().tompi4py()
    memory = available_memory(comm)
    share = 0.85 * memory / comm.size
    attempts = [(50, share), (300, share), (2000, share)]
    # MUMPS reserves much of what it is allowed, and `ulimit -v` counts that as used.
    foreseen = _foreseen_bytes(matrix)
    if foreseen < share:
        attempts.insert(0, (50, foreseen))
    for extra_percent, allowed in attempts:
        defaults = {
            **MUMPS,
            "mat_mumps_cntl_1": 0.01,
            "mat_mumps_icntl_14": extra_percent,
            "mat_mumps_icntl_23": max(int(allowed / 2**20), 1),
            **tuning,
        }
        ksp = options.solver(prefix, matrix, defaults)
        pc = ksp.getPC()
        try:
            ksp.setUp()
            failed = pc.getFailedReason() != PETSc.PC.FailedReason.NOERROR
        except PETSc.Error:
            failed = True
        if not failed:
            return ksp
        code, needed = 0, 0
        if pc.getType() in ("cholesky", "lu") and pc.getFactorSolverType() == "mumps":
            code, needed = (pc.getFactorMatrix().getMumpsInfog(i) for i in (1, 17))
        ksp.destroy()
        held_back = code in _MEMORY_ERRORS and allowed < share
        if code not in _WORKSPACE_ERRORS and not held_back:
            break
    size = f"{matrix.getSize()[0]:,} unknowns"
    if code in _MEMORY_ERRORS + _WORKSPACE_ERRORS:
        raise SolverError(
            f"The factorisation of {size} does not fit: MUMPS needs {needed / 1024:.2f} GiB or "
            f"more (error {code}) and {memory / GIB:.1f} GiB are free. {remedy}"
        )
    raise SolverError(
        f"The factorisation of {size} failed (MUMPS error {code}); the matrix may be singular. "
        f"Check the boundary conditions, the coefficients and -{options.prefix}{prefix} options."
    )
