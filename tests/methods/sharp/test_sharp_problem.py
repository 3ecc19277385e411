"""The sharp method with every kind of data, with users' own forms, and in what it writes."""

import dolfinx
import matplotlib.image
import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem

import fdal_dolfinx as fdal
from helpers.common import box, distance, integral, solve
from helpers.meshes import cell_tags

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error")]
POINTS = np.random.default_rng(0).uniform(-1, 1, (200, 2))


def layer(comm, cells=(3, 5), simplex=False):
    """A body from x = -0.31 to 0.23, across the whole box."""
    return fdal.box_mesh(comm, [-0.31, -1], [0.23, 1], cells, simplex=simplex)


def in_layer(points):
    return (points[:, 0] > -0.31) & (points[:, 0] < 0.23)


def arguments(mesh, degree=1, shape=()):
    space = fem.functionspace(mesh, ("Lagrange", degree, shape))
    return space, ufl.TrialFunction(space), ufl.TestFunction(space)


def held(space, where):
    return fem.dirichletbc(0.0, fem.locate_dofs_geometrical(space, where), space)


@pytest.mark.parametrize("simplex", [False, True])
def test_tensors_reaction_and_varying_data_give_a_quadratic_exactly(comm, simplex):
    """One smooth field on both sides, of two materials whose difference has no normal flux."""
    background, body = box(comm, 6, simplex=simplex), layer(comm, simplex=simplex)
    x = ufl.SpatialCoordinate(background)
    exact = x[0] ** 2 + x[0] * x[1] - 2 * x[1] ** 2
    beta = ufl.as_matrix([[3 + x[0], 0.5], [0.5, 2 + x[1]]])
    beta2 = beta + ufl.as_matrix([[0, 0], [0, 50]])
    f, f2 = (-ufl.div(b * ufl.grad(exact)) + c * exact for b, c in ((beta, 2), (beta2, 7)))
    data = {"reaction": 2, "reaction2": 7, "bcs": {"all": exact}, "method": "sharp", "degree": 2}
    solution = solve(fdal.diffusion(background, body, beta, beta2, f, f2, **data))
    x, y = POINTS.T
    assert solution.at(POINTS) == pytest.approx(x**2 + x * y - 2 * y**2, abs=2e-6)
    flux = -0.5 * (2 * x + y) - (2 + y + 50 * in_layer(POINTS)) * (x - 4 * y)
    assert solution.flux_at(POINTS)[:, 1] == pytest.approx(flux, abs=2e-3)


@pytest.mark.many_ranks
def test_materials_and_resistances_by_tag(comm):
    body = layer(comm, (4, 3))
    tags = cell_tags(body, lambda x: 1 + (x[0] > -0.04))
    data = {"tags": tags, "contact_resistance": {1: 0.5, 2: 0}, "bcs": {"xmin": 1, "xmax": 0}}
    data["rtol"] = 1e-11
    solution = solve(fdal.diffusion(box(comm, 9), body, 2, {1: 0.1, 2: 27}, **data, method="sharp"))
    flux = 1 / (1.46 / 2 + 0.5 + 2.7 + 0.01)
    assert solution.flux_at(POINTS) == pytest.approx(np.tile([flux, 0], (200, 1)), abs=1e-7)
    jump = -np.diff(solution.at([[-0.31 - 1e-8, 0], [-0.31 + 1e-8, 0]]))
    assert jump == pytest.approx(0.5 * flux, rel=1e-5)
    assert solution.side_flux["xmin"] == pytest.approx(2 * flux)


def test_a_hole_by_tag_inside_a_body(comm):
    """A heated pipe: the bore is a hole, so all the wall's heat leaves outward."""
    body = fdal.box_mesh(comm, [-0.45, -0.45], [0.45, 0.45], 9)
    tags = cell_tags(body, lambda x: np.abs(x).max(axis=0) < 0.25)
    solution = solve(
        fdal.diffusion(box(comm, 16), body, 1, {0: 9, 1: 0}, 0, 2, tags=tags, method="sharp")
    )
    assert sum(solution.side_flux.values()) == pytest.approx(-2 * (0.81 - 0.25))
    assert solution.body_flux == pytest.approx([-2 * (0.81 - 0.25)])
    assert np.isnan(solution.at([[0, 0], [0.25, 0], [0.3, 0]])).tolist() == [True, False, False]


def test_rollers_reach_a_body_at_the_wall(comm):
    """Layers side by side under one strain, each with its own plane-strain modulus."""
    bcs = {"xmin": (0, None), "ymin": (None, 0), "ymax": (None, 0.02)}
    solution = solve(
        fdal.elasticity(box(comm, 7), layer(comm), 1, 2, 30, 10, bcs=bcs, method="sharp")
    )
    moduli = np.where(in_layer(POINTS), 4 * 30 * 40 / 70, 4 * 1 * 3 / 4)
    expected = np.multiply.outer(0.01 * moduli, np.diag([0, 1]))
    assert solution.stress_at(POINTS) == pytest.approx(expected, abs=1e-6)


@pytest.mark.many_ranks
@pytest.mark.parametrize("beta2", [0, 1e8])
def test_a_singular_problem_has_zero_mean_over_its_material(comm, beta2):
    body = fdal.box_mesh(comm, [-0.5, -0.25], [0.25, 0.25], 6)
    source = lambda x: ufl.conditional(abs(x[0]) > 0.75, ufl.sign(x[0]), 0)  # noqa: E731
    solution = solve(
        fdal.diffusion(box(comm, 16), body, 1, beta2, source, 0, bcs=[], method="sharp")
    )
    centres = (np.indices((16, 16)).reshape(2, -1).T + 0.5) / 8 - 1
    values = solution.at(centres)
    assert abs(np.nanmean(values)) < 1e-6 and np.nanmax(values) > 0.1
    with pytest.raises(fdal.InputError, match="unbalanced"):
        solve(fdal.diffusion(box(comm, 16), body, 1, beta2, 1, bcs=[], method="sharp"))


def test_a_moved_body_gives_a_fresh_problems_field_and_leaves_old_solutions_alone(comm):
    background, body = box(comm, 24), fdal.disk_mesh(comm, [-0.3, 0], 0.3, 2)
    beta2 = fem.Constant(body, 50.0)
    with fdal.diffusion(background, body, 1, beta2, 1, method="sharp") as problem:
        first = problem.solve()
        values, fluxes = first.at(POINTS), first.flux_at(POINTS)
        body.geometry.x[:, 0] += 0.53
        beta2.value = 0.0
        second = problem.solve()
        assert problem.solve().report["seconds"]["setup"] == 0
    assert (
        distance(second.u, solve(fdal.diffusion(background, body, 1, 0, 1, method="sharp")).u)
        < 1e-7
    )
    assert np.array_equal(first.at(POINTS), values) and np.array_equal(
        first.flux_at(POINTS), fluxes
    )


def test_u_max_and_u_hold_the_bodys_values(comm):
    """A heated soft disk: a parabola inside, of which the background knows nothing."""
    body = fdal.disk_mesh(comm, [0, 0], 0.5, 3)
    solution = solve(fdal.diffusion(box(comm, 32), body, 1e6, 1, 0, 16, method="sharp"))
    assert solution.report["u_max"] == pytest.approx(1, rel=0.01)
    assert max(comm.allgather(solution.u.x.array.max())) == pytest.approx(1, rel=0.01)
    assert integral(solution.multiplier * ufl.ds) == pytest.approx(-4 * np.pi, rel=0.02)
    assert solution.body_flux[0] == pytest.approx(-4 * np.pi, rel=0.01)


@pytest.mark.parametrize("beta2", [0, 40])
def test_own_forms_mean_what_they_do_in_fd_dlm(comm, beta2):
    background, body = box(comm, 12), fdal.disk_mesh(comm, [0.1, 0], 0.4, 1)
    (space, u, v), (_, u2, v2) = arguments(background), arguments(body)
    beta = fem.Constant(background, 0.3)
    a = beta * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    a2 = (beta2 - 0.1 - 0.2) * ufl.inner(ufl.grad(u2), ufl.grad(v2)) * ufl.dx
    bcs = [held(space, lambda x: np.abs(x).max(axis=0) > 0.999)]
    own = solve(fdal.InterfaceProblem(a, a2, v * ufl.dx, 2 * v2 * ufl.dx, bcs=bcs, method="sharp"))
    built_in = solve(fdal.diffusion(background, body, 0.3, beta2, 1, 3, method="sharp"))
    assert own.at(POINTS) == pytest.approx(built_in.at(POINTS), abs=1e-6, nan_ok=True)


@pytest.mark.many_ranks
@pytest.mark.parametrize("simplex", [False, True])
def test_boundary_integrals_pass_to_a_body_at_the_wall(comm, simplex):
    """Two layers side by side, each cooled in proportion to its conductivity: u = (y + 1)/3."""
    background, body = box(comm, 7, simplex=simplex), layer(comm)
    (space, u, v), (_, u2, v2) = arguments(background), arguments(body)

    def top(mesh):
        facets = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[1] > 0.999)
        return ufl.ds(mesh, subdomain_data=dolfinx.mesh.meshtags(mesh, 1, np.sort(facets), 4))(4)

    ds, ds2 = top(background), top(body)
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx + u * v * ds
    a2 = 4 * ufl.inner(ufl.grad(u2), ufl.grad(v2)) * ufl.dx + 4 * u2 * v2 * ds2
    bcs = [held(space, lambda x: x[1] < -0.999)]
    solution = solve(fdal.InterfaceProblem(a, a2, v * ds, 4 * v2 * ds2, bcs=bcs, method="sharp"))
    assert solution.at(POINTS) == pytest.approx((POINTS[:, 1] + 1) / 3, abs=1e-6)


@pytest.mark.parametrize("beta2", [0, 0.2, 30])
def test_sources_and_cooling_on_the_bodys_own_surface(comm, beta2):
    """A cooled layer: 2 - 3u enters at each of its faces, and leaves through the held sides."""
    background, body = box(comm, 9), fdal.box_mesh(comm, [-0.3, -1], [0.3, 1], 3)
    (space, u, v), (_, u2, v2) = arguments(background), arguments(body)
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    a2 = (beta2 - 1) * ufl.inner(ufl.grad(u2), ufl.grad(v2)) * ufl.dx
    a2 += ufl.FacetNormal(body)[0] ** 2 * 3 * u2 * v2 * ufl.ds
    L2 = ufl.FacetNormal(body)[0] ** 2 * 2 * v2 * ufl.ds
    bcs = [held(space, lambda x: np.abs(x[0]) > 0.999)]
    solution = solve(fdal.InterfaceProblem(a, a2, None, L2, bcs=bcs, method="sharp"))
    wall = 2 / (3 + 1 / 0.7)
    assert solution.at([[0.3, 0.2], [-0.65, 0.9]]) == pytest.approx([wall, wall / 2])


def test_a_load_on_the_gradient_is_part_of_the_stress(comm):
    """A layer that swells between two walls; its stress, like its neighbours', is uniform."""
    background, body = box(comm, 7), layer(comm)
    (space, u, v), (_, u2, v2) = arguments(background), arguments(body)
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    a2 = 2 * ufl.inner(ufl.grad(u2), ufl.grad(v2)) * ufl.dx
    bcs = [held(space, lambda x: np.abs(x[0]) > 0.999)]
    solution = solve(
        fdal.InterfaceProblem(a, a2, None, 3 * v2.dx(0) * ufl.dx, bcs=bcs, method="sharp")
    )
    assert solution.flux_at(POINTS)[:, 0] == pytest.approx(0.54 / (1.46 + 0.18), rel=1e-6)


def test_time_steps_see_the_true_field_under_the_body(comm):
    """Short steps from a steady state must stay there."""
    background, body = box(comm, 10), layer(comm, (6, 10))
    (space, u, v), (_, u2, v2) = arguments(background), arguments(body)
    previous, rate = fem.Function(space), fem.Constant(background, 0.0)
    a = (rate * u * v + ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx
    a2 = 99 * ufl.inner(ufl.grad(u2), ufl.grad(v2)) * ufl.dx
    right = fem.dirichletbc(1.0, fem.locate_dofs_geometrical(space, lambda x: x[0] > 0.999), space)
    bcs = [held(space, lambda x: x[0] < -0.999), right]
    with fdal.InterfaceProblem(
        a, a2, rate * previous * v * ufl.dx, bcs=bcs, u=previous, method="sharp"
    ) as problem:
        steady = problem.solve().at(POINTS)
        rate.value = 1e4
        for _ in range(3):
            assert problem.solve().at(POINTS) == pytest.approx(steady, abs=1e-6)


def test_fd_dlm_has_fluxes_too(comm):
    meshes = box(comm, 8), fdal.box_mesh(comm, [-0.25, -1], [0.25, 1], [2, 8])
    solution = solve(fdal.diffusion(*meshes, 2, 5, bcs={"xmin": 1, "xmax": 0}))
    assert solution.flux_at(POINTS)[:, 0] == pytest.approx(1 / 0.85, rel=1e-6)
    with pytest.raises(fdal.InputError, match="Use flux_at"):
        solution.stress_at(POINTS)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"method": "cut"}, "Unknown method"),
        ({"preconditioner": "mal"}, "no preconditioner 'mal'"),
        ({"quadrature_degree": 3}, "belongs to method='dlm'"),
        ({"element": "Q2-Q2-Q0"}, "takes degree"),
        ({"degree": 3}, "1 or 2"),
        ({"method": "dlm", "degree": 2}, "belongs to method='sharp'"),
        ({"method": "dlm", "contact_resistance": 1}, "needs method='sharp'"),
        ({"contact_resistance": -1}, "zero or positive"),
        ({"mu2": -1}, "zero or positive"),
        ({"mu2": 0}, "both mu2=0 and lmbda2=0"),
    ],
)
def test_arguments_that_do_not_fit_are_refused(comm, arguments, cause):
    with pytest.raises(fdal.InputError, match=cause):
        solve(fdal.elasticity(box(comm, 4), layer(comm), 1, 1, **{"method": "sharp", **arguments}))


def test_files_and_pictures_show_bodies_and_leave_out_holes(comm, shared_path):
    body = fdal.disk_mesh(comm, [[-0.5, 0], [0.5, 0]], 0.3, 3)
    beta2 = lambda x: np.where(np.asarray(x)[0] < 0, 0, 0.01)  # noqa: E731
    solution = solve(fdal.diffusion(box(comm, 32), body, 1, beta2, 1, method="sharp"))
    fdal.write_fields(solution, shared_path)
    fdal.plot(solution, shared_path / "u.png")
    area = 0
    for path in sorted(shared_path.glob("fields-0000/*.vtu")):
        mesh = meshio.read(path)
        points, values = (
            mesh.points[:, :2],
            mesh.point_data["u" if "background" in path.name else "u2"],
        )
        assert np.linalg.norm(points - [-0.5, 0], axis=1).min() > 0.2999 * np.cos(np.pi / 32)
        assert values == pytest.approx(solution.at(points), abs=1e-9)
        corners = points[mesh.cells[0].data]
        first, second = corners[:, 2] - corners[:, 0], corners[:, 3] - corners[:, 1]
        area += (first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0]).sum() / 2
    assert area == pytest.approx(4, abs=0.01)
    picture = matplotlib.image.imread(shared_path / "u.png")
    row = picture[len(picture) // 2 - 20, :, :3]
    assert (row[len(row) // 5 : len(row) // 3] == 1).all(axis=1).mean() > 0.8


@pytest.mark.parallel
def test_a_small_system_of_degree_two_is_factored_unless_its_iteration_is_tuned(comm):
    background, body = box(comm, 5, 3), fdal.ball_mesh(comm, [0, 0, 0.1], 0.5, 0, order=2)
    factored, iterated = (
        solve(fdal.diffusion(background, body, 1, 1e4, 1, method="sharp", degree=2, **options))
        for options in ({}, {"petsc_options": {"cycle_mg_levels_ksp_max_it": 2}})
    )
    assert [s.report["preconditioner"] for s in (factored, iterated)] == ["direct", "band"]
    assert iterated.u.x.array == pytest.approx(factored.u.x.array, abs=1e-8)


@pytest.mark.parallel
def test_the_band_of_packed_balls_is_solved_in_groups(comm, monkeypatch):
    monkeypatch.setattr("fdal_dolfinx.methods.sharp.solver.band._LARGE_BAND", 0)
    centres = np.indices((2, 2, 2)).reshape(3, -1).T - 0.5
    meshes, bcs = (box(comm, 10, 3), fdal.ball_mesh(comm, centres, 0.4, 1)), {"xmin": 0, "xmax": 1}
    exact = solve(fdal.diffusion(*meshes, 1, 1e6, bcs=bcs, method="sharp", preconditioner="direct"))
    with fdal.diffusion(*meshes, 1, 1e6, bcs=bcs, method="sharp") as problem:
        solution = problem.solve()
        assert len(problem._solver.method.solvers) == 1 + 8
    assert solution.report["cycles"] <= 25
    assert solution.u.x.array == pytest.approx(exact.u.x.array, abs=1e-6)
