"""The stress that its own heat causes in the chip of cooled_chip.py.

The potted board is free of stress at 25 °C, and nothing holds it. The resin and the board expand
far more than the silicon, and stretch it. The two problems have backgrounds of their own.
"""

from pathlib import Path

from mpi4py import MPI

import fdal_dolfinx as fdal
from fdal_dolfinx.cli import demo

args = demo.parse_args(__doc__, level=0)
comm, folder, mm = MPI.COMM_WORLD, Path(__file__).parent.parent / "meshes", 1e-3

chip = fdal.Part(folder / "chip.step", scale=mm, position=(5 * mm, 0, 0))
board = fdal.Part(folder / "board.step", scale=mm)
body, tags = fdal.read_mesh([chip, board], comm, mesh_size=3 * mm / 2**args.level)
common = {"tags": tags, "method": "sharp", "estimate_error": False, **args.solver}


def resin(*cells):
    counts = [count * 2**args.level for count in cells]
    return fdal.box_mesh(comm, [-0.018, -0.013, -0.003], [0.018, 0.013, 0.003], counts)


heat = fdal.diffusion(
    resin(24, 18, 6),
    body,
    beta=0.8,
    beta2={"chip": 150, "board": 20},
    f2={"chip": 0.5 / (100 * mm**3), "board": 0},
    bcs={"all": fdal.Convection(20, 25), "zmax": fdal.Convection(100, 25)},
    **common,
).solve()

solution = fdal.elasticity(
    resin(12, 9, 3),
    body,
    E=3e9,
    nu=0.35,
    E2={"chip": 130e9, "board": 22e9},
    nu2={"chip": 0.28, "board": 0.2},
    temperature=heat,
    expansion=6e-5,
    expansion2={"chip": 2.6e-6, "board": 1.5e-5},
    reference_temperature=25,
    bcs=[],
    degree=2,
    **common,
).solve()

in_chip, in_board = solution.stress_at([[5 * mm, 0, 0.5 * mm], [-8 * mm, 0, -0.8 * mm]])[:, 0, 0]
demo.finish(
    solution, args, title="Displacement in m", stress_in_chip=in_chip, stress_in_board=in_board
)
