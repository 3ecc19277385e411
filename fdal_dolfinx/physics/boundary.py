"""Dirichlet conditions given by the sides of the background."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import dolfinx
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.meshes.cells import dof_points
from fdal_dolfinx.meshes.grid import find_grid
from fdal_dolfinx.support.parallel import bounds, fail_together


def side_conditions(space: fem.FunctionSpace, values: Mapping[str, Any]) -> list[fem.DirichletBC]:
    """Conditions from {side: value}; where sides meet, the later one holds.

    A side is "all", or "xmin", "xmax", "ymin", ... for the part of the boundary in that face of
    the bounding box. A value is a number, a sequence with None for a free component, a Constant,
    or a NumPy callable of x.
    """
    comm, points = space.mesh.comm, dof_points(space)
    lower, upper = bounds(comm, points)
    tolerance = 1e-9 * (upper - lower) + 8 * np.spacing(np.maximum(np.abs(lower), np.abs(upper)))
    sides = {
        f"{'xyz'[axis]}{end}": np.flatnonzero(np.abs(along - corner[axis]) <= tolerance[axis])
        for axis, along in enumerate(points.T)
        for end, corner in (("min", lower), ("max", upper))
    }
    conditions = []
    for side, value in values.items():
        if side == "all":
            nodes = _whole_boundary(space, sides)
        elif side in sides:
            nodes = sides[side]
        else:
            raise InputError(f"Unknown side {side!r}. Choose from: all, {', '.join(sides)}.")
        conditions += _conditions(space, nodes.astype(np.int32), value, side)
    return conditions


def _whole_boundary(space: fem.FunctionSpace, sides: dict[str, NDArray]) -> NDArray:
    if find_grid(space.mesh):
        return np.unique(np.concatenate(list(sides.values())))
    topology = space.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    facets = dolfinx.mesh.exterior_facet_indices(topology)
    return fem.locate_dofs_topological(space, topology.dim - 1, facets)


def _conditions(
    space: fem.FunctionSpace, nodes: NDArray, value: Any, side: str
) -> list[fem.DirichletBC]:
    size = space.dofmap.index_map_bs
    if isinstance(value, fem.Constant) and value.ufl_shape == tuple(space.value_shape):
        return [fem.dirichletbc(value, nodes, space)]
    if callable(value) and not isinstance(value, fem.Constant):
        data = fem.Function(space)
        with fail_together(space.mesh.comm):
            data.interpolate(value)
        return [fem.dirichletbc(data, nodes)]
    try:
        components = np.broadcast_to(np.array(value, object), size)
        numbers = {i: float(c) for i, c in enumerate(components) if c is not None}
    except (TypeError, ValueError):
        raise InputError(f"The value on {side} must be {size} number(s); got {value!r}.") from None
    if not space.value_shape:
        return [fem.dirichletbc(number, nodes, space) for number in numbers.values()]
    return [fem.dirichletbc(v, size * nodes + i, space.sub(i)) for i, v in numbers.items()]
