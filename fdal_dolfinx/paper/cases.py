"""The paper's problems. Level 0 is the first row of its tables; each level halves both meshes.

Further keyword arguments go to `diffusion` or `elasticity`, and override the paper's settings:
the preconditioner `mal` and the 2×2 Gauss rule in the coupling.
"""

from __future__ import annotations

from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.meshes.box import box_mesh
from fdal_dolfinx.meshes.round import disk_mesh
from fdal_dolfinx.paper.polar_disk import polar_disk_mesh
from fdal_dolfinx.physics.diffusion import diffusion
from fdal_dolfinx.physics.elasticity import elasticity as elastic_problem
from fdal_dolfinx.problem import InterfaceProblem

_SOLVER: dict[str, Any] = {"preconditioner": "mal", "quadrature_degree": 3}
_DIFFUSION: dict[str, Any] = {**_SOLVER, "beta": 1.0, "f": 1.0, "f2": 2.0}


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
    `finer` = 1, 2 and 3.
    """
    meshes = _cube(comm, -1.4, 1.4, 16, level), polar_disk_mesh(comm, level + finer)
    data: dict[str, Any] = {"f2": 1.0, "bcs": {"all": _outside}, "preconditioner": "al-ideal"}
    return diffusion(*meshes, beta2=10.0, **_DIFFUSION | data | options)


def manufactured_errors(u: fem.Function) -> tuple[float, float]:
    """The L² and H¹ norms, over the background, of the error in `manufactured`."""
    mesh = u.function_space.mesh
    x = ufl.SpatialCoordinate(mesh)
    error = u - ufl.conditional(ufl.dot(x, x) < 1, (31 - ufl.dot(x, x)) / 40, _outside(x))
    values, slopes = (
        mesh.comm.allreduce(fem.assemble_scalar(fem.form(ufl.inner(e, e) * ufl.dx(degree=5))))
        for e in (error, ufl.grad(error))
    )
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


def _outside(x: Any) -> Any:
    return (4 - x[0] ** 2 - x[1] ** 2) / 4


def _cube(comm: MPI.Comm, start: float, end: float, cells: int, level: int, dim: int = 2) -> Mesh:
    if not isinstance(level, int | np.integer) or level < 0:
        raise InputError(f"The level must be an integer from 0 up; got {level!r}.")
    return box_mesh(comm, [start] * dim, [end] * dim, cells * 2**level)
