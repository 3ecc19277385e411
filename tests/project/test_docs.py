"""The manual's examples give right results, its links lead somewhere, and it names every export.

A page's blocks run in order and share their variables. To check a new block, add a function under
`@after(page, text)`, where `text` occurs in that block alone.
"""

import json
import re
import shutil
from collections import defaultdict
from pathlib import Path
from types import SimpleNamespace
from xml.etree import ElementTree

from mpi4py import MPI

import meshio
import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem

import fdal_dolfinx as fdal
from fdal_dolfinx.methods.dlm.published.spectra import gathered
from fdal_dolfinx.methods.registry import SOLVERS
from fdal_dolfinx.paper import cases
from helpers.common import ROOT, distance, integral, solve

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
CHECKS = defaultdict(list)
PNG = b"\x89PNG"


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


def after(page, text):
    """Call a check after the block that holds `text`, with the page's variables and its output."""

    def register(check):
        CHECKS[page].append((text, check))
        return check

    return register


def area(mesh):
    return integral(1 * ufl.dx(mesh))


def direct(physics, page, *data, **options):
    """A problem on the page's meshes, solved by factoring."""
    return solve(physics(page.background, page.body, *data, preconditioner="direct", **options))


def series(path):
    """The time and the first piece of each step in a PVD file."""
    steps = []
    for entry in ElementTree.parse(path).iter("DataSet"):
        index = Path(path).parent / entry.get("file")
        piece = next(ElementTree.parse(index).iter("Piece")).get("Source")
        steps.append((entry.get("timestep"), meshio.read(index.parent / piece)))
    return steps


@after("README.md", "beta2=1e7")
def conducting_disk(page, printed):
    # The disk takes the mean on its rim of the plain square's solution, whose peak is 0.294685,
    # and of the field of its extra source. The square's conformal radius is 1.07871.
    expected = 0.294685 - 0.3**2 / 4 + 0.3**2 / 2 * np.log(1.07871 / 0.3)
    value = printed.replace("[", "").replace("]", "").split()[0]
    assert float(value) == pytest.approx(expected, rel=2e-4)
    assert page.solution.body_flux == pytest.approx([-2 * np.pi * 0.3**2], rel=1e-4)
    assert Path("u.png").read_bytes().startswith(PNG)


@after("shapes.md", "pipe = [")
def pipe_in_a_void(page, printed):
    heat = 80 / (np.log(2) / (4 * np.pi) + 1 / (2 * np.pi * 0.8 * 5))
    assert float(printed) == pytest.approx(heat, rel=1e-4) and round(heat, 1) == 842.6


@after("accuracy.md", "tolerance=2e-3")
def refined_disk(page, printed):
    assert page.first > 2e-3 >= page.solution.report["error_estimate"] and "Refining" in printed
    assert page.solution.at([0, 0]) == pytest.approx([0.294685 - 0.3**2 / 4], rel=2e-3)


@after("thin-bodies.md", "film")
def film_in_a_wall(page, printed):
    expected = np.array([0.299, 1.3009]) / 1.9999
    assert page.solution.at([[0.299, 0.5], [0.301, 0.5]]) == pytest.approx(expected, rel=1e-6)


@after("api.md", "assemble_coupling")
def coupling_integrates_a_polynomial(page, printed):
    u = fem.Function(fem.functionspace(page.background, ("Lagrange", 2)))
    u.interpolate(lambda x: x[0] * x[1])
    expected = (0.6**2 - 0.1**2) / 2 * (0.3**2 - 0.1**2) / 2
    assert (gathered(page.C) @ u.x.array).sum() == pytest.approx(expected)


@after("architecture.md", 'SOLVERS["exact"]')
def added_preconditioner(page, printed):
    solution = solve(fdal.diffusion(page.background, page.body, 1, 10, 1, preconditioner="exact"))
    assert solution.report["preconditioner"] == "exact"
    assert distance(solution.u, direct(fdal.diffusion, page, 1, 10, 1).u) < 1e-6


@after("effective-properties.md", "fdal.effective_conductivity")
def square_array(page, printed):
    assert page.result.tensor == pytest.approx(3.080198 * np.eye(2), abs=1e-4)
    assert Path("cell.png").read_bytes().startswith(PNG)


@after("heat.md", "problem.march")
def pulse_of_the_chip(page, printed):
    sources, cooling, stored = map(float, printed.split())
    assert sources == pytest.approx(5e6 * 16e-6 * 20) and cooling < 0
    points = np.random.default_rng(0).uniform(0, [0.02, 0.01], (20_000, 2))
    assert stored == pytest.approx(1.6e6 * 2e-4 * (page.solution.at(points).mean() - 25), rel=0.02)


@after("heat.md", "fdal.Radiation")
def radiating_resin(page, printed):
    top = page.hot.at(np.column_stack([(np.arange(200) + 0.5) * 1e-4, np.full(200, 0.01)]))
    assert 0.9 * 5.670374e-8 * np.mean(top**4 - 293**4) * 0.02 == pytest.approx(16, rel=1e-4)


@after("heat.md", "velocity2")
def water_carries_its_heat_off(page, printed):
    outlet = page.flowing.at(
        np.column_stack([np.full(40, 0.02), np.linspace(4.025e-3, 5.975e-3, 40)])
    )
    assert float(printed) == pytest.approx(4.2e6 * 0.01 * 0.002 * (outlet.mean() - 20), rel=1e-3)
    assert 10 < float(printed) < 20


@after("heat.md", "temperature=solution")
def nothing_holds_the_warm_resin(page, printed):
    """So the chip's tension balances the resin's compression, across any section."""
    heights = (np.arange(1000) + 0.5) * 1e-5
    stress = page.stressed.stress_at(np.column_stack([np.full(1000, 0.0104), heights]))[:, 0, 0]
    assert float(printed) > 1e6 and abs(stress.sum()) < 0.02 * np.abs(stress).sum()


@after("mesh-files.md", "copper_cells")
def tags_of_the_bracket(page, printed):
    assert printed == "{'steel': 1, 'copper': 2}\n"
    groups = meshio.read("meshes/bracket.msh").cell_data["gmsh:physical"]
    assert len(page.copper_cells) == np.count_nonzero(np.concatenate(groups) == 2) > 0


@after("own-problem.md", '"steel": 50')
def heated_bracket(page, printed):
    assert page.solution.at([[-1, 0.3], [1, -0.2]]) == pytest.approx([20, 80])
    assert page.solution.body_flux == pytest.approx([0], abs=1e-3)
    data = {"tags": page.tags, "bcs": {"xmin": 20, "xmax": 80}}
    reference = direct(fdal.diffusion, page, lambda x: 1 + x[1] ** 2, {1: 50, 2: 400}, **data)
    assert distance(page.solution.u, reference.u) < 1e-5


@after("own-problem.md", "fdal.Convection")
def cooled_box(page, printed):
    assert list(map(float, printed.split())) == pytest.approx([600, 0], abs=1e-4)
    along = np.linspace(-1, 1, 129)
    top = page.cooled.at(np.column_stack([along, np.ones(129)]))
    assert page.cooled.side_flux["ymax"] == pytest.approx(10 * np.trapezoid(25 - top, along))


@after("own-problem.md", "fdal.elasticity")
def stretched_bracket(page, printed):
    assert page.solution.at([[-1, 0.3], [1, -0.2]])[:, 0] == pytest.approx([0, 1e-3])
    # The sides pull with about 1e6, and the body has no load to balance.
    assert np.abs(page.solution.body_flux).max() < 10
    reference = direct(fdal.elasticity, page, 1, 1, 80, 80, bcs=page.sides)
    assert distance(page.solution.u, reference.u) < 1e-5


@after("own-problem.md", "fdal.NonlinearInterfaceProblem")
def logarithm_is_a_linear_solution(page, printed):
    sides = {"xmin": 0, "xmax": np.log(3)}
    linear = solve(fdal.diffusion(page.plate, page.disk, 1, 10, bcs=sides, method="sharp"))
    assert float(printed) == pytest.approx(linear.side_flux["xmax"], rel=2e-3)


@after("own-problem.md", "power.value")
def insulated_box_keeps_its_heat(page, printed):
    supplied = 0.01 * np.sin(np.arange(5)).sum() * area(page.body)
    assert integral(page.previous * ufl.dx) == pytest.approx(supplied, rel=1e-5)


@after("own-problem.md", "past.x.array")
def two_step_scheme_keeps_the_chips_heat(page, printed):
    heat, before = 0.0, 0.0
    for _ in range(5):
        heat, before = (2 * heat - 0.5 * before + 0.01 * 100 * area(page.chip)) / 1.5, heat
    solution = page.solution
    points = np.random.default_rng(0).uniform(-1, 1, (200_000, 2))
    stored = 4 * solution.at(points).mean() + 4 * integral(solution.u2 * ufl.dx)
    assert stored == pytest.approx(heat, rel=0.01)


@after("paper.md", "al_spectrum")
def least_eigenvalue(page, printed):
    """Apart from ones, the eigenvalues are those of γ B A_γ⁻¹ Bᵀ against W = M²."""
    with cases.disk(MPI.COMM_WORLD, 1, 1e3) as problem:
        names = "A", "A2", "C", "C2", "M"
        A, A2, C, C2, M = (gathered(getattr(problem.blocks, name)).toarray() for name in names)
    B, W = np.hstack([C, -C2]), M @ M
    augmented = scipy.linalg.block_diag(A, A2) + 10 * B.T @ np.linalg.solve(W, B)
    expected = scipy.linalg.eigvalsh(10 * B @ np.linalg.solve(augmented, B.T), W)[0]
    iterations, least = printed.split()
    assert 1 <= int(iterations) <= 25 and float(least) == pytest.approx(expected)


@after("results.md", "values = solution.at")
def point_values(page, printed):
    reference = direct(fdal.diffusion, page, 1, 100, 1, 2)
    assert page.values == pytest.approx(reference.at([[0, 0], [0.4, 0.2]]), rel=1e-5)


@after("results.md", "-0.383 each")
def flux_of_each_disk(page, printed):
    rows = np.array(re.sub(r"[][]", " ", printed).split(), dtype=float).reshape(2, 3)
    assert rows == pytest.approx(np.array([[-0.4, 0, -0.383], [0.4, 0.2, -0.383]]), abs=5e-4)


@after("results.md", 'write_fields(solution, "results/disks")')
def fields_for_paraview(page, printed):
    for mesh, name in (("background", "u"), ("body", "u2"), ("body", "multiplier")):
        ((_, piece),) = series(f"results/disks/{mesh}.pvd")
        expected = np.sort(getattr(page.solution, name).x.array)
        assert np.sort(piece.point_data[name]) == pytest.approx(expected)


@after("results.md", "results/film")
def film_follows_the_bodies(page, printed):
    steps = series("results/film/body.pvd")
    assert [float(time) for time, _ in steps] == [0, 0.5, 1]
    assert [piece.points[:, 1].max() for _, piece in steps] == pytest.approx([0.55, 0.65, 0.75])


@after("results.md", "fdal.plot")
def picture(page, printed):
    assert Path("results/disks.png").read_bytes().startswith(PNG)


@after("results.md", "fdal.write_report")
def report(page, printed):
    content = json.loads(Path("results/report.json").read_text())
    assert content["case"] == "two disks" and content["dofs"][0] == 65**2 and "4,225" in printed
    assert content["body_flux"] == pytest.approx([-area(page.body)] * 2)


@after("sharp-method.md", "Kirsch")
def stress_at_the_hole(page, printed):
    """A plate 13 times as wide as its hole raises Kirsch's factor by under 2%."""
    assert float(printed) == pytest.approx(3.03, abs=0.06)


@after("solvers.md", "fdal_blocks")
def tuned_solver(page, printed):
    assert page.problem.ksp.getPC().getType() == "fieldsplit" and 1 <= int(printed) <= 25
    assert distance(page.problem.solve().u, direct(fdal.diffusion, page, 1, 10, 1).u) < 1e-6


@pytest.fixture
def restored_solvers():
    """An example may register a solver."""
    registered = set(SOLVERS)
    yield
    for added in set(SOLVERS) - registered:
        del SOLVERS[added]


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.usefixtures("restored_solvers")
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.name)
def test_examples_give_right_results(page, tmp_path, monkeypatch, capsys):
    assert CHECKS.get(page.name), "Check this page's results with @after."
    shutil.copytree(ROOT / "meshes", tmp_path / "meshes")
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in blocks(page):
        capsys.readouterr()
        exec(compile(block, page.name, "exec"), names)
        printed = capsys.readouterr().out
        for text, check in CHECKS[page.name]:
            if text in block:
                check(SimpleNamespace(**names), printed)


def test_every_check_finds_one_block():
    examples = {page.name: blocks(page) for page in PAGES}
    for name, checks in CHECKS.items():
        for text, _ in checks:
            assert sum(text in block for block in examples[name]) == 1, (name, text)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_manual_describes_every_name_and_solver():
    api, solvers = ((ROOT / "docs" / name).read_text("utf-8") for name in ("api.md", "solvers.md"))
    assert [name for name in fdal.__all__ if f"`{name}" not in api] == []
    assert [name for name in SOLVERS if f"| `{name}` |" not in solvers] == []


def test_examples_import_only_public_names():
    api = (ROOT / "docs" / "api.md").read_text("utf-8")
    rows = re.findall(r"^\| `([\w.]+)` \| (.*?) \|", api.partition("## Submodules")[2], re.M)
    public = {(module, name) for module, names in rows for name in re.findall(r"\w+", names)}
    examples = [block for page in PAGES for block in blocks(page)]
    examples += [demo.read_text("utf-8") for demo in (ROOT / "demos").glob("*.py")]
    imports = re.findall(r"from fdal_dolfinx\.([\w.]+) import (.*)", "\n".join(examples))
    used = {(module, name) for module, names in imports for name in names.split(", ")}
    assert used and used <= public
