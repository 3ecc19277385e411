"""Wires, bores and grains thinner than a cell, at random places, against their true fields."""

import numpy as np
import pytest

import fdal_dolfinx as fdal
from helpers.common import box, solve

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning", "ignore:A wire or grain|A body's cell"),
]
SHARP = {"method": "sharp", "estimate_error": False}


def line_source(centre, axis=(0, 0, 1)):
    """The field around a line that gives off 1 per length."""

    def field(x):
        offsets = np.asarray(x)[:3].T - np.pad(centre, (0, 3 - len(centre)))
        return (
            -np.log(np.maximum(np.linalg.norm(np.cross(offsets, axis), axis=1), 1e-12)) / 2 / np.pi
        )

    return field


def drawn(seed, dim):
    """A place in a cell, on a side of one or at a vertex; a radius; and the discretisation."""
    rng = np.random.default_rng(seed)
    centre = rng.uniform(0, 0.125, dim) * (rng.random(dim) < 0.7)
    return centre, 10 ** rng.uniform(-6, -1.3), bool(seed % 2), 1 + seed // 2 % 2


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parallel
def test_a_heated_wire(comm, seed):
    centre, radius, simplex, degree = drawn(seed, 2)
    wire, bcs = fdal.disk_mesh(comm, centre, radius, 1, order=2), {"all": line_source(centre)}
    given = {"f2": 1 / (np.pi * radius**2), "bcs": bcs, "degree": degree, **SHARP}
    solution = solve(fdal.diffusion(box(comm, 16, 2, simplex), wire, 1, 1e4, **given))
    assert solution.body_values.mean.item() == pytest.approx(-np.log(radius) / 2 / np.pi, rel=0.12)
    assert solution.report["cycles"] <= 25
    assert bool(solution.report["warnings"]) or radius > 0.015


@pytest.mark.parametrize("seed", range(8))
def test_a_cooled_bore(comm, seed):
    """Its wall is held, or has about the resistance of the material around it."""
    centre, radius, simplex, degree = drawn(seed, 2)
    on_wall, h = -np.log(radius) / 2 / np.pi, 0.2 / radius
    wall = on_wall if seed < 4 else fdal.Convection(h, on_wall + 1 / (2 * np.pi * radius * h))
    bore, bcs = fdal.disk_mesh(comm, centre, radius, 1, order=2), {"all": line_source(centre)}
    given = {"bcs": bcs | {"body": wall}, "degree": degree, **SHARP}
    solution = solve(fdal.diffusion(box(comm, 16, 2, simplex), bore, 1, 0, **given))
    assert solution.side_flux["body"] == pytest.approx(1, rel=0.2)


@pytest.mark.parametrize("seed", range(4))
def test_a_slanted_wire_in_space(comm, seed):
    """Its square section acts as a circle of 0.59 times its side."""
    centre, side, simplex, degree = drawn(seed, 3)
    wire = fdal.box_mesh(comm, [-side / 2, -side / 2, -1], [side / 2, side / 2, 1], [1, 1, 6])
    axis, x = np.array([0.3, -0.2, 1]) / np.sqrt(1.13), wire.geometry.x
    x[:, :2] += centre[:2] + x[:, 2:] * axis[:2] / axis[2]
    section, field = side**2 * axis[2], line_source(centre[:2], axis)
    true = -np.log(0.59 * side * axis[2] ** 0.5) / 2 / np.pi
    # The ends of the wire are insulated, and the sides there carry the line's flux.
    bcs = dict.fromkeys(["xmin", "xmax", "ymin", "ymax"], field)
    given = {"f2": 1 / section, "bcs": bcs, "degree": degree, **SHARP}
    solution = solve(fdal.diffusion(box(comm, 6, 3, simplex), wire, 1, 1e3, **given))
    assert solution.body_values.mean.item() == pytest.approx(true, rel=0.2)
    assert solution.report["cycles"] <= 25


@pytest.mark.parametrize("seed", range(4))
def test_a_heated_grain(comm, seed):
    centre, radius, simplex, degree = drawn(seed, 3)
    grain = fdal.ball_mesh(comm, centre, radius, 1, order=2)
    bcs = {"all": lambda x: 1 / np.linalg.norm(np.asarray(x).T - centre, axis=1)}
    given = {"f2": 3 / radius**3, "bcs": bcs, "degree": degree, **SHARP}
    solution = solve(fdal.diffusion(box(comm, 6, 3, simplex), grain, 1, 1e4, **given))
    assert solution.body_values.mean.item() == pytest.approx(1 / radius, rel=0.2)


@pytest.mark.parallel
def test_a_quarter_of_a_wire_between_planes_of_symmetry(comm):
    side, corner = 1e-3, np.array([-1, -1])
    bcs = dict.fromkeys(["xmax", "ymax"], line_source(corner))
    quarter = fdal.box_mesh(comm, corner, corner + side / 2, 1)
    solution = solve(fdal.diffusion(box(comm, 16), quarter, 1, 1e4, f2=side**-2, bcs=bcs, **SHARP))
    true = -np.log(0.59 * side) / 2 / np.pi
    assert solution.body_values.mean.item() == pytest.approx(true, rel=0.2)


def test_a_pulled_wire(comm):
    """Kelvin's line force along x, less the dipole that keeps the wire's section rigid."""
    centre, radius, kappa = np.array([0.03, 0.05]), 1e-3, 3 - 4 * 0.25

    def field(x):
        y = np.asarray(x)[:2].T - centre
        squares = np.sum(y**2, axis=1, keepdims=True)
        along = np.array([1, 0]) * (-kappa * np.log(squares) / 2 - 0.5) + y * y[:, :1] / squares
        return along.T / (2 * np.pi * (1 + kappa))

    wire, force = fdal.disk_mesh(comm, centre, radius, 1, order=2), [1 / (np.pi * radius**2), 0]
    given = {"f2": force, "bcs": {"all": field}, **SHARP}
    solution = solve(fdal.elasticity(box(comm, 16), wire, 1, 1, 1e4, 1e4, **given))
    true = -kappa * np.log(radius) / (2 * np.pi * (1 + kappa))
    assert solution.at([centre])[0, 0] == pytest.approx(true, rel=0.1)


@pytest.mark.parallel
def test_a_short_fibre_in_a_periodic_cell(comm):
    """The value is that of quadratic elements on a graded, fitted grid."""
    fibre = fdal.box_mesh(comm, [0.4275, 0.4275, 0.15], [0.4475, 0.4475, 0.85], [1, 1, 20])
    cell = fdal.box_mesh(comm, [0] * 3, [1] * 3, 8)
    result = fdal.effective_conductivity(cell, fibre, 1, 1e4, estimate_error=False)
    assert result.tensor[2, 2] - 1 == pytest.approx(0.0787, rel=0.2)


@pytest.mark.parametrize("simplex", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_sheets_corners_and_gaps_are_no_wires(comm, seed, simplex):
    rng, background = np.random.default_rng(seed), box(comm, 16, 2, simplex)
    turn = np.linalg.qr(rng.standard_normal((2, 2)))[0]
    sheet, rhombus = (fdal.box_mesh(comm, [-0.5, -t], [0.5, t], 2) for t in (1e-4, 0.5))
    rhombus.geometry.x[:, :2] = rhombus.geometry.x[:, :2] @ [[0.7, 0.25], [-0.7, 0.25]]
    pair = fdal.disk_mesh(comm, [[-0.3005, 0], [0.3005, 0]], 0.3, 2)
    for body in (sheet, rhombus, pair):
        body.geometry.x[:, :2] = body.geometry.x[:, :2] @ turn + rng.uniform(0, 0.125, 2)
        with fdal.diffusion(background, body, 1, 1e4, **SHARP) as problem:
            assert problem.blocks.warnings == []
