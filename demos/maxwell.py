"""The effective conductivity of a dilute composite, against Maxwell's formula.

Disks of conductivity β₂ fill a share φ = 5% of a matrix of conductivity 1. In 2D, Maxwell gives

    β_eff = (1 + φ k) / (1 - φ k),    k = (β₂ - 1) / (β₂ + 1).

For a square array this is exact to order φ⁴, and by symmetry one cell of the array is enough:
u = 0 on its left, u = 1 on its right, and no flux through the other two sides.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import fdal_dolfinx as fdal
from fdal_dolfinx.cli import demo

args = demo.parse_args(__doc__, level=3, beta2=100.0)
comm, share = MPI.COMM_WORLD, 0.05

background = fdal.box_mesh(comm, [0, 0], [1, 1], 32 * 2**args.level)
body = fdal.disk_mesh(comm, [0.5, 0.5], np.sqrt(share / np.pi), refinements=args.level + 1)
problem = fdal.diffusion(
    background, body, beta2=args.beta2, bcs={"xmin": 0, "xmax": 1}, **args.solver
)
solution = problem.solve()

# The mean gradient is 1, so β_eff is the mean flux: 1, plus what the disk adds.
added = comm.allreduce(fem.assemble_scalar(fem.form(solution.u2.dx(0) * ufl.dx)))
effective = 1 + (args.beta2 - 1) * added

k = (args.beta2 - 1) / (args.beta2 + 1)
maxwell = (1 + share * k) / (1 - share * k)
demo.finish(solution, args, effective_conductivity=effective, maxwell=maxwell)
