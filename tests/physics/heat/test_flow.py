"""`velocity`, and forms that are not symmetric."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import fdal_dolfinx as fdal
from helpers.assemblies import assembled, block
from helpers.common import solve
from helpers.heat import ALONG, THOROUGH, WALL, drawn, last, layers, orders, over_seeds

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
HELD = {"xmin": 1.0, "xmax": 3.0}


def two_speeds(x):
    """u and its flux βu', for β = 1 and 4 and cv = 3 and 6. The flux grows as exp(∫ cv/β)."""
    outer, inner = np.minimum(x, WALL), np.maximum(x - WALL, 0)
    flux = np.exp(3 * outer + 1.5 * inner)
    return np.expm1(3 * outer) / 3 + np.exp(3 * WALL) * np.expm1(1.5 * inner) / 6, flux


def check_two_speeds(solution, tolerance):
    """Returns the error of u."""
    scale = 2 / two_speeds(1.0)[0]
    inlet, wall, outlet = 0.25 * scale * two_speeds(np.array([0, WALL, 1]))[1]
    sides = solution.side_flux
    assert [sides["xmin"], sides["xmax"]] == pytest.approx([-inlet, outlet], rel=tolerance)
    error = solution.at(ALONG) - 1 - scale * two_speeds(ALONG[:, 0])[0]
    return np.sqrt(np.mean(error**2)), outlet - wall


@pytest.mark.parametrize(
    ("method", "order", "tolerance"),
    [("sharp", 1.8, 0.01), pytest.param("dlm", 0.8, 0.1, marks=THOROUGH)],
)
def test_each_method_keeps_its_order(comm, method, order, tolerance):
    data = {"velocity": (3, 0), "capacity2": 2.0, "bcs": HELD, "method": method}
    solutions = [solve(fdal.diffusion(*layers(comm, cells), 1, 4, **data)) for cells in (20, 120)]
    errors, carried = zip(*(check_two_speeds(s, tolerance) for s in solutions), strict=True)
    assert orders(errors)[0] / np.log2(6) > order, errors
    assert solutions[1].body_flux == pytest.approx([carried[1]], rel=tolerance)


@pytest.mark.parametrize("method", [pytest.param("sharp", marks=THOROUGH), "dlm"])
def test_own_forms_need_not_be_symmetric(comm, method):
    spaces = [fem.functionspace(mesh, ("Lagrange", 1)) for mesh in layers(comm, 120)]
    forms = []
    for space, added in zip(spaces, ([1.0, 3.0], [3.0, 3.0]), strict=True):
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        beta, speed = fem.Constant(space.mesh, added)
        forms.append((beta * ufl.inner(ufl.grad(u), ufl.grad(v)) + speed * u.dx(0) * v) * ufl.dx)
    ends = [
        fem.locate_dofs_geometrical(spaces[0], lambda x, e=e: np.isclose(x[0], e)) for e in (0, 1)
    ]
    bcs = [fem.dirichletbc(u, at, spaces[0]) for u, at in zip(HELD.values(), ends, strict=True)]
    solution = solve(fdal.InterfaceProblem(*forms, None, bcs=bcs, method=method))
    assert check_two_speeds(solution, 0.02)[0] < {"sharp": 1e-4, "dlm": 5e-3}[method]
    with pytest.raises(fdal.InputError, match="not symmetric, which the preconditioner 'mal'"):
        solve(fdal.InterfaceProblem(*forms, None, bcs=bcs, preconditioner="mal"))


@pytest.mark.parametrize("method", ["sharp", pytest.param("dlm", marks=THOROUGH)])
def test_a_cell_peclet_number_of_50_leaves_no_oscillation(comm, method):
    """The source raises u along the flow, up to a layer at the outlet."""
    data = {
        "velocity": (2000, 0),
        "capacity2": 1.0,
        "bcs": {"xmin": 0, "xmax": 0},
        "method": method,
    }
    solution = solve(fdal.diffusion(*layers(comm, 20, 0.23, 0.61), f=2000, **data))
    x = ALONG[ALONG[:, 0] < 0.95]
    u, apart = solution.at(x), (np.abs(x[:, :1] - [0.23, 0.61]) > 0.1).all(axis=1)
    assert np.abs(u - x[:, 0])[apart].max() < 1e-3 and np.abs(u - x[:, 0]).max() < 0.025
    assert solution.flux_at([0.8, 0.1])[0, 0] == pytest.approx(-1, rel=0.01)
    assert solution.report["cycles"] <= 30


@pytest.mark.parallel
def test_a_flow_keeps_its_heat_between_two_parts(comm):
    """Their cells are skewed and do not match. Without upwinding, u is off by 1e-3 downstream."""
    parts = block([0.23, 0], [0.5, 0.25], [5, 3]), block([0.5, 0], [0.81, 0.25], [10, 4])
    body, _ = assembled(comm, parts)
    x = body.geometry.x
    x[:, 1] += (
        40 * (x[:, 0] - 0.5) * x[:, 1] * (0.25 - x[:, 1]) * (x[:, 0] - 0.81) * (x[:, 0] - 0.23)
    )
    data = {"velocity": (2000, 0), "capacity2": 1.0, "bcs": {"xmin": 0, "xmax": 0}}
    solution = solve(fdal.diffusion(layers(comm, 20)[0], body, f=2000, method="sharp", **data))
    assert solution.at([0.7, 0.1]) == pytest.approx(0.7, abs=1e-4)


@THOROUGH
def test_short_steps_carry_a_pulse_through_the_interface(comm):
    def pulse(x, time=0.0):
        width = 0.01 + 4 * time
        return np.sqrt(0.01 / width) * np.exp(-((x[0] - 0.3 - 6000 * time) ** 2) / width)

    data = {"velocity": (6000, 0), "capacity": 1.0, "bcs": {"xmin": 0}, "method": "sharp"}
    with fdal.diffusion(*layers(comm, 60), **data) as problem:
        solution = last(problem.march(1.5e-6, 30, lambda x: pulse(x)))
    assert np.abs(solution.at(ALONG) - pulse(ALONG.T, solution.time)).max() < 0.05


@THOROUGH
def test_doubtful_flows_warn_or_are_refused(comm):
    data = {"velocity": (2000, 0), "velocity2": (0, 0), "capacity2": 1.0}
    with pytest.warns(UserWarning) as caught:
        solve(fdal.diffusion(*layers(comm, 20, 0.23, 0.61), bcs=HELD, **data))
    assert any("under the body" in str(warning.message) for warning in caught)
    with pytest.raises(fdal.InputError, match="where a flow enters"):
        solve(fdal.diffusion(*layers(comm, 20), bcs=[], method="sharp", **data))


@over_seeds([0])
@pytest.mark.filterwarnings("ignore:.*[Rr]efine|A wire:UserWarning")
def test_any_flow_along_the_isotherms_leaves_them_as_they_are(comm, seed):
    """Also in short steps, where any unstable mode would grow from the solver's error."""
    case, meshes, _ = drawn(comm, seed)
    rng, slope = np.random.default_rng([seed, 6]), case.field.slope[0]
    along = rng.standard_normal(case.kind.dim)
    along -= slope * (along @ slope) / (slope @ slope)
    speed, speed2 = 10 ** rng.uniform(0, 3) * np.array([1, rng.integers(2)]) / np.linalg.norm(along)

    def field(x):
        return slope @ np.asarray(x, float)[: case.kind.dim]

    data = {"velocity": speed * along, "velocity2": speed2 * along, "capacity": 1.0}
    data |= {"bcs": {"all": field}, "method": "sharp", "degree": case.kind.degree}
    with fdal.diffusion(*meshes, **data) as problem:
        steady = problem.solve()
        later = last(problem.march(1e-5, 10, steady))
    for solution in (steady, later):
        assert np.abs(solution.at(case.points) - field(case.points.T)).max() < 1e-5
        assert solution.report["cycles"] <= 30


def test_a_flow_keeps_its_heat_between_two_shapes(comm):
    halves = [
        fdal.Implicit(lambda x: np.abs(x[0] - 0.52) - 0.29, "first"),
        fdal.Implicit(lambda x: np.maximum(0.47 + 0.3 * x[1] - x[0], x[0] - 0.81), "second"),
    ]
    data = {"velocity": (2000, 0), "capacity2": 1.0, "bcs": {"xmin": 0, "xmax": 0}}
    solution = solve(fdal.diffusion(layers(comm, 20)[0], halves, f=2000, **data))
    assert solution.at([0.7, 0.1]) == pytest.approx(0.7, abs=1e-4)
