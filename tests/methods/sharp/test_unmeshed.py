"""Bodies without a mesh, against exact fields and independent values."""

import numpy as np
import pytest
from dolfinx import fem

import fdal_dolfinx as fdal
from helpers.common import box, solve
from helpers.exact import RADIUS, ElasticInclusion, Inclusion, errors_of
from helpers.written_fields import read

OFF_GRID = np.array([0.513, 0.478, 0.531])


def unit_cell(comm, cells, dim=2):
    return fdal.box_mesh(comm, [0] * dim, [1] * dim, cells)


def as_ball(case):
    return fdal.Balls(case.centre, RADIUS)


def as_formula(case):
    return fdal.Implicit(lambda x: ((x[: case.dim].T - case.centre) ** 2).sum(axis=1) - RADIUS**2)


def gyroid(x):
    sin, cos = np.sin(2 * np.pi * x), np.cos(2 * np.pi * x)
    return sin[0] * cos[1] + sin[1] * cos[2] + sin[2] * cos[0]


@pytest.mark.parametrize(
    ("case", "shape", "degree", "cells"),
    [
        (Inclusion(2, 1e8), as_ball, 1, 32),
        (Inclusion(2, 0.0), as_formula, 2, 16),
        (Inclusion(2, 1e-4), as_ball, 2, 16),
        (Inclusion(2, 10.0, resistance=0.1), as_formula, 1, 32),
        (ElasticInclusion(2, 100.0), as_ball, 2, 16),
        (Inclusion(3, 100.0), as_ball, 1, 12),
    ],
)
def test_an_inclusion_has_the_full_order(comm, case, shape, degree, cells):
    coarse, fine = (
        errors_of(
            case, solve(case.problem(box(comm, n, case.dim), shape(case), degree=degree)), 4000
        )
        for n in (cells, 2 * cells)
    )
    assert np.log2(coarse.field / fine.field) > degree + 0.7
    assert fine.cycles <= 25


@pytest.mark.parametrize(
    ("shape", "beta", "beta2", "true"),
    [
        (fdal.Balls(OFF_GRID, 0.5), 1, 0, 0.343),
        (fdal.Balls(OFF_GRID, 0.6), 1, 0, 0.0942),
        (fdal.Implicit(gyroid), 0, 1, 0.3329),
    ],
)
def test_cubic_cells(comm, shape, beta, beta2, true):
    """From FANS, and for the balls from TauFactor too."""
    result = fdal.effective_conductivity(
        unit_cell(comm, 8, 3), shape, beta, beta2, estimate_error=False
    )
    assert result.constants["conductivity"] == pytest.approx(true, rel=3e-3)


@pytest.mark.parametrize(
    ("dim", "radius", "beta", "beta2", "cells", "true", "error"),
    [
        pytest.param(2, 0.52, 0, 1, 16, 0.610778, 3e-3, marks=pytest.mark.many_ranks),
        (2, 0.55, 1, 100, 16, 75.7798, 2e-3),
        (3, 0.52, 0, 1, 8, 0.2621, 2e-2),
    ],
)
def test_necks_and_their_estimate(comm, dim, radius, beta, beta2, cells, true, error):
    """From benchmarks/fitted_necks.py."""
    balls = fdal.Balls(OFF_GRID[:dim], radius)
    result = fdal.effective_conductivity(unit_cell(comm, cells, dim), balls, beta, beta2)
    found = np.abs(result.tensor / true - np.eye(dim)).max()
    assert found < error and 1 / 2 < result.error_estimate / found < 3


def test_a_neck_far_narrower_than_a_cell(comm):
    """It is a tenth of a cell wide. The true value is from benchmarks/fitted_necks.py."""
    balls = fdal.Balls(OFF_GRID, 0.5002)
    with pytest.warns(UserWarning, match="necks far narrower"):
        result = fdal.effective_conductivity(
            unit_cell(comm, 4, 3), balls, 0, 1, 1, estimate_error=False
        )
    assert result.constants["conductivity"] == pytest.approx(0.0274, rel=0.25)


@pytest.mark.parametrize("gap", [0, 1e-9, 1e-3])
def test_balls_that_do_not_overlap_stay_apart(comm, gap):
    """Each of two disks in a void touches one held side."""
    balls = fdal.Balls([[0.2, 0.43], [0.8 + gap, 0.43]], 0.3)
    solution = solve(fdal.diffusion(unit_cell(comm, 5), balls, 0, 1, bcs={"xmin": 0, "xmax": 1}))
    assert solution.at([[0.499, 0.43], [0.502, 0.43]]) == pytest.approx([0, 1], abs=1e-7)
    assert solution.report["bodies"] == 2


@pytest.mark.many_ranks
def test_a_tube_alone_with_a_bore_in_it(comm, shared_path):
    """Convection outside and a fixed value on the bore: resistances in series."""
    tube = [fdal.Balls([0.01, 0], 0.8, "wall"), fdal.Balls([0.01, 0], 0.3, "bore")]
    bcs = {"wall": fdal.Convection(5.0, 20.0), "bore": 100.0}
    solution = solve(
        fdal.diffusion(box(comm, 16), tube, 0, {"wall": 2, "bore": 0}, bcs=bcs, degree=2)
    )
    heat = 80 / (np.log(0.8 / 0.3) / (4 * np.pi) + 1 / (2 * np.pi * 0.8 * 5))
    totals = [solution.side_flux[name] for name in ("bore", "wall")]
    assert totals == pytest.approx([heat, -heat], rel=2e-4)
    outer, radii = 20 + heat / (2 * np.pi * 0.8 * 5), np.array([0.2, 0.3, 0.8, 0.9])
    found = solution.at(np.outer(radii, [0.6, 0.8]) + np.array([0.01, 0]))
    assert found == pytest.approx([np.nan, 100, outer, np.nan], rel=1e-3, nan_ok=True)
    assert solution.tag_values["wall"][1:] == pytest.approx([outer, 100], rel=1e-3)

    fdal.plot(solution, shared_path / "u.png")
    fdal.write_fields(solution, shared_path)
    for name, field in (("background", "u"), ("body", "u2")):
        parts = read(shared_path / f"{name}.pvd")[None]
        x = np.vstack([part.points for part in parts])
        u, r = (
            np.concatenate([part.point_data[field] for part in parts]),
            np.hypot(x[:, 0] - 0.01, x[:, 1]),
        )
        assert [r.min(), r.max()] == pytest.approx([0.3, 0.8], rel=1e-3)
        assert u == pytest.approx(100 - heat / (4 * np.pi) * np.log(r / 0.3), rel=2e-3)


@pytest.mark.parallel
def test_a_bar_alone_is_held_and_loaded_where_it_meets_the_box(comm):
    bar = fdal.Implicit(lambda x: (x[1] - 0.41) ** 2 - 0.04)
    bcs = {"xmin": [0, None], "xmax": fdal.Traction([4.0, 0]), "body": fdal.Traction(pressure=1.0)}
    problem = fdal.elasticity(unit_cell(comm, 6), bar, E=0, nu=0.3, E2=100, bcs=bcs)
    solution = solve(problem)
    assert solution.stress_at([[0.5, 0.4]])[0] == pytest.approx(np.diag([3, -1]), abs=1e-5)
    assert solution.side_flux["xmin"][0] == pytest.approx(-4 * 0.4, rel=1e-3)


@pytest.mark.parametrize("shell", [1e-5, 0.1])
def test_a_stiff_core_in_a_soft_shell(comm, shell):
    """Hashin's coated disk disturbs no field in a matrix of its own effective conductivity."""
    coated = [fdal.Balls([0.1, 0], 0.6, 1), fdal.Balls([0.1, 0], 0.3, 2)]
    bcs = {"all": lambda x: x[0]}
    materials = shell * 1.25 / 0.75, {1: shell, 2: 1e7}
    solution = solve(fdal.diffusion(box(comm, 16), coated, *materials, bcs=bcs, degree=2))
    assert solution.at([[0.8, 0.1], [0.2, 0.1]]) == pytest.approx([0.8, 0.1], abs=3e-4)


@pytest.mark.parallel
def test_a_loose_grain_is_left_out_with_a_warning(comm):
    shapes = [fdal.Implicit(lambda x: x[1] - 0.3), fdal.Balls([0.5, 0.7], 0.1)]
    with pytest.warns(UserWarning, match=r"Nothing holds 1 of the 2 .* near \(0\.[3-6]"):
        solution = solve(
            fdal.diffusion(unit_cell(comm, 8), shapes, 0, 2, bcs={"xmin": 0, "xmax": 1})
        )
    assert solution.side_flux["xmax"] == pytest.approx(0.6)


@pytest.mark.parallel
def test_a_shape_moves_between_solves(comm):
    ball, background = fdal.Balls([-0.3, 0], 0.25), box(comm, 12)
    with fdal.diffusion(background, ball, 1, 100, f=1) as problem:
        before = problem.solve()
        ball.centres *= -1
        after = problem.solve()
    points = np.array([[0.3, 0.1], [-0.3, 0.1], [0.7, 0.2]])
    assert after.at(points) == pytest.approx(before.at(points * [-1, 1]), rel=1e-6)
    assert after.body_centres[0] == pytest.approx([0.3, 0], abs=1e-6)


def test_a_wire_thinner_than_a_cell(comm):
    """A heated wire in the middle of a square, whose conformal radius is 1.0787."""
    radius = 1e-3
    problem = fdal.diffusion(box(comm, 15), fdal.Balls([0, 0], radius), 1, 1e6, f2=1 / radius**2)
    with pytest.warns(UserWarning, match="A wire"):
        solution = solve(problem)
    assert solution.at([[0, 0]])[0] == pytest.approx(np.log(1.0787 / radius) / 2, rel=0.2)


def test_a_tolerance_is_met(comm):
    case = Inclusion(2, 50.0)
    with case.problem(box(comm, 8), as_ball(case), degree=2) as problem:
        solution = problem.solve(tolerance=2e-5)
    y = np.random.default_rng(0).uniform(-1, 1, (4000, 2)) - case.centre
    y = y[np.linalg.norm(y, axis=1) > RADIUS]
    error = np.linalg.norm(solution.at(y + case.centre) - case.outside(y))
    assert error < 2e-5 * np.linalg.norm(case.outside(y)) and solution.report["tolerance_met"]


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("body", "arguments", "message"),
    [
        (fdal.Balls([0, 0], 0.5), {"method": "dlm"}, "FD-DLM needs a mesh"),
        (fdal.Balls([5, 0], 0.5), {}, "No part of the shape"),
        (fdal.Balls([0, 0, 0], 0.5), {}, "balls are 3D"),
        (fdal.Implicit(lambda x: np.sqrt(x[0])), {}, "not finite"),
        (fdal.Balls([0, 0], 0.5), {"beta": 0, "beta2": 0}, "No unknown"),
        ([fdal.Balls([0, 0], 0.5), "part.stl"], {}, "anything else but shapes"),
    ],
)
def test_what_is_refused(comm, body, arguments, message):
    with pytest.raises(fdal.InputError, match=message):
        solve(fdal.diffusion(box(comm, 4), body, **arguments))


def test_own_forms_say_that_they_need_a_mesh():
    with pytest.raises(fdal.InputError, match="need a mesh"):
        fem.functionspace(fdal.Balls([0, 0], 0.5), ("Lagrange", 1))
