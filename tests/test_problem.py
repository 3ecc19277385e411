"""Fields against independent values, and the life of a problem: changes, reuse, destruction."""

import gc

from mpi4py import MPI
from petsc4py import PETSc

import dolfinx
import numpy as np
import psutil
import pytest
import ufl
from dolfinx import fem

import fdal_dolfinx as fdal
from helpers.common import box, distance, integral, solve

pytestmark = pytest.mark.parallel

PRECONDITIONERS = [
    *("auto", "al-factor", "al-smooth"),
    *("al-ideal", "al", "mal-ideal", "mal", "block-triangular"),
]


@pytest.fixture
def meshes(comm):
    return box(comm, 16), fdal.disk_mesh(comm, [0.1, 0], 0.4, 1)


def own_forms(meshes, reaction=0.0):
    """-Δu + c u = f with β₂ = 1 + jump, and the constants and function that it depends on."""
    V, V2 = (fem.functionspace(mesh, ("Lagrange", 1)) for mesh in meshes)
    (u, v), (u2, v2) = ((ufl.TrialFunction(s), ufl.TestFunction(s)) for s in (V, V2))
    c, jump, f = fem.Constant(meshes[0], reaction), fem.Constant(meshes[1], 99.0), fem.Function(V)
    f.x.array[:] = 1
    a = (ufl.inner(ufl.grad(u), ufl.grad(v)) + c * u * v) * ufl.dx
    a2 = jump * ufl.inner(ufl.grad(u2), ufl.grad(v2)) * ufl.dx
    return (a, a2, f * v * ufl.dx), c, jump, f


# The expected values of the next three tests come from a separate implementation in NumPy and
# SciPy that shares no code with DOLFINx: Q1, 2×2 Gauss rules, LU refined in extended precision.


def test_diffusion_matches_an_independent_implementation(comm):
    fine_disk = box(comm, 32), fdal.disk_mesh(comm, [0.013, 0.02], 0.3, 3)
    solution = solve(fdal.diffusion(*fine_disk, 1, 1e5, 1, 2, quadrature_degree=3))
    values = solution.at([[0, 0], [0.25, 0.25], [0.5, -0.7]])
    np.testing.assert_allclose(values, [0.3189868055, 0.3189856363, 0.1407562625], rtol=1e-7)
    cube = box(comm, 12, 3), fdal.box_mesh(comm, [-0.14] * 3, [0.47] * 3, 3)
    solution = solve(fdal.diffusion(*cube, 1, 1e3, 1, 2, quadrature_degree=3))
    values = solution.at([[0, 0, 0], [0.5, -0.7, 0.3]])
    np.testing.assert_allclose(values, [0.2157047429, 0.1030912086], rtol=1e-7)


def test_plane_elasticity_matches_an_independent_implementation(comm):
    meshes = box(comm, 32), fdal.disk_mesh(comm, [0.1, 0], 0.3, 2)
    solution = solve(fdal.elasticity(*meshes, 1, 2, 100, 50, (2, 1), (0, -3), quadrature_degree=3))
    expected = [[0.1717457753, 0.0065585345], [0.1098257863, 0.0148379048]]
    np.testing.assert_allclose(solution.at([[0, 0], [0.5, -0.7]]), expected, atol=1e-8)


@pytest.mark.parametrize("preconditioner", ["auto", "al-smooth", "mal"])
def test_solid_elasticity_matches_an_independent_implementation(comm, preconditioner):
    background = fdal.box_mesh(comm, [-1.25] * 3, [1.25] * 3, 8)
    body = fdal.box_mesh(comm, [-0.65, -0.3, -0.4], [0.65, 0.3, 0.4], 2)
    options = {"quadrature_degree": 3, "preconditioner": preconditioner}
    solution = solve(fdal.elasticity(background, body, 1, 2, 10, 20, (2, 1, 1), **options))
    expected = [
        [0.2977588694, 0.1632510362, 0.161442041],
        [0.2231347541, 0.090444043, 0.1242097686],
    ]
    np.testing.assert_allclose(solution.at([[0, 0, 0], [0.5, -0.7, 0.3]]), expected, atol=1e-7)


@pytest.mark.parametrize("element", ["Q1-Q1-Q1", "Q1-Q1B-Q0", "Q2-Q2-Q0", "P1-P1B-P0", "P2-P2-P0"])
def test_every_preconditioner_gives_the_direct_field(comm, element):
    simplex = element.startswith("P")
    background = box(comm, 12, 2, simplex)
    # The body touches a side with non-zero data, so all three right-hand sides are non-zero.
    body = fdal.box_mesh(comm, [-1, -0.3], [-0.13, 0.4], 3, simplex=simplex)
    data = {"beta2": 100, "f": 1, "f2": 2, "element": element, "bcs": {"xmin": 1, "xmax": 0}}
    direct = solve(fdal.diffusion(background, body, preconditioner="direct", **data))
    for name in PRECONDITIONERS:
        solution = solve(fdal.diffusion(background, body, preconditioner=name, **data))
        assert distance(solution.u, direct.u) < 1e-6, name
        assert distance(solution.u2, direct.u2) < 1e-5, name


def layer_error(comm, cells, element):
    """Between two electrodes, resistances of 0.25, 0.025 and 0.5 carry a current of 4."""
    body = fdal.box_mesh(comm, [-0.5, -1], [0, 1], [cells // 4, cells])
    sides = {"xmin": 0, "xmax": 3.1}
    solution = solve(fdal.diffusion(box(comm, cells), body, 2, 20, bcs=sides, element=element))
    return np.abs(solution.at([[-0.75, 0.3], [0.5, 0]]) - [0.5, 2.1]).max()


def test_a_layer_on_matching_meshes_gives_the_series_formula(comm):
    assert layer_error(comm, 8, "Q1-Q1-Q1") < 1e-7


@pytest.mark.parametrize("element", ["Q1-Q1B-Q0", "Q2-Q2-Q0"])
def test_constant_multipliers_converge_to_the_series_formula(comm, element):
    assert layer_error(comm, 64, element) / layer_error(comm, 128, element) == pytest.approx(
        2, rel=0.1
    )


def test_a_rigid_motion_of_the_boundary_strains_nothing(meshes):
    def motion(x):
        return np.array([0.3 - 0.1 * x[1], 0.1 * x[0]])

    solution = solve(fdal.elasticity(*meshes, 1, 2, 1e8, 1e8, bcs={"all": motion}))
    points = np.array([[0.1, 0.2], [-0.7, 0.5]])
    np.testing.assert_allclose(solution.at(points), motion(points.T).T, atol=1e-8)


def test_conditions_on_the_users_own_space_and_its_components(meshes):
    V = fem.functionspace(meshes[0], ("Lagrange", 1, (2,)))
    bcs = []
    for side, component, value in ((-1, 0, 0.0), (1, 0, 0.2)):
        facets = dolfinx.mesh.locate_entities_boundary(meshes[0], 1, lambda x, s=side: x[0] == s)
        dofs = fem.locate_dofs_topological(V.sub(component), 1, facets)
        bcs.append(fem.dirichletbc(value, dofs, V.sub(component)))
    # Rollers leave a translation along y free, which is removed. ε_yy = -λ/(λ + 2μ) ε_xx.
    for conditions in (bcs, {"xmin": (0, None), "xmax": (0.2, None)}):
        solution = solve(fdal.elasticity(*meshes, 1, 2, bcs=conditions))
        np.testing.assert_allclose(solution.at([0.5, 0.5]), [[0.15, -0.025]], atol=1e-8)


@pytest.mark.parametrize("preconditioner", ["auto", "al-smooth", "direct", "al-ideal", "al", "mal"])
def test_pure_neumann_problems_have_zero_mean(comm, preconditioner):
    body = fdal.box_mesh(comm, [-0.5, -1], [0.5, 1], [8, 16])
    problem = fdal.diffusion(
        box(comm, 16), body, 1, 10, lambda x: x[0], bcs=[], preconditioner=preconditioner
    )
    # β u' = (1 - x²)/2, and Q1 is exact at the vertices.
    inner, outer = 0.25 - 0.125 / 6, 1 / 3
    expected = np.array([0, inner / 10, inner / 10 + outer - inner])
    np.testing.assert_allclose(solve(problem).at([[0, 0], [0.5, 0], [1, 0.5]]), expected, atol=1e-7)


@pytest.mark.parametrize("jump", [10, 1e10])
def test_a_reaction_in_the_body_alone_holds_the_field(comm, jump):
    meshes = box(comm, 64), fdal.box_mesh(comm, [-0.2, -0.2], [0.3, 0.3], 14)
    solution = solve(fdal.diffusion(*meshes, 1, jump, 0, 0.03, reaction2=0.01, bcs=[]))
    np.testing.assert_allclose(solution.at([[0, 0], [1, 1]]), 3, rtol=1e-6)


@pytest.mark.parametrize("jump", [10, 9e3, 1e10])
def test_a_free_field_stays_free_at_any_jump(comm, jump):
    meshes = box(comm, 32), fdal.disk_mesh(comm, [0, 0], 0.5, 2)
    solution = solve(fdal.diffusion(*meshes, 1, jump, lambda x: x[0], bcs=[]))
    values = solution.at([[0, 0], [1, 1], [-1, 1]])
    assert values[1] > 0.05
    np.testing.assert_allclose([values[0], values[1] + values[2]], 0, atol=1e-8)


def test_a_free_solid_takes_a_balanced_load_only(meshes):
    stretched = {"f": lambda x: [x[0], 0 * x[0]], "bcs": []}
    auto, direct = (
        solve(fdal.elasticity(*meshes, 1, 2, 1e3, 1e3, preconditioner=name, **stretched))
        for name in ("auto", "direct")
    )
    assert distance(auto.u, direct.u) < 1e-6
    x = ufl.SpatialCoordinate(meshes[0])
    assert integral((x[0] * auto.u[1] - x[1] * auto.u[0]) * ufl.dx) == pytest.approx(0, abs=1e-12)
    with pytest.raises(fdal.InputError, match="net force and torque"):
        solve(fdal.elasticity(*meshes, 1, 2, f=lambda x: [x[1], 0 * x[0]], bcs=[]))
    with pytest.raises(fdal.InputError, match="zero total"):
        solve(fdal.diffusion(*meshes, 1, 10, f=1, bcs=[]))


def test_all_ways_to_give_a_coefficient_agree(meshes):
    background, body = meshes
    x = ufl.SpatialCoordinate(background)
    field = fem.Function(fem.functionspace(background, ("Lagrange", 1)))
    field.interpolate(lambda x: 2 + x[0])
    expected = solve(fdal.diffusion(*meshes, 2 + x[0], 50, 1)).u
    cells = np.arange(body.topology.index_map(2).size_local, dtype=np.int32)
    tags = dolfinx.mesh.meshtags(body, 2, cells, 7)
    for beta, beta2, tolerance in (
        (lambda x: 2 + x[0], fem.Constant(background, 50.0), 1e-8),
        (field, {7: 50}, 1e-8),
        (field, lambda x: 50, 1e-8),
        ((2 + x[0]) * ufl.Identity(2), 50 * np.eye(2), 1e-8),
        # NumPy callables are sampled once in each cell.
        (lambda x: np.abs(2 + x[0]).astype(float), 50, 1e-3),
    ):
        assert (
            distance(solve(fdal.diffusion(*meshes, beta, beta2, 1, tags=tags)).u, expected)
            < tolerance
        )


def test_flux_and_force_balance_each_bodys_load(comm):
    bodies = fdal.disk_mesh(comm, [[0.4, 0.1], [-0.5, 0]], [0.3, 0.2], 1)
    areas = 2 * np.sqrt(2) * np.array([0.2, 0.3]) ** 2
    solution = solve(fdal.diffusion(box(comm, 16), bodies, 1, 1e6, f=1, f2=3))
    np.testing.assert_allclose(solution.body_flux, -3 * areas, rtol=1e-7)
    np.testing.assert_allclose(solution.body_centres, [[-0.5, 0], [0.4, 0.1]], atol=1e-14)
    assert solution.report["body_measure"] == pytest.approx(areas.sum())
    solution = solve(fdal.elasticity(box(comm, 16), bodies, 1, 1, 9, 9, (1, 0), (0, -2)))
    np.testing.assert_allclose(solution.body_flux, np.outer(areas, [0, 2]), atol=1e-8)


def test_solve_follows_constants_functions_and_a_moved_body(meshes):
    forms, c, jump, f = own_forms(meshes, reaction=1.0)

    def move():
        meshes[1].geometry.x[:, 1] += 0.2

    changes = [
        (
            lambda: np.copyto(f.x.array, np.arange(len(f.x.array)) % 3) or f.x.scatter_forward(),
            False,
        ),
        (lambda: np.copyto(jump.value, 1e6), True),
        (lambda: np.copyto(c.value, 5), True),
        (move, True),
    ]
    with fdal.InterfaceProblem(*forms) as problem:
        before = problem.solve()
        for change, new_operator in changes:
            change()
            after = problem.solve()
            assert distance(after.u, solve(fdal.InterfaceProblem(*forms)).u) < 1e-12
            assert distance(after.u, before.u) > 1e-5
            assert (after.report["seconds"]["setup"] > 0) == new_operator
            before = after

        c.value = 50
        f.x.array[:] *= 2
        reused = problem.solve(reuse_operator=True)
        np.testing.assert_allclose(reused.u.x.array, 2 * before.u.x.array, rtol=1e-7)
        assert distance(problem.solve().u, reused.u) > 0.5


def test_helpers_follow_a_constant_and_check_it_again(meshes):
    beta = fem.Constant(meshes[0], 1.0)
    with fdal.diffusion(*meshes, beta, 10 * beta, 1) as problem:
        first = problem.solve()
        beta.value = 4
        np.testing.assert_allclose(4 * problem.solve().u.x.array, first.u.x.array, rtol=1e-7)
        beta.value = -1
        with pytest.raises(fdal.InputError, match="beta must be positive"):
            problem.solve()


def test_a_problem_recovers_when_its_body_comes_back(meshes):
    with fdal.diffusion(*meshes, 1, 10, 1) as problem:
        first, x = problem.solve(), meshes[1].geometry.x.copy()
        meshes[1].geometry.x[:, 0] += 5
        for _ in range(2):
            with pytest.raises(fdal.InputError, match="leaves the background"):
                problem.solve()
        meshes[1].geometry.x[:] = x
        assert distance(problem.solve().u, first.u) < 1e-12


def test_blocks_and_ksp_are_reachable_until_destroyed(meshes):
    forms, *_ = own_forms(meshes, reaction=1.0)
    u = fem.Function(forms[2].arguments()[0].ufl_function_space())
    with fdal.InterfaceProblem(*forms, u=u) as problem:
        blocks, ksp = problem.blocks, problem.ksp
        ksp.setTolerances(rtol=1e-3)
        solution = problem.solve()
        assert solution.u is u
        assert 1e-6 < solution.report["residual"] <= 1e-3
        assert [m.getSize() for m in (blocks.A, blocks.A2, blocks.C)] == [
            (289,) * 2,
            (25,) * 2,
            (25, 289),
        ]
        assert blocks.M.getRowSum().sum() == pytest.approx(solution.report["body_measure"])
    assert not blocks.A and not ksp
    with pytest.raises(fdal.InputError, match="destroyed"):
        problem.solve()


@pytest.mark.parametrize("preconditioner", ["auto", "mal"])
def test_time_steps_leak_nothing(comm, preconditioner):
    meshes = box(comm, 8), fdal.disk_mesh(comm, [0, 0], 0.4, 0)
    forms, *_ = own_forms(meshes, reaction=10.0)
    steps = 500 if comm.size == 1 and preconditioner == "auto" else 100

    def footprint():
        gc.collect()
        PETSc.garbage_cleanup(comm)
        return np.array([psutil.Process().memory_info().rss, len(gc.get_objects())])

    def free_handles():
        """MPI uses freed handles again, so each lost communicator takes one from this set."""
        probes = [MPI.COMM_SELF.Dup() for _ in range(1000)]
        handles = {probe.py2f() for probe in probes}
        for probe in probes:
            probe.Free()
        return handles

    with fdal.InterfaceProblem(*forms, preconditioner=preconditioner) as problem:
        for step in range(steps + 20):
            if step == 20:
                footprint()
                handles, start = free_handles(), footprint()
            meshes[1].geometry.x[:, 0] += 0.3 / steps
            problem.solve()
        memory, objects = footprint() - start
        communicators = len(handles - free_handles())
    assert memory < 1e6 + 4e3 * steps
    assert communicators < 30
    assert objects < steps


def test_the_report_is_complete_and_the_same_on_every_rank(comm, meshes):
    solution = solve(fdal.diffusion(*meshes, 1, 10, 1))
    report = solution.report
    assert all(other == report for other in comm.allgather(report))
    assert (report["dofs"], report["ranks"]) == ([289, 25, 25], comm.size)
    assert report["multigrid"] == ("boomeramg" if PETSc.Sys.hasExternalPackage("hypre") else "gamg")
    assert report["u_max"] == comm.allreduce(solution.u.x.array.max(initial=0), MPI.MAX)
    seconds = dict(report["seconds"])
    assert seconds.pop("total") == pytest.approx(sum(seconds.values()))
    assert list(seconds) == ["mesh", "assembly", "coupling", "setup", "solve"]
    assert min(seconds.values()) > 0


@pytest.mark.parametrize("preconditioner", ["auto", "direct", "mal"])
def test_no_load_gives_zero_and_a_tiny_load_does_not(meshes, preconditioner):
    zero, tiny, unit = (
        solve(fdal.diffusion(*meshes, 1, 10, f, preconditioner=preconditioner))
        for f in (0, 1e-12, 1)
    )
    assert not zero.u.x.array.any()
    assert tiny.report["u_max"] == pytest.approx(1e-12 * unit.report["u_max"], rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"beta": 0}, "beta must be positive"),
        ({"beta2": -1}, "beta2 must be positive"),
        ({"beta2": np.inf}, "beta2 must be finite"),
        ({"beta": lambda x: x[0] + 0.9}, "beta must be positive"),
        ({"beta2": [[1, 2], [2, 1]]}, "positive definite"),
        ({"beta2": [[2, 1], [0, 2]]}, "symmetric"),
        ({"beta2": "steel"}, "must be numbers"),
        ({"beta2": {1: 10}}, "tags="),
        ({"reaction": -1}, "zero or positive"),
        ({"f": (1, 2)}, "f must be a scalar"),
        ({"f": lambda x: np.where(x[0] > 0.9, np.nan, 1)}, "not finite"),
        ({"bcs": {"left": 0}}, "Unknown side"),
        ({"element": "Q3"}, "Unknown element"),
        ({"preconditioner": "ilu"}, "Unknown preconditioner"),
        ({"rtol": 0}, "rtol"),
        ({"quadrature_degree": 1}, "at least 2"),
        ({"preconditioner": "mal", "gamma1": -1}, "positive number"),
        ({"petsc_options": {"ksp_type": "preonly", "pc_type": "lu"}}, "'direct' for LU"),
        ({"preconditioner": "mal", "petsc_options": {"pc_type": "lu"}}, "cannot replace"),
    ],
)
def test_bad_input_is_refused(meshes, given, message):
    with pytest.raises(fdal.InputError, match=message):
        solve(fdal.diffusion(*meshes, **given))


@pytest.mark.parametrize("option", ["ksp_type", "cycle_pc_type", "cycle_mg_levels_1_pc_type"])
def test_an_option_that_petsc_rejects_gives_one_line(meshes, option):
    options = {"fdal_multigrid": "geometric", option: "nonsense"}
    with pytest.raises(fdal.SolverError, match=r"^PETSc stopped: [^\n]*type nonsense[^\n]*$"):
        solve(fdal.diffusion(*meshes, f=1, petsc_options=options))


def test_plain_gmres_serves_as_the_outer_method(meshes):
    plain, flexible = (
        solve(fdal.diffusion(*meshes, 1, 1e4, 1, petsc_options={"ksp_type": name}))
        for name in ("gmres", "fgmres")
    )
    assert distance(plain.u, flexible.u) < 1e-7


def test_the_papers_rule_does_not_pass_a_wrong_field_quietly(meshes):
    with pytest.raises(fdal.SolverError, match="the preconditioner 'auto'"):
        solve(fdal.diffusion(*meshes, 1e9, 1e12, 1e9, preconditioner="mal"))
    # At the paper's tolerance, rounding alone decides between the error and the warning here.
    with pytest.warns(UserWarning, match="rounding in mal"):
        solve(fdal.diffusion(*meshes, 1, 3e9, 1, preconditioner="mal", rtol=1e-5))


def test_bad_forms_are_refused(meshes):
    (a, a2, L), *_ = own_forms(meshes, reaction=1.0)
    on_body = fem.dirichletbc(
        0.0, np.arange(0, dtype=np.int32), a2.arguments()[0].ufl_function_space()
    )
    for arguments, bcs, message in (
        ((a, L, a2), [], "a2 must be a bilinear"),
        ((a, a2, L, L), [], "L2 must use the test space"),
        ((-a, a2, L), [], "not positive definite"),
        ((a, a2, L), [on_body], "on the background mesh"),
    ):
        with pytest.raises(fdal.InputError, match=message):
            solve(fdal.InterfaceProblem(*arguments, bcs=bcs))
    with pytest.raises(fdal.InputError, match="bulk modulus"):
        fdal.elasticity(*meshes, 1, -1)
    with pytest.raises(fdal.InputError, match=r"\[2.0, 0.0\] lies outside"):
        solve(fdal.diffusion(*meshes)).at([[0, 0], [2.0, 0]])
