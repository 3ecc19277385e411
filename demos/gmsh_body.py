"""A part from Gmsh, with a material for each physical group.

A steel link with a copper bush (meshes/bracket.geo) is potted in resin, whose walls are held at
20 °C. The bush produces 2000 W/m³. The command line does the same:

    fdal solve meshes/bracket.msh --box -0.8 -0.5 0.8 0.5 --cells 64 40 --bc all=20 \\
        --beta 0.5 --beta2 steel=50 copper=400 --f2 steel=0 copper=2000
"""

from pathlib import Path

from mpi4py import MPI

import fdal_dolfinx as fdal
from fdal_dolfinx.cli import demo

args = demo.parse_args(__doc__)

# tags marks each cell with its physical group, and knows the groups' names.
body, tags = fdal.read_mesh(Path(__file__).parent.parent / "meshes/bracket.msh", MPI.COMM_WORLD)

# The resin, which fills the holes too, needs no mesh that fits: just cells of about the same size.
background = fdal.box_mesh(MPI.COMM_WORLD, [-0.8, -0.5], [0.8, 0.5], [64, 40])

problem = fdal.diffusion(
    background,
    body,
    beta=0.5,
    beta2={"steel": 50, "copper": 400},
    f2={"steel": 0, "copper": 2000},
    tags=tags,
    bcs={"all": 20},
    **args.solver,
)
solution = problem.solve()

(u_bush,) = solution.at([[0.1, 0]])
demo.finish(solution, args, title="Temperature in °C", u_bush=u_bush)
