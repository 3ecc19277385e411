"""A sharp solution is read with its true field when it is data, or the user is warned.

Most cases are a slab in a uniform flow, whose piecewise linear field is exact in both degrees.
"""

import gc
import tracemalloc
import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem

import fdal_dolfinx as fdal
from fdal_dolfinx.data.history import inner_field, remember
from helpers.common import box, solve

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error::UserWarning")]

LEFT, RIGHT, BETA2, RESISTANCE = -0.13, 0.31, 20.0, 0.3
X = np.array([-0.7, -0.14, -0.12, 0.05, 0.3, 0.32, 0.8])
POINTS = np.column_stack([X, np.full(len(X), 0.23)])
RATE = 1e3
"""A reaction this strong makes a solution repeat its source, errors included."""


def profile(x):
    """The field that rises from 0 at xmin to 1 at xmax."""

    def resistance_up_to(x):
        inside = np.clip(x, LEFT, RIGHT) - LEFT
        return x + 1 - inside + inside / BETA2 + RESISTANCE * (1.0 * (x > LEFT) + (x > RIGHT))

    return resistance_up_to(x) / resistance_up_to(1.0)


def slab(comm):
    return box(comm, 8), fdal.box_mesh(comm, [LEFT, -1], [RIGHT, 1], [2, 4])


def conduction(meshes, ends=(0, 1), degree=1, **data):
    given = {"bcs": {"xmin": ends[0], "xmax": ends[1]}, "contact_resistance": RESISTANCE} | data
    return fdal.diffusion(*meshes, 1, BETA2, method="sharp", degree=degree, rtol=1e-11, **given)


def repeated(meshes, data, ends=(0, 1), degree=1):
    return solve(conduction(meshes, ends, degree, f=RATE * data, reaction=RATE)).at(POINTS)


@pytest.mark.parametrize("degree", [1, 2])
def test_a_copy_a_multiple_and_an_interpolant_of_a_dropped_solution(comm, degree):
    meshes = slab(comm)
    u = solve(conduction(meshes, degree=degree)).u.copy()
    gc.collect()
    assert repeated(meshes, u, degree=degree) == pytest.approx(profile(X), abs=1e-8)
    other = fem.Function(fem.functionspace(meshes[0], ("P", 3 - degree)))
    other.interpolate(u)
    other.x.array[:] = 293 - 2 * other.x.array
    # The interpolant is exact outside the body, where the field is linear.
    found = repeated(meshes, other, (293, 291), degree)
    assert found == pytest.approx(293 - 2 * profile(X), abs=1e-7)


def test_two_step_scheme_in_own_forms_with_targets(comm):
    """u = (1 + t) × profile has the source profile, and BDF2 is exact for it."""
    meshes, dt = slab(comm), 1 / RATE
    steady = solve(conduction(meshes))
    space, body_space = steady.u.function_space, steady.u2.function_space
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    u2, v2 = ufl.TrialFunction(body_space), ufl.TestFunction(body_space)
    now, now2, before = steady.u.copy(), steady.u2.copy(), (1 - dt) * steady.u.x.array
    past, end = fem.Function(space), fem.Constant(meshes[0], 1.0)
    a = (1.5 / dt * u * v + ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx
    a2 = (BETA2 - 1) * ufl.inner(ufl.grad(u2), ufl.grad(v2)) * ufl.dx
    L = (past / dt + steady.u) * v * ufl.dx
    left, right = (fem.locate_dofs_geometrical(space, lambda x, s=s: x[0] == s) for s in (-1, 1))
    bcs = [fem.dirichletbc(0.0, left, space), fem.dirichletbc(end, right, space)]
    options = {"method": "sharp", "contact_resistance": RESISTANCE, "rtol": 1e-11}
    with fdal.InterfaceProblem(a, a2, L, bcs=bcs, u=now, u2=now2, **options) as problem:
        for step in range(1, 5):
            end.value = 1 + step * dt
            past.x.array[:], before = 2 * now.x.array - 0.5 * before, now.x.array.copy()
            solution = problem.solve()
    assert solution.at(POINTS) == pytest.approx((1 + 4 * dt) * profile(X), abs=1e-8)


def test_any_earlier_step_of_a_thin_body_behind_a_resistance(comm):
    """The body holds no node of the background, so u shows nothing of its field."""
    warnings.filterwarnings("ignore", ".*only about .* thick")
    meshes = box(comm, 8), fdal.box_mesh(comm, [-0.4, 0.05], [0.45, 0.15], [4, 1])
    old, old2 = (fem.Function(fem.functionspace(mesh, ("P", 1))) for mesh in meshes)
    power = fem.Constant(meshes[1], 0.0)

    def heating(inside):
        data = {"f": 50 * old, "f2": power + 50 * inside, "reaction": 50}
        return conduction(meshes, (0, 0), contact_resistance=0.01, **data)

    steps = []
    with heating(old) as by_u, heating(old2) as by_u2:
        for step in range(60):
            power.value = 100 + 90 * np.sin(step / 3)
            solution = by_u.solve()
            old.x.array[:], old2.x.array[:] = solution.u.x.array, solution.u2.x.array
            steps.append((old.x.array.copy(), old2.x.array.copy()))
        for weights in ({1: 1}, {57: 1}, {59: 2, 58: -0.5}, {3: 1, 20: -2, 40: 3}):
            for function, part in ((old, 0), (old2, 1)):
                function.x.array[:] = sum(w * steps[k][part] for k, w in weights.items())
            inside = [[-0.3, 0.1], [0.4, 0.07]]
            found = by_u.solve().at(inside)
            assert found == pytest.approx(by_u2.solve().at(inside), rel=1e-5)


def test_materials_and_contact_resistance(comm):
    """Both are written so that they take the slab's own values only on its true field."""
    meshes = slab(comm)
    u, x = solve(conduction(meshes)).u, ufl.SpatialCoordinate(meshes[1])[0]
    slope = (profile(0.1) - profile(0.0)) / 0.1
    one = ufl.exp(u - profile(0.0) - slope * x)
    problem = fdal.diffusion(
        *meshes,
        1,
        BETA2 * one,
        bcs={"xmin": 0, "xmax": 1},
        contact_resistance=RESISTANCE * one,
        method="sharp",
    )
    assert solve(problem).at(POINTS) == pytest.approx(profile(X), abs=1e-6)


def test_thermal_stress_from_u_and_from_the_solution(comm):
    """Held in y and free in x, each layer has σxx = 0, and with λ = 0, σyy = -2 μ × strain."""
    meshes = slab(comm)
    heat = solve(conduction(meshes))
    bcs = {"xmin": (0, None), "ymin": (None, 0), "ymax": (None, 0)}
    shear = np.where((LEFT < X) & (X < RIGHT), 5, 1)
    for strain in (heat.u, heat):
        problem = fdal.elasticity(
            *meshes, 1, 0, 5, 0, thermal_strain=strain, bcs=bcs, method="sharp", degree=2
        )
        stress = solve(problem).stress_at(POINTS)
        assert stress[:, 1, 1] == pytest.approx(-2 * shear * profile(X), abs=1e-5)
        assert stress[:, 0, 0] == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize("element", [("DG", 0), ("DG", 1), ("P", 1, (2,))])
def test_discontinuous_and_vector_interpolants_are_found(comm, element):
    meshes = slab(comm)
    u, other = solve(conduction(meshes)).u, fem.Function(fem.functionspace(meshes[0], element))
    if other.ufl_shape:
        other.x.array[:] = np.repeat(u.x.array, 2)
    else:
        other.interpolate(u)
    values = inner_field(other).in_body(POINTS[2:5]).values
    assert np.abs(values - profile(X[2:5])[:, None]).max() < 1e-8


def test_smooth_functions_keep_their_meaning_and_draw_no_warning(comm):
    meshes = box(comm, 16), fdal.box_mesh(comm, [-0.43, -0.4], [0.41, 0.45], 4)
    f = solve(conduction(meshes)).u.copy()
    on_body = fem.Function(fem.functionspace(meshes[1], ("P", 1)))
    with (
        conduction(meshes, f=RATE * f, reaction=RATE) as problem,
        conduction(meshes, f=RATE * f, f2=RATE * on_body, reaction=RATE) as reference,
    ):
        for formula in (lambda x: 2 + 0 * x[0], lambda x: x[0], lambda x: x[0] * x[1]):
            f.interpolate(formula)
            on_body.interpolate(formula)
            assert problem.solve().at(POINTS) == pytest.approx(reference.solve().at(POINTS))
        for formula in (lambda x: np.sin(9 * x[0]), lambda x: np.exp(-12 * (x**2).sum(axis=0))):
            f.interpolate(formula)
            assert problem.solve().report["warnings"] == []


@pytest.mark.parametrize("degree", [1, 2])
def test_a_nonlinear_formula_in_numpy_warns(comm, degree):
    meshes = box(comm, 16), slab(comm)[1]
    u = solve(conduction(meshes, degree=degree)).u
    u.x.array[:] = np.exp(u.x.array)
    with pytest.warns(UserWarning, match="f holds a Function that bends.*solution.u2"):
        repeated(meshes, u, degree=degree)


def test_a_solution_with_a_hole_warns_only_where_there_is_material(comm):
    meshes = box(comm, 8), fdal.box_mesh(comm, [-0.43, -0.4], [0.41, 0.45], 2)
    options = {"bcs": {"xmin": 0, "xmax": 1}, "method": "sharp"}
    with warnings.catch_warnings(action="ignore"):
        u = solve(fdal.diffusion(*meshes, 1, 0, **options)).u
        reports = [solve(fdal.diffusion(*meshes, 1, b, f=u, **options)).report for b in (0, 1)]
    assert [any("no known field" in w for w in r["warnings"]) for r in reports] == [False, True]


def test_the_background_warns_where_it_reads_the_old_body(comm):
    meshes = slab(comm)
    u = solve(conduction(meshes)).u
    elsewhere = fdal.box_mesh(comm, [0.4, -1], [0.9, 1], [2, 4])
    with pytest.warns(UserWarning, match="data on the background where its body was"):
        repeated((meshes[0], elsewhere), u)
    with pytest.warns(UserWarning, match="data in a boundary condition"):
        solve(conduction(meshes, bcs={"all": u}))


def test_the_record_of_solutions_stops_growing(comm):
    meshes = slab(comm)
    solution = solve(conduction(meshes))
    random, sizes = np.random.default_rng(0), []
    tracemalloc.start()
    for _ in range(200):
        solution.u.x.array[:] = random.random(len(solution.u.x.array))
        remember(solution.physical)
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert max(sizes[130:]) < 1.2 * max(sizes[:70])
