"""A conducting square, whose sides do not follow the background's grid lines.

    -div(β grad u) = f in [-1, 1]², u = 0 on the boundary,

with β = 1 and f = 1 outside [-0.14, 0.47]², and β = β₂ and f = 2 inside. To compare the paper's
preconditioner with the default one, and to watch it converge:

    python demos/square2d.py --preconditioner mal -ksp_monitor
"""

from mpi4py import MPI

import fdal_dolfinx as fdal
from fdal_dolfinx.cli import demo

args = demo.parse_args(__doc__, level=3, beta2=1e3, output="results/square2d")

# Any DOLFINx mesh can be the body. Here it is a second, smaller box.
background = fdal.box_mesh(MPI.COMM_WORLD, [-1, -1], [1, 1], 16 * 2**args.level)
body = fdal.box_mesh(MPI.COMM_WORLD, [-0.14, -0.14], [0.47, 0.47], 4 * 2**args.level)

# quadrature_degree=3 is the paper's 2×2 Gauss rule. Leave it out for meshes of your own.
problem = fdal.diffusion(
    background, body, beta=1.0, beta2=args.beta2, f=1.0, f2=2.0, quadrature_degree=3, **args.solver
)
solution = problem.solve()

# The flux in the summary is -2 times the area: all that the square produces must leave it.
(u_centre,) = solution.at([[0, 0]])
demo.finish(solution, args, title=f"A square with β₂/β = {args.beta2:g}", u_centre=u_centre)
