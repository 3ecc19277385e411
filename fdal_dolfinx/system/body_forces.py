"""Applies A₂ where a huge jump makes the assembled matrix too inexact.

The matrix annihilates a rigid motion only to rounding times the jump, and those net forces move
the body. The form's action makes errors as large, but in balance, and they move nothing.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from fdal_dolfinx.support.linalg import diagonal, times
from fdal_dolfinx.support.parallel import global_min
from fdal_dolfinx.system.forms import Forms
from fdal_dolfinx.system.vectors import assemble_vector, set_owned

Force = Callable[[NDArray], NDArray]

# Below this contrast the assembled matrix is good enough.
HUGE = 1e4


class BodyForces:
    """Chooses between the matrix and the form, which is slower and must be compiled."""

    def __init__(self, forms: Forms) -> None:
        self._forms = forms

    def choose(
        self, A2: PETSc.Mat, labels: NDArray, bodies: int, background_diagonal: NDArray
    ) -> tuple[Force, Force]:
        """How to apply A₂ to the bodies' rigid modes, and how to the rest of a field."""
        comm = self._forms.comm
        stiffness = 1 + np.abs(diagonal(A2)) / global_min(comm, background_diagonal)
        extremes = np.zeros((2, bodies))
        np.maximum.at(extremes[0], labels, stiffness)
        np.maximum.at(extremes[1], labels, 1 / stiffness)
        comm.Allreduce(MPI.IN_PLACE, extremes, MPI.MAX)
        # Stiff parts of one body, joined by soft ones, have rigid motions of their own.
        jump, contrast_within = extremes[0].max(), extremes.prod(axis=0).max()
        by_matrix = partial(times, A2)
        return (
            self._by_form if jump > HUGE else by_matrix,
            self._by_form if contrast_within > HUGE else by_matrix,
        )

    @cached_property
    def _action(self) -> tuple[fem.Function, fem.Form]:
        function = fem.Function(self._forms.body_space)
        return function, self._forms.body_action(function)

    def _by_form(self, values: NDArray) -> NDArray:
        function, form = self._action
        set_owned(function, values)
        return assemble_vector(self._forms.body_space, form)
