"""`fdal paper`: its files, its progress, and what it does with stopped and failed runs."""

import argparse
import json
from dataclasses import replace

import pytest

import fdal_dolfinx as fdal
from fdal_dolfinx.paper import cases, command, tables
from fdal_dolfinx.paper.experiments import EXPERIMENTS, Column, Experiment, select
from fdal_dolfinx.paper.measure import Run
from fdal_dolfinx.paper.runner import run_experiments


def paper(*words):
    parser = argparse.ArgumentParser()
    command.add_arguments(parser)
    return command.run(parser.parse_args([str(word) for word in words]))


def rows(folder, name):
    return json.loads((folder / f"{name}.json").read_bytes())["rows"]


@pytest.fixture
def runs(monkeypatch):
    """The level and key of each run that is made."""
    made, call = [], Run.__call__

    def record(self, comm, level):
        made.append((level, self.key))
        return call(self, comm, level)

    monkeypatch.setattr(Run, "__call__", record)
    return made


def test_every_experiment_runs(tmp_path, runs):
    assert paper("--max-level", 0, "--output", tmp_path) == 0
    for experiment in EXPERIMENTS:
        (row,) = rows(tmp_path, experiment.name)
        assert [cell["column"] for cell in row["cells"]] == [c.label for c in experiment.columns]
        assert all(cell["ours"] > 0 for cell in row["cells"])
        assert experiment.title in (tmp_path / f"{experiment.name}.md").read_text()
        assert (tmp_path / f"{experiment.name}.png").read_bytes().startswith(b"\x89PNG")
    assert len(list(tmp_path.iterdir())) == 3 * len(EXPERIMENTS)
    assert len(runs) == len(set(runs))
    sizes = {"mal-disk": [289, 8, 8], "discontinuous-square": [289, 41, 16]}
    for name, dofs in {**sizes, "elasticity": [375, 24, 24]}.items():
        assert all(run["dofs"] == dofs for run in rows(tmp_path, name)[0]["runs"].values())


@pytest.mark.parallel
def test_ours_stands_beside_the_published_figure(comm, shared_path, capsys):
    paper("ideal-square", "--max-level", 1, "--output", shared_path)
    with cases.square(comm, 1, 1e3, preconditioner="al-ideal") as problem:
        count = problem.solve().iterations
    row = rows(shared_path, "ideal-square")[1]
    assert (row["level"], row["cells"][1]["ours"], row["cells"][1]["published"]) == (1, count, 7)
    assert row["runs"][row["cells"][1]["run"]]["ranks"] == comm.size
    assert "| 1,089 + 81 + 81 |" in (shared_path / "ideal-square.md").read_text()
    progress = f"[5/6] ideal-square, level 1, β₂ = 1e3: {count} (7)"
    assert capsys.readouterr().out.count(progress) == (comm.rank == 0)


@pytest.mark.parallel
def test_a_stopped_run_keeps_its_rows_and_resumes(shared_path, runs, monkeypatch):
    words, call = ("ideal-disk", "--max-level", 1, "--output", shared_path), Run.__call__

    def stop_at_the_fifth(self, comm, level):
        if len(runs) == 4:
            raise KeyboardInterrupt
        return call(self, comm, level)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Run, "__call__", stop_at_the_fifth)
        paper(*words)
    before = rows(shared_path, "ideal-disk")
    assert [len(row["cells"]) for row in before] == [3, 1]
    assert "not run (7)" in (shared_path / "ideal-disk.md").read_text()

    paper(*words, "--resume")
    after = rows(shared_path, "ideal-disk")
    assert [len(row["cells"]) for row in after] == [3, 3]
    assert after[0] == before[0]
    assert len(runs) == len(set(runs)) == 6


def test_one_column_runs_alone_and_only_resume_keeps_the_others(tmp_path, runs):
    words = "ideal-disk", "--max-level", 0, "--output", tmp_path
    for more, columns in (
        (["--jump", "10"], ["β₂ = 10"]),
        (["--jump", "1e7", "--resume"], ["β₂ = 10", "β₂ = 1e7"]),
        (["--jump", "1e7"], ["β₂ = 1e7"]),
    ):
        paper(*words, *more)
        assert [cell["column"] for cell in rows(tmp_path, "ideal-disk")[0]["cells"]] == columns
    assert len(runs) == 3


@pytest.mark.parallel
def test_cells_without_a_solution_are_marked_and_the_run_goes_on(comm, shared_path):
    def capped(comm, level):
        return cases.disk(comm, level, 10, petsc_options={"ksp_max_it": 2})

    def careless(comm, level):
        # The outer solver reports success after two iterations, whatever the residual.
        options = {"ksp_max_it": 2, "ksp_convergence_test": "skip"}
        return cases.disk(comm, level, 10, petsc_options=options)

    columns = [Column(case.__name__, Run(case, {}), (5,)) for case in (capped, careless)]
    columns.append(Column("plain", Run(cases.disk, {"beta2": 10}), (5,)))
    run_experiments(comm, [Experiment("trial", "Trial", columns)], 0, shared_path)
    (row,) = rows(shared_path, "trial")
    assert [run["status"] for run in row["runs"].values()] == ["unconverged", "inaccurate", "ok"]
    assert [cell["ours"] is None for cell in row["cells"]] == [True, True, False]
    text = (shared_path / "trial.md").read_text()
    assert all(part in text for part in ("† (5)", "2‡ (5)", "† did not converge"))


@pytest.mark.parametrize(
    ("level", "published", "result", "text"),
    [
        (2, 10, {"status": "ok", "iterations": 13}, "13 (10)"),
        (2, 10, {"status": "ok", "iterations": 6}, "**6** (10)"),
        (2, 50, {"status": "ok", "iterations": 60}, "60 (50)"),
        (2, 50, {"status": "ok", "iterations": 61}, "**61** (50)"),
        (1, 10, {"status": "ok", "iterations": 20}, "20 (10)"),
        (2, 10, {"status": "unconverged"}, "**†** (10)"),
        (2, "†", {"status": "unconverged"}, "† (†)"),
        (2, "†", {"status": "ok", "iterations": 40}, "**40** (†)"),
        (2, 10, {"status": "failed"}, "**failed** (10)"),
    ],
)
def test_counts_far_from_the_papers_are_bold(level, published, result, text):
    column = replace(EXPERIMENTS[0].columns[0], figures=(published,) * 3)
    assert tables.cell(column, level, result) == text


def test_a_name_without_its_body_means_both():
    assert [experiment.name for experiment in select("mal")] == ["mal-square", "mal-disk"]


@pytest.mark.parallel
def test_bad_requests_raise_before_any_run(comm, shared_path, runs):
    if comm.rank == 0:
        (shared_path / "neumann.json").write_text("{")
    for words, message in (
        (["nonsense"], "Choose one of: ideal-square"),
        (["--max-level", -1], "0 or more"),
        (["elasticity", "--jump", 1e7], "No column"),
        (["neumann", "--resume"], "Cannot resume"),
        (["--output", shared_path / "neumann.json"], "not a folder"),
    ):
        with pytest.raises(fdal.InputError, match=message):
            paper("--output", shared_path, *words)
    assert not runs
