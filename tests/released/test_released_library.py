"""The names in the release's API page give the release's values."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem

import fdal_dolfinx as fdal

from .common import (
    AREA,
    COMM,
    DATA,
    FILE_KEYS,
    PHASES,
    PNG,
    POINTS,
    PRECONDITIONERS,
    REPORT_KEYS,
    SQUARE,
    SQUARE_GAUSS,
    close,
    meshes,
    read_json,
    read_series,
    solve,
    solve_square,
)


@pytest.fixture(scope="module")
def solution():
    return solve_square()


def cell_count(mesh):
    return mesh.topology.index_map(mesh.topology.dim).size_global


@pytest.mark.parametrize(
    ("cells", "simplex", "kind", "count"),
    [
        (3, False, "quadrilateral", 9),
        ([3, 2], True, "triangle", 12),
        ([3, 2, 1], False, "hexahedron", 6),
        ([3, 2, 1], True, "tetrahedron", 36),
    ],
)
def test_box_mesh(cells, simplex, kind, count):
    dim = 3 if kind.endswith("hedron") else 2
    mesh = fdal.box_mesh(COMM, [-1, 0, 1][:dim], [2, 4, 6][:dim], cells, simplex=simplex)
    assert (mesh.topology.cell_name(), cell_count(mesh)) == (kind, count)
    assert mesh.geometry.x.min(axis=0)[:dim] == close([-1, 0, 1][:dim])
    assert mesh.geometry.x.max(axis=0)[:dim] == close([2, 4, 6][:dim])


@pytest.mark.parametrize(
    ("name", "centre", "kinds", "count"),
    [
        ("disk_mesh", [1, 2], ["quadrilateral", "triangle"], 5 * 4),
        ("ball_mesh", [1, 2, 3], ["hexahedron", "tetrahedron"], 7 * 8),
    ],
)
def test_round_meshes(name, centre, kinds, count):
    make, dim = getattr(fdal, name), len(centre)
    both = [make(COMM, centre, 0.5, 1, simplex=simplex) for simplex in (False, True)]
    assert [mesh.topology.cell_name() for mesh in both] == kinds
    assert cell_count(both[0]) == count
    for mesh in both:
        assert np.linalg.norm(mesh.geometry.x[:, :dim] - centre, axis=1).max() == close(0.5)
    assert cell_count(make(COMM, [centre, [0] * dim], 0.5, 1)) == 2 * count


def test_read_mesh():
    mesh, tags = fdal.read_mesh(DATA / "square.msh")
    assert cell_count(mesh) == 16 and tags.names == {"steel": 1, "copper": 2}
    assert [len(tags.find(tag)) for tag in (1, 2)] == [12, 4]
    mesh, tags = fdal.read_mesh(str(DATA / "box.msh"), MPI.COMM_SELF)
    assert cell_count(mesh) == 256 and tags is None


def test_solution(solution):
    assert isinstance(solution, fdal.Solution)
    assert solution.at(POINTS) == close(SQUARE)
    assert np.linalg.norm(solution.u.x.array) == close(3.02321256)
    assert np.linalg.norm(solution.u2.x.array) == close(1.54709657)
    assert np.linalg.norm(solution.multiplier.x.array) == close(69.8696717, 1e-4)
    assert solution.body_flux == close([-2 * AREA])
    assert solution.body_centres == close([[0.165, 0.165]])
    assert solution.iterations == solution.report["iterations"]


def test_report(solution):
    report = solution.report
    assert set(report) >= REPORT_KEYS and set(report["seconds"]) >= PHASES
    assert list(report["dofs"]) == [289, 25, 25] and report["ranks"] == report["bodies"] == 1
    assert report["preconditioner"] in ("al-factor", "al-smooth")
    assert report["multigrid"] in ("geometric", "boomeramg", "gamg")
    assert isinstance(report["reason"], str) and report["reason"]
    assert 1 <= report["iterations"] <= report["cycles"] <= 25
    assert report["converged"] is True and not report["rounding_floor"]
    assert report["residual"] <= 1e-8 and report["true_residual"] <= 1e-8
    assert report["u_max"] == close(solution.u.x.array.max())
    assert report["body_measure"] == close(AREA) and report["mesh_ratio"] == close(0.61 * 2, 0.01)
    assert all(0 <= report["seconds"][phase] <= report["seconds"]["total"] for phase in PHASES)


def test_bodies_are_ordered_by_x():
    body = fdal.disk_mesh(COMM, [[0.4, -0.2], [-0.4, 0.1]], 0.25, 0)
    solution = solve(fdal.diffusion(meshes()[0], body, beta2=100, f=1))
    assert solution.body_centres == close([[-0.4, 0.1], [0.4, -0.2]])
    assert solution.body_flux == close([-0.125, -0.125]) and solution.report["bodies"] == 2


@pytest.mark.parametrize("name", PRECONDITIONERS)
def test_preconditioners(name):
    solution = solve_square(preconditioner=name)
    assert solution.at(POINTS) == close(SQUARE)
    assert name in ("auto", solution.report["preconditioner"])
    assert name != "direct" or solution.report["multigrid"] is None


def test_quadrature_degree():
    assert solve_square(quadrature_degree=3).at(POINTS) == close(SQUARE_GAUSS)


def test_rtol():
    loose, tight = (solve_square(preconditioner="mal-ideal", rtol=r) for r in (1e-3, 1e-11))
    assert 1e-11 < loose.report["residual"] <= 1e-3 and tight.report["residual"] <= 1e-11


@pytest.mark.parametrize(
    ("preconditioner", "name", "default"),
    [("al-ideal", "gamma", 10), ("mal-ideal", "gamma1", 10), ("mal-ideal", "gamma2", 1e-2)],
)
def test_gammas(preconditioner, name, default):
    def residual(**gamma):
        return solve_square(preconditioner=preconditioner, rtol=1e-4, **gamma).report["residual"]

    unset = close(residual(), 1e-3)
    assert residual(**{name: default}) == unset and residual(**{name: default / 5}) != unset


def test_petsc_options_and_ksp():
    with fdal.diffusion(*meshes(), 1, 10, 1, 2) as problem:
        assert isinstance(problem.ksp, PETSc.KSP) and not problem.ksp.getOptionsPrefix()
        assert problem.ksp.getTolerances()[0] == 1e-8
    options = {"petsc_options": {"ksp_rtol": 1e-9}, "petsc_options_prefix": "mine_"}
    with fdal.diffusion(*meshes(), 1, 10, 1, 2, **options) as problem:
        assert problem.ksp.getOptionsPrefix() == "mine_" and problem.ksp.getTolerances()[0] == 1e-9
        assert problem.solve().at(POINTS) == close(SQUARE)


def test_blocks_last_until_destroy():
    problem = fdal.diffusion(*meshes(), 1, 10, 1, 2)
    solution, blocks = problem.solve(), problem.blocks
    matrices = [blocks.A, blocks.A2, blocks.C, blocks.C2, blocks.M]
    assert [m.getSize() for m in matrices] == [(289, 289), (25, 25), (25, 289), (25, 25), (25, 25)]
    assert [m.norm() for m in matrices[:2]] == close([47.2816619, 90.1997783])
    assert [m.norm() for m in matrices[2:]] == close([0.0362524524, 0.0413444444, 0.0413444444])
    problem.destroy()
    assert solution.at(POINTS) == close(SQUARE)
    with pytest.raises(fdal.InputError):
        problem.solve()


def test_elements():
    assert solve_square(element="Q1-Q1-Q1").at(POINTS) == close(SQUARE)
    assert solve_square(element="Q1-Q1B-Q0").at(POINTS) == close([0.333793134, 0.201661442])
    assert solve_square(element="Q2-Q2-Q0").at(POINTS) == close([0.336098256, 0.201394522])


def test_reaction():
    solution = solve_square(reaction=2.0, reaction2=5.0, bcs=[])
    assert solution.at(POINTS) == close([0.469305398, 0.482764296])


def test_tags_and_sides():
    body, tags = fdal.read_mesh(DATA / "square.msh", COMM)
    data = {"beta2": {"steel": 5, 2: 400}, "f2": {1: 0, "copper": 8}, "tags": tags}
    solution = solve(fdal.diffusion(meshes()[0], body, 2, bcs={"xmin": -1, "xmax": 2}, **data))
    assert solution.at(POINTS) == close([0.769005979, -0.107846373])
    assert solution.body_flux == close([-8 * AREA / 4], 1e-5)


def test_callables():
    data = {"beta": lambda x: 1 + x[1] ** 2, "beta2": 10, "bcs": {"all": lambda x: x[0]}}
    solution = solve(fdal.diffusion(*meshes(), f=lambda x: np.cos(x[0]), **data))
    assert solution.at(POINTS) == close([0.32646304, -0.317220422])


def test_elasticity():
    body, tags = fdal.read_mesh(DATA / "square.msh", COMM)
    options = {"bcs": {"xmin": (0, 0), "xmax": (0.1, None)}, "tags": tags, "rtol": 1e-10}
    problem = fdal.elasticity(meshes()[0], body, 1, 2, 10, 30, (0, -1), (1, -2), **options)
    solution = solve(problem)
    assert solution.at(POINTS) == close([[0.0221464665, -2.16961105], [0.195464988, -1.19051898]])
    assert solution.body_flux == close([[-AREA, 2 * AREA]])


def test_own_forms():
    """The square's problem again, and then with other loads and a stiffer body."""
    background, body = meshes()
    V, V2 = (fem.functionspace(mesh, ("Lagrange", 1)) for mesh in (background, body))
    v, v2 = ufl.TestFunction(V), ufl.TestFunction(V2)
    jump, f, f2 = fem.Constant(body, 9.0), fem.Constant(background, 1.0), fem.Constant(body, 1.0)
    a = ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(v)) * ufl.dx
    a2 = jump * ufl.inner(ufl.grad(ufl.TrialFunction(V2)), ufl.grad(v2)) * ufl.dx
    forms = a, a2, f * v * ufl.dx, f2 * v2 * ufl.dx
    held = fem.locate_dofs_geometrical(V, lambda x: np.isclose(np.abs(x).max(axis=0), 1))
    bcs, u, u2 = [fem.dirichletbc(0.0, held, V)], fem.Function(V), fem.Function(V2)

    with fdal.InterfaceProblem(*forms, bcs=bcs, u=u, u2=u2, rtol=1e-10) as problem:
        solution = problem.solve()
        assert solution.u is u and solution.u2 is u2 and solution.at(POINTS) == close(SQUARE)
        assert solution.body_flux == close([-AREA])
        jump.value, f.value, f2.value = 99, 2, 2
        assert problem.solve(reuse_operator=True).at(POINTS) == close(np.multiply(2, SQUARE))
        assert problem.solve().at(POINTS) == close([0.605999251, 0.398113788])
        body.geometry.x[:, 0] -= 0.25
        assert problem.solve().at(POINTS) == close([0.624729661, 0.476711699])

    space = fem.functionspace(body, ("DG", 0))
    solution = solve(fdal.InterfaceProblem(*forms[:3], bcs=bcs, multiplier_space=space))
    assert solution.report["dofs"][2] == 16 and solution.at(POINTS) == close(
        [0.516590368, 0.392774552]
    )


def test_assemble_coupling():
    background, body = meshes()
    spaces = fem.functionspace(body, ("DG", 0)), fem.functionspace(background, ("Lagrange", 1))
    C, midpoint = fdal.assemble_coupling(*spaces), fdal.assemble_coupling(*spaces, 1)
    assert C.getSize() == (16, 289) and C.getRowSum().array == close([AREA / 16] * 16)
    assert [C.norm(), midpoint.norm()] == close([0.0476572961, 0.062866295])


def test_write_fields(solution, tmp_path):
    fdal.write_fields(solution, tmp_path)
    (outer,) = read_series(tmp_path / "background.pvd").values()
    (inner,) = read_series(tmp_path / "body.pvd").values()
    assert outer.point_data["u"].ravel() == close(solution.at(outer.points[:, :2]))
    for name in ("u2", "multiplier"):
        expected = np.sort(getattr(solution, name).x.array)
        assert np.sort(inner.point_data[name].ravel()) == close(expected)


def test_plot(solution, tmp_path):
    fdal.plot(solution, tmp_path / "u.pdf")
    fdal.plot(solution, str(tmp_path / "u.svg"), title="My heading")
    assert (tmp_path / "u.pdf").read_bytes().startswith(b"%PDF")
    assert b"My heading" in (tmp_path / "u.svg").read_bytes()


def test_3d_and_the_plane_of_a_plot(tmp_path):
    background = fdal.box_mesh(COMM, [-1] * 3, [1] * 3, 6)
    body = fdal.ball_mesh(COMM, [0, 0, 0.1], 0.6, 0)
    solution = solve(fdal.diffusion(background, body, 1, 10, 1, 2, quadrature_degree=5))
    assert solution.at([[0, 0, 0], [0.5, 0.2, -0.4]]) == close([0.220553341, 0.160743106])
    pictures = []
    for height in (0.25, -0.25):
        fdal.plot(solution, tmp_path / "u.png", plane=("z", height))
        pictures.append((tmp_path / "u.png").read_bytes())
    assert pictures[0].startswith(PNG) and pictures[0] != pictures[1]


def test_summary_and_write_report(solution, tmp_path):
    text = fdal.summary(solution, {"my label": "my text"})
    assert all(word in text for word in ("289", "my label", "my text"))
    fdal.write_report(solution, tmp_path / "report.json", {"mine": np.arange(2)})
    report = read_json(tmp_path / "report.json")
    assert set(report) >= FILE_KEYS and report["mine"] == [0, 1]
    assert report["u_max"] == solution.report["u_max"]
    assert report["body_flux"] == close([-2 * AREA])


def test_errors(solution):
    assert issubclass(fdal.InputError, fdal.FdalError) and issubclass(fdal.InputError, ValueError)
    assert issubclass(fdal.SolverError, fdal.FdalError)
    assert issubclass(fdal.SolverError, RuntimeError)
    with pytest.raises(fdal.InputError):
        solution.at([[9, 9]])
    with pytest.raises(fdal.InputError):
        solve_square(preconditioner="no such method")
    with pytest.raises(fdal.SolverError):
        solve_square(preconditioner="mal", petsc_options={"ksp_max_it": 1})
