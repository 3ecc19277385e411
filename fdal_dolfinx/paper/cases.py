"""The paper's problems. Level 0 is the first row of its tables; each level halves both meshes.

Further keyword arguments go to `diffusion` or `elasticity`, and override the paper's settings:
the preconditioner `mal` and the 2×2 Gauss rule in the coupling.
"""

from __future__ import annotations

from typing import Any

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.meshes.box import box_mesh
from fdal_dolfinx.meshes.origin import timed
from fdal_dolfinx.meshes.round import disk_mesh
from fdal_dolfinx.physics.diffusion import diffusion
from fdal_dolfinx.physics.elasticity import elasticity as elastic_problem
from fdal_dolfinx.problem import InterfaceProblem
from fdal_dolfinx.results.solution import Solution, with_materials

_SOLVER: dict[str, Any] = {"preconditioner": "mal", "quadrature_degree": 3}
_DIFFUSION: dict[str, Any] = {**_SOLVER, "beta": 1.0, "f": 1.0, "f2": 2.0}
_MANUFACTURED_BETA2 = 10.0
_ERROR_QUADRATURE = 5
# In the polar disk, vertices 0-3 lie on the circle and 4-7 on the core, which is the first cell.
_CELLS = [[4, 5, 6, 7], [0, 1, 4, 5], [0, 4, 2, 6], [1, 3, 5, 7], [2, 6, 3, 7]]
_EDGES = [[0, 1], [0, 2], [1, 3], [2, 3]]
# The transfinite centre of a cell, from its vertices and its edges' midpoints.
_CENTRE = np.repeat([-0.25, 0.5], 4)


def square(comm: MPI.Comm, level: int, beta2: float, **options: Any) -> InterfaceProblem:
    """The square [-0.14, 0.47]² in [-1, 1]², with β = 1, f = 1 and f₂ = 2."""
    meshes = _cube(comm, -1, 1, 16, level), _cube(comm, -0.14, 0.47, 4, level)
    return diffusion(*meshes, beta2=beta2, **_DIFFUSION | options)


def disk(comm: MPI.Comm, level: int, beta2: float, **options: Any) -> InterfaceProblem:
    """The disk of radius 0.3 at the centre of [-1, 1]², with β = 1, f = 1 and f₂ = 2."""
    meshes = _cube(comm, -1, 1, 16, level), disk_mesh(comm, [0, 0], 0.3, level)
    return diffusion(*meshes, beta2=beta2, **_DIFFUSION | options)


def neumann(comm: MPI.Comm, level: int, beta2: float, **options: Any) -> InterfaceProblem:
    """The disk with no flux through the outer boundary and f = f₂ = sin(πx) + tanh(y)."""

    def source(x: NDArray) -> NDArray:
        return np.sin(np.pi * x[0]) + np.tanh(x[1])

    return disk(comm, level, beta2, **{"f": source, "f2": None, "bcs": []} | options)


def elasticity(comm: MPI.Comm, level: int, ratio: float, **options: Any) -> InterfaceProblem:
    """A brick in [-1.25, 1.25]³ whose Lamé constants are `ratio` times μ = 1 and λ = 2."""
    background, corner = _cube(comm, -1.25, 1.25, 4, level, dim=3), np.array([0.65, 0.3, 0.4])
    body = box_mesh(comm, -corner, corner, 2**level)
    moduli = {"mu": 1.0, "lmbda": 2.0, "mu2": 1.0 * ratio, "lmbda2": 2.0 * ratio}
    defaults = {**_SOLVER, **moduli, "f": (2.0, 1.0, 1.0), "rtol": 1e-6}
    return elastic_problem(background, body, **defaults | options)


def manufactured(comm: MPI.Comm, level: int, finer: int = 2, **options: Any) -> InterfaceProblem:
    """The unit disk in [-1.4, 1.4]², with β₂ = 10, whose solution is known.

    The disk is refined `level + finer` times; the paper's mesh ratios 0.46, 0.70 and 1.25 are
    `finer` = 1, 2 and 3. With `method="sharp"` the solver is that method's default.
    """
    meshes = _cube(comm, -1.4, 1.4, 16, level), _polar_disk(comm, level + finer)
    data: dict[str, Any] = {"f2": 1.0, "bcs": {"all": _outside}, "preconditioner": "al-ideal"}
    if options.get("method") == "sharp":
        data |= {"preconditioner": "auto", "quadrature_degree": None, "estimate_error": False}
    return diffusion(*meshes, beta2=_MANUFACTURED_BETA2, **_DIFFUSION | data | options)


def manufactured_errors(u: fem.Function) -> tuple[float, float]:
    """The L² and H¹ norms, over the background, of the error in `manufactured`."""
    mesh = u.function_space.mesh
    x = ufl.SpatialCoordinate(mesh)
    error = u - ufl.conditional(ufl.dot(x, x) < 1, _inside(x), _outside(x))
    dx = ufl.dx(degree=_ERROR_QUADRATURE)
    values, slopes = (
        mesh.comm.allreduce(fem.assemble_scalar(fem.form(ufl.inner(e, e) * dx)))
        for e in (error, ufl.grad(error))
    )
    return float(np.sqrt(values)), float(np.sqrt(values + slopes))


def sharp_errors(solution: Solution) -> tuple[float, float]:
    """The same norms for the sharp method, whose field lies on both meshes."""
    mesh, field = solution.u.function_space.mesh, with_materials(solution)
    reference, weights = basix.make_quadrature(mesh.basix_cell(), _ERROR_QUADRATURE)
    owned = mesh.geometry.dofmaps[0][: mesh.topology.index_map(2).size_local]
    corners = mesh.geometry.x[owned, :2]
    lower, widths = corners.min(axis=1), np.ptp(corners, axis=1)
    points = (lower[:, None] + widths[:, None] * reference).reshape(-1, 2)
    weights = np.outer(widths.prod(axis=1), weights).ravel()

    exact = np.where(np.sum(points**2, axis=1) < 1, _inside(points.T), _outside(points.T))
    values = mesh.comm.allreduce(weights @ (solution.at(points) - exact) ** 2)
    # On either side of the meshed interface, β∇u should be -x/2.
    fluxes = field.fluxes(points)
    beta = np.where(fluxes.in_body, _MANUFACTURED_BETA2, 1)[:, None]
    slope_errors = (fluxes.values[:, 0] + points / 2) / beta
    slopes = mesh.comm.allreduce(weights @ np.sum(slope_errors**2, axis=1))
    # The slivers between the polygon and the circle are too thin for the rule. They have the outer
    # material, so there the slope misses by its whole jump.
    slivers, jump = np.pi - solution.report["body_measure"], (1 - 1 / _MANUFACTURED_BETA2) / 2
    slopes += slivers * jump**2
    return float(np.sqrt(values)), float(np.sqrt(values + slopes))


def spectral(
    comm: MPI.Comm, level: int, beta2: float, geometry: str = "text", **options: Any
) -> InterfaceProblem:
    """The problem behind the paper's spectra: 1089 + 81 + 81 unknowns at level 0.

    The geometry "text" is the stated one, [0.2, 0.5]² in [0, 1]². The published outliers belong to
    "outliers", which is [-0.14, 0.44]² in [-1, 1]².
    """
    extents = {"text": ((0, 1), (0.2, 0.5)), "outliers": ((-1, 1), (-0.14, 0.44))}
    if geometry not in extents:
        raise InputError(f"Unknown geometry {geometry!r}. Choose one of: {', '.join(extents)}.")
    outer, inner = extents[geometry]
    meshes = _cube(comm, *outer, 32, level), _cube(comm, *inner, 8, level)
    return diffusion(*meshes, beta2=beta2, **_DIFFUSION | options)


def _inside(x: Any) -> Any:
    return (31 - x[0] ** 2 - x[1] ** 2) / 40


def _outside(x: Any) -> Any:
    return (4 - x[0] ** 2 - x[1] ** 2) / 4


def _cube(comm: MPI.Comm, start: float, end: float, cells: int, level: int, dim: int = 2) -> Mesh:
    if not isinstance(level, int | np.integer) or level < 0:
        raise InputError(f"The level must be an integer from 0 up; got {level!r}.")
    return box_mesh(comm, [start] * dim, [end] * dim, cells * 2**level)


@timed
def _polar_disk(comm: MPI.Comm, refinements: int) -> Mesh:
    """The unit `disk_mesh`, but with new points around the core placed by radius and angle."""
    z, cells = np.empty(0, complex), np.empty((0, 4), np.int64)
    if comm.rank == 0:
        rim = np.array([-1 - 1j, 1 - 1j, -1 + 1j, 1 + 1j]) / np.sqrt(2)
        z, cells = np.append(rim, rim / (1 + np.sqrt(2))), np.array(_CELLS, np.int64)
        for _ in range(refinements):
            z, cells = _refined(z, cells)
    element = basix.ufl.element("Lagrange", "quadrilateral", 1, shape=(2,))
    return dolfinx.mesh.create_mesh(comm, cells, element, np.column_stack([z.real, z.imag]))


def _refined(z: NDArray, cells: NDArray) -> tuple[NDArray, NDArray]:
    """Split each cell in four; the core stays the first fifth of the cells."""
    pairs = np.sort(cells[:, _EDGES]).reshape(-1, 2)
    edges, number = np.unique(pairs, axis=0, return_inverse=True)
    number, core = number.reshape(-1, 4), np.arange(len(cells)) < len(cells) // 5
    middles = _mean(z[edges], np.full(2, 0.5), np.isin(np.arange(len(edges)), number[core]))
    centres = _mean(np.hstack([z[cells], middles[number]]), _CENTRE, core)
    # Each cell's 3 × 3 points, by rows.
    nodes = np.column_stack([cells, len(z) + number, len(z) + len(edges) + np.arange(len(cells))])
    nodes = nodes[:, [0, 4, 1, 5, 8, 6, 2, 7, 3]]
    children = nodes[:, np.add.outer([0, 1, 3, 4], [0, 1, 3, 4])]
    return np.concatenate([z, middles, centres]), np.ascontiguousarray(children.reshape(-1, 4))


def _mean(points: NDArray, weights: NDArray, straight: NDArray) -> NDArray:
    """The weighted mean of each row: Cartesian where `straight`, polar elsewhere."""
    angles = np.angle(points[:, 0]) + np.angle(points * points[:, :1].conj()) @ weights
    return np.where(straight, points @ weights, np.abs(points) @ weights * np.exp(1j * angles))
