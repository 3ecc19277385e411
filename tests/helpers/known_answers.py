"""Problems whose true solution is known everywhere, to hold the error estimate against."""

from collections.abc import Callable
from typing import NamedTuple

import dolfinx
import numpy as np

import fdal_dolfinx as fdal
from helpers.common import box
from helpers.exact import CENTRE, RADIUS, Inclusion


class Known(NamedTuple):
    dim: int
    problem: Callable
    """From a communicator and further options."""
    exact: Callable
    """From rows of points; NaN in a hole."""

    def error_of(self, solution, samples=100_000):
        """The relative L² error in [-1, 1]^d, from seeded random points; NaN if a value is."""
        points = np.random.default_rng(1).uniform(-1, 1, (samples, self.dim))
        found, exact = (v.reshape(samples, -1) for v in (solution.at(points), self.exact(points)))
        material = ~np.isnan(exact)
        return float(np.linalg.norm((found - exact)[material]) / np.linalg.norm(exact[material]))


def round_mesh(comm, dim, refinements, **shape):
    make = fdal.disk_mesh if dim == 2 else fdal.ball_mesh
    return make(comm, CENTRE[:dim], RADIUS, refinements, **shape)


def inclusion(case, cells, refinements, order=1, simplex=False, **given):
    """A case of exact.py, whose field is linear inside the disk or ball."""

    def problem(comm, **options):
        body = round_mesh(comm, case.dim, refinements, order=order, simplex=simplex)
        return case.problem(box(comm, cells, case.dim), body, **given, **options)

    def exact(points):
        y = points - case.centre
        shares = np.minimum(np.linalg.norm(y, axis=1) / RADIUS, 1)[:, None]
        values = case.outside(y / shares).reshape(len(y), -1)
        stiffness = case.beta2 if isinstance(case, Inclusion) else case.jump
        if stiffness == 0:
            return np.where(shares < 1, np.nan, values)
        if isinstance(case, Inclusion):
            return np.where(shares < 1, -(y @ case.inner_flux)[:, None] / stiffness, values)
        return values * shares

    return Known(case.dim, problem, exact)


def heated(dim, cells, refinements, order=1, simplex=False, beta2=0.02, **given):
    """A poorly conducting disk or ball with a unit source, which holds most of the field."""

    def exact(points):
        r = np.linalg.norm(points - CENTRE[:dim], axis=1) / RADIUS
        outside = (1 - np.log(np.maximum(r, 1))) / 2 if dim == 2 else 1 / np.maximum(r, 1) / 3
        return RADIUS**2 * (outside + np.maximum(1 - r**2, 0) / (2 * dim * beta2))

    def problem(comm, **options):
        body = round_mesh(comm, dim, refinements, order=order, simplex=simplex)
        bcs = {"all": lambda x: exact(np.asarray(x)[:dim].T)}
        options = {"method": "sharp", "bcs": bcs, **given, **options}
        return fdal.diffusion(box(comm, cells, dim), body, 1, beta2, 0, 1, **options)

    return Known(dim, problem, exact)


def corner(dim, cells, **given):
    """An L-shaped domain, left by a square hole: u = r^(2/3) cos(2θ/3) about its corner."""

    def field(points):
        z = (points[:, :2] - CENTRE[:2]) @ [1, 1j]
        # The cut of the angle lies in the middle of the hole.
        angle = (np.angle(z) + np.pi / 4) % (2 * np.pi) - np.pi / 4
        return np.abs(z) ** (2 / 3) * np.cos(2 * angle / 3)

    def exact(points):
        in_hole = (points[:, 0] > CENTRE[0]) & (points[:, 1] < CENTRE[1])
        return np.where(in_hole, np.nan, field(points))

    def problem(comm, **options):
        hole = fdal.box_mesh(comm, [CENTRE[0], -1, -1][:dim], [1, CENTRE[1], 1][:dim], 4)
        sides = ("xmin", "xmax", "ymin", "ymax")
        bcs = dict.fromkeys(sides, lambda x: field(np.asarray(x).T))
        options = {"method": "sharp", "bcs": bcs, **given, **options}
        return fdal.diffusion(box(comm, cells, dim), hole, 1, 0, **options)

    return Known(dim, problem, exact)


def end_of_held_side(cells, **given):
    """The lower side is held for x > 0 only, as at the tip of a crack: u = √r sin(θ/2)."""

    def field(points):
        return np.sqrt(points[:, 0] + 1j * np.abs(points[:, 1] + 1)).imag

    def problem(comm, **options):
        background = box(comm, cells, simplex=True)
        facets = dolfinx.mesh.locate_entities_boundary(background, 1, lambda x: x[0] < 2)
        x = dolfinx.mesh.compute_midpoints(background, 1, facets).T
        tags = dolfinx.mesh.meshtags(background, 1, facets[(x[0] > 0) | (x[1] > -0.999)], 1)
        bcs = {1: lambda x: field(np.asarray(x).T)}
        options = {"method": "sharp", "bcs": bcs, "facet_tags": tags, **given, **options}
        body = fdal.box_mesh(comm, [-0.31, 0.03], [0.23, 0.52], cells // 4)
        return fdal.diffusion(background, body, **options)

    return Known(2, problem, field)
