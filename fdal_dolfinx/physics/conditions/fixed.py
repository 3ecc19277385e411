"""Dirichlet conditions from values of any kind, on the nodes of some sides."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from ufl.classes import Expr

from fdal_dolfinx.data.copies import Copies
from fdal_dolfinx.errors import InputError
from fdal_dolfinx.forms.expressions import compile_at
from fdal_dolfinx.meshes.cells import dof_points
from fdal_dolfinx.physics.values.kinds import (
    Tracer,
    current_numbers,
    is_sequence,
    is_uniform,
    sample,
)
from fdal_dolfinx.results.solution import Solution
from fdal_dolfinx.support.parallel import fail_together


class FixedValues:
    """Dirichlet conditions on some sides; where sides meet, the later one holds.

    A value is a number, a Constant, a Function, a UFL expression or a callable of x, or a sequence
    of these with None for a free component.
    """

    def __init__(
        self, space: fem.FunctionSpace, nodes: Mapping[Any, NDArray], values: Mapping[Any, Any]
    ) -> None:
        """For each side, `nodes` has the owned and ghost nodes of a Lagrange space. Collective."""
        self._space, self._size, self._data = space, space.dofmap.index_map_bs, fem.Function(space)
        self._nodes = {side: at.astype(np.int32) for side, at in nodes.items()}
        self._sides = {side: _SideValues(space, at, side) for side, at in self._nodes.items()}
        self._geometry = np.empty(0)
        self.bcs = [
            self._condition(self._nodes[side], component)
            for side, value in values.items()
            for component in held_components(value, self._size)
        ]
        """The conditions; `update` changes their values, but never the list or the unknowns."""
        self.update(values)

    def update(self, values: Mapping[Any, Any]) -> None:
        """Take new values for the same components, on a mesh that may have moved. Collective."""
        mesh, data = self._space.mesh, self._data.x.array.reshape(-1, self._size)
        unmoved = mesh.comm.allreduce(np.array_equal(mesh.geometry.x, self._geometry), MPI.LAND)
        if values and not unmoved:
            points, self._geometry = dof_points(self._space), mesh.geometry.x.copy()
            self._points = {side: points[nodes] for side, nodes in self._nodes.items()}
        for side, value in values.items():
            entries = np.ix_(self._nodes[side], held_components(value, self._size))
            data[entries] = self._sides[side].evaluate(value, self._points[side])
        self._data.x.scatter_forward()

    def _condition(self, nodes: NDArray, component: int) -> fem.DirichletBC:
        if not self._space.value_shape:
            return fem.dirichletbc(self._data, nodes)
        return fem.dirichletbc(self._data.sub(component), self._size * nodes + component)


def held_components(value: Any, size: int) -> list[int]:
    """Which of so many components a fixed value does not leave free."""
    if is_sequence(value) and len(value) == size:
        return [index for index, entry in enumerate(value) if entry is not None]
    return [] if value is None else list(range(size))


class _SideValues:
    """Evaluates at some nodes of a Lagrange space; an expression is compiled only once."""

    def __init__(self, space: fem.FunctionSpace, nodes: NDArray, side: str) -> None:
        self._space, self._nodes, self._name = space, nodes, f"The value on {side}"
        self._comm, self._size = space.mesh.comm, space.dofmap.index_map_bs
        self._compiled: dict[int | None, tuple[Expr, Copies, fem.Expression]] = {}

    def evaluate(self, value: Any, points: NDArray) -> NDArray:
        """The value now, as (node, held component). Collective."""
        held = held_components(value, self._size)
        if held and not (is_sequence(value) and len(value) == self._size):
            return self._columns(value, None, self._size, points)
        columns = [self._columns(value[index], index, 1, points) for index in held]
        return np.hstack([np.empty((len(points), 0)), *columns])

    def _columns(self, value: Any, component: int | None, size: int, points: NDArray) -> NDArray:
        refusal = InputError(f"{self._name} must be {self._size} number(s); got {value!r}.")
        if is_uniform(value):
            with fail_together(self._comm):
                try:
                    numbers = np.broadcast_to(current_numbers(value, self._name), size)
                except ValueError as error:
                    raise (error if isinstance(value, Expr) else refusal) from None
            return np.tile(numbers, (len(points), 1))
        if isinstance(value, Mapping) or is_sequence(value):
            raise refusal
        value = value.u if isinstance(value, Solution) else value
        if isinstance(value, Expr):
            values = self._from_expression(value, component)
        else:
            values = self._from_callable(value, component, points)
        fits = not len(points) or values.size == len(points) * size
        if not self._comm.allreduce(fits, MPI.LAND):
            raise InputError(
                f"{self._name} must be {size} number(s) at each point; it has shape "
                f"{values.shape[1:]}."
            )
        return values.reshape(len(points), size)

    def _from_callable(self, function: Callable, component: int | None, points: NDArray) -> NDArray:
        try:
            return sample(function, points, self._comm, self._name)
        except Exception:  # On every rank. The callable may be written for UFL.
            expression = Tracer(function, self._space.mesh).expression()
            if not self._comm.allreduce(expression is not None, MPI.LAND):
                raise
        return self._from_expression(expression, component)

    def _from_expression(self, expression: Any, component: int | None) -> NDArray:
        space = self._space
        if is_uniform(expression):
            numbers = current_numbers(expression, self._name)
            return np.broadcast_to(numbers, (len(self._nodes), *numbers.shape))
        known = self._compiled.get(component)
        if known and self._comm.allreduce(bool(known[0] == expression), MPI.LAND):
            known[1].refresh()
        else:
            copies = Copies(space.mesh)
            here = copies.moved_here(expression, self._name)
            compiled = compile_at(here, space.mesh, space.element.interpolation_points, self._name)
            known = self._compiled[component] = expression, copies, compiled
        cells, corners = self._places
        return known[2].eval(space.mesh, cells)[np.arange(len(cells)), corners]

    @cached_property
    def _places(self) -> tuple[NDArray, NDArray]:
        """For each node a cell that has it, and the node's position in that cell."""
        dofs = self._space.dofmap.list
        entry = np.empty(dofs.max(initial=-1) + 1, np.int64)
        entry[dofs.ravel()] = np.arange(dofs.size)
        cells, corners = np.divmod(entry[self._nodes], dofs.shape[1])
        return cells.astype(np.int32), corners
