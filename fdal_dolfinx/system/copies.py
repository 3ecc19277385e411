"""Carries the data of one mesh over to another, and keeps the copies up to date."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms.analysis import extract_type

from fdal_dolfinx.coupling.points import evaluate
from fdal_dolfinx.errors import InputError
from fdal_dolfinx.meshes.cells import dof_points


class Copies:
    """Constants and functions on one mesh that follow those of others."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        self._updates: list[Callable[[], None]] = []

    def refresh(self) -> None:
        """Catch up with changed sources and with a moved mesh."""
        for update in self._updates:
            update()

    def follow(self, update: Callable[[], None]) -> None:
        """Run an update now, and again at every `refresh`."""
        update()
        self._updates.append(update)

    def moved_here(self, expression: Any, name: str) -> Any:
        """The same expression, with what belongs to another mesh replaced by copies on this one."""
        domain, copies = self._mesh.ufl_domain(), {}
        # Copying a Function is collective, so every rank must make them in the same order.
        for kind in (ufl.Constant, ufl.Coefficient):
            for source in sorted(extract_type(expression, kind), key=lambda item: item.count()):
                if ufl.domain.extract_unique_domain(source) != domain:
                    copies[source] = self._copy_of(source, name)
        for source in extract_type(expression, ufl.geometry.GeometricQuantity):
            copies[source] = type(source)(domain)
        return ufl.replace(expression, copies)

    def _copy_of(self, source: Any, name: str) -> Any:
        if isinstance(source, fem.Constant):
            constant = fem.Constant(self._mesh, source.value)
            self.follow(lambda: np.copyto(constant.value, source.value))
            return constant
        degree = source.ufl_element().embedded_superdegree
        copy = fem.Function(fem.functionspace(self._mesh, ("DG", degree, source.ufl_shape)))

        def update() -> None:
            values = evaluate(source, dof_points(copy.function_space))
            if self._mesh.comm.allreduce(bool(np.isnan(values).any()), MPI.LOR):
                raise InputError(
                    f"{name} holds a Function that is NaN, or whose mesh does not cover the mesh "
                    "where it is needed. Background data must be defined on the background."
                )
            copy.x.array[:] = values.ravel()

        self.follow(update)
        return copy
