"""What the sharp method asks of forms, and of a domain that holes divide."""

from __future__ import annotations

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.assembly.modes import Frame, multiply
from fdal_dolfinx.errors import InputError, SharpMethodError
from fdal_dolfinx.forms.given import Forms
from fdal_dolfinx.forms.material import CELLS, FACETS
from fdal_dolfinx.geometry.overlap import place
from fdal_dolfinx.meshes.components import connected_pieces
from fdal_dolfinx.support.linalg import Owner, diagonal, selection
from fdal_dolfinx.support.parallel import first_row, global_sum


def check_forms(forms: Forms) -> None:
    """Raise unless the sharp method can take these forms and their spaces."""
    for name in ("a", "a2", "L", "L2"):
        form = getattr(forms, name)
        kinds = {integral.integral_type() for integral in form.integrals()} if form else set()
        if others := sorted(kinds - {CELLS, FACETS}):
            raise SharpMethodError(
                f"The sharp method takes integrals over cells (dx) and over the boundary (ds), but "
                f"{name} has some of type {others[0]}",
                "Use method='dlm' for this form.",
            )
    element = forms.space.ufl_element()
    if not element.embedded_subdegree == element.embedded_superdegree <= 2:
        raise SharpMethodError(
            f"The sharp method takes Lagrange elements of degree 1 or 2 on the background, not "
            f"{element}",
            "Use one of those, or method='dlm'.",
        )
    order = forms.body_space.mesh.geometry.cmaps[0].degree
    if forms.body_space.value_shape and forms.body_space.ufl_element().embedded_subdegree < order:
        raise SharpMethodError(
            f"The body's cells are curved, of order {order}, so elements of a lower degree cannot "
            "turn rigidly, and a stiff body would lock",
            f"Use degree {order} on the body.",
        )


def floating_pieces(
    matrix: PETSc.Mat, free: NDArray, frame: Frame, points: NDArray, leave_out: bool
) -> list[str]:
    """Raise if the matrix falls into several pieces, of which one can move rigidly. Collective.

    Args:
        matrix: The system's matrix.
        free: Its free unknowns.
        frame: That of the whole domain.
        points: Where each node lies.
        leave_out: Whether to take such pieces out of `matrix` and `free` instead, unless the
            largest is one of them. A packing has closed pores, and a scan has stray bits.

    Returns:
        A warning of those that were left out.
    """
    comm, components = matrix.getComm().tompi4py(), matrix.getBlockSize()
    count, piece = _pieces(comm, matrix, free)
    if count < 2:
        return []
    modes = frame.modes(points, components)
    responses = (multiply(matrix, modes * free[:, None]) / diagonal(matrix)[:, None])[free]
    size = modes.shape[1]
    products = (responses[:, :, None] * responses[:, None]).reshape(len(piece), size**2)
    local = [np.bincount(piece, column, count) for column in (None, *products.T)]
    sums = global_sum(comm, np.array(local, float))
    resistances = np.linalg.eigvalsh(sums[1:].T.reshape(count, size, size))
    floats = resistances[:, 0] < 1e-26 * sums[0] + 1e-15 * resistances[:, -1]
    largest = sums[0].argmax()
    if leave_out and floats.all():
        floats[largest] = False
    if not floats.any():
        return []
    places = np.repeat(points, components, axis=0)[free]
    if leave_out and not floats[largest]:
        point = first_row(comm, places[piece == np.argmax(sums[0] * floats)])
        loose = free.copy()
        loose[free] = floats[piece]
        with Owner() as own:
            matrix.zeroRowsColumns(own(selection(matrix, loose)), 1.0)
        free &= ~loose
        return [
            f"Nothing holds {floats.sum()} of the {count} separate pieces of the material; the "
            f"largest such lies near {place(np.asarray(point))}. They are left out, with any load "
            "on them, and read as 0. To keep them, give the void a small stiffness."
        ]
    smallest = np.flatnonzero(floats)[sums[0, floats].argmin()]
    point = first_row(comm, places[piece == smallest])
    raise InputError(
        f"The domain falls into {count} pieces, and nothing holds the one near "
        f"{place(np.asarray(point))}, so its field is undetermined. Make that piece part of "
        "the hole, give the hole a small stiffness, or hold a side that the piece touches."
    )


def _pieces(comm: MPI.Comm, matrix: PETSc.Mat, free: NDArray) -> tuple[int, NDArray]:
    """The number of connected pieces among the free unknowns, and the piece of each."""
    starts, columns, values = matrix.getValuesCSR()
    first, end = matrix.getOwnershipRange()
    rows = np.repeat(np.arange(end - first, dtype=columns.dtype), np.diff(starts))[values != 0]
    columns = columns[values != 0]
    foreign = (columns < first) | (columns >= end)
    ghosts, position = np.unique(columns[foreign], return_inverse=True)
    columns -= first
    columns[foreign] = end - first + position
    ranges = matrix.getOwnershipRanges()
    owners = np.searchsorted(ranges, ghosts, side="right") - 1
    used = np.append(free, np.ones(len(ghosts), bool))
    count, piece = connected_pieces(comm, (rows, columns), used, owners, ghosts - ranges[owners])
    return count, piece[: end - first][free]
