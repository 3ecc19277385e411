"""Runs the demos as scripts, on all the ranks of this test run, and checks what they report."""

import json
import runpy
import sys
import warnings

import numpy as np
import pytest

from helpers.common import ROOT, run_python


@pytest.fixture
def demo(shared_path, monkeypatch):
    monkeypatch.chdir(shared_path)
    # A demo replaces these two.
    monkeypatch.setattr(sys, "excepthook", sys.excepthook)
    monkeypatch.setattr(warnings, "showwarning", warnings.showwarning)

    def run(command):
        name, *options = command.split()
        path = str(ROOT / "demos" / f"{name}.py")
        monkeypatch.setattr(sys, "argv", [path, *options, "--json", "report.json"])
        runpy.run_path(path, run_name="__main__")
        return json.loads((shared_path / "report.json").read_text())

    return run


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("command", "u_centre", "method"),
    [
        ("ball2d", 0.3311658, "al-"),
        ("square2d --beta2 10 --preconditioner mal", 0.3194785, "mal"),
    ],
)
def test_the_authors_values(demo, comm, shared_path, capsys, command, u_centre, method):
    """From the deal.II program of the paper's authors."""
    report = demo(command)
    assert report["u_centre"] == pytest.approx(u_centre, abs=1e-6)
    assert report["preconditioner"].startswith(method) and report["ranks"] == comm.size
    fields = f"results/{command.split()[0]}/background.pvd"
    assert (shared_path / fields).exists()
    printed = capsys.readouterr().out
    words = (fields, "16,641 background", "iterations", "seconds")
    assert all(word in printed for word in words) if comm.rank == 0 else not printed


@pytest.mark.parallel
def test_manufactured2d(demo):
    """The errors of the authors' program, whose disk has other interior cells."""
    for level, l2, h1 in ((0, 1.40e-2, 0.249), (2, 1.69e-3, 0.109)):
        report = demo(f"manufactured2d --level {level}")
        assert l2 / 2 < report["l2_error"] < 2 * l2
        assert report["h1_error"] == pytest.approx(h1, rel=0.25)


@pytest.mark.parallel
def test_neumann2d(demo):
    """Without a jump, the problem splits into one in x and one in y."""
    y = (np.arange(1000) + 0.5) / 1000
    corner = 1 / np.pi + np.mean(np.log(np.cosh(1) / np.cosh(y)))
    plain = demo("neumann2d --level 2 --beta2 1")["u_corners"]
    assert plain == pytest.approx([-corner, corner], rel=2e-3)
    assert 0.5 * corner < demo("neumann2d --level 1")["u_corners"][1] < 0.9 * corner


@pytest.mark.parallel
def test_elasticity3d(demo):
    """u is from an independent SciPy implementation of the same discretisation."""
    report = demo("elasticity3d --level 1 --ratio 20")
    assert report["dofs"] == [2187, 81, 81]
    assert report["u_centre"] == pytest.approx([0.2913801, 0.1593246, 0.1579793], abs=1e-6)
    assert report["body_flux"][0] == pytest.approx(-0.624 * np.array([2, 1, 1]))


@pytest.mark.parallel
@pytest.mark.parametrize("beta2", [2, 1e6])
def test_composite(demo, beta2):
    """Maxwell's formula is close at this density; the coarse cells make stiff disks seem larger."""
    report = demo(f"composite --particles 14 --beta2 {beta2}")
    share = report["body_measure"] * (beta2 - 1) / (beta2 + 1)
    assert report["bodies"] == 14 and report["iterations"] <= 35
    maxwell = (1 + share) / (1 - share)
    assert report["effective_conductivity"] == pytest.approx(
        maxwell, rel=0.01 if beta2 == 2 else 0.1
    )


@pytest.mark.parallel
def test_moving_inclusion(demo, shared_path):
    report = demo("moving_inclusion --level 1 --steps 4 --output film")
    # The disk is an octagon at this level.
    assert report["heat"] == pytest.approx(100 * 0.1 * 8**0.5 * 0.25**2, rel=1e-6)
    assert report["body_centres"][0] == pytest.approx([-0.5, 0], abs=1e-9)
    assert (shared_path / "film/body.pvd").read_text().count("timestep") == 4


@pytest.mark.parallel
def test_gmsh_body(demo):
    report = demo("gmsh_body")
    assert report["body_flux"] == pytest.approx([-2000 * np.pi * (0.14**2 - 0.06**2)], rel=5e-3)
    # The part is almost isothermal, and 0.3 from the walls: its shape factor is the perimeter over
    # the gap, plus 0.54 to 1.2 for each of the square or round corners.
    factor = -report["body_flux"][0] / (0.5 * (report["u_bush"] - 20))
    assert 1.84 / 0.3 + 4 * 0.54 < factor < 2.8 / 0.3 + 4 * 0.54


@pytest.mark.parallel
def test_maxwell(demo):
    report = demo("maxwell --level 2 --beta2 10")
    assert report["maxwell"] == pytest.approx((11 + 0.45) / (11 - 0.45))
    assert report["effective_conductivity"] - 1 == pytest.approx(report["maxwell"] - 1, rel=0.02)


@pytest.mark.usefixtures("gmsh")
def test_cooled_chip(demo):
    """From benchmarks/fitted_demos.py, with cells of 0.9 mm."""
    report = demo("cooled_chip")
    rises = [report[name] - 25 for name in ("u_chip", "u_far_end")]
    assert rises == pytest.approx([7.0445, 3.9805], rel=0.01)
    assert report["heat_to_fan"] == pytest.approx(0.35247, rel=0.01)
    assert sum(report["side_flux"].values()) == pytest.approx(-0.5)


@pytest.mark.parallel
def test_bond_line(demo):
    """From benchmarks/bond_line.py, on a fitted mesh."""
    assert demo("bond_line")["u_top"] - 25 == pytest.approx(3.857, rel=0.002)


def test_neo_hookean(demo):
    """From benchmarks/fitted_rubber.py."""
    report = demo("neo_hookean --level 0")
    assert [report["force"], report["necking"]] == pytest.approx([1.09606, 0.12417], rel=0.01)
    assert report["nonlinear_solves"] <= 8 and report["cycles"] <= 30


def test_sintered_packing(demo):
    """The necks hold part of the grown balls, and the powder conducts below its upper bound."""
    report = demo("sintered_packing --particles 10")
    solid = 1 - report["porosity"]
    assert 0.68 < solid < 0.64 * 1.04**3
    assert 0.15 < report["effective_conductivity"] < 2 * solid / (3 - solid)
    assert report["error_estimate"] < 0.1


def test_gyroid_lattice(demo):
    """A gyroid's volume is nearly linear in its level, and its struts mostly bend."""
    report = demo("gyroid_lattice --level 0")
    assert report["density"] == pytest.approx(0.3, abs=0.005)
    assert 0.3**3 < report["apparent_modulus"] / 114e9 < 0.3**2


def test_random_balls(comm, shared_path, monkeypatch):
    """Against multipoles, and with the solver that many particles get."""
    monkeypatch.setattr("fdal_dolfinx.methods.sharp.solver.band._LARGE_BAND", 0)
    monkeypatch.setattr("fdal_dolfinx.methods.sharp.solver.auto._FEW_UNKNOWNS", 0)
    monkeypatch.setattr(sys, "excepthook", sys.excepthook)
    monkeypatch.setattr(warnings, "showwarning", warnings.showwarning)
    monkeypatch.setattr(sys, "argv", ["random_balls.py", "--particles", "3"])
    found = runpy.run_path(str(ROOT / "demos/random_balls.py"))
    multipoles = runpy.run_path(str(ROOT / "benchmarks/multipole.py"))["conductivity"]
    exact, result = multipoles(found["centres"], found["radius"], 10), found["result"]
    error = np.abs(result.tensor - exact).max() / exact.max()
    assert error < min(result.error_estimate, 0.01) and result.solutions["x"].iterations < 20
    assert result.solutions["x"].report["preconditioner"] == "band"


def test_a_demo_takes_petsc_options_and_fails_in_one_line(tmp_path):
    options = ["--level", "0", "-ksp_monitor", "-ksp_max_it", "1", "--preconditioner", "mal"]
    result = run_python(ROOT / "demos/ball2d.py", *options, cwd=tmp_path)
    assert result.returncode != 0 and "1 KSP Residual norm" in result.stdout
    assert (
        result.stderr.startswith("error: mal did not converge") and result.stderr.count("\n") == 1
    )
    assert not list(tmp_path.iterdir())
