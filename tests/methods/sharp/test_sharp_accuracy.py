"""The sharp method against exact solutions."""

from petsc4py import PETSc

import numpy as np
import pytest

import fdal_dolfinx as fdal
from helpers.common import box, distance, solve
from helpers.exact import ElasticInclusion, Inclusion, SwollenBall, measure, square_array

pytestmark = pytest.mark.filterwarnings("error")
AMGS = ["gamg", *["boomeramg"] * PETSc.Sys.hasExternalPackage("hypre")]


@pytest.mark.parametrize("ratio", [1, 0.25])
@pytest.mark.parametrize(
    "beta2", [0, 1e-10, 0.1, 10, pytest.param(1e10, marks=pytest.mark.many_ranks)]
)
def test_the_inclusion_in_2d(comm, beta2, ratio):
    errors = measure(Inclusion(2, beta2), comm, 64, ratio=ratio)
    assert errors.field < 2.5e-3 and errors.cycles <= 25
    assert errors.inside < 0.01 if beta2 else np.isnan(errors.inside)


@pytest.mark.many_ranks
def test_the_inclusion_in_3d(comm):
    coarse, fine = (measure(Inclusion(3, 1e4), comm, cells) for cells in (16, 32))
    assert np.log2(coarse.field / fine.field) > 1.9
    assert fine.field < 1.5e-2 and fine.inside < 0.02


def test_the_order_of_degree_2_in_3d(comm):
    coarse, fine = (measure(Inclusion(3, 1e4), comm, cells, degree=2) for cells in (8, 16))
    assert np.log2(coarse.field / fine.field) > 2.7 and fine.inside < 0.01


@pytest.mark.parametrize(("degree", "least"), [(1, 1.9), (2, 2.5)])
@pytest.mark.parametrize(
    "case",
    [
        Inclusion(2, 1e4),
        pytest.param(Inclusion(2, 10, resistance=0.05), marks=pytest.mark.parallel),
        ElasticInclusion(1e4),
        pytest.param(ElasticInclusion(0), marks=pytest.mark.many_ranks),
        SwollenBall(2, 10, compliance=0.05),
    ],
    ids=["conductor", "resistance", "elastic", "Kirsch", "compliance"],
)
def test_orders(comm, case, degree, least):
    coarse, fine = (measure(case, comm, cells // degree, degree) for cells in (32, 64))
    assert np.log2(coarse.field / fine.field) > least
    hole = isinstance(case, ElasticInclusion) and case.jump == 0
    assert np.isnan(fine.inside) if hole else fine.inside < 0.01


@pytest.mark.parametrize(("degree", "least"), [(1, 1.9), (2, 2.5)])
def test_orders_on_triangles(comm, degree, least):
    case = Inclusion(2, 1e4)
    coarse, fine = (measure(case, comm, n // degree, degree, triangles=True) for n in (32, 64))
    assert np.log2(coarse.field / fine.field) > least


def test_an_elastic_ball(comm):
    errors = measure(SwollenBall(3, 10), comm, 16)
    assert errors.field < 0.06 and errors.inside < 0.05


@pytest.mark.parallel
def test_the_stress_on_the_wall_of_kirschs_hole(comm):
    case = ElasticInclusion(0)
    body = fdal.disk_mesh(comm, case.centre, 0.3, 2, order=2)
    solution = solve(case.problem(box(comm, 64), body, degree=2))
    angles = np.linspace(0, np.pi, 7)
    stress = solution.stress_at(
        case.centre + 0.3 * np.column_stack([np.cos(angles), np.sin(angles)])
    )
    assert np.trace(stress, axis1=1, axis2=2) == pytest.approx(1 - 2 * np.cos(2 * angles), abs=0.06)
    assert np.isnan(solution.stress_at([case.centre])).all()


@pytest.mark.parametrize("beta2", [1e10, 0])
@pytest.mark.parametrize(
    ("fraction", "exact", "tolerance"),
    [(0.7, 7.432709, 1e-4), pytest.param(0.78, 35.93392, 2e-3, marks=pytest.mark.many_ranks)],
)
def test_the_square_array(comm, fraction, exact, tolerance, beta2):
    """Perrins, McKenzie and McPhedran (1979); holes give the reciprocals."""
    found = square_array(comm, fraction, beta2)
    assert found == pytest.approx(exact if beta2 else 1 / exact, rel=tolerance)


def particles(comm):
    centres = 0.44 * np.indices((4, 4)).reshape(2, -1).T - 0.67
    return box(comm, 48), fdal.disk_mesh(comm, centres, 0.2, 2)


@pytest.mark.parallel
@pytest.mark.parametrize("multigrid", ["geometric", *AMGS])
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("jump", [0, 1e-8, 1e10])
def test_each_multigrid_agrees_with_direct(comm, multigrid, degree, jump):
    meshes = box(comm, 40 // degree), fdal.disk_mesh(comm, [0.1, 0], 0.5, 4 - degree)
    data = {"mu": 1, "lmbda": 9, "mu2": jump, "lmbda2": 9 * jump, "f": (2, 1)}
    data |= {"method": "sharp", "degree": degree}
    reference = solve(fdal.elasticity(*meshes, **data, preconditioner="direct"))
    solution = solve(fdal.elasticity(*meshes, **data, petsc_options={"fdal_multigrid": multigrid}))
    assert solution.report["multigrid"] == multigrid and solution.report["cycles"] <= 25
    assert distance(solution.u, reference.u) < 1e-6
    assert not jump or distance(solution.u2, reference.u2) < 1e-6


@pytest.mark.many_ranks
@pytest.mark.parametrize("multigrid", AMGS)
def test_holes_and_conductors_mixed(comm, multigrid):
    values = np.array(
        [[0, 1e10, 1e-9, 1], [1e5, 0, 1e10, 1e-3], [1e10, 1e10, 0, 0], [3, 1e7, 1e-5, 1e2]]
    )
    beta2 = lambda x: values[tuple(((np.asarray(x)[:2] + 0.89) / 0.44).astype(int))]  # noqa: E731
    data = {
        "beta2": beta2,
        "f": 1,
        "f2": lambda x: np.minimum(beta2(x), 1),
        "bcs": {"xmin": 0, "xmax": 1},
        "method": "sharp",
    }
    meshes = particles(comm)
    reference = solve(fdal.diffusion(*meshes, **data, preconditioner="direct"))
    solution = solve(fdal.diffusion(*meshes, **data, petsc_options={"fdal_multigrid": multigrid}))
    assert solution.report["cycles"] <= 25 and distance(solution.u2, reference.u2) < 1e-6


@pytest.mark.parametrize("beta2", [1e10, 1e-10])
@pytest.mark.parallel
def test_a_huge_jump_at_a_warm_wall_hides_no_error(comm, beta2):
    """The wall's value times the body's stiffness dwarfs the load that shapes the field."""
    meshes = box(comm, 48), fdal.box_mesh(comm, [-1, -0.33], [0.11, 0.4], 24)
    data = {"beta2": beta2, "f": 1, "f2": 0, "bcs": {"xmin": 300}, "method": "sharp"}
    solution, reference = (
        solve(fdal.diffusion(*meshes, **data, preconditioner=p)) for p in ("auto", "direct")
    )
    points = np.random.default_rng(0).uniform(-1, 1, (200, 2))
    assert solution.at(points) - 300 == pytest.approx(reference.at(points) - 300, abs=3e-5)


@pytest.mark.parallel
def test_a_stiff_core_in_a_soft_coat(comm):
    """Three layers in series, the middle one 1e13 times as stiff as its neighbours."""
    body = fdal.box_mesh(comm, [-0.3, -1], [0.6, 1], [27, 40])
    beta2 = lambda x: np.where(np.abs(np.asarray(x)[0] - 0.15) < 0.15, 1e10, 1e-3)  # noqa: E731
    bcs = {"xmin": 1, "xmax": 0}
    solution = solve(fdal.diffusion(box(comm, 48), body, 1, beta2, bcs=bcs, method="sharp"))
    assert solution.at([[0.1, 0.2]]) == pytest.approx(300.4 / 601.1, rel=1e-6)
