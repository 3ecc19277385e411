"""A conducting disk in a square: the paper's main example.

    -div(β grad u) = f in [-1, 1]², u = 0 on the boundary,

with β = 1 and f = 1 outside the disk of radius 0.3, and β = β₂ and f = 2 inside it.

    mpirun -n 8 python demos/ball2d.py --level 5 --beta2 1e7 --plot u.png
"""

from mpi4py import MPI

import fdal_dolfinx as fdal
from fdal_dolfinx.cli import demo

args = demo.parse_args(__doc__, level=3, beta2=1e3, output="results/ball2d")

# The two meshes know nothing of each other, and each is shared among the ranks in its own way.
background = fdal.box_mesh(MPI.COMM_WORLD, [-1, -1], [1, 1], 16 * 2**args.level)
body = fdal.disk_mesh(MPI.COMM_WORLD, [0, 0], 0.3, refinements=args.level)

# quadrature_degree=3 is the paper's 2×2 Gauss rule. Leave it out for meshes of your own.
problem = fdal.diffusion(
    background, body, beta=1.0, beta2=args.beta2, f=1.0, f2=2.0, quadrature_degree=3, **args.solver
)
solution = problem.solve()

# solution.u is a DOLFINx Function on the whole background, inside the disk too.
(u_centre,) = solution.at([[0, 0]])
demo.finish(solution, args, title=f"A disk with β₂/β = {args.beta2:g}", u_centre=u_centre)
