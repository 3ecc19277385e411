"""The conductivity of a sintered powder, with nothing in its pores.

Random balls are pushed apart until they jam, and then grown until they overlap in necks. No mesher
sees them: the balls are a shape, in a periodic cube.
"""

from mpi4py import MPI

import numpy as np
import scipy.spatial

import fdal_dolfinx as fdal
from fdal_dolfinx.cli import demo


def jammed(count, share=0.64, steps=300):
    """The centres and the radius of balls that fill this share of a periodic unit cube."""
    radius = (share / count * 3 / (4 * np.pi)) ** (1 / 3)
    # The seed makes every rank draw the same numbers.
    centres, moves = np.random.default_rng(seed=0).random((count, 3)), np.zeros((count, 3))
    for _ in range(steps):
        tree = scipy.spatial.KDTree(centres, boxsize=1)
        pairs = tree.query_pairs(2 * radius, output_type="ndarray")
        offsets = (centres[pairs[:, 1]] - centres[pairs[:, 0]] + 0.5) % 1 - 0.5
        pushes = offsets * (2 * radius / np.linalg.norm(offsets, axis=1, keepdims=True) - 1) / 4
        moves *= 0.9
        np.add.at(moves, pairs, np.stack([-pushes, pushes], axis=1))
        centres = (centres + moves) % 1 % 1
    return centres, radius


if __name__ == "__main__":
    args = demo.parse_args(__doc__, level=0, particles=100)
    centres, radius = jammed(args.particles)
    powder = fdal.Balls(centres, 1.04 * radius)

    cells = round(2.5 / radius * 2**args.level)
    background = fdal.box_mesh(MPI.COMM_WORLD, [0, 0, 0], [1, 1, 1], cells)
    result = fdal.effective_conductivity(background, powder, 0.0, 1.0, degree=1, **args.solver)

    demo.finish(
        result.solutions["x"],
        args,
        title=f"{args.particles} sintered balls",
        porosity=result.volume_fractions["matrix"],
        effective_conductivity=result.constants["conductivity"],
        error_estimate=result.error_estimate,
    )
