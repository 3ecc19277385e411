"""Layers, shells and slits thinner than a cell, against their true fields."""

import warnings

import dolfinx
import meshio
import numpy as np
import pytest
import ufl

import fdal_dolfinx as fdal
from helpers.common import box, solve
from helpers.shells import Shell, shell_mesh

# A layer that is soft in shear alone is nearly incompressible.
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:The body is nearly incomp")
SHARP = {"method": "sharp", "estimate_error": False}
ENDS = {"xmin": 0, "xmax": 1}


def film(comm, thickness, dim=2, plies=1):
    lower, upper = [0.02, -1, -1][:dim], [0.02 + thickness, 1, 1][:dim]
    return fdal.box_mesh(comm, lower, upper, [plies, 2, 2][:dim])


@pytest.mark.parallel
@pytest.mark.parametrize("thickness", [1e-5, 0.03, 0.2])
def test_a_layer_that_is_soft_in_one_direction_mode_or_ply(comm, thickness):
    background, layer, soft = box(comm, 16), film(comm, thickness, plies=3), thickness / 30
    cells = np.arange(layer.topology.index_map(2).size_local, dtype=np.int32)
    depths = (dolfinx.mesh.compute_midpoints(layer, 2, cells)[:, 0] - 0.02) / thickness
    tags = dolfinx.mesh.meshtags(layer, 2, cells, (3 * depths).astype(np.int32))
    for beta2, resistance in (
        (np.diag([soft, 3]), 30),
        ({0: 100, 1: soft, 2: 100}, 10 + thickness / 150),
    ):
        problem = fdal.diffusion(background, layer, 1, beta2, tags=tags, bcs=ENDS, **SHARP)
        flux = solve(problem).side_flux["xmax"]
        assert flux == pytest.approx(2 / (2 - thickness + resistance), rel=1e-5)

    sheared = {"xmin": [0, 0], "xmax": [0, 1], "ymin": [0, None], "ymax": [0, None]}
    solution = solve(fdal.elasticity(background, layer, 1, 1, soft, 8, bcs=sheared, **SHARP))
    stress = solution.stress_at([[0.019, 0.1], [0.02 + thickness / 2, 0.1]])[:, 0, 1]
    assert stress == pytest.approx(1 / (32 - thickness), rel=1e-4)


@pytest.mark.parametrize("thickness", [1e-5, 0.02])
@pytest.mark.parametrize(
    ("degree", "simplex", "elastic", "stiff"),
    [
        pytest.param(1, False, False, False, marks=pytest.mark.many_ranks),
        (1, True, True, False),
        (1, False, True, True),
        pytest.param(2, True, False, True, marks=pytest.mark.parallel),
        (2, False, True, False),
    ],
)
def test_a_round_shell_has_the_full_order(comm, thickness, degree, simplex, elastic, stiff):
    shell = Shell(2, thickness, 1 / thickness if stiff else thickness, elastic)
    solutions = [solve(shell.problem(comm, cells, degree, simplex)) for cells in (12, 48)]
    coarse, fine = map(shell.error, solutions)
    assert np.log2(coarse / fine) / 2 > degree + 0.7
    assert max(solution.report["cycles"] for solution in solutions) <= 25


@pytest.mark.parametrize("simplex", [False, True])
def test_a_hollow_ball_has_the_full_order(comm, simplex):
    shell = Shell(3, 1e-4, 1e-4)
    solutions = [solve(shell.problem(comm, cells, 1, simplex)) for cells in (6, 12)]
    coarse, fine = map(shell.error, solutions)
    assert np.log2(coarse / fine) > 1.7
    assert max(solution.report["cycles"] for solution in solutions) <= 25


@pytest.mark.parallel
def test_a_slit_in_a_periodic_cell(comm):
    """A row of slits of half the period adds the resistance of a length ln 2 / π."""
    background = fdal.box_mesh(comm, [0, 0], [1, 2], [32, 64])
    slit = fdal.box_mesh(comm, [0.25, 1.01], [0.75, 1.01001], [16, 1])
    result = fdal.effective_conductivity(background, slit, 1, 0)
    true = 1 / (1 + np.log(2) / 2 / np.pi)
    assert result.tensor[1, 1] == pytest.approx(true, rel=0.01)
    assert abs(result.tensor[1, 1] / true - 1) < 2 * result.error_estimate


@pytest.mark.parametrize("seed", range(4))
def test_the_estimate_sees_the_tips_of_a_slit(comm, seed):
    """Across a slit from -a to a along x, u = Im √(z² - a²)."""
    centre, a = np.random.default_rng(seed).uniform(0, 0.125, 2), 0.4

    def true(x):
        z = np.asarray(x)[0] - centre[0] + 1j * (np.asarray(x)[1] - centre[1])
        return (np.sqrt(z - a) * np.sqrt(z + a)).imag

    half = np.array([a, 1e-5])
    slit = fdal.box_mesh(comm, centre - half, centre + half, [8, 1])
    given = {
        "bcs": {"all": true},
        "method": "sharp",
        "degree": 1 + seed % 2,
        "estimate_error": True,
    }
    with warnings.catch_warnings(action="ignore"):
        solution = solve(fdal.diffusion(box(comm, 16), slit, 1, 0, **given))
    points = np.random.default_rng(0).uniform(-1, 1, (20000, 2))
    misses = np.nan_to_num(solution.at(points) - true(points.T))
    error = np.linalg.norm(misses) / np.linalg.norm(true(points.T))
    # Both grids may end the slit on the same line, so the estimate is only good to this factor.
    assert error < 3 * solution.report["error_estimate"]


@pytest.mark.parallel
def test_a_stiff_platelet_that_nearly_meets_its_image(comm):
    """The value is that of quadratic elements on a graded, fitted mesh."""
    platelet = fdal.box_mesh(comm, [0.055, 0.465], [1.005, 0.475], [24, 1])
    result = fdal.effective_conductivity(fdal.box_mesh(comm, [0, 0], [1, 1], 16), platelet, 1, 1e4)
    assert result.tensor[0, 0] == pytest.approx(2.8057, rel=0.02)


@pytest.mark.parallel
@pytest.mark.parametrize(("dim", "simplex"), [(2, False), (2, True), (3, False), (3, True)])
def test_each_side_shows_its_own_value(comm, tmp_path, dim, simplex):
    """Behind a film of resistance 2, u is 1/2 higher."""
    problem = fdal.diffusion(
        box(comm, 4, dim, simplex), film(comm, 1e-6 * 50, dim), 1, 2.5e-5, bcs=ENDS, **SHARP
    )
    solution, folder = solve(problem), comm.bcast(tmp_path)
    beside = np.array([[0.0199, 0.1, 0.3], [0.0201, 0.1, 0.3]])[:, :dim]
    assert solution.at(beside) == pytest.approx([0.255, 0.755], abs=1e-4)
    assert solution.flux_at(beside)[:, 0] == pytest.approx([-0.25] * 2, rel=1e-4)

    fdal.write_fields(solution, folder)
    comm.barrier()
    files = [meshio.read(path) for path in folder.rglob("background*.vtu")]
    x = np.concatenate([file.points[:, 0] for file in files])
    u = np.concatenate([file.point_data["u"].ravel() for file in files])
    assert u == pytest.approx((x + 1) / 4 + (x > 0.020025) / 2, abs=1e-4)
    for face in (0.02, 0.02005):
        assert np.isclose(x, face, rtol=0, atol=1e-6).any()


@pytest.mark.many_ranks
@pytest.mark.parametrize("degree", [1, 2])
def test_time_steps_keep_a_steady_field_beside_a_shell(comm, degree):
    """`u` alone holds one side's field in each cell, and would let the shell leak."""
    background, shell = box(comm, 12), shell_mesh(comm, 2, [0.55, 0.5501], 6)
    given = {"bcs": ENDS, "degree": degree, **SHARP}
    steady = solve(fdal.diffusion(background, shell, 1, 1e-5, **given))
    past, points = steady.u.copy(), np.random.default_rng(0).uniform(-1, 1, (500, 2))
    with fdal.diffusion(background, shell, 1, 1e-5, 1e3 * past, reaction=1e3, **given) as problem:
        for _ in range(3):
            solution = problem.solve()
            past.x.array[:] = 2 * solution.u.x.array - steady.u.x.array
    # The ghost penalty grows with the reaction, which moves the field by its own small error.
    assert solution.at(points) == pytest.approx(steady.at(points), abs=0.005)


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [2, 3])
def test_points_within_a_thin_curved_shell_get_its_values(comm, dim):
    shell = shell_mesh(comm, dim, [0.55, 0.55001], 3)
    solution = solve(fdal.diffusion(box(comm, 6, dim), shell, 1, 1e-6, bcs=ENDS, **SHARP))
    reference = np.random.default_rng(0).uniform(0.05, 0.95, (5, dim))
    cells = np.arange(shell.topology.index_map(dim).size_local, dtype=np.int32)
    x, u2 = (
        np.concatenate(comm.allgather(dolfinx.fem.Expression(f, reference).eval(shell, cells)))
        for f in (ufl.SpatialCoordinate(shell), solution.u2)
    )
    assert solution.at(x.reshape(-1, dim)) == pytest.approx(u2.ravel(), abs=1e-7)


@pytest.mark.parallel
def test_thermal_stress_on_both_sides_of_a_barrier(comm):
    """A plate that cannot expand along y, with ν = 0, has σyy = -E times its thermal strain."""
    background, layer = box(comm, [5, 3]), film(comm, 1e-4)
    heat = solve(fdal.diffusion(background, layer, 1, 1e-5, bcs=ENDS, **SHARP))
    given = {"E": 1, "nu": 0, "E2": 2, "nu2": 0, "thermal_strain": heat.u, "degree": 2, **SHARP}
    held = {"xmin": [0, None], "ymin": [None, 0], "ymax": [None, 0]}
    solution = solve(fdal.elasticity(background, layer, bcs=held, **given))
    beside = [[0.019, 0.1], [0.021, 0.1], [0.15, -0.5]]
    stress = solution.stress_at(beside)
    assert stress[:, 1, 1] == pytest.approx(-heat.at(beside), abs=1e-5)
    assert stress[:, 0, 0] == pytest.approx(0, abs=1e-5)


@pytest.mark.parallel
@pytest.mark.parametrize(("start", "thickness"), [(0.02, 1e-8), (-1, 1e-6)])
def test_a_film_too_thin_to_have_two_sides_warns(comm, start, thickness):
    layer = fdal.box_mesh(comm, [start, -1], [start + thickness, 1], [1, 2])
    problem = fdal.diffusion(box(comm, 4), layer, 1, thickness, bcs=ENDS, method="sharp")
    with problem, pytest.warns(UserWarning) as caught:
        report = problem.solve(tolerance=0.5).report
    assert "may be welded" in str(caught[0].message) and report["tolerance_met"] is False


@pytest.mark.parallel
def test_a_stiff_plate_bends_in_few_cycles(comm, monkeypatch):
    monkeypatch.setattr("fdal_dolfinx.methods.sharp.solver.auto._FEW_UNKNOWNS", 0)
    background = fdal.box_mesh(comm, [0, 0, 0], [1, 1, 1], 3)
    plate = fdal.box_mesh(comm, [0, 0, 0.47], [1, 1, 0.52], [3, 3, 1])
    common = {"E": 1, "E2": 1e3, "nu": 0.3, "bcs": {"xmin": 0, "xmax": [0, 0, 0.1]}, "degree": 2}
    common |= {"method": "sharp", "estimate_error": False}
    found, direct = (
        fdal.elasticity(background, plate, **common, preconditioner=name).solve()
        for name in ("auto", "direct")
    )
    assert found.report["multigrid"] == "two-level" and found.iterations <= 15
    assert found.side_flux["xmax"] == pytest.approx(direct.side_flux["xmax"], abs=1e-6)
