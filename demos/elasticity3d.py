"""A stiff brick in an elastic cube: the paper's 3D example.

The cube [-1.25, 1.25]³ has μ = 1 and λ = 2, is clamped on all sides, and carries the force
(2, 1, 1) per volume. The brick's Lamé constants are --ratio times as large. The paper's last row
is level 4, with 853,353 unknowns.
"""

from mpi4py import MPI

import numpy as np

import fdal_dolfinx as fdal
from fdal_dolfinx.cli import demo

args = demo.parse_args(__doc__, level=2, ratio=10.0)

corner = np.array([0.65, 0.3, 0.4])
background = fdal.box_mesh(MPI.COMM_WORLD, [-1.25] * 3, [1.25] * 3, 4 * 2**args.level)
body = fdal.box_mesh(MPI.COMM_WORLD, -corner, corner, 2**args.level)

# Without bcs, u = 0 on the whole boundary. bcs={"zmin": 0} would clamp the bottom alone.
problem = fdal.elasticity(
    background,
    body,
    mu=1.0,
    lmbda=2.0,
    mu2=args.ratio,
    lmbda2=2 * args.ratio,
    f=(2, 1, 1),
    quadrature_degree=3,
    **args.solver,
)
solution = problem.solve()

# The force in the summary is what the surroundings exert on the brick: it balances the load.
(u_centre,) = solution.at([[0, 0, 0]])
demo.finish(solution, args, u_centre=u_centre)
