"""A chip on a board, from two STEP files, potted in resin and cooled by air.

The chip produces 0.5 W. Air at 25 °C takes 20 W/(m² K) from the resin, and a fan 100 from its top.
The command line does the same:

    fdal solve meshes/chip.step meshes/board.step --scale 1e-3 --position chip=5e-3,0,0 \\
        --box -0.018 -0.013 -0.003 0.018 0.013 0.003 --cells 24 18 6 --degree 2 \\
        --beta 0.8 --beta2 chip=150 board=20 --f2 chip=5e6 board=0 \\
        --convection all=20,25 zmax=100,25
"""

from pathlib import Path

from mpi4py import MPI

import fdal_dolfinx as fdal
from fdal_dolfinx.cli import demo

args = demo.parse_args(__doc__)
comm, folder, mm = MPI.COMM_WORLD, Path(__file__).parent.parent / "meshes", 1e-3

# Gmsh meshes the two parts together, so they share their nodes where they touch.
chip = fdal.Part(folder / "chip.step", scale=mm, position=(5 * mm, 0, 0))
board = fdal.Part(folder / "board.step", scale=mm)
body, tags = fdal.read_mesh([chip, board], comm)
resin = fdal.box_mesh(comm, [-0.018, -0.013, -0.003], [0.018, 0.013, 0.003], [24, 18, 6])

problem = fdal.diffusion(
    resin,
    body,
    beta=0.8,
    beta2={"chip": 150, "board": 20},
    f2={"chip": 0.5 / (100 * mm**3), "board": 0},
    tags=tags,
    bcs={"all": fdal.Convection(20, 25), "zmax": fdal.Convection(100, 25)},
    method="sharp",
    degree=2,
    **args.solver,
)
solution = problem.solve()

u_chip, u_far_end = solution.at([[5 * mm, 0, 0.5 * mm], [-14 * mm, 0, -0.8 * mm]])
results = {"u_chip": u_chip, "u_far_end": u_far_end, "heat_to_fan": -solution.side_flux["zmax"]}
demo.finish(solution, args, title="Temperature in °C", **results)
