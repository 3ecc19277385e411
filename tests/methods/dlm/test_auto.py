"""The default solver: few cycles and the right field, or an error, far from the paper's cases."""

import re

from petsc4py import PETSc

import numpy as np
import pytest

import fdal_dolfinx as fdal
from fdal_dolfinx.methods.dlm.default import auto
from fdal_dolfinx.solvers import factor
from helpers.common import box, distance, solve

pytestmark = pytest.mark.parallel


def block(comm, cells, length=1.0):
    """A turned square; 12 cells match a background of 32."""
    mesh = fdal.box_mesh(comm, [-0.3 * length] * 2, [0.45 * length] * 2, cells)
    mesh.geometry.x[:, :2] = mesh.geometry.x[:, :2] @ [[0.96, 0.28], [-0.28, 0.96]]
    return mesh


@pytest.mark.parametrize("seed", range(12))
def test_random_bodies_give_the_direct_field(comm, seed):
    rng = np.random.default_rng(seed)
    dim, simplex, elastic = 3 if seed >= 10 else 2, seed % 3 == 1, seed % 4 == 2
    side = int(rng.integers(1, 4 if dim == 2 else 3))
    half = 0.95 / side
    radii = rng.uniform(0.3, 0.99, side**dim) * half
    centres = (2 * np.indices((side,) * dim).reshape(dim, -1).T + 1) * half - 0.95
    centres += rng.uniform(-1, 1, centres.shape) * (half - radii[:, None])
    refinements = int(rng.integers(0, 4)) if dim == 2 else 0
    body = (fdal.disk_mesh if dim == 2 else fdal.ball_mesh)(
        comm, centres, radii, refinements, simplex=simplex
    )
    background = box(comm, rng.integers(20, 40, 2) if dim == 2 else 7, dim, simplex)
    jumps = 10 ** rng.uniform(0, 10, (side,) * dim)

    def material(x):
        return jumps[tuple(((x[:dim] + 0.95) / (2 * half)).astype(int))]

    def run(name):
        if elastic:
            load = rng_load[:dim]
            return solve(
                fdal.elasticity(
                    background, body, 1, 1, material, material, load, preconditioner=name
                )
            )
        return solve(
            fdal.diffusion(background, body, 1, material, *rng_load[:2], preconditioner=name)
        )

    rng_load = rng.uniform(-2, 2, 3)
    solution = run("auto")
    assert distance(solution.u, run("direct").u) < 1e-6
    assert solution.report["cycles"] <= (50 if elastic else 35)
    assert solution.report["bodies"] == side**dim


@pytest.mark.parametrize("method", ["al-factor", "al-smooth"])
@pytest.mark.parametrize("multigrid", ["auto", "geometric"])
def test_units_change_neither_the_count_nor_the_field(comm, method, multigrid):
    reports = []
    for length, beta in ((1, 1), (1e-6, 1e-9), (1e3, 1e11), (1e-6, 1e11)):
        meshes = fdal.box_mesh(comm, [-length] * 2, [length] * 2, [33, 30]), block(comm, 9, length)
        options = {"preconditioner": method, "petsc_options": {"fdal_multigrid": multigrid}}
        reports.append(
            solve(fdal.diffusion(*meshes, beta, 1e6 * beta, beta / length**2, **options)).report
        )
    assert np.ptp([report["cycles"] for report in reports]) <= 2
    assert np.ptp([report["u_max"] for report in reports]) < 1e-7


@pytest.mark.parametrize("method", ["al-factor", "al-smooth", "direct"])
@pytest.mark.parametrize("reaction", [None, 3.0])
def test_a_huge_jump_gives_the_rigid_limit(comm, method, reaction):
    meshes = box(comm, 64), block(comm, 16)
    data = {"f": 1, "f2": 2, "reaction": reaction, "reaction2": reaction and 10 * reaction}
    # u is smooth in 1/β₂, so jumps at which rounding is harmless extrapolate to the limit.
    near, nearer = (
        solve(fdal.diffusion(*meshes, 1, b, preconditioner="direct", **data)).u for b in (1e5, 2e5)
    )
    nearer.x.array[:] = 2 * nearer.x.array - near.x.array
    assert (
        distance(solve(fdal.diffusion(*meshes, 1, 1e10, preconditioner=method, **data)).u, nearer)
        < 1e-7
    )


@pytest.mark.parametrize("jump", [1e7, 1e10])
def test_many_small_bodies_that_nearly_touch(comm, jump):
    centres = (2 * np.indices((12, 12)).reshape(2, -1).T + 1) * 0.075 - 0.9
    meshes = box(comm, 72), fdal.disk_mesh(comm, centres, 0.0742, 1)
    solution, direct = (
        solve(fdal.diffusion(*meshes, 1, jump, 1, 2, preconditioner=name))
        for name in ("auto", "direct")
    )
    assert solution.report["cycles"] <= 20
    assert direct.iterations <= 15
    assert distance(solution.u, direct.u) < 1e-6


def test_a_huge_jump_in_elasticity_gives_the_rigid_limit(comm):
    meshes = box(comm, 32), block(comm, 8)
    near, nearer, huge = (
        solve(fdal.elasticity(*meshes, 1, 2, b, 2 * b, (2, 1), rtol=1e-10)).u
        for b in (1e5, 2e5, 1e10)
    )
    nearer.x.array[:] = 2 * nearer.x.array - near.x.array
    assert distance(huge, nearer) < 1e-7


def test_a_body_with_two_stiff_parts_gives_the_rigid_limit(comm):
    meshes = box(comm, 48), fdal.box_mesh(comm, [-0.6, -0.2], [0.9, 0.3], [18, 6])

    def field(jump):
        def beta2(x):
            return np.where(np.abs(x[0] - 0.15) > 0.25, jump, 2.0)

        return solve(fdal.diffusion(*meshes, 1, beta2, 1)).u

    near, nearer = field(1e5), field(2e5)
    nearer.x.array[:] = 2 * nearer.x.array - near.x.array
    assert distance(field(1e10), nearer) < 1e-7


@pytest.mark.parametrize("element", ["Q1-Q1-Q1", "Q1-Q1B-Q0", "Q2-Q2-Q0"])
def test_no_jump_gives_the_field_without_a_body(comm, element):
    meshes = box(comm, 16), block(comm, 5)
    solution = solve(
        fdal.diffusion(*meshes, 2, 2, f=4, bcs={"xmin": 0, "xmax": 0}, element=element)
    )
    np.testing.assert_allclose(solution.at([[0, 0], [0.25, 0.1]]), [1, 1 - 0.25**2], atol=1e-7)
    x = solution.u2.function_space.tabulate_dof_coordinates()
    # A constant multiplier ties only cell means: half a cell of 0.15 times a slope of 1.
    tolerance = 0.01 if element == "Q1-Q1-Q1" else 0.075
    np.testing.assert_allclose(solution.u2.x.array, 1 - x[:, 0] ** 2, atol=tolerance)


def test_a_load_that_nothing_carries_is_refused(comm):
    meshes = box(comm, 16), block(comm, 5)
    with pytest.raises(fdal.SolverError, match="nothing carries"):
        solve(fdal.diffusion(*meshes, f=1, f2=lambda x: x[0], element="Q1-Q1B-Q0"))


def test_cycles_do_not_grow_under_refinement(comm):
    options = {"preconditioner": "al-smooth", "petsc_options": {"fdal_multigrid": "geometric"}}
    cycles = [
        solve(fdal.diffusion(box(comm, 32 * k), block(comm, 10 * k), 1, 1e7, 1, **options)).report[
            "cycles"
        ]
        for k in (2, 4, 8)
    ]
    assert max(cycles) <= min(cycles[0] + 3, 20)


@pytest.mark.parametrize("element", ["Q1-Q1-Q1", "Q2-Q2-Q0"])
def test_geometric_multigrid_takes_any_cell_counts_and_conditions(comm, element):
    meshes = fdal.box_mesh(comm, [-1, -1], [1, 2], [61, 18]), block(comm, 4)
    data = {"f": (1, 1), "bcs": {"xmin": 0, "ymax": (None, 0.1)}, "element": element}
    options = {"petsc_options": {"fdal_multigrid": "geometric"}}
    solution = solve(fdal.elasticity(*meshes, 1, 1, 50, 50, **data, **options))
    direct = solve(fdal.elasticity(*meshes, 1, 1, 50, 50, **data, preconditioner="direct"))
    assert solution.report["multigrid"] == "geometric"
    assert solution.report["cycles"] <= 50
    assert distance(solution.u, direct.u) < 1e-6


@pytest.mark.parametrize("element", ["Q1-Q1-Q1", "Q1-Q1B-Q0"])
def test_a_soft_body_is_solved_while_the_problem_is_definite(comm, element):
    meshes = box(comm, 16), block(comm, 6)
    outcomes = set()
    for beta2 in (0.5, 0.2, 0.05, 0.01, 1e-4):
        with fdal.diffusion(*meshes, 1, beta2, 1, element=element) as problem:
            blocks = problem.blocks
            A, A2, C, C2 = (dense(comm, m) for m in (blocks.A, blocks.A2, blocks.C, blocks.C2))
            on_body = np.block([[1.01 * A2, C2.T], [C2, np.zeros((len(C),) * 2)]])
            effect = np.linalg.inv(on_body)[len(A2) :, len(A2) :]
            definite = bool(np.linalg.eigvalsh(A - C.T @ effect @ C)[0] > 0)
            outcomes.add(definite)
            if definite:
                direct = solve(
                    fdal.diffusion(*meshes, 1, beta2, 1, element=element, preconditioner="direct")
                )
                assert distance(problem.solve().u, direct.u) < 1e-6
            else:
                with pytest.raises(fdal.InputError, match="too soft"):
                    problem.solve()
    assert outcomes == {True, False}


def dense(comm, matrix):
    rows = np.arange(*matrix.getOwnershipRange(), dtype=PETSc.IntType)
    columns = np.arange(matrix.getSize()[1], dtype=PETSc.IntType)
    return np.vstack(comm.allgather(matrix.getValues(rows, columns).reshape(-1, len(columns))))


def test_a_body_soft_in_one_direction_is_checked_too(comm):
    meshes = box(comm, 16), fdal.box_mesh(comm, [-0.3, -0.3], [0.45, 0.45], 12)
    with pytest.raises(fdal.InputError, match="too soft"):
        solve(fdal.diffusion(*meshes, np.diag([1, 1e-3]), np.diag([1e-4, 2]), 1))


def test_the_smoother_copes_with_equally_fine_meshes_in_3d(comm):
    body = fdal.box_mesh(comm, [-0.5] * 3, [0.5] * 3, 9)
    x, rotation = body.geometry.x, np.array([[0.92, 0.39], [-0.39, 0.92]])
    x[:, :2] = x[:, :2] @ rotation
    x[:, 1:] = x[:, 1:] @ rotation
    smoothed, factored = (
        solve(fdal.diffusion(box(comm, 18, 3), body, 1, 1e7, 1, preconditioner=name))
        for name in ("al-smooth", "al-factor")
    )
    assert smoothed.report["cycles"] <= 20
    assert distance(smoothed.u, factored.u) < 1e-6


@pytest.mark.parametrize("simplices", [(False, False), (True, False), (False, True), (True, True)])
def test_the_mesh_ratio_is_that_of_the_vertex_spacings(comm, simplices):
    body = fdal.box_mesh(comm, [0, 0], [0.75, 0.75], 2, simplex=simplices[1])
    report = solve(fdal.diffusion(box(comm, 8, 2, simplices[0]), body)).report
    assert report["mesh_ratio"] == pytest.approx(1.5, rel=0.03)


def test_a_stalled_method_gives_way_to_the_robust_one(comm, monkeypatch):
    monkeypatch.setattr(auto, "_CHEAP_ENTRIES", 0)
    monkeypatch.setattr(auto, "_FINEST_SMOOTHED", 0)
    meshes = box(comm, 16), block(comm, 24)
    solution = solve(fdal.diffusion(*meshes, 1, 1e8, 1, petsc_options={"local_ksp_max_it": 3}))
    assert "al-smooth stalled" in solution.report["reason"]
    assert solution.report["preconditioner"] == "al-factor"
    direct = solve(fdal.diffusion(*meshes, 1, 1e8, 1, preconditioner="direct"))
    assert distance(solution.u, direct.u) < 1e-6


def test_a_failed_fallback_is_tried_again_by_the_next_solve(comm, monkeypatch):
    monkeypatch.setattr(auto, "_CHEAP_ENTRIES", 0)
    monkeypatch.setattr(auto, "_FINEST_SMOOTHED", 0)
    meshes = box(comm, 24), block(comm, 36)
    with fdal.diffusion(*meshes, 1, 1e8, 1, petsc_options={"local_ksp_max_it": 3}) as problem:
        with monkeypatch.context() as short, pytest.raises(fdal.SolverError, match="not fit"):
            short.setattr(factor, "available_memory", lambda _: 1e5)
            problem.solve()
        assert problem.solve().report["preconditioner"] == "al-factor"


def test_without_memory_auto_factors_nothing_and_the_others_say_so(comm, monkeypatch):
    for module in (auto, factor):
        monkeypatch.setattr(module, "available_memory", lambda _: 1e5)
    meshes = box(comm, 96), block(comm, 30)
    assert solve(fdal.diffusion(*meshes, 1, 1e4, 1)).report["preconditioner"] == "al-smooth"
    with pytest.raises(fdal.SolverError, match=r"does not fit.*Use the preconditioner 'auto'"):
        solve(fdal.diffusion(*meshes, 1, 1e4, 1, preconditioner="direct"))


def test_an_unreachable_tolerance_stops_at_the_rounding_floor(comm):
    report = solve(fdal.diffusion(box(comm, 32), block(comm, 9), 1, 1e7, 1, rtol=1e-18)).report
    assert report["rounding_floor"]
    assert 1e-18 < report["residual"] < 1e-11


@pytest.mark.parametrize("preconditioner", ["auto", "mal"])
def test_a_solve_that_does_not_converge_raises(comm, preconditioner):
    options = {"preconditioner": preconditioner, "petsc_options": {"ksp_max_it": 2}}
    with pytest.raises(fdal.SolverError, match="did not converge"):
        solve(fdal.diffusion(box(comm, 32), block(comm, 9), 1, 1e3, 1, **options))


def test_options_reach_inner_solvers_and_leave_no_trace(comm, shared_path):
    before = PETSc.Options().getAll()
    given = {
        "ksp_view": f"ascii:{shared_path / 'view.txt'}",
        "cycle_pc_type": "gamg",
        "cycle_mg_levels_ksp_max_it": 7,
        "local_sub_pc_type": "sor",
        "ksp_rtoll": 1,
    }
    options = {"preconditioner": "al-smooth", "petsc_options_prefix": "heat_"}
    with pytest.warns(UserWarning, match="Nothing read these options: ksp_rtoll\\."):
        solve(
            fdal.diffusion(box(comm, 40), block(comm, 9), 1, 10, 1, petsc_options=given, **options)
        )
    comm.barrier()
    view = (shared_path / "view.txt").read_text()
    assert "(heat_cycle_mg_levels_1_)" in view
    assert "maximum iterations=7" in view
    assert re.search(r"PC Object: \(heat_local_sub_\).*\s+type: sor", view)
    assert PETSc.Options().getAll() == before
