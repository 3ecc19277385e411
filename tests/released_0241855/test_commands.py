"""Command lines written for the release: `fdal` and the demos."""

import re
import runpy
import sys
from pathlib import Path

import dolfinx
import numpy as np
import pytest

from fdal_dolfinx.cli import main

from .common import (
    FILE_KEYS,
    LAYER,
    OUTSIDE,
    PROGRAMS,
    assert_close,
    is_png,
    read_json,
    read_series,
)

DEMOS = Path(__file__).parents[2] / "demos"
LAYERS = "steel.msh copper.msh --position copper=0.3,0"
BOX = "--box -0.45 0 1.05 1 --cells 12x4"
ROLLERS = "--bc xmin=0,free ymin=free,0 ymax=free,0"
RESISTANCE = OUTSIDE + LAYER / 5 + LAYER / 20

SHARED = "--preconditioner --rtol --output --plot --json"
OF_BOTH = (
    f"{SHARED} --scale --position --mesh-size --keep-nodes --beta --beta2 --E --E2 --nu --nu2 --mu "
    "--mu2 --lmbda --lambda --lmbda2 --lambda2 --plane-stress --contact-resistance --box --cells "
    "--ignore-memory --degree --no-estimate --field --slice --deformed --magnify"
)
FLAGS = {
    "solve": f"{OF_BOTH} --probe --f --f2 --thermal-strain --thermal-strain2 --bc --flux "
    "--convection --traction --pressure --background --method --element --tolerance --estimate",
    "homogenize": OF_BOTH,
    "paper": "--max-level --jump --output --resume",
    "info": "--help",
}
DEMO_FLAGS = {
    **dict.fromkeys(("ball2d", "square2d", "neumann2d"), f"{SHARED} --level --beta2"),
    **dict.fromkeys(("manufactured2d", "maxwell"), f"{SHARED} --level --beta2"),
    **dict.fromkeys(("composite", "random_balls"), f"{SHARED} --level --beta2 --particles"),
    **dict.fromkeys(("gmsh_body", "cooled_chip"), SHARED),
    "elasticity3d": f"{SHARED} --level --ratio",
    "moving_inclusion": f"{SHARED} --level --beta2 --steps",
    "step_insert": f"{SHARED} --level",
    "spectra": "--level --beta2 --json --output",
}
EXPERIMENTS = (
    "ideal-square ideal-disk mesh-ratio mal-square mal-disk time-square time-disk baseline neumann "
    "discontinuous-square discontinuous-disk elasticity manufactured spectra"
)


def run(line):
    assert main([*line.split(), "--json", "report.json"]) == 0
    return read_json("report.json")


def at_xmax(options, background=BOX):
    """The laminate's report, and its u at the right side."""
    report = run(f"solve {LAYERS} {background} {options} --probe 1.05,0.5")
    assert set(report) >= FILE_KEYS | {"unused_options", "box", "cells", "probes"}
    return report, report["probes"][0]["u"]


def words(text):
    return set(re.findall(r"[\w-]+", text))


@pytest.mark.parametrize("command", FLAGS)
def test_the_flags_remain(command, capsys):
    assert main([command, "--help"]) == 0
    assert words(capsys.readouterr().out) >= words(FLAGS[command])


@pytest.mark.parametrize("name", DEMO_FLAGS)
def test_the_demos_flags_remain(name, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [name, "--help"])
    with pytest.raises(SystemExit) as end:
        runpy.run_path(str(DEMOS / f"{name}.py"), run_name="__main__")
    assert not end.value.code and words(capsys.readouterr().out) >= words(DEMO_FLAGS[name])


def test_the_papers_experiments_remain(capsys):
    assert main(["paper", "--help"]) == 0
    unwrapped = re.sub(r"-\n\s+", "-", capsys.readouterr().out)
    assert words(unwrapped) >= words(EXPERIMENTS)


def test_info(capsys):
    assert main(["info"]) == 0
    text = capsys.readouterr().out
    assert dolfinx.__version__ in text and words(text) >= {"PETSc", "MPI", "AMG"}


@pytest.mark.parametrize(
    ("options", "true"),
    [
        ("--flux xmax=3", 3 * RESISTANCE),
        ("--flux xmax=3 --method sharp --degree 2 --preconditioner band", 3 * RESISTANCE),
        ("--convection xmax=2,5", 5 * RESISTANCE / (RESISTANCE + 1 / 2)),
        ("--flux xmax=1 --contact-resistance 0.5", RESISTANCE + 1),
    ],
)
def test_conduction(options, true):
    report, u = at_xmax(f"--beta2 steel=5 copper=20 --bc xmin=0 {options}")
    assert_close(u, true)
    assert report["method"] == "sharp" and report["cells"] == [12, 4]
    assert set(report["tag_values"]) == {"steel", "copper"}


def test_a_background_with_tags():
    materials = "--beta plaster=0.5 brick=2 --beta2 5"
    report, u = at_xmax(f"{materials} --bc inlet=0 --flux outlet=1", "--background wall.msh")
    assert_close([u, report["side_flux"]["inlet"]], [0.25 / 0.5 + 0.65 / 2 + 2 * LAYER / 5, -1])


def test_scaled_files():
    files = "steel.msh --scale 2"
    report = run(f"solve {files} --box -0.45 0 1.05 2 --cells 12 8 --beta2 5 --bc xmin=1 xmax=0")
    assert_close(report["side_flux"]["xmin"], 2 / (OUTSIDE + 2 * LAYER / 5))


@pytest.mark.parametrize(("options", "nodes"), [("", 42), ("--keep-nodes", 48)])
def test_the_papers_method(options, nodes):
    report, _ = at_xmax(f"--beta2 5 --method dlm {options}")
    assert report["method"] == "dlm" and report["dofs"] == [65, nodes, nodes]


@pytest.mark.parametrize(
    "options",
    [
        "--traction xmax=-3,0 --plot u.png --field von_mises --deformed",
        "--pressure xmax=3 --plot u.png --field u_x --magnify 0.1",
    ],
)
def test_forces(options):
    report, u = at_xmax(f"--mu 1 --lmbda 2 --mu2 10 --lmbda2 5 {ROLLERS} {options}")
    assert_close(u, [-3 * (OUTSIDE / 4 + 2 * LAYER / 25), 0])
    assert_close(report["peak_stress"]["von_mises"], 2.4)
    assert is_png("u.png")


def test_thermal_strain_in_a_plate():
    strains = "--thermal-strain 0.01 --thermal-strain2 0.03"
    _, u = at_xmax(f"--E 2 --nu 0.25 --E2 30 --plane-stress {strains} {ROLLERS}")
    assert_close(u, [1.25 * (0.01 * OUTSIDE + 0.03 * 2 * LAYER), 0])


def test_the_estimate_and_a_tolerance(monkeypatch):
    """With f = 1 and xmin held, the flux at x is 1.05 - x."""
    true = (1.5**2 - 1.05**2 + 0.45**2) / 2 + (1.05**2 - 0.45**2) / 2 / 5
    heated = "--beta2 5 --bc xmin=0"
    assert 1e-4 < at_xmax(f"{heated} --estimate")[0]["error_estimate"] < 2e-2
    report, u = at_xmax(f"{heated} --tolerance 1e-3")
    assert report["tolerance_met"] is True and report["error_estimate"] <= 1e-3
    assert_close(u, true, 1e-3)
    monkeypatch.delenv("FDAL_ESTIMATE")
    assert at_xmax(heated)[0]["error_estimate"] > 0
    assert at_xmax(f"{heated} --no-estimate")[0]["error_estimate"] is None


def test_a_step_file():
    """The chip is 10 × 10 × 1 mm, and spans the box from side to side."""
    pytest.importorskip("gmsh")
    files = "chip.step --scale chip=0.1 --position 0,0,0.2 --mesh-size 0.3"
    cell = "--box -0.5 -0.5 0 0.5 0.5 0.5 --cells 4 4 12"
    picture = "--plot u.png --slice x=0.1"
    report = run(f"solve {files} {cell} --beta2 5 --bc zmin=1 zmax=0 {picture}")
    assert_close([report["body_measure"], *report["body_centres"][0]], [0.1, 0, 0, 0.25])
    assert_close(report["side_flux"]["zmin"], 1 / (0.4 + 0.1 / 5), 1e-4)
    assert is_png("u.png")


def test_homogenize_a_conductor():
    """The layers take 0.4 of the cell, whose length is 1.5."""
    materials = "--beta 2 3 --beta2 10 0 0 20 --contact-resistance 0.3"
    solver = "--degree 1 --no-estimate --ignore-memory --preconditioner direct --rtol 1e-10"
    files = "--output out --plot u.png --field heat_flux"
    report = run(f"homogenize {LAYERS} {BOX} {materials} {solver} {files} -no_such_option")
    assert_close(report["tensor"], np.diag([1 / (0.6 / 2 + 0.4 / 10 + 0.6 / 1.5), 9.8]))
    assert (report["degree"], report["cells"], report["error_estimate"]) == (1, [12, 4], None)
    assert report["preconditioner"] == "direct" and report["unused_options"] == ["-no_such_option"]
    for case in "xy":
        assert is_png(f"u-{case}.png")
        assert "u" in read_series(f"out/{case}/background.pvd")[None].point_data


@pytest.mark.parametrize(
    ("materials", "moduli"),
    [
        ("--mu 1 --lambda 2 --mu2 10 --lambda2 5", (4, 25)),
        ("--E 2.5 --nu 0.25 --E2 28 --nu2 0.4 --plane-stress", (2.5 / 0.9375, 28 / 0.84)),
    ],
)
def test_homogenize_a_solid(materials, moduli):
    report = run(f"homogenize {LAYERS} {BOX} {materials} --degree 1 --no-estimate --rtol 1e-10")
    assert report["load_cases"] == ["xx", "yy", "xy"]
    assert_close(report["tensor"][0][0], 1 / (0.6 / moduli[0] + 0.4 / moduli[1]))
    assert_close(report["tensor"][2][2], 1 / 0.64)


def test_the_releases_maxwell_demo(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["demo", "--level", "1", "--beta2", "3", "--json", "m.json"])
    runpy.run_path(str(PROGRAMS / "maxwell.py"), run_name="__main__")
    assert_close(read_json("m.json")["effective_conductivity"], 1.025 / 0.975, 2e-5)
