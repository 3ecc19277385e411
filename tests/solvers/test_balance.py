"""Offsets in the data change nothing else, and every solve checks its balance."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import fdal_dolfinx as fdal

pytestmark = pytest.mark.parallel
COMM = MPI.COMM_WORLD
METHODS = ["sharp", "dlm"]
POINTS = np.array([[0.1, 0.2], [0.5, 0.5], [0.9, 0.7]])
COPPER, AIR = 400.0, 0.026


def square(cells=28):
    return fdal.box_mesh(COMM, [0, 0], [1, 1], cells)


def disk():
    return fdal.disk_mesh(COMM, [0.48, 0.53], 0.25, refinements=2)


def air_gap(bcs, cells=48, **options):
    """Copper, air and copper in series."""
    gap = fdal.box_mesh(COMM, [0.3, 0], [0.74, 1], [3, 4])
    options = {"method": "sharp", "degree": 2, "estimate_error": False, **options}
    return fdal.diffusion(square(cells), gap, COPPER, AIR, bcs=bcs, **options).solve()


def through_gap(films=0.0):
    return 1 / (0.56 / COPPER + 0.44 / AIR + films)


def assert_only_shifted(shifted, plain, shift, tolerance=1e-7):
    field = plain.at(POINTS)
    assert shifted.report["warnings"] == plain.report["warnings"] == []
    np.testing.assert_allclose(
        shifted.at(POINTS) - shift, field, rtol=0, atol=tolerance * np.ptp(field)
    )
    largest = max(np.abs(flux).max() for flux in plain.side_flux.values())
    for side, flux in plain.side_flux.items():
        np.testing.assert_allclose(shifted.side_flux[side], flux, rtol=0, atol=tolerance * largest)
    np.testing.assert_allclose(shifted.body_flux, plain.body_flux, rtol=0, atol=tolerance * largest)


@pytest.mark.parametrize("cold", [0.0, 293.0, 1e6])
def test_resistances_add_up_at_any_temperature(cold):
    flux = air_gap({"xmin": cold, "xmax": cold + 1}).side_flux
    assert [flux["xmax"], -flux["xmin"]] == pytest.approx([through_gap()] * 2, rel=2e-6)


@pytest.mark.parametrize(
    ("h", "cold"), [(10.0, 0.0), (10.0, 1e6), (1e7, 293.0), (1e12, 293.0), (1e30, 1e6)]
)
def test_films_add_their_resistances(h, cold):
    bcs = {"xmin": fdal.Convection(h, cold), "xmax": fdal.Convection(h, cold + 1)}
    solution, right = air_gap(bcs, cells=24), through_gap(2 / h)
    assert -solution.flux_at(POINTS)[:, 0] == pytest.approx([right] * 3, rel=1e-4)
    flux = solution.side_flux
    assert [flux["xmax"], -flux["xmin"]] == pytest.approx([right] * 2, rel=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_a_huge_h_is_a_fixed_value(method):
    """Two such sides meet in a corner, their ambient value varies, and a body lies against one."""

    def ambient(x):
        return 293 + x[0] + x[1]

    def solve(condition):
        bcs = {"xmin": condition, "ymin": condition, "xmax": fdal.Convection(3.0, 290.0)}
        body = fdal.box_mesh(COMM, [0, 0.25], [0.4, 0.75], [8, 7])
        options = {"bcs": bcs, "method": method, "estimate_error": False}
        return fdal.diffusion(square(), body, 1.0, 10.0, f=1.0, f2=2.0, **options).solve()

    assert_only_shifted(solve(fdal.Convection(1e20, ambient)), solve(ambient), 0.0, 1e-5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("beta2", [10.0, 1e10])
def test_a_constant_changes_nothing_else(method, beta2):
    def solve(cold):
        bcs = {"xmin": cold, "xmax": cold + 1, "ymin": fdal.Convection(3.0, cold + 0.25)}
        options = {"bcs": bcs, "method": method, "estimate_error": False}
        return fdal.diffusion(square(), disk(), 1.0, beta2, f=1.0, f2=2.0, **options).solve()

    assert_only_shifted(solve(1e6), solve(0.0), 1e6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("beta2", [10.0, 1e10])
def test_a_time_step_keeps_its_offset(method, beta2):
    def step(old):
        data = {"reaction": 2.0, "reaction2": 5.0, "f": 2.0 * old, "f2": 5.0 * old + 1}
        options = {"bcs": {"xmin": fdal.Flux(1.0)}, "method": method, "estimate_error": False}
        return fdal.diffusion(square(), disk(), 1.0, beta2, **data, **options).solve()

    assert_only_shifted(step(293.0), step(0.0), 293.0)


@pytest.mark.parametrize("method", METHODS)
def test_a_rigid_motion_changes_nothing_else(method):
    def rigid(x):
        return np.array([1e6 - 3e3 * x[1], 293 + 3e3 * x[0]])

    def solve(size):
        pull = np.array([[1.0], [0.5]])
        bcs = {"xmin": lambda x: size * rigid(x), "xmax": lambda x: size * rigid(x) + pull}
        options = {"bcs": bcs, "method": method, "estimate_error": False}
        return fdal.elasticity(square(), disk(), E=1.0, nu=0.3, E2=1e3, nu2=0.3, **options).solve()

    assert_only_shifted(solve(1.0), solve(0.0), rigid(POINTS.T).T)


@pytest.mark.parametrize("method", METHODS)
def test_own_forms_take_an_offset(method):
    spaces = [fem.functionspace(domain, ("Lagrange", 1)) for domain in (square(), disk())]
    a, a2 = (
        fem.Constant(space.mesh, beta)
        * ufl.inner(ufl.grad(ufl.TrialFunction(space)), ufl.grad(ufl.TestFunction(space)))
        * ufl.dx
        for space, beta in zip(spaces, (1.0, 99.0), strict=True)
    )
    sides = mesh.locate_entities_boundary(spaces[0].mesh, 1, lambda x: np.isclose(x[0] % 1, 0))
    values = fem.Function(spaces[0])
    bcs = [fem.dirichletbc(values, fem.locate_dofs_topological(spaces[0], 1, sides))]
    problem = fdal.InterfaceProblem(a, a2, None, bcs=bcs, method=method)
    values.interpolate(lambda x: x[0])
    plain = problem.solve()
    values.x.array[:] += 1e6
    assert_only_shifted(problem.solve(), plain, 1e6)


def test_the_flux_inside_a_very_stiff_layer_is_right():
    layer = fdal.box_mesh(COMM, [0.31, 0], [0.57, 1], 2)
    options = {"bcs": {"xmin": 0.0, "xmax": 1.0}, "method": "sharp", "estimate_error": False}
    solution = fdal.diffusion(square(10), layer, 1.0, 1e10, degree=2, **options).solve()
    inside = solution.flux_at([[0.35, 0.1], [0.5, 0.5], [0.55, 0.9]])
    np.testing.assert_allclose(inside, [[-1 / 0.74, 0]] * 3, rtol=0, atol=5e-5)


@pytest.mark.filterwarnings("ignore:.*balance")
def test_a_capped_iteration_warns():
    """The first count that meets the residual's tolerance still leaves the balance open."""
    bcs, gap = {"xmin": 0.0, "xmax": 1.0}, fdal.box_mesh(COMM, [0.3, 0], [0.74, 1], [3, 4])
    options = {"bcs": bcs, "method": "sharp", "degree": 2, "estimate_error": False}

    def solve(**more):
        return fdal.diffusion(square(24), gap, 1e8, 1.0, **options, **more).solve()

    right = 1 / (0.56e-8 + 0.44)
    loose, whole = solve(rtol=1.01e-8), solve()
    capped = solve(petsc_options={"ksp_max_it": loose.iterations})
    assert whole.iterations > loose.iterations
    assert whole.side_flux["xmax"] == pytest.approx(right, rel=1e-4)
    assert whole.report["warnings"] == []
    for solution, remedy in ((capped, "ksp_max_it"), (loose, "Lower rtol")):
        assert solution.side_flux["xmax"] != pytest.approx(right, rel=1e-4)
        (warning,) = solution.report["warnings"]
        assert "do not balance" in warning and remedy in warning


@pytest.mark.filterwarnings("ignore:.*balance")
@pytest.mark.parametrize("preconditioner", ["mal", "al-ideal"])
def test_the_papers_solvers_keep_their_rule_and_warn(preconditioner):
    def solve(cold, hot):
        options = {"bcs": {"xmin": cold, "xmax": hot}, "preconditioner": preconditioner}
        return fdal.diffusion(square(), disk(), 1.0, 10.0, **options).solve()

    plain, swamped, even = solve(0.0, 1.0), solve(1e6, 1e6 + 1), solve(293.0, 293.0)
    assert swamped.side_flux["xmax"] != pytest.approx(plain.side_flux["xmax"], rel=1e-4)
    assert "do not balance" in swamped.report["warnings"][0]
    assert plain.report["warnings"] == even.report["warnings"] == []


@pytest.mark.parametrize("method", METHODS)
def test_a_shift_on_rollers_changes_nothing_else(method):
    """The problem is singular: nothing holds it along y."""

    def solve(shift):
        options = {"bcs": {"xmin": (shift, None), "xmax": (shift + 1, None)}, "method": method}
        materials = {"E": 1.0, "nu": 0.3, "E2": 1e3, "nu2": 0.3}
        return fdal.elasticity(
            square(), disk(), **materials, **options, estimate_error=False
        ).solve()

    assert_only_shifted(solve(1e6), solve(0.0), [1e6, 0])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("value", [0.0, 293.1, fdal.Convection(1e9, 293.1)])
def test_no_flux_raises_no_alarm(method, value):
    options = {"bcs": {"xmin": value}, "method": method, "estimate_error": False}
    solution = fdal.diffusion(square(), disk(), 1.0, 1e10, **options).solve()
    assert solution.report["warnings"] == []
    assert solution.at(POINTS) == pytest.approx([293.1 if value else 0.0] * 3, rel=1e-13)


def test_a_hole_that_stops_all_flux_raises_no_alarm():
    gap = fdal.box_mesh(COMM, [0.3, 0], [0.74, 1], [3, 4])
    options = {"bcs": {"xmin": 293.0, "xmax": 294.0}, "method": "sharp", "estimate_error": False}
    solution = fdal.diffusion(square(), gap, COPPER, 0.0, **options).solve()
    assert solution.report["warnings"] == []
    assert solution.side_flux["xmax"] == pytest.approx(0, abs=1e-9)
