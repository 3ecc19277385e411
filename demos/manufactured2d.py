"""A problem with a known solution, written as UFL forms of your own.

The unit disk, with β = β₂, lies in [-1.4, 1.4]², with β = 1. For f = 1 the solution is

    u = (4 - r²) / 4 outside the disk,    u = 3/4 + (1 - r²) / (4 β₂) inside.

It has a kink that the background's cells do not follow, so on average a level halves the L² error
and divides the H¹ error by √2.
"""

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem

import fdal_dolfinx as fdal
from fdal_dolfinx.cli import demo

args = demo.parse_args(__doc__, level=2, beta2=10.0)
comm = MPI.COMM_WORLD

background = fdal.box_mesh(comm, [-1.4, -1.4], [1.4, 1.4], 16 * 2**args.level)
body = fdal.disk_mesh(comm, [0, 0], 1.0, refinements=args.level + 2)
V = fem.functionspace(background, ("Lagrange", 1))
V2 = fem.functionspace(body, ("Lagrange", 1))

# The background's forms describe the outer material, extended over the whole box.
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
L = v * ufl.dx

# The body's forms are what it adds: β₂ - β, and f₂ - f, which is zero here.
u2, v2 = ufl.TrialFunction(V2), ufl.TestFunction(V2)
a2 = fem.Constant(body, args.beta2 - 1) * ufl.inner(ufl.grad(u2), ufl.grad(v2)) * ufl.dx


def outside(x):
    return (4 - x[0] ** 2 - x[1] ** 2) / 4


# Boundary conditions are DOLFINx's own.
boundary_values = fem.Function(V)
boundary_values.interpolate(outside)
background.topology.create_connectivity(1, 2)
facets = dolfinx.mesh.exterior_facet_indices(background.topology)
bc = fem.dirichletbc(boundary_values, fem.locate_dofs_topological(V, 1, facets))

solution = fdal.InterfaceProblem(a, a2, L, bcs=[bc], quadrature_degree=3, **args.solver).solve()


def norm(*parts):
    form = fem.form(sum(ufl.inner(part, part) for part in parts) * ufl.dx(degree=5))
    return np.sqrt(comm.allreduce(fem.assemble_scalar(form)))


x = ufl.SpatialCoordinate(background)
inside = 3 / 4 + (1 - ufl.dot(x, x)) / (4 * fem.Constant(background, args.beta2))
error = solution.u - ufl.conditional(ufl.dot(x, x) < 1, inside, outside(x))
demo.finish(solution, args, l2_error=norm(error), h1_error=norm(error, ufl.grad(error)))
