"""What the release stored is continued, resumed and understood."""

import shutil

import numpy as np
import pytest

import fdal_dolfinx as fdal
from fdal_dolfinx.cli import main

from .common import COMM, DATA, FILE_KEYS, close, read_json, read_series, solve


@pytest.fixture(scope="module")
def solution():
    """The problem behind the stored report."""
    background = fdal.box_mesh(COMM, [-1, -1], [1, 1], 4)
    return solve(fdal.diffusion(background, fdal.disk_mesh(COMM, [0, 0], 0.3, 0), 1, 10, 1))


@pytest.mark.parametrize(("time", "kept"), [(2, [0, 1]), (1, [0]), (0, [])])
def test_the_series_continues(solution, time, kept, tmp_path):
    folder = shutil.copytree(DATA / "series", tmp_path / "series")
    fdal.write_fields(solution, folder, time)
    for mesh, field in (("background", "u"), ("body", "u2")):
        stored, steps = (read_series(path / f"{mesh}.pvd") for path in (DATA / "series", folder))
        assert list(steps) == [*kept, time]
        for old in kept:
            assert np.array_equal(steps[old].point_data[field], stored[old].point_data[field])
        assert set(steps[time].point_data) >= set(stored[0].point_data)
        assert steps[time].point_data[field].max() == close(getattr(solution, field).x.array.max())
    assert len(list(folder.glob("fields-*"))) == len(kept) + 1


@pytest.mark.parametrize("last", [1, 2])
def test_the_table_resumes(last, tmp_path):
    """A run that was made again would not have the stored seconds."""
    folder = shutil.copytree(DATA / "paper", tmp_path / "paper")
    options = ["--max-level", str(last), "--output", str(folder), "--resume"]
    assert main(["paper", "mal-disk", *options, *(["--jump", "1e3"] if last == 2 else [])]) == 0
    stored, table = (read_json(path / "mal-disk.json") for path in (DATA / "paper", folder))
    assert set(table) >= set(stored) and table["experiment"] == "mal-disk"
    assert [row["level"] for row in table["rows"]] == list(range(last + 1))
    for old, new in zip(stored["rows"], table["rows"], strict=False):
        for key, run in old["runs"].items():
            assert {name: new["runs"][key][name] for name in run} == run
        for before, after in zip(old["cells"], new["cells"], strict=True):
            assert set(after) >= set(before)
            assert all(after[name] == before[name] for name in ("run", "ours", "published"))
    if last == 2:
        assert table["rows"][2]["runs"]["disk beta2=1000"]["u_max"] == close(0.334899694)


def test_the_report_keeps_its_keys_and_their_meaning(solution, tmp_path):
    fdal.write_report(solution, tmp_path / "report.json")
    stored, report = read_json(DATA / "report.json"), read_json(tmp_path / "report.json")
    for key in FILE_KEYS:
        assert type(report[key]) is type(stored[key]), key
    for key in ("dofs", "ranks", "converged", "bodies"):
        assert report[key] == stored[key], key
    for key in ("u_max", "body_measure", "body_flux"):
        assert report[key] == close(stored[key]), key
    assert report["mesh_ratio"] == close(stored["mesh_ratio"], 0.01)
    assert np.array(report["body_centres"]) == pytest.approx(np.zeros((1, 2)))
    assert set(report["seconds"]) >= set(stored["seconds"])
