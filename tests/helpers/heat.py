"""Heat problems that share their compiled forms, and problems drawn from a seed."""

import os

import numpy as np
import pytest

import fdal_dolfinx as fdal
from helpers import random_problems as problems

METHODS = ("sharp", "dlm")
WALL = 0.43
"""Where the two layers of `layers` meet."""
ALONG = np.column_stack([np.linspace(0.003, 0.997, 200), np.full(200, 0.03)])

# Each of these compiles forms that no other test needs.
THOROUGH = pytest.mark.skipif(not os.environ.get("FDAL_SEEDS"), reason="runs with FDAL_SEEDS")


def layers(comm, cells, start=WALL, end=1.0, height=0.25):
    """A strip from x = 0 to 1, and a body that fills its height between two places."""
    background = fdal.box_mesh(comm, [0, 0], [1, height], [cells, 2])
    along = max(round(1.5 * cells * (end - start)), 1)
    return background, fdal.box_mesh(comm, [start, 0], [end, height], [along, 3])


def orders(errors):
    """Of errors under repeated halving."""
    return np.log2(np.divide(errors[:-1], errors[1:]))


def last(solutions):
    *_, solution = solutions
    return solution


def over_seeds(usual):
    """Seeds of plain diffusion on boxes; FDAL_SEEDS gives others, of any cells and degree."""
    asked = os.environ.get("FDAL_SEEDS")
    seeds = range(*map(int, asked.split(":"))) if asked else usual
    kinds = {seed: problems.kind_of(seed) for seed in seeds}
    return pytest.mark.parametrize(
        "seed", [seed for seed, kind in kinds.items() if not (kind.elastic or kind.periodic)]
    )


def drawn(comm, seed):
    """A seed's case, with its meshes and the arguments of `diffusion`."""
    case = problems.draw(seed)
    view = problems.View(np.eye(case.kind.dim))
    return case, problems._meshes(comm, case, view), problems._arguments(case, view)
