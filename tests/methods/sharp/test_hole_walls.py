"""Fixed values on the wall of a hole, and convection of any strength on a body's surface."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import fdal_dolfinx as fdal
from helpers.common import box, solve

pytestmark = pytest.mark.filterwarnings("error")
RADIUS = 0.3
POINTS = np.array([[0.5, 0], [0.02, -0.31], [-0.6, 0.7]])
RADII = np.linalg.norm(POINTS, axis=1)


def bore(comm, refinements=2):
    return fdal.disk_mesh(comm, [0, 0], RADIUS, refinements, order=2)


def around_bore(x):
    """30 on the wall, through which 200π leaves."""
    return 30 + 100 * np.log(np.maximum(np.hypot(x[0], x[1]), 1e-9) / RADIUS)


def cooled(comm, wall, cells=32, beta2=0.0, degree=2, simplex=False):
    background, bcs = box(comm, cells, simplex=simplex), {"all": around_bore, "body": wall}
    given = {"bcs": bcs, "method": "sharp", "degree": degree}
    return solve(fdal.diffusion(background, bore(comm, 3), 1.0, beta2, **given))


@pytest.mark.parallel
@pytest.mark.parametrize("beta2", [0, 1e-3, 1e3])
@pytest.mark.parametrize("h", [1, 1e2, 1e4, 1e9, 1e20])
def test_convection_of_any_strength(comm, h, beta2):
    """A solid body takes the wall's value throughout, so it changes nothing outside."""
    solution = cooled(comm, fdal.Convection(h, 30 - 100 / RADIUS / h), beta2=beta2)
    assert solution.at(POINTS) == pytest.approx(around_bore(POINTS.T), abs=0.02)
    assert solution.side_flux["body"] == pytest.approx(-200 * np.pi, rel=1e-4)
    assert solution.report["cycles"] <= 25


@pytest.mark.parametrize(("degree", "simplex"), [(1, False), (2, False), (2, True)])
def test_a_fixed_value_converges_at_full_order(comm, degree, simplex):
    points = np.random.default_rng(0).uniform(-0.6, 0.6, (2000, 2))
    points = points[np.linalg.norm(points, axis=1) > RADIUS + 1e-3]
    errors = []
    for cells in (16, 64):
        solution = cooled(comm, 30.0, cells, degree=degree, simplex=simplex)
        errors.append(np.sqrt(np.mean((solution.at(points) - around_bore(points.T)) ** 2)))
    assert np.log2(errors[0] / errors[1]) / 2 > degree + 0.8
    assert solution.side_flux["body"] == pytest.approx(-200 * np.pi, rel=1e-3)


def test_a_ball_at_a_fixed_value(comm):
    """Its capacity is 4πR."""
    bcs = {"all": lambda x: 0.5 / np.linalg.norm(x[:3], axis=0), "body": 1.0}
    hole = fdal.ball_mesh(comm, [0, 0, 0], 0.5, 1, order=2)
    solution = solve(fdal.diffusion(box(comm, 8, 3), hole, 1, 0, bcs=bcs, method="sharp", degree=2))
    assert solution.side_flux["body"] == pytest.approx(2 * np.pi, rel=5e-3)


@pytest.mark.parallel
@pytest.mark.many_ranks
def test_holes_by_tag_hold_the_field_alone_and_follow_their_values(comm):
    """Two slots across the box, with a linear field between them."""
    slots = fdal.box_mesh(comm, [-1, -1], [1, 1], [10, 2])
    cells = np.arange(slots.topology.index_map(2).size_local, dtype=np.int32)
    along = mesh.compute_midpoints(slots, 2, cells)[:, 0]
    slots = mesh.create_submesh(slots, 2, cells[np.abs(along) > 0.6])[0]
    cells = np.arange(slots.topology.index_map(2).size_local, dtype=np.int32)
    right = mesh.compute_midpoints(slots, 2, cells)[:, 0] > 0
    tags = mesh.meshtags(slots, 2, cells, 1 + right.astype(np.int32))
    hot = fem.Constant(slots, 17.0)
    bcs = {"body.1": 5.0, "body.2": hot}
    with fdal.diffusion(box(comm, 7), slots, 3, 0, bcs=bcs, tags=tags, method="sharp") as problem:
        for bcs["body.1"], hot.value in ((5.0, 17.0), (-1.0, 2.0)):
            solution, rise = problem.solve(), hot.value - bcs["body.1"]
            assert solution.at([[0.3, 0.2]]) == pytest.approx([bcs["body.1"] + 0.75 * rise])
            flows = [solution.side_flux[side] for side in ("body.1", "body.2")]
            assert flows == pytest.approx([-5 * rise, 5 * rise], rel=1e-6)


def test_a_bore_that_is_pushed_open(comm):
    """Lamé's solution: u = δR x / r²."""

    def lame(x):
        return 0.01 * RADIUS * ufl.as_vector([x[0], x[1]]) / (x[0] ** 2 + x[1] ** 2)

    bcs = {"all": lame, "body": lambda x: 0.01 / RADIUS * ufl.as_vector([x[0], x[1]])}
    given = {"bcs": bcs, "method": "sharp", "degree": 2}
    solution = solve(fdal.elasticity(box(comm, 32), bore(comm), 1, 2, 0, 0, **given))
    assert solution.at(POINTS) == pytest.approx(0.003 * POINTS / RADII[:, None] ** 2, abs=1e-5)


@pytest.mark.parallel
def test_a_heated_bar_between_a_wall_and_a_roller_on_a_hole(comm):
    """With ν = 0 and no strain along x, the stress is -Eε, and the bar swells freely along y."""
    slot = fdal.box_mesh(comm, [0.43, -1], [1, 1], 1)
    bcs = {"xmin": (0, None), "ymin": (None, 0), "body": (0, None)}
    given = {"E": 50, "nu": 0, "E2": 0, "thermal_strain": 0.01, "bcs": bcs, "method": "sharp"}
    with fdal.elasticity(box(comm, 8), slot, **given) as problem:
        solution = problem.solve()
        assert solution.at([[0.4, 1]])[0] == pytest.approx([0, 0.02], abs=1e-8)
        assert solution.side_flux["body"] == pytest.approx([-1, 0], abs=1e-6)
        assert solution.sources == pytest.approx([0, 0], abs=1e-9)
        bcs["body"] = (0, 0)
        with pytest.raises(fdal.InputError, match="components"):
            problem.solve()


@pytest.mark.parametrize("method", ["dlm", "sharp"])
def test_only_a_hole_takes_a_fixed_value(comm, method):
    with pytest.raises(fdal.InputError, match="Make that part a hole"):
        fdal.diffusion(box(comm, 4), bore(comm, 0), 1, 5, bcs={"body": 1}, method=method)


@pytest.mark.parametrize("beta2", [1e-6, 1, 1e4])
@pytest.mark.parametrize("h", [3, 1e9])
def test_a_load_on_the_body_acts_behind_its_contact_resistance(comm, beta2, h):
    """A disk at one value, in a ring that conducts: the resistances are in series."""
    radius, resistance = 0.4, 0.2
    body = fdal.disk_mesh(comm, [0, 0], radius, 2, order=2)
    rim = 1 + 1 / (h * radius) + resistance / radius

    def outside(x):
        return rim + np.log(np.hypot(x[0], x[1]) / radius)

    bcs = {"all": outside, "body": fdal.Convection(h, 1)}
    options = {"method": "sharp", "degree": 2, "contact_resistance": resistance}
    solution = solve(fdal.diffusion(box(comm, 12), body, 1, beta2, bcs=bcs, **options))
    expected = [1 + 1 / (h * radius), outside([0.5, 0.1])]
    assert solution.at([[0.1, 0], [0.5, 0.1]]) == pytest.approx(expected, rel=2e-3)


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [2, 3])
def test_a_corner_that_juts_into_a_hole_has_a_value(comm, dim):
    """The hole is a square or a cube less the part at its upper corner."""
    whole = fdal.box_mesh(comm, [-0.4] * dim, [0.46] * dim, 2)
    cells = mesh.locate_entities(whole, dim, lambda x: np.ones(x.shape[1], bool))
    kept = cells[mesh.compute_midpoints(whole, dim, cells)[:, :dim].min(axis=1) < 0.03]
    hole = mesh.create_submesh(whole, dim, kept)[0]
    given = {"bcs": {"all": 3.0}, "method": "sharp", "estimate_error": False}
    solution = solve(fdal.diffusion(box(comm, 12, dim), hole, 1, 0, **given))
    assert solution.at([[0.03] * dim]) == pytest.approx([3.0])
