"""`fdal paper`: its files, its progress, and what it does with stopped and failed runs."""

import argparse
import json

import pytest

import fdal_dolfinx as fdal
from fdal_dolfinx.cli import main
from fdal_dolfinx.paper import cases, command, tables
from fdal_dolfinx.paper.command import run_experiments
from fdal_dolfinx.paper.experiments import EXPERIMENTS, Column, Experiment, select
from fdal_dolfinx.paper.measure import Run
from fdal_dolfinx.support.options import Options


def paper(*words):
    parser = argparse.ArgumentParser()
    command.add_arguments(parser)
    command.run(parser.parse_args([str(word) for word in words]))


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
    assert main(["paper", "--max-level", "0", "--output", str(tmp_path)]) == 0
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


def test_a_table_has_its_own_weight_and_restart_unless_the_user_sets_them(comm, tmp_path):
    def table():
        paper("time-square", "--max-level", 0, "--output", tmp_path)
        counts = {c["column"]: c["ours"] for c in rows(tmp_path, "time-square")[0]["cells"]}
        return counts["al outer"], (tmp_path / "time-square.md").read_text()

    count, text = table()
    assert count == 8  # the paper's
    assert "`al`: W = M² and restart 50. `mal`: W = diag(M²) and restart 50." in text
    with Options("", {"fdal_weight": "diagonal", "ksp_gmres_restart": 5}).inserted():
        count, text = table()
    with cases.square(comm, 0, 1e7, preconditioner="al") as problem:
        assert count > problem.solve().iterations > 8
    assert "`al`: W = diag(M²) and restart 5." in text


def test_a_kept_run_with_another_setting_is_marked(tmp_path, runs):
    words = "time-disk", "--max-level", 0, "--output", tmp_path
    paper(*words)
    # As in files that record no setting, whose runs had the library's defaults.
    data = json.loads((tmp_path / "time-disk.json").read_bytes())
    for result in data["rows"][0]["runs"].values():
        del result["setting"]
    (tmp_path / "time-disk.json").write_text(json.dumps(data))
    paper(*words, "--resume")
    assert len(runs) == 2
    assert rows(tmp_path, "time-disk")[0]["runs"] == data["rows"][0]["runs"]
    text = (tmp_path / "time-disk.md").read_text()
    assert "§ (3)" in text and "§ (6)" not in text
    assert "§ is a kept run of `al` with W = diag(M²) and restart 30" in text


@pytest.mark.parametrize(
    ("result", "text"),
    [
        ({"iterations": 30}, "**30** (39)"),
        ({"iterations": 53}, "53§ (39)"),
        ({"iterations": 53, "setting": {"weight": "diagonal", "restart": 50}}, "**53** (39)"),
        ({"iterations": 12, "setting": {"weight": "full", "restart": 50}}, "12§ (39)"),
    ],
)
def test_another_restart_counts_only_where_it_was_reached(result, text):
    column = select("mal-square")[0].columns[0]
    assert tables.cell(column, 6, {"status": "ok", **result}) == text


def test_only_more_inner_iterations_are_bold():
    column = select("mal-square")[0].columns[-1]
    cells = [tables.cell(column, 6, {"status": "ok", "inner": mean}) for mean in (5, 15)]
    assert cells == ["5.0 (10)", "**15.0** (10)"]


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
    column = Column("plain", Run(cases.disk, {"beta2": 10}), (published,) * 3)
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
