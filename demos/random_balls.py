"""The effective conductivity of random balls that fill 30% of a periodic cube.

No two balls are nearer than a tenth of their radius. Many cross a face, an edge or a corner of the
cube, and neither mesh knows of that.
"""

from mpi4py import MPI

import numpy as np
import scipy.spatial

import fdal_dolfinx as fdal
from fdal_dolfinx.cli import demo

args = demo.parse_args(__doc__, level=0, beta2=10.0, particles=200)
comm, share, count = MPI.COMM_WORLD, 0.3, args.particles
radius = (share / count * 3 / (4 * np.pi)) ** (1 / 3)

# Drop the balls at random, then push apart those that are too near. The seed makes every rank draw
# the same numbers.
centres, least = np.random.default_rng(seed=0).random((count, 3)), 2.1 * radius
while len(
    pairs := scipy.spatial.KDTree(centres, boxsize=1).query_pairs(least, output_type="ndarray")
):
    offsets = (centres[pairs[:, 1]] - centres[pairs[:, 0]] + 0.5) % 1 - 0.5
    pushes = offsets * (1.01 * least / np.linalg.norm(offsets, axis=1, keepdims=True) - 1) / 2
    np.add.at(centres, pairs, np.stack([-pushes, pushes], axis=1))
    centres %= 1

# With elements of degree 2, a good two cells to the radius are enough.
cells = 2 * round(1.13 / radius * 2**args.level)
background = fdal.box_mesh(comm, [0, 0, 0], [1, 1, 1], cells)
body = fdal.ball_mesh(comm, centres, radius, refinements=1 + args.level, order=2)

# The tensor's error is the square of the fields', so a loose tolerance is enough.
solver = {**args.solver, "rtol": args.rtol or 1e-5}
result = fdal.effective_conductivity(background, body, 1.0, args.beta2, **solver)

demo.finish(
    result.solutions["x"],
    args,
    title=f"{count} balls",
    volume_fraction=result.volume_fractions["body"],
    tensor=result.tensor,
    effective_conductivity=result.constants["conductivity"],
    error_estimate=result.error_estimate,
    hashin_shtrikman=result.hashin_shtrikman["conductivity"],
)
