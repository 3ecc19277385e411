"""The sharp method, its results and its error estimate, against exact solutions."""

from pathlib import Path

from petsc4py import PETSc

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem

import fdal_dolfinx as fdal

from .common import (
    COMM,
    FILE_KEYS,
    REPORT_KEYS,
    assert_close,
    disk_in_box,
    is_png,
    laminate,
    read_json,
    read_series,
    solve,
)

RADIUS = 0.4
AREA = np.pi * RADIUS**2
INNER, OUTER = np.array([[0, 0], [0.2, 0.1]]), np.array([[0.45, 0.1], [-0.5, 0.6]])
POINTS = np.vstack([INNER, OUTER])


def outside(x):
    return 1 - (x[0] ** 2 + x[1] ** 2) / 4


def heated(points, beta2=10, resistance=0):
    """The true field for β = f = f₂ = 1, with `outside` on the boundary."""
    square = (np.asarray(points) ** 2).sum(axis=1)
    rim = outside([RADIUS, 0]) + resistance * RADIUS / 2
    return np.where(square < RADIUS**2, rim + (RADIUS**2 - square) / (4 * beta2), 1 - square / 4)


def heated_disk(meshes=None, **options):
    options = {"bcs": {"all": outside}, "method": "sharp", "degree": 2, **options}
    return fdal.diffusion(*(meshes or disk_in_box()), 1.0, 10.0, 1.0, **options)


def true_error(solution):
    points = np.random.default_rng(0).uniform(-1, 1, (4000, 2))
    return np.linalg.norm(solution.at(points) - heated(points)) / np.linalg.norm(heated(points))


@pytest.mark.parametrize("preconditioner", ["auto", "band", "direct"])
@pytest.mark.parametrize(("degree", "rel"), [(1, 2e-3), (2, 1e-5)])
def test_the_field(degree, rel, preconditioner):
    solution = solve(heated_disk(degree=degree, preconditioner=preconditioner, rtol=1e-10))
    assert_close(solution.at(POINTS), heated(POINTS), rel)
    report = solution.report
    assert report["method"] == "sharp" and report["converged"] and report["residual"] <= 1e-10
    assert preconditioner in ("auto", report["preconditioner"])


def test_the_default_method_is_the_papers():
    meshes = laminate()[:2]
    assert solve(fdal.diffusion(*meshes, 1, 10, 1)).report["method"] == "dlm"
    assert solve(fdal.elasticity(*meshes, 1, 1, 10, 10, (0, 1))).report["method"] == "dlm"


def test_the_results():
    background, body = meshes = disk_in_box()
    solution = solve(heated_disk(meshes))
    assert isinstance(solution, fdal.Solution) and solution.peak_stress is None
    assert solution.u.function_space.mesh is background
    for field in (solution.u2, solution.multiplier):
        assert field.function_space.mesh is body
    for field in (solution.u, solution.u2):
        nodes = field.function_space.tabulate_dof_coordinates()[:, :2]
        # The cells that the interface cuts hold the outer field throughout.
        uncut = (field is solution.u2) | (abs(np.linalg.norm(nodes, axis=1) - RADIUS) > 0.18)
        assert_close(field.x.array[uncut], heated(nodes[uncut]), 1e-5)
    assert_close(solution.flux_at(POINTS), POINTS / 2, 1e-4)

    assert_close(solution.body_flux, [-AREA], 1e-4)
    assert_close(solution.body_centres + 1, [[1, 1]])
    assert_close(solution.sources, 4)
    assert_close([solution.side_flux["all"], sum(solution.side_flux.values())], [-4, -4])
    rim, top = heated([[RADIUS, 0], [0, 0]])
    values = solution.body_values
    assert_close([values.min, values.mean, values.max], [[rim], [(rim + top) / 2], [top]], 1e-5)

    report = solution.report
    assert set(report) >= REPORT_KEYS and solution.iterations == report["iterations"]
    assert report["dofs"][0] == 33**2 and report["bodies"] == 1
    assert isinstance(report["warnings"], list) and isinstance(report["notes"], list)
    assert_close([report["u_max"], report["body_measure"]], [top, AREA], 5e-5)
    with pytest.raises(fdal.InputError):
        solution.at([[2, 0]])


def test_the_files():
    solution = solve(heated_disk())
    assert "sharp" in fdal.summary(solution).lower()
    fdal.write_report(solution, "report.json", {"case": "mine"})
    assert set(read_json("report.json")) >= FILE_KEYS | {"case"}
    fdal.write_fields(solution, "out")
    for mesh, field in (("background", "u"), ("body", "u2")):
        piece = read_series(f"out/{mesh}.pvd")[None]
        assert_close(piece.point_data[field].ravel(), heated(piece.points), 1e-5)
        assert "heat_flux" in piece.cell_data
    fdal.plot(solution, "flux.svg", field="heat_flux_x", title="Flux")
    assert b"<svg" in Path("flux.svg").read_bytes()


def test_contact_resistance():
    solution = solve(heated_disk(contact_resistance=0.5))
    assert_close(solution.at(POINTS), heated(POINTS, resistance=0.5), 1e-5)


@pytest.mark.parametrize("beta2", [0, 1e-6, 1e10])
def test_an_inclusion_in_a_uniform_field(beta2):
    strength = (beta2 - 1) / (beta2 + 1)

    def true(x):
        square = np.maximum(np.asarray(x[0]) ** 2 + np.asarray(x[1]) ** 2, RADIUS**2)
        return x[0] * (1 - strength * RADIUS**2 / square)

    options = {"bcs": {"all": true}, "method": "sharp", "degree": 2}
    solution = solve(fdal.diffusion(*disk_in_box(), 1.0, beta2, **options))
    assert_close(solution.at(OUTER), true(OUTER.T), 7e-4)
    if beta2:
        assert_close(solution.flux_at(INNER), [[-2 * beta2 / (beta2 + 1), 0]] * 2, 3e-4)
    else:
        assert np.isnan(solution.at(INNER)).all() and np.isnan(solution.flux_at(INNER)).all()
        fdal.write_report(solution, "report.json")
        assert read_json("report.json")["body_mean"] == [None]


@pytest.mark.parametrize("load", [fdal.Flux(0.2), fdal.Convection(2.0, 1.06)])
def test_loads_on_the_wall_of_a_hole(load):
    """Each lets in the heat that the disk would give off."""
    options = {"bcs": {"all": outside, "body": load}, "method": "sharp", "degree": 2}
    solution = solve(fdal.diffusion(*disk_in_box(), 1.0, 0.0, 1.0, **options))
    assert_close(solution.at(OUTER), outside(OUTER.T), 1e-5)


def test_a_ball():
    """The heated ball: u = 1 - r²/6 around it, and a tenth as steep inside."""
    background = fdal.box_mesh(COMM, [-1] * 3, [1] * 3, 8)
    body = fdal.ball_mesh(COMM, [0, 0, 0], 0.5, 1, order=2)
    bcs = {"all": lambda x: 1 - (x[0] ** 2 + x[1] ** 2 + x[2] ** 2) / 6}
    solution = solve(fdal.diffusion(background, body, 1, 10, 1, bcs=bcs, method="sharp"))
    assert_close(solution.at([[0, 0, 0], [0.75, 0, 0]]), [1 - 0.9 / 24, 1 - 0.75**2 / 6], 6e-3)
    assert_close(solution.body_flux, [-np.pi / 6], 3e-3)
    fdal.plot(solution, "u.png", plane=("z", 0.25))
    assert is_png("u.png")


def test_own_forms():
    """`a2` and `L2` are what the body adds. A new solve sees new constants and a moved body."""
    background, body = disk_in_box()
    V, V2 = (fem.functionspace(mesh, ("Lagrange", 2)) for mesh in (background, body))
    u, v, u2, v2 = (make(W) for W in (V, V2) for make in (ufl.TrialFunction, ufl.TestFunction))
    added, on_interface = fem.Constant(body, 9.0), fem.Constant(body, 0.0)
    a, L = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, v * ufl.dx
    a2, L2 = added * ufl.inner(ufl.grad(u2), ufl.grad(v2)) * ufl.dx, on_interface * v2 * ufl.ds

    held, field = fem.Function(V), fem.Function(V)
    held.interpolate(outside)
    background.topology.create_connectivity(1, 2)
    facets = dolfinx.mesh.exterior_facet_indices(background.topology)
    bcs = [fem.dirichletbc(held, fem.locate_dofs_topological(V, 1, facets))]

    with fdal.InterfaceProblem(a, a2, L, L2, bcs=bcs, u=field, method="sharp") as problem:
        solution = problem.solve()
        assert_close(solution.at(POINTS), heated(POINTS), 1e-5)
        assert solution.u is field and solution.sources is None

        # With the Dirichlet rows kept, the three matrices give the energy of u = x.
        blocks, energy = problem.blocks, 0
        x, x2 = (space.tabulate_dof_coordinates()[:, 0] for space in (V, V2))
        for matrix, values in ((blocks.A, x), (blocks.A2, x2), (blocks.interface, [*x, *x2])):
            vector, product = matrix.createVecs()
            vector.array[:] = values
            matrix.mult(vector, product)
            energy += vector.dot(product)
        assert_close(energy, 4 + 9 * AREA, 5e-5)
        assert isinstance(problem.ksp, PETSc.KSP)

        added.value, on_interface.value = -1.0, RADIUS / 2
        hole = problem.solve()
        assert np.isnan(hole.at(INNER)).all()
        assert_close(hole.at(OUTER), outside(OUTER.T), 1e-5)

        added.value, on_interface.value = 9.0, 0.0
        body.geometry.x[:, 0] += 0.13
        held.interpolate(lambda x: outside([x[0] - 0.13, x[1]]))
        assert_close(problem.solve().at(POINTS + np.array([0.13, 0])), heated(POINTS), 1e-5)


@pytest.mark.parametrize(("wish", "given"), [(None, True), ("cheap", True), (False, False)])
def test_the_estimate_by_default(wish, given, monkeypatch):
    monkeypatch.delenv("FDAL_ESTIMATE")
    options = {} if wish is None else {"estimate_error": wish}
    solution = solve(heated_disk(disk_in_box(8, 1), degree=1, **options))
    report = solution.report
    if given:
        assert 0.5 < report["error_estimate"] / true_error(solution) < 5
        assert 0 <= report["facet_error"] <= report["error_estimate"]
        assert isinstance(report["estimate_basis"], str) and report["estimate_seconds"] > 0
    else:
        assert report["error_estimate"] is None


@pytest.mark.parametrize("wish", ["cheap", True])
def test_the_environment_turns_off_only_the_cheap_estimate(wish):
    report = solve(heated_disk(disk_in_box(8, 1), degree=1, estimate_error=wish)).report
    assert (report["error_estimate"] is None) == (wish == "cheap")


def test_a_tolerance():
    background, _ = meshes = disk_in_box(8, 1)
    lines = []
    solution = solve(heated_disk(meshes, degree=1), tolerance=1.5e-3, progress=lines.append)
    report = solution.report
    assert report["tolerance_met"] is True and report["error_estimate"] <= 1.5e-3
    assert true_error(solution) <= 1.5e-3
    first, *_, last = report["refinements"]
    assert first["unknowns"] < last["unknowns"]
    assert last["error_estimate"] == report["error_estimate"]
    assert lines and all(isinstance(line, str) for line in lines)
    assert background.topology.index_map(2).size_global == 8**2
