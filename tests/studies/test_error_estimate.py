"""The error estimate and the tolerance, against true errors; benchmarks/ has more problems."""

import json

import numpy as np
import pytest
import ufl
from dolfinx import fem

import fdal_dolfinx as fdal
from fdal_dolfinx.cli import main
from fdal_dolfinx.studies.accuracy import control, estimate
from fdal_dolfinx.studies.accuracy.recipe import Recipe
from helpers.common import ROOT, box, solve
from helpers.exact import Inclusion
from helpers.known_answers import corner, heated, inclusion
from helpers.meshes import layer

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
DISK = inclusion(Inclusion(2, 1e4), 12, 2)


@pytest.fixture(autouse=True)
def estimates_by_default(monkeypatch):
    monkeypatch.delenv("FDAL_ESTIMATE")


def holds(known, solution):
    return 0.1 < known.error_of(solution, 20_000) / solution.report["error_estimate"] < 2


@pytest.mark.parametrize(
    "known",
    [
        DISK,
        corner(2, 12),
        corner(2, 8, degree=2),
        heated(2, 12, 2),
        inclusion(Inclusion(2, 1e4), 24, 1, method="dlm"),
        inclusion(Inclusion(3, 1e4), 6, 1),
    ],
    ids=["disk", "corner", "corner of degree 2", "heated", "FD-DLM", "ball"],
)
def test_the_estimate_is_near_the_true_error(comm, known):
    assert holds(known, solve(known.problem(comm, estimate_error=True)))


def test_facets_are_named_when_they_limit_the_accuracy(comm):
    known = inclusion(Inclusion(2, 0), 20, 2, degree=2)
    solution = solve(known.problem(comm))
    assert solution.report["facet_error"] == pytest.approx(known.error_of(solution), rel=0.25)
    assert "facets limit the accuracy" in fdal.summary(solution)


def test_a_large_estimate_warns_and_says_what_to_do(comm):
    def problem(cells):
        def wave(x):
            return np.sin(3 * np.pi * x[0]) * np.sin(3 * np.pi * x[1])

        body = fdal.box_mesh(comm, [0.1, 0.1], [0.5, 0.4], cells // 4)
        return fdal.diffusion(box(comm, cells), body, f=wave, method="sharp")

    with problem(8) as coarse, pytest.warns(match="estimated error of u is .*Refine both meshes"):
        report = coarse.solve().report
    assert report["error_estimate"] >= 0.1 and len(report["warnings"]) == 1
    assert 0.01 < solve(problem(40)).report["error_estimate"] < 0.1


@pytest.mark.parallel
def test_a_total_that_has_not_converged_warns(comm):
    def problem(bcs):
        body = fdal.box_mesh(comm, [-0.5, -0.4], [0.1, 0.2], 6)
        return fdal.diffusion(box(comm, 32), body, 1, 3, bcs=bcs, method="sharp")

    # Between two sides at different values the flux grows without bound.
    with (
        pytest.warns(match="The flux or stress has not converged"),
        pytest.warns(match=r"side_flux\['[xy]max'\] has not converged"),
    ):
        solve(problem({"xmax": 10, "ymax": 11}))
    # Totals that are zero, by symmetry or because nothing flows, draw no warning.
    for value in (lambda x: x[0] * x[1], 10):
        square = fdal.box_mesh(comm, [-0.4, -0.4], [0.4, 0.4], 6)
        bcs = {"all": value}
        solve(fdal.diffusion(box(comm, 12, simplex=True), square, 1, 3, bcs=bcs, method="sharp"))


def test_a_small_total_beside_a_large_flux_warns_until_it_is_right(comm):
    """A stiff layer takes 10⁵ in through xmin and gives it back there, so all totals are zero."""

    def wave(x):
        return np.cos(np.pi * x[1]) * np.cosh(np.pi * (x[0] + 0.8))

    def totals(cells):
        body = fdal.box_mesh(comm, [-1, -1], [-0.8, 1], [4, 32])
        options = {"bcs": {"all": wave}, "method": "sharp", "degree": 2}
        return solve(fdal.diffusion(box(comm, cells), body, 1, 1e5, **options)).side_flux

    with pytest.warns(match=r"side_flux\['xmin'\] has not converged"):
        assert abs(totals(10)["xmin"]) > 500
    assert abs(totals(32)["xmin"]) < 50


@pytest.mark.parallel
def test_a_wrong_flux_in_a_stiff_body_warns_though_u_is_right(comm):
    x = np.linspace(-1, 1, 2002)[1:-1]
    exact = np.where(np.abs(x) < 0.25, 10 / np.pi * np.sin(4 * np.pi * x), x - np.sign(x) / 4)

    def errors(cells):
        body = fdal.box_mesh(comm, [-0.25, -1], [0.25, 1], [cells, 8])
        sources = 1, lambda x: 40 * ufl.cos(4 * np.pi * x[0])
        options = {"bcs": {"xmin": 0, "xmax": 0}, "method": "sharp"}
        solution = solve(fdal.diffusion(box(comm, 24), body, 1, 1e6, *sources, **options))
        flux = solution.flux_at(np.column_stack([x, 0 * x + 0.1]))[:, 0]
        return solution.report["error_estimate"], np.linalg.norm(flux - exact) / np.linalg.norm(
            exact
        )

    with pytest.warns(match="flux or stress has not converged: refining changes it by 4.%"):
        of_u, of_flux = errors(4)
    assert of_u < 0.01 and 0.4 < of_flux < 0.5
    assert errors(32)[1] < 0.07


def test_bodies_that_would_collide_if_round_still_get_an_estimate(comm):
    body = fdal.disk_mesh(comm, [[-0.301, 0], [0.301, 0]], 0.3, 1)
    report = solve(fdal.diffusion(box(comm, 12), body, 1, 3, 1, method="sharp")).report
    assert 0 < report["facet_error"] < report["error_estimate"] < 0.1


@pytest.mark.parametrize("held", [(0, None), 0], ids=["rollers", "clamped"])
def test_a_peak_in_a_corner_does_not_converge(comm, held):
    bcs = {"xmin": held, "xmax": (0.01, None)} | ({} if held == 0 else {"ymin": (None, 0)})
    solution = solve(fdal.elasticity(box(comm, 8), layer(comm), 1, 4, bcs=bcs, method="sharp"))
    assert solution.report["peak_stress_converged"] == (held != 0)
    assert ("grows without bound" in " ".join(solution.report["notes"])) == (held == 0)


def test_only_the_first_cheap_sharp_solve_has_an_estimate_by_default(comm, monkeypatch):
    def estimated(**options):
        with corner(2, 8).problem(comm, **options) as problem:
            return [problem.solve().report["error_estimate"] is not None for _ in range(2)]

    assert estimated() == [True, False] and estimated(estimate_error=False) == [False, False]
    assert solve(fdal.diffusion(box(comm, 8), layer(comm), f=1)).report["estimate_basis"] is None
    monkeypatch.setattr(estimate, "_CHEAP_BYTES", 1e3)
    assert estimated() == [False, False] and estimated(estimate_error=True) == [True, True]


def test_the_second_solve_is_silent_and_may_fail(comm, monkeypatch, capfd):
    printed = []
    for wanted in (False, True):
        solve(corner(2, 8).problem(comm, estimate_error=wanted, petsc_options={"ksp_monitor": ""}))
        printed.append(capfd.readouterr().out)
    assert "Residual norm" in printed[0] and printed[0] == printed[1]

    def fail(_):
        raise fdal.SolverError("No luck.")

    monkeypatch.setattr(Recipe, "solved", fail)
    report = solve(corner(2, 8).problem(comm)).report
    assert report["error_estimate"] is None and "No luck" in report["estimate_basis"]


@pytest.mark.parallel
def test_a_tolerance_is_met(comm):
    lines = []
    with DISK.problem(comm) as problem:
        solution = problem.solve(tolerance=2e-3, progress=lines.append)
    assert solution.report["tolerance_met"] and DISK.error_of(solution, 20_000) < 2e-3
    assert len(solution.report["refinements"]) == lines.count("Refining both meshes") + 1 > 1


def test_refining_stops_at_the_memory_limit(comm, monkeypatch):
    monkeypatch.setattr(control, "available_memory", lambda _: 1e6)
    with corner(2, 8).problem(comm) as problem, pytest.warns(match="not met.*GiB of memory"):
        solution = problem.solve(tolerance=1e-6)
    assert not solution.report["tolerance_met"] and len(solution.report["refinements"]) == 2
    assert holds(corner(2, 8), solution)


def test_refining_does_not_hide_the_facets_of_an_unknown_shape(comm):
    known, body = inclusion(Inclusion(2, 0), 12, 2), fdal.disk_mesh(comm, [0, 0], 0.3, 2)
    body.geometry.x[:, :2] += Inclusion(2, 0).centre
    problem = Inclusion(2, 0).problem(box(comm, 12), body, degree=2)
    with problem, pytest.warns(match="not met.*facets cause"):
        solution = problem.solve(tolerance=1e-3)
    assert holds(known, solution)


def test_what_cannot_be_refined_is_refused(comm):
    background = box(comm, 8)
    space = fem.functionspace(background, ("Lagrange", 1))
    held = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(space, lambda x: x[0] < -0.99), space)
    with fdal.diffusion(background, layer(comm), f=1, bcs=[held], method="sharp") as problem:
        assert "DirichletBC" in problem.solve().report["estimate_basis"]
        for value, cause in ((1e-3, "DirichletBC"), (0, "between 0 and 1"), (np.nan, "between")):
            with pytest.raises(fdal.InputError, match=cause):
                problem.solve(tolerance=value)


def test_the_command_refines_and_says_so(tmp_path, capsys):
    command = f"solve {ROOT}/meshes/bracket.msh --beta2 9 --cells 16 --json {tmp_path}/r.json"
    assert not main([*command.split(), "--tolerance", "6e-3"])
    report = json.loads((tmp_path / "r.json").read_text())
    assert report["tolerance_met"] and report["error_estimate"] <= 6e-3
    assert (report["cells"][0] + 1) ** 2 == report["dofs"][0] > 17**2
    assert "Refining both meshes" in capsys.readouterr().out
    assert main([*command.split(), "--field", "heat_flux"]) == 1
    assert "need --plot" in capsys.readouterr().err
