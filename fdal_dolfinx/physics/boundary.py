"""Dirichlet conditions given by the sides of the background."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.meshes.cells import dof_points
from fdal_dolfinx.meshes.grid import find_grid
from fdal_dolfinx.physics.names import spelled_as_in
from fdal_dolfinx.physics.side_values import SideValues
from fdal_dolfinx.support.parallel import bounds


class SideConditions:
    """Conditions from {side: value} that follow their values; where sides meet, the later holds.

    A side is "all", or "xmin", "xmax", "ymin", ... for the part of the boundary in that face of
    the bounding box. A value is a number, a Constant, a Function, a UFL expression or a callable
    of x, or a sequence of these with None for a free component.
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
                By default they are found on the bounding box of the space's own mesh.
        """
        self._space, self._values, self._nodes_given = space, values, nodes is not None
        nodes = side_nodes(space, values) if nodes is None else nodes
        self._nodes = {side: np.unique(nodes[side]).astype(np.int32) for side in values}
        self._sides = {side: SideValues(space, at, side) for side, at in self._nodes.items()}
        self._held = {side: self._sides[side].held(value) for side, value in values.items()}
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
            self._sides[side].held(value) == self._held[side]
            for side, value in self._values.items()
        )
        if not mesh.comm.allreduce(same, MPI.LAND):
            raise InputError(
                "bcs now holds other sides or components than when the problem was created. "
                "Change only the values in it, or create a new problem."
            )
        if not mesh.comm.allreduce(np.array_equal(mesh.geometry.x, self._geometry), MPI.LAND):
            self._require_same_nodes()
            self._locate_points()
        data = self._data.x.array.reshape(-1, self._space.dofmap.index_map_bs)
        for side, value in self._values.items():
            entries = np.ix_(self._nodes[side], self._held[side])
            data[entries] = self._sides[side].evaluate(value, self._points[side])
        self._data.x.scatter_forward()

    def _condition(self, nodes: NDArray, component: int) -> fem.DirichletBC:
        if not self._space.value_shape:
            return fem.dirichletbc(self._data, nodes)
        size = self._space.dofmap.index_map_bs
        return fem.dirichletbc(self._data.sub(component), size * nodes + component)

    def _locate_points(self) -> None:
        points = dof_points(self._space)
        self._points = {side: points[nodes] for side, nodes in self._nodes.items()}
        self._geometry = self._space.mesh.geometry.x.copy()

    def _require_same_nodes(self) -> None:
        if self._nodes_given:
            return
        faces = [side for side in self._nodes if side.lower() != "all"]
        for side, nodes in side_nodes(self._space, faces).items():
            same = np.array_equal(nodes, self._nodes[side])
            if not self._space.mesh.comm.allreduce(same, MPI.LAND):
                raise InputError(
                    f"The background has moved so that other nodes lie on its side {side}. Create "
                    "a new problem, or pass DirichletBC objects, which keep their nodes."
                )


def side_conditions(space: fem.FunctionSpace, values: Mapping[str, Any]) -> list[fem.DirichletBC]:
    """The conditions of `SideConditions`, with the values as they are now."""
    return SideConditions(space, values).bcs


def side_nodes(space: fem.FunctionSpace, sides: Iterable[str]) -> dict[str, NDArray]:
    """The owned and ghost nodes on each of these sides, named in any letter case. Collective."""
    points = dof_points(space)
    lower, upper = bounds(space.mesh.comm, points)
    tolerance = 1e-9 * (upper - lower) + 8 * np.spacing(np.maximum(np.abs(lower), np.abs(upper)))
    faces = {
        f"{'xyz'[axis]}{end}": np.flatnonzero(np.abs(along - corner[axis]) <= tolerance[axis])
        for axis, along in enumerate(points.T)
        for end, corner in (("min", lower), ("max", upper))
    }
    nodes = {}
    for side in sides:
        name = spelled_as_in(["all", *faces], side)
        if name != "all" and name not in faces:
            raise InputError(f"Unknown side {side!r}. Choose from: all, {', '.join(faces)}.")
        nodes[side] = _whole_boundary(space, faces) if name == "all" else faces[name]
    return nodes


def _whole_boundary(space: fem.FunctionSpace, faces: dict[str, NDArray]) -> NDArray:
    if find_grid(space.mesh):
        return np.unique(np.concatenate(list(faces.values())))
    topology = space.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    facets = dolfinx.mesh.exterior_facet_indices(topology)
    return fem.locate_dofs_topological(space, topology.dim - 1, facets)
