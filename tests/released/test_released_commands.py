"""Command lines written for the release: `fdal`, and programs that share the demos' options."""

import os
import runpy
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import dolfinx
import numpy as np
import pytest

import fdal_dolfinx as fdal
from fdal_dolfinx.cli import demo, main

from .common import (
    AREA,
    DATA,
    FILE_KEYS,
    PHASES,
    PNG,
    POINTS,
    PROGRAMS,
    SQUARE,
    SQUARE_GAUSS,
    close,
    read_json,
    read_series,
    solve_square,
)

SOLVE_KEYS = FILE_KEYS | {"unused_options", "box", "cells", "probes"}
BOX = "--box -1 -1 1 1 --cells 16"
DLM = "--preconditioner al-factor"
# The true solution of the square's problem at POINTS and at its peak, from fitted Q2 on 200² cells.
TRUE_SQUARE, TRUE_MAX = [0.3193, 0.2004], 0.3193


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    """Run among copies of the meshes, and undo what a demo does to the interpreter."""
    for name in ("square.msh", "box.msh"):
        shutil.copyfile(DATA / name, tmp_path / name)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "excepthook", sys.excepthook)
    monkeypatch.setattr(warnings, "showwarning", warnings.showwarning)


def fdal_solve(options):
    """The report, and u at POINTS."""
    line = f"solve square.msh {options} --probe 0,0 --probe -0.5 0.5 --json report.json"
    assert main(line.split()) == 0
    report = read_json("report.json")
    assert set(report) >= SOLVE_KEYS and set(report["seconds"]) >= PHASES
    assert [probe["point"] for probe in report["probes"]] == POINTS
    return report, np.array([probe["u"] for probe in report["probes"]])


def run_python(*arguments, ranks=1):
    command = [sys.executable, *map(str, arguments)]
    if ranks > 1:
        search = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        command = [shutil.which("mpirun", path=search), "-n", str(ranks), *command]
    paths = [str(Path(fdal.__file__).parent.parent), os.environ.get("PYTHONPATH")]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(filter(None, paths))}
    if "PRTE_MCA_mapby" not in environment:
        # Open MPI refuses more ranks than cores unless told otherwise.
        environment.setdefault("PRTE_MCA_rmaps_default_mapping_policy", ":oversubscribe")
    result = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=400)
    assert result.returncode == 0, result.stderr
    return result.stdout


def test_solve_writes_its_results():
    files = "--output out --plot u.png"
    report, u = fdal_solve(f"{BOX} {DLM} --beta2 10 --f2 2 --rtol 1e-11 --ignore-memory {files}")
    assert u == close(SQUARE) and report["residual"] <= 1e-11
    assert report["box"] == [[-1, -1], [1, 1]] and report["cells"] == [16, 16]
    assert report["dofs"] == [289, 25, 25] and report["preconditioner"] == "al-factor"
    assert report["body_flux"] == close([-2 * AREA]) and report["unused_options"] == []
    (outer,), (inner,) = (read_series(f"out/{n}.pvd").values() for n in ("background", "body"))
    assert outer.point_data["u"].max() == close(report["u_max"])
    assert set(inner.point_data) >= {"u2", "multiplier"}
    assert Path("u.png").read_bytes().startswith(PNG)


def test_background_from_a_file():
    report, u = fdal_solve(f"--background box.msh {DLM} --beta2 10 --f2 2")
    assert u == close(SQUARE) and report["box"] is None and report["cells"] is None


def test_default_box():
    assert main(f"solve square.msh --beta2 10 {DLM} --json report.json".split()) == 0
    report = read_json("report.json")
    assert np.array(report["box"]) == close([[-0.445, -0.445], [0.775, 0.775]])
    assert report["cells"] == [16, 16]
    assert report["u_max"] == close(0.0847645849)


def test_tags_sides_and_lists():
    materials = "--beta 2 --beta2 steel=5 2=400 --f -1e1 --f2 copper=8 --f2 0"
    report, u = fdal_solve(f"--box=-1,-1,1,2 --cells 16 24 {DLM} {materials} --bc xmin=-1 xmax=2")
    assert report["cells"] == [16, 24] and report["body_flux"] == close([-2 * AREA], 1e-5)
    assert u == close([-1.13847225, -1.77320907])


def test_conditions():
    assert fdal_solve(f"{BOX} {DLM} --beta2 10 --bc all=0 ymax=1")[1] == close(
        [0.316956122, 0.413780218]
    )
    balanced = "--f 0 --f2 steel=1 copper=-3"
    assert fdal_solve(f"{BOX} {DLM} --beta2 10 --bc none {balanced}")[1] == close(
        [0.00432430258, 0.00356598939]
    )


@pytest.mark.parametrize("element", ["Q1-Q1-Q1", "Q1-Q1B-Q0", "Q2-Q2-Q0"])
def test_element(element):
    _, u = fdal_solve(f"{BOX} {DLM} --beta2 10 --f2 2 --element {element}")
    assert u == close(solve_square(element=element).at(POINTS))


@pytest.mark.parametrize(
    "materials",
    [
        "--E 5 --nu 0.25 --E2 28 --nu2 0.4",
        "--mu 2 --lmbda 2 --mu2 10 --lmbda2 40",
        "--mu 2 --lambda 2 --mu2 10 --lambda2 40",
    ],
)
def test_elasticity(materials):
    _, u = fdal_solve(f"{BOX} {DLM} {materials} --f 0,-1 --f2 1,-2 --bc xmin=0 xmax=0.1,free")
    assert u == close([[0.0462951086, -1.13329447], [0.127060849, -0.614811143]])


def test_defaults_of_elasticity():
    assert fdal_solve(f"{BOX} {DLM} --E2 10")[1] == close(
        [[0.00451198091, -0.307062811], [0.0217811994, -0.216668228]]
    )


def test_petsc_options():
    options = "--preconditioner mal-ideal -ksp_rtol 1e-3 -no_such_option"
    report, _ = fdal_solve(f"{BOX} --beta2 10 {options}")
    assert 1e-8 < report["residual"] <= 1e-3 and report["unused_options"] == ["-no_such_option"]


@pytest.mark.parametrize("background", ["--box -1 -1 1 1", BOX, "--background box.msh"])
def test_default_method_is_near_the_true_solution(background):
    report, u = fdal_solve(f"{background} --beta2 10 --f2 2 --rtol 1e-9 --output out")
    assert u == close(TRUE_SQUARE, 0.04) and report["u_max"] == close(TRUE_MAX, 0.04)
    assert report["body_flux"] == close([-2 * AREA], 0.04) and report["bodies"] == 1
    assert report["body_measure"] == close(AREA)
    assert np.array(report["body_centres"]) == close([[0.165, 0.165]])
    assert "u" in read_series("out/background.pvd")[None].point_data
    assert "u2" in read_series("out/body.pvd")[None].point_data


def test_default_method_stretches_a_plate():
    """Without a jump, the plate contracts by λ / (λ + 2μ) of its stretch."""
    _, u = fdal_solve(f"{BOX} --E 5 --nu 0.25 --E2 5 --bc xmin=0,free ymin=free,0 xmax=0.6,free")
    assert u == close(np.add(POINTS, 1) * [0.3, -0.1], 0.01)


@pytest.mark.parametrize(
    ("line", "status"),
    [
        ("--help", 0),
        ("solve --help", 0),
        ("paper -h", 0),
        ("info --help", 0),
        ("solve square.msh --no-such-flag", 2),
        ("solve missing.msh --beta2 10", 1),
        ("solve square.msh --beta2 10 --preconditioner mal -ksp_max_it 1", 1),
    ],
)
def test_exit_status(line, status, capsys):
    assert main(line.split()) == status
    printed = capsys.readouterr()
    assert printed.err if status else printed.out


def test_info():
    text = run_python("-m", "fdal_dolfinx", "info")
    assert dolfinx.__version__ in text and "PETSc" in text and "MPI" in text


def test_paper():
    assert main(["paper", "mal-square", "--max-level", "0", "--jump", "1e3"]) == 0
    (row,) = read_json("results/paper/mal-square.json")["rows"]
    assert row["level"] == 0 and list(row["runs"]) == ["square beta2=1000"]
    run = row["runs"]["square beta2=1000"]
    assert run["status"] == "ok" and row["cells"][0]["ours"] == run["iterations"]
    assert run["u_max"] == close(0.317564902)
    assert Path("results/paper/mal-square.png").read_bytes().startswith(PNG)
    assert "|" in Path("results/paper/mal-square.md").read_text("utf-8")


def test_a_demo_on_two_ranks():
    options = "--level 0 --beta2 10 --preconditioner mal --rtol 1e-11 -ksp_monitor -no_such_option"
    files = "--output out --plot u.png --json report.json"
    text = run_python(PROGRAMS / "square2d.py", *options.split(), *files.split(), ranks=2)
    report = read_json("report.json")
    assert set(report) >= FILE_KEYS and report["u_centre"] == close(SQUARE_GAUSS[0])
    assert report["ranks"] == 2 and report["preconditioner"] == "mal"
    assert report["residual"] <= 1e-11 and report["unused_options"] == ["-no_such_option"]
    assert "KSP Residual" in text and list(read_series("out/body.pvd")) == [None]
    assert Path("u.png").read_bytes().startswith(PNG)


def test_the_demos_options(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["demo", "--ratio", "2.5", "--particles", "3", "--steps", "4"])
    args = demo.parse_args("A demo.", "film", level=1, beta2=1e3, ratio=10, particles=9, steps=20)
    assert (args.level, args.beta2, args.ratio, args.particles, args.steps) == (1, 1e3, 2.5, 3, 4)
    assert (args.output, args.plot, args.json) == (Path("film"), None, None)
    solution = solve_square(**args.solver)
    assert solution.at(POINTS) == close(SQUARE)
    demo.finish(solution, args, title="A title", time=0.5, my_result=0.125)
    demo.say("my line")
    text = capsys.readouterr().out
    assert "my_result" in text and "0.125" in text and text.endswith("my line\n")
    assert list(read_series("film/background.pvd")) == [0.5]


def test_the_spectra_demo(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["demo", "--level", "0", "--json", "t.json", "--output", "."])
    runpy.run_path(str(PROGRAMS / "spectra.py"), run_name="__main__")
    assert [row["least"] for row in read_json("t.json").values()] == close(
        [0.195801096, 0.708856696, 0.960548139, 0.196328202, 0.715262417, 0.972024712]
    )
    assert Path("spectra.png").read_bytes().startswith(PNG)
