"""`NonlinearInterfaceProblem`, against exact solutions.

The laws are those of docs/own-problem.md and demos/neo_hookean.py, whose compiled forms they share.
"""

import os

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dolfinx_mesh

import fdal_dolfinx as fdal
from helpers import random_problems as problems
from helpers.common import box, solve
from helpers.heat import drawn, layers, orders

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RADIUS = 0.4
POINTS = np.random.default_rng(0).uniform(-1, 1, (2000, 2))


def unknowns(meshes, degree=1, shape=(), start=0.0):
    # A curved body needs the degree of its cells to turn rigidly.
    degrees = [max(degree, mesh.geometry.cmaps[0].degree) for mesh in meshes]
    spaces = [
        fem.functionspace(m, ("Lagrange", k, shape)) for m, k in zip(meshes, degrees, strict=True)
    ]
    functions = [fem.Function(space) for space in spaces]
    for function in functions:
        function.x.array[:] = start
    return functions


def held(u, values):
    """On the whole boundary."""
    space, given = u.function_space, fem.Function(u.function_space)
    topology = space.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    facets = dolfinx_mesh.exterior_facet_indices(topology)
    given.interpolate(values)
    return [fem.dirichletbc(given, fem.locate_dofs_topological(space, topology.dim - 1, facets))]


def conduction(u, k):
    """The conductivity k / u has no value at the zeros that u holds in a hole."""
    v, k = ufl.TestFunction(u.function_space), fem.Constant(u.function_space.mesh, float(k))
    return k / u * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx(degree=3)


def rubber(u, mu):
    F = ufl.Identity(len(u)) + ufl.grad(u)
    log_J = ufl.ln(ufl.det(F))
    energy = (ufl.inner(F, F) - 2) / 2 - log_J + 2 * log_J**2
    return ufl.derivative(fem.Constant(u.function_space.mesh, mu) * energy * ufl.dx(degree=3), u)


def around_disk(x, jump):
    """ln u is the potential of a disk in a uniform field."""
    squares = np.maximum(x[0] ** 2 + x[1] ** 2, RADIUS**2)
    return np.exp(x[0] * (1 + (1 - jump) / (1 + jump) * RADIUS**2 / squares))


def disk_problem(comm, level, jump, **options):
    meshes = box(comm, 8 * 2**level), fdal.disk_mesh(comm, [0, 0], RADIUS, level)
    u, u2 = unknowns(meshes, start=1.0)
    bcs = held(u, lambda x: around_disk(x, jump))
    forms = conduction(u, 1), conduction(u2, jump - 1)
    return fdal.NonlinearInterfaceProblem(*forms, u, u2, bcs=bcs, **options), u


@pytest.mark.parametrize(
    ("method", "jump", "order"),
    [
        ("sharp", 10, 1.8),
        ("sharp", 0, 1.8),
        ("dlm", 10, 0.8),
    ],
)
def test_each_method_keeps_its_order(comm, method, jump, order):
    errors = []
    for level in (1, 3):
        problem, u = disk_problem(comm, level, jump, method=method)
        solution = solve(problem)
        errors.append(np.nanmean((solution.at(POINTS) - around_disk(POINTS.T, jump)) ** 2) ** 0.5)
        assert solution.report["nonlinear_solves"] <= 10 and solution.report["cycles"] <= 30
        assert np.array_equal(u.x.array, solution.u.x.array)
    assert orders(errors)[0] / 2 > order and errors[1] < 0.01, errors


@pytest.mark.parallel
def test_each_side_of_a_slit_has_its_own_state(comm):
    """It parts a strip within one cell, and the two halves turn opposite ways, free of stress."""

    def exact(x):
        turned = (np.exp(0.3j * np.sign(x[0] - 0.4315)) - 1) * (x[0] + 1j * x[1])
        return np.array([turned.real, turned.imag])

    u, u2 = unknowns(layers(comm, 10, 0.431, 0.432), shape=(2,))
    given = u.copy()
    given.interpolate(exact)
    ends = fem.locate_dofs_geometrical(u.function_space, lambda x: abs(x[0] - 0.5) > 0.499)
    forms, bcs = (rubber(u, 1.0), rubber(u2, -1.0)), [fem.dirichletbc(given, ends)]
    with fdal.NonlinearInterfaceProblem(*forms, u, u2, bcs=bcs, method="sharp") as problem:
        solution = problem.solve()
        assert problem.solve().report["nonlinear_solves"] == 2
    beside = np.array([[0.43, 0.1], [0.433, 0.1]])
    assert solution.at(beside) == pytest.approx(exact(beside.T).T, abs=1e-6)
    assert np.abs(solution.stress_at(beside)).max() < 1e-5


@pytest.mark.parallel
def test_a_failure_names_the_residual_and_leaves_the_start(comm):
    problem, u = disk_problem(comm, 0, 10, method="sharp", petsc_options={"snes_max_it": 1})
    with problem:
        with pytest.raises(
            fdal.SolverError, match=r"last residual is \d.* 1 iter.*raise the loads"
        ):
            problem.solve()
        assert (u.x.array == 1).all()
        u.x.array[:] = 0
        with pytest.raises(fdal.InputError, match=r"not finite.*give u and u2 other values"):
            problem.solve()


def test_bad_forms_are_refused(comm):
    u, u2 = unknowns(layers(comm, 4), start=1.0)
    F, F2, other = conduction(u, 1), conduction(u2, 1), u.copy()
    for arguments, options, refusal in (
        ((F2, F, u, u2), {}, "The order is"),
        ((F, F2, other, u2), {}, "does not depend on u"),
        (
            (
                F,
                conduction(u2, 1)
                + u * ufl.TestFunction(u2.function_space) * ufl.dx(u2.function_space.mesh),
                u,
                u2,
            ),
            {},
            "F2 holds u",
        ),
        ((F, F2, u, u2), {"method": "sharp", "contact_resistance": u2}, "cannot depend on u"),
    ):
        with pytest.raises(fdal.InputError, match=refusal):
            fdal.NonlinearInterfaceProblem(*arguments, **options)


def seeds(usual):
    """Of meshed bodies in a box; FDAL_SEEDS gives others, of any cells and degree."""
    asked = os.environ.get("FDAL_SEEDS")
    chosen = range(*map(int, asked.split(":"))) if asked else usual
    kinds = {seed: problems.kind_of(seed) for seed in chosen if seed < problems.FIRST_SHAPE}
    return [seed for seed, kind in kinds.items() if kind.elastic and not kind.periodic]


@pytest.mark.parametrize("seed", seeds([169]))
@pytest.mark.filterwarnings("ignore:.*[Rr]efine|A wire:UserWarning")
def test_a_uniform_deformation_is_exact_around_any_body(comm, seed):
    """The body is stiffer, and prestressed so that it has the outer stress at this deformation.

    The two tangents then give other tractions, and only the whole stresses balance.
    """
    case, meshes, _ = drawn(comm, seed)
    dim, rng = case.kind.dim, np.random.default_rng([seed, 6])
    axes = np.linalg.qr(rng.standard_normal((dim, dim)))[0]
    F = axes * rng.permutation([0.8, 1.2, 1.0][:dim]) @ axes.T
    stress = F + (4 * np.log(np.linalg.det(F)) - 1) * np.linalg.inv(F).T
    added, slope = rng.uniform(0.5, 2), F - np.eye(dim)

    u, u2 = unknowns(meshes, case.kind.degree, (dim,))
    prestress = fem.Constant(meshes[1], added * stress)
    F2 = rubber(u2, added) - ufl.inner(
        prestress, ufl.grad(ufl.TestFunction(u2.function_space))
    ) * ufl.dx(degree=3)
    bcs = held(u, lambda x: slope @ x[:dim])
    solution = solve(
        fdal.NonlinearInterfaceProblem(rubber(u, 1.0), F2, u, u2, bcs=bcs, method="sharp")
    )
    error = 1e-6 if case.body.flat else 1e-5
    assert np.abs(solution.at(case.points) - case.points @ slope.T).max() < error
    assert np.abs(solution.stress_at(case.points) - stress).max() < 100 * error
