"""A steel insert from a STEP file, in a block of plastic under traction.

The block is clamped below and pulled with 10 MPa above. Units are mm, N and MPa. The command line
does the same:

    fdal solve meshes/insert.step --mesh-size 1.5 --box -10 -10 -15 10 10 15 --cells 8 8 12 \\
        --degree 2 --E 3000 --nu 0.35 --E2 210000 --nu2 0.3 --bc zmin=0 --traction zmax=0,0,10
"""

from pathlib import Path

from mpi4py import MPI

import fdal_dolfinx as fdal
from fdal_dolfinx.cli import demo

args = demo.parse_args(__doc__, level=0)
comm, finer = MPI.COMM_WORLD, 2**args.level

# The cells are curved, so a few of them follow the round surface closely.
path = Path(__file__).parent.parent / "meshes/insert.step"
insert, _ = fdal.read_mesh(path, comm, mesh_size=1.5 / finer)
block = fdal.box_mesh(comm, [-10, -10, -15], [10, 10, 15], [8 * finer, 8 * finer, 12 * finer])

problem = fdal.elasticity(
    block,
    insert,
    E=3000,
    nu=0.35,
    E2=210000,
    nu2=0.3,
    bcs={"zmin": 0, "zmax": fdal.Traction((0, 0, 10))},
    method="sharp",
    degree=2,
    **args.solver,
)
solution = problem.solve()

u_top, u_corner = solution.at([[0, 0, 15], [10, 10, 15]])[:, 2]
stress_in_shank = solution.stress_at([[0, 0, -3]])[0, 2, 2]
results = {"u_top": u_top, "u_corner": u_corner, "stress_in_shank": stress_in_shank}
demo.finish(solution, args, title="Displacement in mm", **results)
