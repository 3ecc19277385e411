"""The problems of equal_accuracy.py. Each route solves one, and returns how to measure its error.

python benchmarks/equal_accuracy_cases.py    recomputes the random balls' conductivity
"""

import sys
from functools import partial
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import multipole
import numpy as np
import ufl
from dolfinx import fem
from peers_fitted import fitted_mesh, solve_fitted

import fdal_dolfinx as fdal
from fdal_dolfinx.geometry.points import evaluate

sys.path.append(str(Path(__file__).resolve().parent.parent / "tests"))
from helpers import exact

comm = MPI.COMM_SELF
BALL, ELASTIC = exact.Inclusion(3, 1e4), exact.SwollenBall(3, 1e4)
STEPS, STEP = 20, np.array([0.01, 0.004, 0.0])
CONDUCTOR = 1e6


class Unfitted(NamedTuple):
    """The two meshes of one of our methods."""

    method: str
    cells: int
    degree: int
    refinements: int
    order: int
    grading: float = 0

    def meshes(self, centres, radius):
        background = fdal.box_mesh(comm, [-1] * 3, [1] * 3, self.cells)
        if self.grading:
            x = background.geometry.x
            x[:] = np.sinh(self.grading * x) / np.sinh(self.grading)
        return background, fdal.ball_mesh(comm, centres, radius, self.refinements, order=self.order)

    @property
    def options(self):
        return {"method": self.method, "degree": self.degree, "estimate_error": False}


class Fitted(NamedTuple):
    """The cells' size on the ball, the power of the distance with which it grows, and the AMG."""

    size: float
    growth: float = 0
    amg: str = "gamg"


class Composite(NamedTuple):
    """Conducting balls in [-1, 1]³, between two held faces."""

    centres: np.ndarray
    radius: float
    conductivity: float


def radius_for(fraction, count):
    return np.cbrt(6 * fraction / (np.pi * count))


def random_centres(radius, count):
    """Balls in one octant, 0.4 radii apart, and their mirror images in the other seven.

    The mirrors make the walls' conditions those of a periodic cell, whose conductivity is known.
    """
    rng, centres = np.random.default_rng(0), np.empty((0, 3))
    while len(centres) < count // 8:
        trial = rng.uniform(1.2 * radius, 1 - 1.2 * radius, 3)
        if (np.linalg.norm(centres - trial, axis=1) > 2.4 * radius).all():
            centres = np.vstack([centres, trial])
    signs = 2 * np.indices((2, 2, 2)).reshape(3, -1).T - 1
    return (signs[:, None] * centres).reshape(-1, 3)


def close_packing(count, share=0.3):
    """Centres in a periodic unit cube, and the radius; no gap is under a tenth of that."""
    radius = (share / count * 3 / (4 * np.pi)) ** (1 / 3)
    centres, least = np.random.default_rng(0).random((count, 3)), 2.1 * radius
    pairs = np.transpose(np.triu_indices(count, 1))
    while True:
        offsets = (centres[pairs[:, 1]] - centres[pairs[:, 0]] + 0.5) % 1 - 0.5
        distances = np.linalg.norm(offsets, axis=1, keepdims=True)
        if not (near := distances[:, 0] < least).any():
            return centres, radius
        pushes = offsets[near] * (1.01 * least / distances[near] - 1) / 2
        np.add.at(centres, pairs[near], np.stack([-pushes, pushes], axis=1))
        centres %= 1


# The simple cubic array's value is McPhedran and McKenzie's (1978). The other is good to 2e-4.
ARRAY = Composite(np.indices((4, 4, 4)).reshape(3, -1).T / 2 - 0.75, radius_for(0.3, 64), 2.333)
RANDOM = Composite(random_centres(radius_for(0.15, 1000), 1000), radius_for(0.15, 1000), 1.5397)


def points_around(case):
    y = np.random.default_rng(0).uniform(-0.6, 0.6, (4000, 3)) - case.centre
    return y[np.linalg.norm(y, axis=1) > exact.RADIUS]


def field_error(case, values_at):
    y = points_around(case)
    truth = case.outside(y)
    return np.linalg.norm(values_at(y + case.centre) - truth) / np.linalg.norm(truth - case.far(y))


def our_ball(case, route):
    with case.problem(*route.meshes(case.centre, exact.RADIUS), **route.options) as problem:
        solution = problem.solve()
    if case is ELASTIC:
        return lambda: exact.errors_of(case, solution, 4000).inside
    return partial(field_error, case, solution.at)


def on_boundary(points):
    return np.abs(points).max(axis=1) > 1 - 1e-9


def fitted_ball(case, route):
    mesh, inside = fitted_mesh([case.centre], exact.RADIUS, route.size, route.growth)
    lmbda = case.lmbda if case is ELASTIC else None
    u, _ = solve_fitted(
        mesh, inside, 1e4, on_boundary, lambda x: case.outside(x - case.centre), route.amg, lmbda
    )
    if case is not ELASTIC:
        return partial(field_error, case, partial(evaluate, u))

    def stress_error():
        stress = 1e4 * (ufl.grad(u) + ufl.grad(u).T + lmbda * ufl.div(u) * ufl.Identity(3))
        cells = np.flatnonzero(inside).astype(np.int32)
        points = np.random.default_rng(0).dirichlet(np.ones(4), 8)[:, :3].copy()
        misses = fem.Expression(stress, points).eval(mesh, cells) - case.inner_stress
        typical = np.sqrt(np.square(misses).sum(axis=(2, 3)).mean())
        return typical / np.linalg.norm(case.inner_stress)

    return stress_error


def our_composite(case, route):
    meshes, bcs = route.meshes(case.centres, case.radius), {"xmin": 0, "xmax": 2}
    with fdal.diffusion(*meshes, 1, CONDUCTOR, bcs=bcs, **route.options) as problem:
        conductivity = problem.solve().side_flux["xmax"] / 4
    return lambda: abs(conductivity / case.conductivity - 1)


def fitted_composite(case, route):
    mesh, inside = fitted_mesh(case.centres, case.radius, route.size, route.growth)
    _, energy = solve_fitted(
        mesh, inside, CONDUCTOR, lambda x: np.abs(x[:, 0]) > 1 - 1e-9, lambda x: x[:, 0], route.amg
    )
    return lambda: abs(energy / 8 / case.conductivity - 1)


def ball_at(step):
    return exact.Inclusion(3, 1e4, centre=exact.CENTRE + STEP * (step - STEPS / 2))


def our_steps(route):
    """The error is that of the worst step."""
    moving, errors = ball_at(0), []
    background, body = route.meshes(moving.centre, exact.RADIUS)
    with moving.problem(background, body, **route.options) as problem:
        for step in range(1, STEPS + 1):
            body.geometry.x[:] += STEP
            moving.centre += STEP
            errors.append(partial(field_error, ball_at(step), problem.solve().at))
    return lambda: max(error() for error in errors)


def remeshed_steps(route):
    errors = [fitted_ball(ball_at(step), route) for step in range(1, STEPS + 1)]
    return lambda: max(error() for error in errors)


if __name__ == "__main__":
    print(multipole.conductivity(RANDOM.centres / 2, RANDOM.radius / 2, CONDUCTOR, 4, 1)[0, 0])
