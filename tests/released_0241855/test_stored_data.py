"""What the release stored is continued, resumed and understood."""

import shutil

import numpy as np
import pytest

import fdal_dolfinx as fdal
from fdal_dolfinx.cli import main

from .common import (
    DATA,
    TRUE_CELL,
    assert_close,
    disk_in_box,
    read_json,
    read_series,
    solve,
)

# The true values of the stored report's problem, from a series of harmonic polynomials.
TRUE_REPORT = {"u_max": 0.258678, "body_max": [0.258678], "body_mean": [0.256678]}
TRUE_REPORT["body_min"] = [0.254466]


def stored_problem(**options):
    return fdal.diffusion(*disk_in_box(6, 1), 1, 10, 1, method="sharp", degree=2, **options)


def assert_same_kinds(new, stored, where="report"):
    """Every stored key remains, with a value of the same type."""
    if stored is not None:
        assert type(new) is type(stored), where
    if isinstance(stored, dict):
        for key, value in stored.items():
            assert_same_kinds(new[key], value, f"{where}.{key}")


@pytest.mark.parametrize(("time", "kept"), [(2, [0, 1]), (1, [0]), (0, [])])
def test_the_series_continues(time, kept, tmp_path):
    folder = shutil.copytree(DATA / "series", tmp_path / "series")
    fdal.write_fields(solve(stored_problem()), folder, time)
    for mesh, field in (("background", "u"), ("body", "u2")):
        stored, steps = (read_series(path / f"{mesh}.pvd") for path in (DATA / "series", folder))
        assert list(steps) == [*kept, time]
        for old in kept:
            assert np.array_equal(steps[old].point_data[field], stored[old].point_data[field])
        assert set(steps[time].point_data) >= set(stored[0].point_data)
        assert set(steps[time].cell_data) >= set(stored[0].cell_data)
        assert_close(steps[time].point_data[field].max(), TRUE_REPORT["u_max"], 3e-4)
    assert len(list(folder.glob("fields-*"))) == len(kept) + 1


@pytest.mark.parametrize("options", ["--max-level 1", "--max-level 2 --jump 1e3"])
def test_the_table_resumes(options, tmp_path):
    """A run that was made again would not have the stored seconds."""
    folder = shutil.copytree(DATA / "paper", tmp_path / "paper")
    assert main(f"paper mal-disk {options} --output paper --resume".split()) == 0
    stored, table = (read_json(path / "mal-disk.json") for path in (DATA / "paper", folder))
    assert set(table) >= set(stored) and table["experiment"] == "mal-disk"
    assert [row["level"] for row in table["rows"]] == ([0, 1, 2] if "jump" in options else [0, 1])
    for old, new in zip(stored["rows"], table["rows"], strict=False):
        for key, run in old["runs"].items():
            assert {name: new["runs"][key][name] for name in run} == run
        for before, after in zip(old["cells"], new["cells"], strict=True):
            assert set(after) >= set(before)
            assert all(after[name] == before[name] for name in ("run", "ours", "published"))
    for row in table["rows"][2:]:
        run = row["runs"]["disk beta2=1000"]
        assert run["status"] == "ok" and run["method"] == "dlm"


def test_the_report_keeps_its_keys_and_their_meaning():
    fdal.write_report(solve(stored_problem(estimate_error=True)), "report.json")
    stored, report = read_json(DATA / "report.json"), read_json("report.json")
    # Which multigrid runs, if any, is the library's choice.
    assert_same_kinds(report, stored | {"multigrid": None})
    for key in ("method", "dofs", "ranks", "converged", "bodies", "tag_values", "peak_stress"):
        assert report[key] == stored[key], key
    for key, true in TRUE_REPORT.items():
        assert_close(report[key], true, 3e-4)
    assert_close([report["body_measure"], -report["body_flux"][0]], [0.16 * np.pi] * 2, 1.2e-3)
    assert_close([report["side_flux"][side] for side in stored["side_flux"]], [-1] * 4, 5e-5)
    assert_close(report["sources"], 4)
    assert_close(np.add(report["body_centres"], 1), [[1, 1]])
    assert_close(report["mesh_ratio"], stored["mesh_ratio"], 0.01)
    assert 0.1 < report["error_estimate"] / stored["error_estimate"] < 3


def test_the_cells_report_keeps_its_keys_and_their_meaning():
    line = "homogenize disks.csv --box 0 0 1 1 --cells 16 --beta2 glass=10 pore=0 --json cell.json"
    assert main(line.split()) == 0
    stored, report = read_json(DATA / "cell.json"), read_json("cell.json")
    assert_same_kinds(report, stored)
    for key in ("load_cases", "method", "ranks", "bodies", "box", "cells", "unused_options"):
        assert report[key] == stored[key], key
    assert len(report["iterations"]) == 2 and report["degree"] in (1, 2)

    # How the command represents the disks is free, so allow about the stored estimate.
    assert_close(report["tensor"], TRUE_CELL, 3e-4)
    error = abs(report["tensor"] - TRUE_CELL).max() / TRUE_CELL.max()
    assert error / 2 < report["error_estimate"] < 1e-2
    constants = [
        report["constants"][name] for name in ("principal_2", "principal_1", "conductivity")
    ]
    assert_close(constants, [*np.diag(TRUE_CELL), np.trace(TRUE_CELL) / 2], 3e-4)
    for name, share in stored["volume_fractions"].items():
        assert_close(report["volume_fractions"][name], share, 1e-4)
    assert_close([report["voigt"], report["reuss"]], [stored["voigt"], stored["reuss"]], 1e-4)
    bounds = (each["hashin_shtrikman"]["conductivity"] for each in (report, stored))
    assert_close(*bounds, 1e-4)
