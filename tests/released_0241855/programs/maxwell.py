"""The effective conductivity of a dilute composite, against Maxwell's formula.

Disks of conductivity β₂ fill a share φ = 5% of a matrix of conductivity 1. In 2D, Maxwell gives

    β_eff = (1 + φ k) / (1 - φ k),    k = (β₂ - 1) / (β₂ + 1).

For a square array this is exact to order φ⁴. One periodic cell of the array is enough, and the
disk may lie anywhere in it: here it crosses a corner.
"""

from mpi4py import MPI

import numpy as np

import fdal_dolfinx as fdal
from fdal_dolfinx.cli import demo

args = demo.parse_args(__doc__, level=3, beta2=100.0)
comm, share = MPI.COMM_WORLD, 0.05
radius, k = np.sqrt(share / np.pi), (args.beta2 - 1) / (args.beta2 + 1)
maxwell = (1 + share * k) / (1 - share * k)

if args.preconditioner in ("auto", "band", "direct"):
    background = fdal.box_mesh(comm, [0, 0], [1, 1], 8 * 2**args.level)
    body = fdal.disk_mesh(comm, [0.05, 0.08], radius, args.level + 1, order=2)
    result = fdal.effective_conductivity(background, body, 1.0, args.beta2, **args.solver)
    solution = result.solutions["x"]
    found = {"effective_conductivity": result.tensor[0, 0], "error_estimate": result.error_estimate}
else:
    # The other preconditioners are FD-DLM's, which has no periodic cell but can use the symmetry.
    background = fdal.box_mesh(comm, [0, 0], [1, 1], 32 * 2**args.level)
    body = fdal.disk_mesh(comm, [0.5, 0.5], radius, args.level + 1)
    bcs = {"xmin": 0, "xmax": 1}
    solution = fdal.diffusion(background, body, beta2=args.beta2, bcs=bcs, **args.solver).solve()
    found = {"effective_conductivity": solution.side_flux["xmax"]}

demo.finish(solution, args, maxwell=maxwell, **found)
