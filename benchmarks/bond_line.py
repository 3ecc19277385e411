"""The package of demos/bond_line.py, in millimetres, for equal_accuracy.py.

python benchmarks/bond_line.py    recomputes the true rise of the die's temperature
"""

from typing import NamedTuple

from mpi4py import MPI

import basix.ufl
import dolfinx
import gmsh
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from peers_fitted import AMG, OPTIMISED

import fdal_dolfinx as fdal
from fdal_dolfinx.geometry.points import evaluate

comm = MPI.COMM_SELF
COPPER, RESIN, GLUE, SILICON = 0.39, 0.9e-3, 2e-3, 0.13
HEIGHTS, POWER, ANGLE = [0, 1, 1.02, 1.42, 2], 10 / (6 * 6 * 0.4), np.radians(20)
TURN = np.array([[np.cos(ANGLE), np.sin(ANGLE)], [-np.sin(ANGLE), np.cos(ANGLE)]])
# Cubic elements on two fitted meshes give 3.8535 and 3.8555.
TOP, TRUE_RISE = [[0, 0, 1.42]], 3.857


class Grid(NamedTuple):
    """The background's cells along an edge and across the package, and the die's along an edge."""

    along: int
    across: int
    in_die: int
    degree: int


class Extruded(NamedTuple):
    """The triangles' size at the die, the layers in each material, the degree, and the solver."""

    size: float
    layers: int
    degree: int
    solver: str


def error_of(rise):
    return lambda: abs(rise / TRUE_RISE - 1)


def unfitted(grid):
    package = fdal.box_mesh(comm, [-10, -10, 0], [10, 10, 2], [grid.along] * 2 + [grid.across])
    beta = ufl.conditional(ufl.SpatialCoordinate(package)[2] < 1, COPPER, RESIN)
    body = fdal.box_mesh(comm, [-3, -3, 0], [3, 3, 2], [grid.in_die] * 2 + [2])
    cells = np.arange(2 * grid.in_die**2, dtype=np.int32)
    layers = dolfinx.mesh.compute_midpoints(body, 3, cells)[:, 2].astype(np.int32)
    x = body.geometry.x
    x[:, :2], x[:, 2] = x[:, :2] @ TURN, np.interp(x[:, 2], [0, 1, 2], HEIGHTS[1:4])
    given = {"tags": dolfinx.mesh.meshtags(body, 3, cells, layers), "bcs": {"zmin": 0}}
    given |= {"method": "sharp", "degree": grid.degree, "estimate_error": False}
    inner, power = {0: GLUE, 1: SILICON}, {0: 0, 1: POWER}
    with fdal.diffusion(package, body, beta, inner, f2=power, **given) as problem:
        return error_of(problem.solve().at(TOP)[0])


def extruded_mesh(settings):
    """Graded triangles, extruded through the layers, so that no cell need be as small as one."""
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        geo, square, loops = gmsh.model.geo, np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]), []
        for corners, size in ((10 * square, 4 * settings.size), (3 * square @ TURN, settings.size)):
            points = [geo.addPoint(*corner, 0, size) for corner in corners]
            loops.append(
                geo.addCurveLoop([geo.addLine(points[k - 1], points[k]) for k in range(4)])
            )
        faces = [(2, geo.addPlaneSurface(loops)), (2, geo.addPlaneSurface(loops[1:]))]
        geo.extrude(faces, 0, 0, 2, [settings.layers] * 4, np.divide(HEIGHTS[1:], 2))
        geo.synchronize()
        gmsh.model.mesh.generate(3)
        tags, coordinates, _ = gmsh.model.mesh.getNodes()
        cells = gmsh.model.mesh.getElements(3)[2][0].reshape(-1, 4).astype(np.int64) - 1
    finally:
        gmsh.finalize()
    x = np.zeros((int(tags.max()), 3))
    x[tags - 1] = coordinates.reshape(-1, 3)
    element = basix.ufl.element("Lagrange", "tetrahedron", 1, shape=(3,))
    return dolfinx.mesh.create_mesh(comm, cells, element, x)


def fitted_rise(settings):
    mesh = extruded_mesh(settings)
    beta, power = (fem.Function(fem.functionspace(mesh, ("DG", 0))) for _ in range(2))
    x = beta.function_space.tabulate_dof_coordinates()
    layer, under_die = np.digitize(x[:, 2], HEIGHTS[1:]), np.abs(x[:, :2] @ TURN.T).max(axis=1) < 3
    stacks = np.array([[COPPER, RESIN, RESIN, RESIN], [COPPER, GLUE, SILICON, RESIN]])
    beta.x.array[:] = stacks[under_die.astype(int), layer]
    power.x.array[:] = POWER * (beta.x.array == SILICON)
    space = fem.functionspace(mesh, ("Lagrange", settings.degree))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    held = fem.locate_dofs_geometrical(space, lambda x: x[2] < 1e-9)
    options = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
    if settings.solver in AMG:
        options = {"ksp_type": "cg", "ksp_rtol": 1e-8, **AMG[settings.solver]}
    problem = LinearProblem(
        beta * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        power * v * ufl.dx,
        bcs=[fem.dirichletbc(0.0, held, space)],
        petsc_options_prefix=f"bond_line_{settings.solver}_",
        petsc_options=options | {"ksp_error_if_not_converged": True},
        jit_options=OPTIMISED,
    )
    return evaluate(problem.solve(), np.array(TOP)).item()


def fitted(settings):
    return error_of(fitted_rise(settings))


if __name__ == "__main__":
    for size, layers, degree in ((0.6, 2, 2), (0.4, 3, 2), (0.6, 2, 3), (0.4, 3, 3)):
        print(size, layers, degree, fitted_rise(Extruded(size, layers, degree, "direct")))
