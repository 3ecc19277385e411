"""Bodies' values, the sides' balance and the peak stress, in the summary and the report."""

import json

import numpy as np
import pytest

import fdal_dolfinx as fdal
from helpers.common import box, solve
from helpers.exact import RADIUS, ElasticInclusion
from helpers.known_answers import inclusion
from helpers.meshes import ROLLERS, cell_tags, layer
from helpers.written_fields import cells_of


@pytest.mark.parallel
@pytest.mark.parametrize("method", ["sharp", "dlm"])
def test_values_by_body_and_by_tag(comm, shared_path, method):
    """In series, 0.375 + 0.05 + 0.01 + 0.375 of resistance share the unit drop."""
    body = layer(comm)
    data = {"tags": cell_tags(body, lambda x: 1 + (x[0] > 0)), "bcs": {"xmin": 0, "xmax": 0.81}}
    solution = solve(fdal.diffusion(box(comm, 8), body, 2, {1: 5, 2: 25}, **data, method=method))
    fdal.write_report(solution, shared_path / "report.json")
    report = json.loads((shared_path / "report.json").read_text())
    found = [report[f"body_{name}"][0] for name in ("mean", "min", "max")]
    assert found == pytest.approx([0.415, 0.375, 0.435])
    assert report["tag_values"]["2"] == pytest.approx({"mean": 0.43, "min": 0.425, "max": 0.435})
    assert report["error_estimate"] is None and report["peak_stress"] is None
    text = fdal.summary(solution)
    assert "0.4 in tag 1, from 0.375 to 0.425" in text and "-2 in through xmin" in text


def test_a_hole_has_no_values_and_no_source(comm, shared_path):
    body = fdal.disk_mesh(comm, [[-0.5, 0], [0.5, 0]], 0.3, 2)
    tags = cell_tags(body, lambda x: x[0] > 0)
    data = {"tags": tags, "bcs": {"xmin": 0, "xmax": fdal.Flux(5)}, "method": "sharp"}
    solution = solve(fdal.diffusion(box(comm, 16), body, 1, {0: 0, 1: 9}, 1, 3, **data))
    polygon = 8 * 0.3**2 * np.sin(np.pi / 8)
    assert solution.sources == pytest.approx(4 + polygon)
    assert sum(solution.side_flux.values()) == pytest.approx(-4 - polygon)
    fdal.write_report(solution, shared_path / "report.json")
    assert json.loads((shared_path / "report.json").read_text())["body_mean"][0] is None
    assert "nan" not in fdal.summary(solution)


def test_bubbles_add_nothing_to_the_sources(comm):
    solution = solve(fdal.diffusion(box(comm, 8), layer(comm), 1, 9, 1, 3, element="Q1-Q1B-Q0"))
    assert solution.sources == pytest.approx(3 + 3)


def test_kirschs_peak(comm):
    """Three times the pull, across it; σzz = 0.3 times that lowers the von Mises stress."""
    case = ElasticInclusion(0)
    peak = solve(inclusion(case, 32, 3, 2, degree=2).problem(comm)).peak_stress
    assert peak.von_mises == pytest.approx(3 * np.sqrt(1 - 0.3 + 0.09), rel=0.03)
    assert np.abs(peak.point - case.centre) == pytest.approx([0, RADIUS], abs=0.04)
    assert not peak.in_body


@pytest.mark.parallel
def test_one_rank_may_ask_for_the_summary(comm):
    problem = fdal.elasticity(box(comm, 8), layer(comm), 1, 2, 30, 10, bcs=ROLLERS, method="sharp")
    solution = solve(problem)
    if comm.rank == 0:
        assert ("not found yet" in fdal.summary(solution)) == (comm.size > 1)
    assert solution.peak_stress.von_mises == pytest.approx(48 / 70 * np.sqrt(57) / 8)
    if comm.rank == 0:
        assert "0.6471 (von Mises)" in fdal.summary(solution)


@pytest.mark.parametrize("plane_stress", [False, True])
def test_thermal_stress_across_the_plane(comm, shared_path, plane_stress):
    """Held all round: -EαΔT/(1 - 2ν) in every direction, or in a plate -EαΔT/(1 - ν) in two."""
    data = {"E": 2, "nu": 0.25, "thermal_strain": 0.3, "plane_stress": plane_stress}
    solution = solve(fdal.elasticity(box(comm, 8), layer(comm), **data, method="sharp"))
    fdal.write_fields(solution, shared_path)
    expected = [-0.8, -0.8, 0, 0, 0, 0] if plane_stress else [-1.2, -1.2, -1.2, 0, 0, 0]
    for centres, data in cells_of(shared_path):
        assert data["stress"] == pytest.approx(np.tile(expected, (len(centres), 1)), abs=1e-6)
