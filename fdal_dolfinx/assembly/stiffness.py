"""Assembles A and A₂, and refuses matrices that the solvers cannot take."""

from __future__ import annotations

from mpi4py import MPI
from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.support.linalg import Owner, diagonal, selection, submatrix, times
from fdal_dolfinx.support.parallel import global_max, global_min, global_sum


def assemble_symmetric(form: fem.Form, name: str) -> PETSc.Mat:
    """The matrix of a form, which must be finite and symmetric."""
    matrix = dolfinx.fem.petsc.assemble_matrix(form)
    matrix.assemble()
    return checked_symmetric(matrix, name)


def checked_symmetric(matrix: PETSc.Mat, name: str) -> PETSc.Mat:
    """The same check of a matrix, which is destroyed if it fails."""
    comm = matrix.getComm().tompi4py()
    probe = np.random.default_rng(comm.rank).standard_normal(matrix.getLocalSize()[0])
    product = times(matrix, probe)
    if not comm.allreduce(bool(np.isfinite(product).all()), MPI.LAND):
        matrix.destroy()
        raise InputError(
            f"The form {name} has values that are not finite. Check its coefficients, and the "
            "mesh for flat cells."
        )
    asymmetry = global_max(comm, np.abs(product - times(matrix, probe, transpose=True)))
    if asymmetry > 1e-9 * global_max(comm, np.abs(product)):
        matrix.destroy()
        raise InputError(
            f"The form {name} is not symmetric, which the solvers need. Move terms such as "
            "advection into the load."
        )
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return matrix


def constrain(A: PETSc.Mat, free: NDArray) -> PETSc.Mat:
    """Clear the Dirichlet rows and columns of A, and return those rows as they were."""
    comm = A.getComm().tompi4py()
    values = diagonal(A)[free]
    total, count = global_sum(comm, np.array([values.sum(), len(values)]))
    if not count:
        raise InputError("Every background unknown has a Dirichlet value. Refine the background.")
    if global_min(comm, values) <= 0:
        raise InputError(
            "The form a is not positive definite: its matrix has a diagonal entry that is not "
            "positive. Check the sign of the form and of its coefficients."
        )
    with Owner() as own:
        fixed = own(selection(A, ~free))
        rows = submatrix(A, fixed, None)
        # The diagonal takes the units of the other rows.
        A.zeroRowsColumns(fixed, total / count)
    return rows
