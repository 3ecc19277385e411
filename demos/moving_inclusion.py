"""Heat conduction with a hot, conducting disk that circles through a fixed background.

    ∂u/∂t - div(β grad u) = f in the insulated square [-1, 1]²,

with β = 1 and f = 0 outside the disk, and β = β₂ and f = 100 inside. Only the place where the
material differs moves; it carries no heat along. No mesh is ever rebuilt. With --output, ParaView
plays the steps as a film.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import fdal_dolfinx as fdal
from fdal_dolfinx.cli import demo

args = demo.parse_args(__doc__, level=2, beta2=100.0, steps=20)
comm, duration = MPI.COMM_WORLD, 0.1


def centre(t):
    angle = np.pi * t / duration
    return 0.5 * np.array([np.cos(angle), np.sin(angle)])


background = fdal.box_mesh(comm, [-1, -1], [1, 1], 16 * 2**args.level)
body = fdal.disk_mesh(comm, centre(0), 0.25, refinements=args.level)
V = fem.functionspace(background, ("Lagrange", 1))
V2 = fem.functionspace(body, ("Lagrange", 1))

# Backward Euler. The heat capacity is the same everywhere, so the body adds none.
dt = duration / args.steps
temperature, rate = fem.Function(V), fem.Constant(background, 1 / dt)
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = (rate * u * v + ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx
L = rate * temperature * v * ufl.dx

u2, v2 = ufl.TrialFunction(V2), ufl.TestFunction(V2)
a2 = fem.Constant(body, args.beta2 - 1) * ufl.inner(ufl.grad(u2), ufl.grad(v2)) * ufl.dx
L2 = 100 * v2 * ufl.dx

# Each solve writes into `temperature`, which L reads in the next. It also sees that the body has
# moved, and assembles the coupling again.
with fdal.InterfaceProblem(a, a2, L, L2, u=temperature, **args.solver) as problem:
    for step in range(1, args.steps + 1):
        t = step * dt
        body.geometry.x[:, :2] += centre(t) - centre(t - dt)
        solution = problem.solve()
        demo.say(
            f"t = {t:.4f}: {solution.iterations} iterations, max u = {solution.report['u_max']:.4f}"
        )
        if args.output and step < args.steps:  # demo.finish writes the last step.
            fdal.write_fields(solution, args.output, time=t)

# Nothing leaves the square, so it holds all the heat that the disk has produced.
heat = comm.allreduce(fem.assemble_scalar(fem.form(temperature * ufl.dx)))
produced = 100 * solution.report["body_measure"] * duration
demo.finish(solution, args, title=f"t = {t:g}", time=t, heat=heat, heat_produced=produced)
