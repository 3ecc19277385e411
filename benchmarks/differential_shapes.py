"""The bodies of differential.py as the library's shapes."""

import numpy as np
from scipy.spatial import ConvexHull

import fdal_dolfinx as fdal
from fdal_dolfinx.geometry.shapes.solid import Solid


def shapes_of(problem):
    """Balls where they are round, triangles for a block in 3D, and otherwise a formula."""
    return [_shape(problem, shape) for shape in problem.shapes]


def _shape(problem, shape):
    centre, half, dim = problem.placed(shape.centre), problem.length * shape.half, problem.dim
    if shape.kind == "round" and np.ptp(half) == 0:
        return fdal.Balls(centre, half[0], int(shape.tag))
    if shape.kind == "block" and dim == 3:
        corners = 2.0 * np.indices((2, 2, 2)).reshape(3, -1).T - 1
        triangles = corners[ConvexHull(corners).simplices]
        turned = np.linalg.det(triangles) < 0
        triangles[turned] = triangles[turned, ::-1]
        return Solid(centre + triangles * half @ shape.axes.T, int(shape.tag))

    def formula(x):
        y = (x[:dim].T - centre) @ shape.axes / half
        match shape.kind:
            case "round":
                return np.linalg.norm(y, axis=1) - 1
            case "block":
                return ((np.abs(y) - 1) * half).max(axis=1)
            case "wedge":
                return np.maximum(-1 - y[:, 0], np.abs(y[:, 1]) + (y[:, 0] - 1) / 2)
        return np.maximum(np.hypot(y[:, 0], y[:, 1]), np.abs(y[:, 2])) - 1

    return fdal.Implicit(formula, int(shape.tag))
