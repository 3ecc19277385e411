"""A rubber block with a stiff round inclusion, stretched by 30% between two clamps.

Both materials are neo-Hookean, in plane strain. The rubber has μ = 1 and λ = 4, and the
inclusion's constants are --ratio times as large.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import fdal_dolfinx as fdal
from fdal_dolfinx.cli import demo

args = demo.parse_args(__doc__, level=1, ratio=100.0)

block = fdal.box_mesh(MPI.COMM_WORLD, [0, 0], [1, 1], 16 * 2**args.level)
inclusion = fdal.disk_mesh(MPI.COMM_WORLD, [0.5, 0.5], 0.2, 2 + args.level)
V, V2 = (fem.functionspace(mesh, ("Lagrange", 1, (2,))) for mesh in (block, inclusion))
u, u2 = fem.Function(V), fem.Function(V2)


def residual(u, mu):
    """The derivative of the stored energy."""
    F = ufl.Identity(2) + ufl.grad(u)
    log_J = ufl.ln(ufl.det(F))
    energy = (ufl.inner(F, F) - 2) / 2 - log_J + 2 * log_J**2
    return ufl.derivative(fem.Constant(u.function_space.mesh, mu) * energy * ufl.dx(degree=3), u)


pulled = fem.Function(V)
pulled.interpolate(lambda x: (0.3 * x[0], 0 * x[0]))
clamps = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 1))

# The second form is what the inclusion adds to the rubber.
solution = fdal.NonlinearInterfaceProblem(
    residual(u, 1.0),
    residual(u2, args.ratio - 1),
    u,
    u2,
    bcs=[fem.dirichletbc(pulled, clamps)],
    method="sharp",
    **args.solver,
).solve()

force, necking = solution.side_flux["xmax"][0], -2 * solution.at([[0.5, 1]])[0, 1]
demo.finish(solution, args, title="Displacement", force=force, necking=necking)
