"""Applies A₂ where a huge jump makes the assembled matrix too inexact.

The matrix annihilates a rigid motion only to rounding times the jump, and those net forces move
the body. The form's action makes errors as large, but in balance, and they move nothing.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from fdal_dolfinx.assembly.vectors import assemble_vector, set_owned
from fdal_dolfinx.forms.given import Snapshot, data_of
from fdal_dolfinx.forms.subdomains import NarrowedForm
from fdal_dolfinx.meshes.components import Bodies
from fdal_dolfinx.support.linalg import diagonal, times
from fdal_dolfinx.support.parallel import global_min, global_sum

Force = Callable[[NDArray], NDArray]

# Below this contrast the assembled matrix is good enough.
HUGE = 1e4


class Forces(NamedTuple):
    """Two ways to apply A₂."""

    on_modes: Force
    """For the bodies' rigid modes."""
    on_deformations: Force
    """For the rest of a field."""
    by_form: bool = False
    """Whether `on_modes` is the form's action."""


class BodyForces:
    """Chooses between the matrix and the form, which is slower and must be compiled."""

    def __init__(self, a2: ufl.Form, bodies: Bodies) -> None:
        self._a2, self._bodies = a2, bodies
        self._space = a2.arguments()[0].ufl_function_space()

    def choose(
        self, A2: PETSc.Mat, background_diagonal: NDArray, filled: NDArray | None = None
    ) -> Forces:
        """The matrix where it is exact enough, and the form elsewhere.

        `filled` are the cells of A₂, if it leaves out holes, in which a reaction need not vanish.
        """
        comm, dofmap = self._space.mesh.comm, self._space.dofmap
        labels = np.repeat(self._bodies.labels[: dofmap.index_map.size_local], dofmap.index_map_bs)
        stiffness = 1 + np.abs(diagonal(A2)) / global_min(comm, background_diagonal)
        stiffest, most_yielding = _extremes(comm, stiffness, labels, self._bodies.total)
        # Stiff parts of one body, joined by soft ones, have rigid motions of their own.
        contrast_within = (stiffest * most_yielding).max()
        by_matrix = partial(times, A2)
        if stiffest.max() <= HUGE:
            return Forces(on_modes=by_matrix, on_deformations=by_matrix)
        # The form must stay the matrix's twin, even if its data change and the matrix is kept.
        self._data = Snapshot([*data_of(self._a2), self._space.mesh.geometry.x])
        action = self._action[1]
        form = action.everywhere() if filled is None else action.on(filled, filled)
        by_form = partial(self._by_form, form)
        return Forces(
            on_modes=by_form,
            on_deformations=by_form if contrast_within > HUGE else by_matrix,
            by_form=True,
        )

    @cached_property
    def _action(self) -> tuple[fem.Function, NarrowedForm]:
        function = fem.Function(self._space)
        return function, NarrowedForm(ufl.action(self._a2, function))

    def _by_form(self, form: fem.Form | None, values: NDArray) -> NDArray:
        set_owned(self._action[0], values)
        with self._data.restored():
            return assemble_vector(self._space, form)


def unresisted_by_body(
    loose: NDArray, modes: NDArray, A2: PETSc.Mat, force: Force, unit: float
) -> NDArray:
    """Of some combinations of modes, those that A₂ does not resist either.

    Args:
        loose: The combinations, as columns.
        modes: The modes on the body.
        A2: The body's stiffness.
        force: Applies it.
        unit: A small diagonal entry of the background's matrix.
    """
    if not loose.shape[1]:
        return loose
    on_body = modes @ loose
    # Energies, because the errors of `force` cancel in them.
    forces = np.column_stack([force(mode) for mode in on_body.T])
    energies, directions = np.linalg.eigh(global_sum(A2.getComm().tompi4py(), on_body.T @ forces))
    exact_to = min(A2.norm(PETSc.NormType.INFINITY), HUGE * unit)
    return loose @ directions[:, np.abs(energies) <= 1e-15 * A2.getSize()[0] * exact_to]


def stiff_cores(
    comm: MPI.Comm, entries: NDArray, labels: NDArray, bodies: int, unit: float
) -> tuple[NDArray, bool]:
    """The unknowns that move together in each body, and whether any body has a core. Collective.

    That is all of a body, unless a stiff core floats in its softer material: the core's own
    balance of forces is then the one that a scaled residual would hide. `entries` are those
    on the diagonal of A₂.
    """
    solid = entries > 0
    stiffest, most_yielding = _extremes(comm, entries[solid], labels[solid], bodies)
    cored = (stiffest * most_yielding > HUGE) & (100 * unit * most_yielding > 1)
    least = np.where(cored, np.sqrt(stiffest / np.where(cored, most_yielding, 1)), 0)
    return entries >= least[labels], bool(cored.any())


def _extremes(comm: MPI.Comm, values: NDArray, labels: NDArray, bodies: int) -> NDArray:
    """For each body, the greatest of its positive values, and the greatest of their reciprocals."""
    extremes = np.zeros((2, bodies))
    np.maximum.at(extremes[0], labels, values)
    np.maximum.at(extremes[1], labels, 1 / values)
    comm.Allreduce(MPI.IN_PLACE, extremes, MPI.MAX)
    return extremes
