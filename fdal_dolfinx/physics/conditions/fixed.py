"""Dirichlet conditions given by the sides of the background."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.geometry.boundary import Boundary
from fdal_dolfinx.meshes.cells import dof_points
from fdal_dolfinx.physics.conditions.side_values import SideValues, held_components
from fdal_dolfinx.physics.values.names import spelled_as_in

CHANGED_SIDES = (
    "bcs now holds other sides, components or kinds of condition than when the problem was "
    "created. Change only the values in it, or create a new problem."
)


class SideConditions:
    """Conditions from {side: value} that follow their values; where sides meet, the later holds.

    A side is "all", a facet group, or "xmin", "xmax", "ymin", ... for the part of the boundary in
    that face of the bounding box. A value is a number, a Constant, a Function, a UFL expression or
    a callable of x, or a sequence of these with None for a free component.
    """

    def __init__(
        self,
        space: fem.FunctionSpace,
        values: Mapping[str, Any],
        nodes: Mapping[str, NDArray] | None = None,
    ) -> None:
        """Make the conditions. Collective.

        Args:
            space: A Lagrange space.
            values: The value on each side.
            nodes: For each key of `values`, the owned and ghost nodes of the space that it holds.
                By default they are found on the boundary of the space's own mesh.
        """
        self._space, self._values = space, values
        self._boundary: Boundary | None = None
        if nodes is None:
            self._boundary = boundary = Boundary(space.mesh)
            self._names = {side: side_named(boundary, side) for side in values}
            nodes = {
                side: boundary.nodes_on(space, boundary.zones[name])
                for side, name in self._names.items()
            }
        self._nodes = {side: np.unique(nodes[side]).astype(np.int32) for side in values}
        self._sides = {side: SideValues(space, at, side) for side, at in self._nodes.items()}
        self._size = space.dofmap.index_map_bs
        self._held = {side: held_components(value, self._size) for side, value in values.items()}
        self._data = fem.Function(space)
        self._locate_points()
        self.bcs = [
            self._condition(self._nodes[side], component)
            for side, components in self._held.items()
            for component in components
        ]
        """The conditions; `refresh` changes their values, but never the list or the unknowns."""
        self.refresh()

    def refresh(self) -> None:
        """Catch up with changed values and with a moved mesh. Collective."""
        mesh = self._space.mesh
        same = self._values.keys() == self._sides.keys() and all(
            held_components(value, self._size) == self._held[side]
            for side, value in self._values.items()
        )
        if not mesh.comm.allreduce(same, MPI.LAND):
            raise InputError(CHANGED_SIDES)
        if not mesh.comm.allreduce(np.array_equal(mesh.geometry.x, self._geometry), MPI.LAND):
            if self._boundary:
                self._boundary.require_unmoved(self._names.values())
            self._locate_points()
        data = self._data.x.array.reshape(-1, self._size)
        for side, value in self._values.items():
            entries = np.ix_(self._nodes[side], self._held[side])
            data[entries] = self._sides[side].evaluate(value, self._points[side])
        self._data.x.scatter_forward()

    def _condition(self, nodes: NDArray, component: int) -> fem.DirichletBC:
        if not self._space.value_shape:
            return fem.dirichletbc(self._data, nodes)
        return fem.dirichletbc(self._data.sub(component), self._size * nodes + component)

    def _locate_points(self) -> None:
        points = dof_points(self._space)
        self._points = {side: points[nodes] for side, nodes in self._nodes.items()}
        self._geometry = self._space.mesh.geometry.x.copy()


def side_conditions(space: fem.FunctionSpace, values: Mapping[str, Any]) -> list[fem.DirichletBC]:
    """The conditions of `SideConditions`, with the values as they are now."""
    return SideConditions(space, values).bcs


def side_named(boundary: Boundary, side: Any, others: Iterable[str] = ()) -> str:
    """The side that a number or a name in any letter case means; an error also offers `others`."""
    name = spelled_as_in(boundary.zones, boundary.name_of(side))
    if name not in boundary.zones:
        choices = [known for known, patches in boundary.zones.items() if patches.any()]
        raise InputError(f"Unknown side {side!r}. Choose from: {', '.join([*choices, *others])}.")
    boundary.require_facets(name)
    return str(name)
