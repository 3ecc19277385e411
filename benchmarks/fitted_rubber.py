"""The block of demos/neo_hookean.py on a mesh that fits its inclusion, by DOLFINx alone.

    python benchmarks/fitted_rubber.py 0.01    the size of its curved cells, of degree 2

It prints the demo's two results, and how far each method is from them and from the field.
"""

import itertools
import sys

from mpi4py import MPI

import gmsh
import numpy as np
import ufl
from dolfinx import fem, io
from dolfinx.fem.petsc import NonlinearProblem

import fdal_dolfinx as fdal
from fdal_dolfinx.geometry.points import evaluate

RATIO = 100.0
POINTS = np.vstack([[0.5, 1], np.random.default_rng(0).uniform(0, 1, (4000, 2))])


def residual(u, mu, dx):
    """From the first Piola stress, and not from the energy as in the demo."""
    F = ufl.Identity(2) + ufl.grad(u)
    stress = F + (4 * ufl.ln(ufl.det(F)) - 1) * ufl.inv(F).T
    return mu * ufl.inner(stress, ufl.grad(ufl.TestFunction(u.function_space))) * dx


def clamps(V):
    pulled = fem.Function(V)
    pulled.interpolate(lambda x: (0.3 * x[0], 0 * x[0]))
    held = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 1))
    return pulled, [fem.dirichletbc(pulled, held)]


def fitted(size):
    """The force, and u at the points."""
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    occ = gmsh.model.occ
    square, disk = occ.addRectangle(0, 0, 0, 1, 1), occ.addDisk(0.5, 0.5, 0, 0.2, 0.2)
    parts, (_, inside) = occ.fragment([(2, square)], [(2, disk)])
    occ.synchronize()
    for part in parts:
        gmsh.model.addPhysicalGroup(2, [part[1]], 1 + (part in inside))
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(2)
    data = io.gmsh.model_to_mesh(gmsh.model, MPI.COMM_SELF, 0, gdim=2)
    gmsh.finalize()

    V = fem.functionspace(data.mesh, ("Lagrange", 2, (2,)))
    u, dx = fem.Function(V), ufl.dx(subdomain_data=data.cell_tags, degree=4)
    F, (pulled, bcs) = residual(u, 1, dx(1)) + residual(u, RATIO, dx(2)), clamps(V)
    options = {"pc_type": "lu", "ksp_type": "preonly", "snes_linesearch_type": "basic"}
    options |= {"pc_factor_mat_solver_type": "mumps", "snes_error_if_not_converged": True}
    NonlinearProblem(F, u, bcs=bcs, petsc_options=options, petsc_options_prefix="fitted_").solve()
    return fem.assemble_scalar(fem.form(ufl.action(F, pulled))) / 0.3, evaluate(u, POINTS)


def unfitted(method, level):
    block = fdal.box_mesh(MPI.COMM_SELF, [0, 0], [1, 1], 16 * 2**level)
    disk = fdal.disk_mesh(MPI.COMM_SELF, [0.5, 0.5], 0.2, level + (2 if method == "sharp" else 1))
    u, u2 = (fem.Function(fem.functionspace(m, ("Lagrange", 1, (2,)))) for m in (block, disk))
    forms = residual(u, 1, ufl.dx(degree=3)), residual(u2, RATIO - 1, ufl.dx(degree=3))
    bcs = clamps(u.function_space)[1]
    with fdal.NonlinearInterfaceProblem(*forms, u, u2, bcs=bcs, method=method) as problem:
        return problem.solve()


if __name__ == "__main__":
    force, field = fitted(float(sys.argv[1]) if len(sys.argv) > 1 else 0.01)
    print(f"fitted: force {force:.5f}, necking {-2 * field[0, 1]:.6f}")
    for method, level in itertools.product(("sharp", "dlm"), (1, 2)):
        solution = unfitted(method, level)
        values, found = solution.at(POINTS), solution.side_flux["xmax"][0]
        print(
            f"{method}, {16 * 2**level} cells: force {found / force - 1:+.2%},",
            f"necking {values[0, 1] / field[0, 1] - 1:+.2%},",
            f"u {np.linalg.norm(values - field) / np.linalg.norm(field):.2%} in L2;",
            f"{solution.report['nonlinear_solves']} solves,",
            f"the last of {solution.report['cycles']} cycles",
        )
