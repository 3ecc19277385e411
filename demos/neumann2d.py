"""A disk in an insulated square: a problem with no Dirichlet condition.

    -div(β grad u) = sin(πx) + tanh(y) in [-1, 1]², no flux through the boundary,

with β = 1 outside the disk of radius 0.3 and β = β₂ inside. The source must add up to zero, as
this one does. Then u is fixed up to a constant, and the library returns the u of zero mean.
"""

from mpi4py import MPI

import numpy as np

import fdal_dolfinx as fdal
from fdal_dolfinx.cli import demo

args = demo.parse_args(__doc__, level=3, beta2=1e3)

background = fdal.box_mesh(MPI.COMM_WORLD, [-1, -1], [1, 1], 16 * 2**args.level)
body = fdal.disk_mesh(MPI.COMM_WORLD, [0, 0], 0.3, refinements=args.level)


def source(x):
    return np.sin(np.pi * x[0]) + np.tanh(x[1])


# With bcs=[] the whole boundary is insulated. Without f2, the disk has the same source.
problem = fdal.diffusion(
    background, body, beta2=args.beta2, f=source, bcs=[], quadrature_degree=3, **args.solver
)
solution = problem.solve()

demo.finish(solution, args, u_corners=solution.at([[-1, -1], [1, 1]]))
