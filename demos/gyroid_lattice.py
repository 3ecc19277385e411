"""A printed titanium lattice, a gyroid of 30% density, pressed between two plates.

The lattice is a formula, and nothing lies around it. It is held and pressed where it meets the box.
"""

from mpi4py import MPI

import numpy as np

import fdal_dolfinx as fdal
from fdal_dolfinx.cli import demo

args = demo.parse_args(__doc__, level=1)
side, period, strain = 0.01, 0.005, 1e-3


def gyroid(x):
    sin, cos = np.sin(2 * np.pi * x / period), np.cos(2 * np.pi * x / period)
    return sin[0] * cos[1] + sin[1] * cos[2] + sin[2] * cos[0] + 0.615


background = fdal.box_mesh(MPI.COMM_WORLD, [0, 0, 0], [side] * 3, 8 * 2**args.level)
problem = fdal.elasticity(
    background,
    fdal.Implicit(gyroid),
    E=0,
    nu=0.34,
    E2=114e9,
    bcs={"zmin": 0, "zmax": [0, 0, -strain * side]},
    degree=2,
    **args.solver,
)
solution = problem.solve()

demo.finish(
    solution,
    args,
    title="A gyroid lattice under load",
    density=solution.report["body_measure"] / side**3,
    apparent_modulus=solution.side_flux["zmin"][2] / side**2 / strain,
)
