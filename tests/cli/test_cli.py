"""`fdal solve`, `fdal info` and the way the command fails."""

import json
import re
import shlex

from mpi4py import MPI

import meshio
import numpy as np
import pytest

import fdal_dolfinx as fdal
from fdal_dolfinx.cli import main
from fdal_dolfinx.cli import solve as solve_module
from fdal_dolfinx.cli.options import solve_parser
from fdal_dolfinx.methods.registry import SOLVERS
from fdal_dolfinx.studies import DEFAULT_UNKNOWNS, sizing
from fdal_dolfinx.support import environment, machine
from helpers.common import ROOT, run_python

BRACKET, PIN = ROOT / "meshes/bracket.msh", ROOT / "meshes/pin.msh"
# The link, less its rounded corners and three holes.
BRACKET_AREA = 0.4 - (4 - np.pi) * 0.12**2 - np.pi * (2 * 0.07**2 + 0.06**2)


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def solve(tmp_path):
    def run(options, body=BRACKET):
        assert main(["solve", str(body), *options.split(), "--json", "report.json"]) == 0
        return json.loads((tmp_path / "report.json").read_text())

    return run


def write_square(path, start, end, cells, tags=None):
    x = np.stack(np.meshgrid(*[np.linspace(start, end, cells + 1)] * 2, 0), axis=3).reshape(-1, 3)
    first = np.arange(len(x)).reshape(cells + 1, -1)[:-1, :-1].reshape(-1, 1)
    quads = first + np.array([0, 1, cells + 2, cells + 1])
    meshio.write(path, meshio.Mesh(x, [("quad", quads)], cell_sets=tags))


def test_beta2_is_enough(solve, tmp_path, capsys):
    report = solve("--beta2 1000")
    assert report["body_measure"] == pytest.approx(BRACKET_AREA, rel=5e-3) and report["bodies"] == 1
    assert report["body_flux"] == pytest.approx([-report["body_measure"]])
    assert report["method"] == "sharp" and max(report["cells"]) == 128
    assert [path.name for path in tmp_path.iterdir()] == ["report.json"]
    printed = capsys.readouterr()
    assert "Setting up" in printed.out and "iterations" in printed.out and not printed.err


def test_a_flawed_surface_is_a_part_alone(solve, capsys):
    """A brick with one triangle flipped, between two held ends."""
    corners = np.indices((2, 2, 2)).reshape(3, -1).T * [3.0, 1.0, 0.5]
    quads = np.array(
        [[0, 1, 3, 2], [4, 6, 7, 5], [0, 4, 5, 1], [2, 3, 7, 6], [0, 2, 6, 4], [1, 5, 7, 3]]
    )
    triangles = np.vstack([quads[:, :3], quads[:, [0, 2, 3]]])
    triangles[0] = triangles[0, ::-1]
    meshio.write("bar.stl", meshio.Mesh(corners, [("triangle", triangles)]))
    report = solve("--beta 0 --beta2 bar=6 --bc xmin=0 xmax=1 --cells 4", "bar.stl")
    assert report["side_flux"]["xmax"] == pytest.approx(1)
    assert "taken as a shape" in capsys.readouterr().out


@pytest.mark.parametrize("background", ["--box -1 -1 1 1 --cells 128", "--background box.vtu"])
def test_the_authors_values(solve, background):
    """From the deal.II program of the paper's authors, whose coupling rule is coarser."""
    write_square("square.vtu", -0.14, 0.47, 32)
    write_square("box.vtu", -1, 1, 128)
    report = solve(
        f"{background} --method dlm --beta2 10 --f2 2 --probe 0,0 --probe -0.5 0.5", "square.vtu"
    )
    assert report["dofs"] == [129**2, 33**2, 33**2]
    assert [p["u"] for p in report["probes"]] == pytest.approx([0.3194785, 0.2005028], abs=2e-5)


@pytest.mark.filterwarnings("ignore:A stiff body")
def test_materials_by_tag_match_the_library(solve, comm, tmp_path):
    report = solve(
        "--box=-1,-0.5,1,0.5 --cells 40 20 --beta 2 --beta2 copper=400 --beta2 5 --f -1e1 "
        "--f2 1=0 copper=-3e2 --bc xmin=-1 xmax=2 --probe 0.1,0 --rtol 1e-10 --element Q2-Q2-Q0 "
        "--output out --plot out/u.png"
    )
    body, tags = fdal.read_mesh(BRACKET, comm)
    background = fdal.box_mesh(comm, [-1, -0.5], [1, 0.5], [40, 20])
    data = {"bcs": {"xmin": -1, "xmax": 2}, "tags": tags, "element": "Q2-Q2-Q0"}
    solution = fdal.diffusion(
        background, body, 2, {1: 5, 2: 400}, -10, {1: 0, 2: -300}, **data
    ).solve()
    assert report["probes"][0]["u"] == pytest.approx(solution.at([[0.1, 0]])[0], rel=1e-6)
    assert report["residual"] <= 1e-10
    assert {"background.pvd", "body.pvd", "u.png"} < {p.name for p in (tmp_path / "out").iterdir()}


def test_plain_value_serves_untagged_cells(solve):
    write_square("part.inp", 0, 1, 4, tags={"corner": [np.array([0])]})
    report = solve("--beta2 10 --f2 corner=32 --f2 0", "part.inp")
    assert report["body_flux"] == pytest.approx([-2])


@pytest.mark.parametrize("material", ["--E 5 --nu 0.25 --E2 5", "--mu 2 --lambda 2 --mu2 2"])
def test_uniaxial_strain(solve, material):
    """Without a jump, a stretched plate contracts by λ / (λ + 2μ), and sags as f / (λ + 2μ)."""
    write_square("part.vtu", 0.3, 0.6, 3)
    common = (
        f"{material} --degree 2 --box 0 0 1 1 --cells 8 --probe 1,1 --bc xmin=0,free ymin=free,0"
    )
    assert solve(f"{common} xmax=0.3,free", "part.vtu")["probes"][0]["u"] == pytest.approx(
        [0.3, -0.1]
    )
    report = solve(f"{common} xmax=0,free", "part.vtu")
    assert report["probes"][0]["u"] == pytest.approx([0, -1 / 12])
    assert report["body_flux"][0] == pytest.approx([0, 0.09], abs=1e-7)


def test_fd_dlm_takes_cells_of_the_bodys_size(solve, capsys):
    report = solve("--beta2 10 --preconditioner al-factor")
    assert np.diff(report["box"], axis=0)[0] / report["cells"] == pytest.approx(0.025, rel=0.15)
    assert report["method"] == "dlm" and "Taking FD-DLM" in capsys.readouterr().out


def test_fd_dlm_takes_over_where_the_sharp_method_does_not_apply(solve, capsys):
    write_square("part.vtu", 0.3, 0.6, 3)
    write_square("box.vtu", 0, 1, 8)
    mesh = meshio.read("box.vtu")
    mesh.points[40, :2] += 0.02
    meshio.write("box.vtu", mesh)
    options = "--beta2 1 --background box.vtu --bc xmin=0 xmax=1 --probe 0.45,0.5"
    report = solve(options, "part.vtu")
    assert report["method"] == "dlm" and report["probes"][0]["u"] == pytest.approx(0.45)
    assert "FD-DLM of degree 1 (the sharp method cannot cut" in capsys.readouterr().out
    assert main(["solve", "part.vtu", *options.split(), "--method", "sharp"]) == 1


def test_a_chip_in_a_thin_board_on_the_default_cells(solve):
    """Fitted grids of a quarter of it, of 40×40×8 and 80×80×16 cells, give 40.13 and 40.24."""
    chip = fdal.box_mesh(MPI.COMM_SELF, [-5, -5, 0.6], [5, 5, 1.6], [10, 10, 1], simplex=True)
    meshio.write("chip.vtu", meshio.Mesh(chip.geometry.x, [("tetra", chip.geometry.dofmaps[0])]))
    board = "--beta 0.3e-3 --beta2 0.15 --f 0 --f2 0.01 --box -20 -20 0 20 20 1.6 --bc zmin=25"
    report = solve(f"{board} --probe 0,0,1.6", "chip.vtu")
    assert [report["probes"][0]["u"], report["u_max"]] == pytest.approx([40.3, 40.3], abs=0.7)


def test_holes_and_contact_resistance(solve):
    """A layer across the box: resistances in series, or no flow at all."""
    write_square("part.vtu", 0, 1, 2)
    common = "--box -1 0 2 1 --cells 10 3 --bc xmin=0 xmax=1 --probe 0.5,0.5 --probe 1.5,0.5"
    report = solve(f"{common} --beta2 4 --contact-resistance 0.375", "part.vtu")
    assert [probe["u"] for probe in report["probes"]] == pytest.approx([0.5, 1 - 0.5 / 3])
    report = solve(f"{common} --beta2 0", "part.vtu")
    assert [probe["u"] for probe in report["probes"]] == [None, pytest.approx(1)]


def test_a_fixed_value_on_the_wall_of_a_hole(solve):
    write_square("part.vtu", 0, 1, 2)
    options = "--box -1 0 2 1 --cells 10 3 --beta2 0 --bc body=30 xmin=0 xmax=10"
    report = solve(f"{options} --probe -0.5,0.5 --probe 1.25,0.5", "part.vtu")
    assert [probe["u"] for probe in report["probes"]] == pytest.approx([15, 25])


def test_flux_and_convection_on_files_that_touch(solve, capsys):
    """Two layers across the box, the second a copy of the first: resistances in series."""
    write_square("a.vtu", 0, 1000, 2)
    write_square("b.vtu", 0, 1, 2)
    options = (
        "b.vtu --scale a=1e-3 --position b.vtu=1,0 --beta2 a=4 B=10 --box -1 0 3 1 --cells 11 3 "
        "--flux xmin=2 xmax=1 --convection xmax=5,20 --probe -1,0.5"
    )
    report = solve(options, "a.vtu")
    assert report["method"] == "sharp" and report["bodies"] == 1
    assert report["probes"][0]["u"] == pytest.approx(20 + 3 / 5 + 2 * 2.35)
    assert report["side_flux"] == pytest.approx({"xmin": 2, "xmax": -2, "ymin": 0, "ymax": 0})
    assert "flux = 1 and convection with h = 5 to u = 20 on xmax" in capsys.readouterr().out


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_fd_dlm_conducts_between_files_whose_meshes_do_not_match(solve):
    """A bar of two parts between two walls, in a background that the sharp method cannot cut."""
    write_square("sheared.vtu", 0, 2, 64)
    background = meshio.read("sheared.vtu")
    background.points[:, 1] += 0.1 * background.points[:, 0] - 0.6
    background.write("sheared.vtu")
    for name, count in (("a", 20), ("b", 23)):
        write_square(f"{name}.vtu", 0, 1, count)
    options = "--position b=1,0 --beta2 a=1e6 b=3e6 --bc xmin=0 xmax=1"
    report = solve(f"b.vtu {options} --background sheared.vtu", "a.vtu")
    assert report["method"] == "dlm"
    assert report["side_flux"]["xmax"] == pytest.approx(0.75e6, rel=0.02)


@pytest.mark.parametrize("count", [2, 3], ids=["matching", "not matching"])
@pytest.mark.parametrize("resistance", [0, 0.5])
def test_files_that_touch_are_joined(solve, count, resistance):
    """Two parts, their contact and the outer material, in series."""
    write_square("a.vtu", 0, 1, 2)
    write_square("b.vtu", 0, 1, count)
    options = "--position b=1,0 --beta2 a=4 b=10 --box -1 0 3 1 --cells 7 2 --bc xmin=0 xmax=1"
    between = f"--contact-resistance a/b={resistance}" * bool(resistance)
    report = solve(f"b.vtu {options} {between}", "a.vtu")
    assert report["method"] == "sharp" and not report["warnings"]
    assert report["side_flux"]["xmax"] == pytest.approx(1 / (2.35 + resistance))


def test_a_plate_under_traction_and_heat(solve):
    write_square("part.vtu", 0.3, 0.6, 3)
    options = (
        "--E 5 --nu 0.25 --E2 5 --plane-stress --thermal-strain 0.1 --box 0 0 1 1 --cells 8 "
        "--bc xmin=0,free ymin=free,0 --traction xmax=2,0 --pressure ymax=1 --probe 1,1"
    )
    expected = [0.1 + (2 + 0.25) / 5, 0.1 - (1 + 0.5) / 5]
    assert solve(options, "part.vtu")["probes"][0]["u"] == pytest.approx(expected)


def test_3d_part(solve):
    report = solve("--beta2 shank=10,head=1e4 --f2 3 --cells 12", PIN)
    assert report["body_measure"] == pytest.approx(np.pi * (0.018 + 0.01568), rel=0.03)
    assert report["body_flux"] == pytest.approx([-3 * report["body_measure"]])


def test_petsc_options_act_or_are_reported(solve, capsys):
    report = solve("--beta2 10 -ksp_rtol 1e-2 -ksp_monitr -mat_shiftt -1e3")
    assert 1e-6 < report["residual"] < 1e-2
    assert report["unused_options"] == ["-ksp_monitr", "-mat_shiftt"]
    assert "-ksp_monitr" in capsys.readouterr().err


def test_long_solves_show_iterations(solve, capsys, monkeypatch):
    monkeypatch.setattr(solve_module, "_SECONDS_BETWEEN_LINES", 0)
    report = solve("--beta2 10 --rtol 1e-6")
    pattern = r"iteration (\d+), relative residual (\S+), target (\S+)"
    lines = np.array(re.findall(pattern, capsys.readouterr().out), float)
    assert lines[0, 1] == 1 and lines[-1, 0] == report["iterations"]
    assert lines[-1, 1] == pytest.approx(report["residual"], rel=0.1)
    assert lines[-1, 1] <= lines[-1, 2] <= 1e-6 and lines[-2, 1] >= lines[-2, 2]


@pytest.mark.parametrize(
    ("typed", "plain"),
    [
        ("--bc xmin = 0 xmax= -1 ymin =2 --beta2 = 3", "--bc xmin=0 xmax=-1 ymin=2 --beta2 3"),
        ("--cells 64x32", "--cells 64 32"),
        ("--cells 64 × 32", "--cells 64,32"),
        ("--box −1 –1 1 1 --f=−1e−3 --bc all=−.5", "--box -1 -1 1 1 --f -1e-3 --bc all=-0.5"),
        ("--box 0,0 01 01 --probe 0,0.05 --bc NONE", "--box 0 0 1 1 --probe 0 0.05 --bc none"),
        ("--cells 16,08 --probe 0,00 --f 0,01", "--cells 16 8 --probe 0 0 --f 0 1"),
        ("--bc xmin=0,00 xmax=0 01 ymin=0,01,0", "--bc xmin=0,0 xmax=0,1 ymin=0,1,0"),
        ("--f '0 -1' --f2 'a b=0  -1' 'c=1, 2'", "--f 0 -1 --f2 'a b=0,-1,c=1,2'"),
    ],
)
def test_other_spellings_mean_the_same(typed, plain):
    first, second = (
        solve_parser().parse_with_petsc_options([*shlex.split(line), "a–1,05.msh"])
        for line in (typed, plain)
    )
    assert first == second and "a–1,05.msh" in str(first.bodies)


def test_values_are_echoed_and_names_take_any_case(solve, capsys):
    report = solve("--beta2 STEEL=50 Copper=4e2 --bc XMin=0 xmax=2 --box -1 -1 1 1 --probe 1,0")
    printed = capsys.readouterr().out
    assert "beta = 1 in the surroundings; 50 in steel (1), 400 in copper (2)" in printed
    assert "u = 2 on xmax" in printed and report["probes"][0]["u"] == pytest.approx(2)


def test_merged_nodes_name_the_flag(solve, capsys):
    corners = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]], float)
    points = np.vstack([corners, corners + np.array([1, 0, 0])])
    meshio.write("part.vtu", meshio.Mesh(points, [("quad", np.arange(8).reshape(2, 4))]))
    assert solve("--beta2 2 --cells 8", "part.vtu")["bodies"] == 1
    assert "--keep-nodes keeps them apart" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("", "Give --beta2"),
        ("--beta2", "expected one argument"),
        ("--betta2 10", "did you mean --beta2"),
        ("-beta2 10", "two dashes"),
        ("--beta2 10 --ksp_monitor", "one dash"),
        ("--beta2 2**3", "not a finite number"),
        ("--beta2 nan", "not a finite number"),
        ("--beta2 -1e3", "positive"),
        ("--beta2 1 2", "one number"),
        ("--E2 50 --bc xmin=0 xmax=0,001", "Write 0.001"),
        ("--beta2 2,5", "decimal comma"),
        ("--beta2 2,05", "Write 2.05"),
        ("--beta2 2 --f 0,05", "decimal comma"),
        ("--beta2 2 --probe 0,05 0,05", "decimal comma"),
        ("--beta2 2 --bc xmax=0,5", "decimal comma"),
        ("--beta2 2 --probe 0,5 0,5", "decimal comma"),
        ("--beta2 2 --rtol 1,5e-3", "Write 1.5e-3"),
        ("--E2 210GPa", "'GPa' is a unit"),
        ("--E2 210 GPa", "'GPa' is a unit"),
        ("--beta2 2 --bc xmin=0 xmax=-25°C", "'°C' is a unit"),
        ("--beta2 steel=5", "no value for copper (2)"),
        ("--beta2 brass=5", "steel (1), copper (2)"),
        ("--beta2 10 --E2 5", "do not go together"),
        ("--mu2 10", "--mu is missing"),
        ("--E2 10 --nu 0.5", "between -1 and 0.5"),
        ("--E2 10 --f 1", "2 numbers"),
        ("--beta2 10 --bc 1", "names no side"),
        ("--beta2 10 --bc zmin=0", "Unknown side"),
        ("--beta2 10 --bc none", "load"),
        ("--beta2 10 --convection all=10", "H,AMBIENT takes 2 numbers"),
        ("--beta2 10 --traction xmax=1,0", "is for elasticity"),
        ("--beta2 10 --plane-stress", "is for elasticity"),
        ("--beta2 10 --bc xmin=0 --flux xmin=1", "both a fixed value and a load"),
        ("--beta2 10 --beta steel=1", "only with --background"),
        ("--beta2 10 --scale pin=2", "no file is called 'pin'"),
        ("--beta2 10 --scale 0", "positive"),
        ("--beta2 10 --scale 1e200", "beyond double precision"),
        ("--beta2 10 --scale 1e-200", "beyond double precision"),
        ("--beta2 10 --box -1e200 -1 1e200 1", "lost in rounding"),
        ("--beta2 10 --position 1,2,3", "takes 2 numbers"),
        ("--beta2 10 --mesh-size 0.1", "for STEP and STL"),
        ("--beta2 10 --box 0 0 1 1", "does not contain the body"),
        ("--beta2 10 --box -1 1 -1 1", "XMIN YMIN XMAX YMAX"),
        ("--beta2 10 --cells 0", "whole number"),
        ("--beta2 10 --cells 4 4 4", "1 or 2 numbers"),
        ("--beta2 10 --cells 1000000", "--ignore-memory"),
        ("--beta2 10 --cells 1e10 --ignore-memory", "integers"),
        ("--beta2 10 --cells 4 --background b.msh", "replaces the box"),
        ("--beta2 10 --background missing.msh", "missing.msh"),
        ("--beta2 10 --probe 9,9", "outside the background"),
        ("--beta2 10 --probe 0,0,0", "2 coordinates"),
        ("--beta2 10 --method sharp --preconditioner mal", "Drop one"),
        ("--beta2 10 --element Q2-Q2-Q0 --contact-resistance 1", "Drop one"),
        ("--beta2 10 --contact-resistance -1", "zero or positive"),
        ("--beta2 0 --method dlm", "needs method='sharp'"),
        ("--beta2 0", "nothing holds"),
        ("--beta2 10 --preconditioner best", "Unknown preconditioner"),
        ("--beta2 10 -ksp_max_it 1", "did not converge"),
    ],
)
def test_errors_take_one_line(options, cause, capsys, tmp_path):
    assert main(["solve", str(BRACKET), *options.split(), "--output", "out"]) != 0
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line and not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--output part.msh/out", "not a folder"),
        ("--json .", "is a folder"),
        ("--json part.msh", "also an input"),
        ("--plot u.txt", "must end in"),
        ("--plot u.png --json u.png", "also --plot"),
    ],
)
def test_paths_are_checked_first(options, cause, capsys, tmp_path):
    (tmp_path / "part.msh").write_text("never read")
    assert main(["solve", "part.msh", "--beta2", "10", *options.split()]) == 1
    assert cause in capsys.readouterr().err


def test_memory_refusal_can_be_overridden(solve, monkeypatch, capsys):
    monkeypatch.setattr(machine, "available_memory", lambda comm: 1e5)
    assert main(["solve", str(BRACKET), "--beta2", "10"]) == 1
    assert "GiB" in capsys.readouterr().err
    report = solve("--beta2 10 --f2 3 --ignore-memory")
    assert report["body_flux"] == pytest.approx([-3 * BRACKET_AREA], rel=5e-3)


@pytest.mark.parametrize(
    ("extent", "cells"),
    [([1, 1e-4], [5000, 1]), ([1e3, 1e3, 1], [150, 150, 1]), ([1e-6, 1e-8, 1e-8], [100, 1, 1])],
)
@pytest.mark.parametrize("degree", [1, 2])
def test_default_box_follows_thin_parts(comm, extent, cells, degree):
    dim = len(extent)
    space = sizing.Discretisation(dim, degree, dim)
    box = sizing.choose_box(fdal.box_mesh(comm, [0] * dim, extent, cells), None, None, space)
    size = (box.upper - box.lower) / box.cells
    assert space.on_box(box.cells) <= DEFAULT_UNKNOWNS[dim]
    assert box.capped or size == pytest.approx(np.prod(np.divide(extent, cells)) ** (1 / dim), 0.1)
    assert (box.lower < -1.7 * size).all() and (box.upper > extent + 1.7 * size).all()
    assert box.cells[-1] < box.cells[0] / 4


def test_help_has_working_examples(capsys):
    assert main(["solve", "--help"]) == 0
    text = capsys.readouterr().out
    examples = [line.partition("fdal solve")[2] for line in text.split("examples:")[1].splitlines()]
    parsed = [solve_parser().parse_with_petsc_options(line.split()) for line in examples if line]
    assert parsed[2].box == [-1, -1, 1, 1] and parsed[2].f == [(None, [-1e3])]
    assert all(name in text for name in SOLVERS)


def test_info_and_paper(capsys):
    assert main(["info"]) == 0 and main(["paper", "--help"]) == 0
    printed = capsys.readouterr().out
    assert "0.11" in printed and "MPI" in printed and "--max-level" in printed


def test_without_dolfinx(capsys, monkeypatch):
    def missing():
        raise ImportError("No DOLFINx. Run:\n  this\nOr:\n  that")

    monkeypatch.setattr(environment, "require", missing)
    assert main(["info"]) == 1
    assert capsys.readouterr().err == "error: No DOLFINx. Run: this; Or: that\n"
    code = "import sys; sys.modules['dolfinx'] = sys.modules['mpi4py'] = None\n"
    result = run_python("-c", code + "from fdal_dolfinx.cli import main; main(['solve', '-h'])")
    assert "--beta2" in result.stdout, result.stderr


def test_two_ranks_agree_with_one(solve, tmp_path):
    options = "--beta2 steel=50,copper=400 --probe 0.1,0"
    serial = solve(options)
    arguments = [BRACKET, *options.split(), "--json", "two.json", "-ksp_monitor", "-ksp_typo"]
    result = run_python("-m", "fdal_dolfinx", "solve", *arguments, ranks=2, cwd=tmp_path)
    assert result.stdout.count("iterations") == 1 and "KSP Residual" in result.stdout, result.stderr
    report = json.loads((tmp_path / "two.json").read_text())
    assert report["probes"][0]["u"] == pytest.approx(serial["probes"][0]["u"], rel=1e-6)
    assert report["ranks"] == 2 and report["unused_options"] == ["-ksp_typo"]


def test_no_rank_is_left_waiting(tmp_path):
    arguments = ["solve", "missing.msh", "--beta2", "10"]
    result = run_python("-m", "fdal_dolfinx", *arguments, ranks=2, cwd=tmp_path, timeout=100)
    assert result.returncode != 0 and result.stderr.count("missing.msh") == 1
    assert "Traceback" not in result.stderr


def test_one_ranks_error_is_printed_and_ends_the_job_although_the_launcher_is_late(tmp_path):
    """The launcher is paused, as on a busy machine, so that an abort can overtake the message."""
    code = """
import os, subprocess
from mpi4py import MPI
from fdal_dolfinx.cli import meshes
from fdal_dolfinx.cli import main

def fail_on_one_rank(path, comm=MPI.COMM_WORLD, **_):
    comm.barrier()
    if comm.rank == 1:
        launcher = os.getppid()
        pause = f"kill -STOP {launcher}; echo; sleep 0.2; kill -CONT {launcher}"
        subprocess.Popen(["sh", "-c", pause], stdout=subprocess.PIPE).stdout.readline()
        raise ZeroDivisionError
    comm.barrier()

meshes.read_mesh = fail_on_one_rank
raise SystemExit(main())
"""
    arguments = ["solve", "missing.msh", "--beta2", "10"]
    result = run_python("-c", code, *arguments, ranks=2, cwd=tmp_path, timeout=100)
    assert result.returncode != 0 and "error: ZeroDivisionError" in result.stderr
    assert "Traceback" not in result.stderr
