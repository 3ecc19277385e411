"""Warnings of results that FD-DLM cannot give, and the jump in the report."""

import dolfinx
import numpy as np
import pytest

import fdal_dolfinx as fdal
from fdal_dolfinx.paper import cases
from helpers.common import box, solve

BETWEEN, TO_SIDE, NOISE = "Two stiff bodies", "side with a given value", "mostly noise"


def findings(problem):
    with problem:
        texts = problem.blocks.warnings
    assert all('method="sharp" (--method sharp)' in text for text in texts)
    return [kind for text in texts for kind in (BETWEEN, TO_SIDE, NOISE) if kind in text]


@pytest.mark.parametrize("simplex", [False, True])
@pytest.mark.parametrize("shift", [0.0, 0.02, 0.045])
def test_a_gap_under_a_cell_between_stiff_bodies(comm, simplex, shift):
    def two_disks(cells_apart, beta2):
        centre = 0.3 + cells_apart / 32
        body = fdal.disk_mesh(comm, [[shift - centre, 0.01], [shift + centre, 0.01]], 0.3, 1)
        return findings(fdal.diffusion(box(comm, 32, 2, simplex), body, 1, beta2))

    assert two_disks(0.1, 1e4) == two_disks(0.8, 1e4) == [BETWEEN]
    assert two_disks(1.1, 1e4) == two_disks(0.1, 3) == []


@pytest.mark.many_ranks
def test_a_gap_between_balls_is_located(comm):
    body = fdal.ball_mesh(comm, [[0.1, -0.42, 0.2], [0.1, 0.42, 0.2]], 0.4, 1)
    with fdal.diffusion(box(comm, 16, 3), body, 1, 100) as problem:
        (text,) = problem.blocks.warnings
    place = [float(word) for word in text.split("(")[1].split(")")[0].split(",")]
    assert np.linalg.norm(np.subtract(place, [0.1, 0, 0.2])) < 0.1
    assert abs(place[1]) < 0.02


@pytest.mark.parametrize("graded", [False, True])
@pytest.mark.parallel
def test_a_gap_under_a_cell_to_a_held_side(comm, graded):
    def bar(start, end, bcs):
        background = box(comm, 16)
        if graded:
            background.geometry.x[:, 1] = np.sinh(background.geometry.x[:, 1] / 2) / np.sinh(0.5)
        body = fdal.box_mesh(comm, [start, -0.2], [end, 0.2], [4, 2])
        return findings(fdal.diffusion(background, body, 1, 1e3, bcs=bcs))

    both = {"xmin": 0, "xmax": 1}
    assert bar(-0.95, 0, both) == bar(-1, 0.9, both) == [TO_SIDE]
    assert bar(-1, 0, both) == bar(-0.85, 0, both) == bar(-0.95, 0, {"xmax": 1}) == []


@pytest.mark.parallel
def test_a_dense_square_array_warns_in_python_and_in_the_report(comm):
    body = fdal.disk_mesh(comm, [0, 0], np.sqrt(4 * 0.78 / np.pi), 2)
    with pytest.warns(UserWarning, match=TO_SIDE):
        solution = solve(fdal.diffusion(box(comm, 32), body, 1, 1e6, bcs={"xmin": 0, "xmax": 1}))
    assert TO_SIDE in solution.report["warnings"][0]


@pytest.mark.parallel
def test_a_stiff_body_finer_than_the_background_warns_until_it_is_softened(comm):
    body, beta2 = fdal.disk_mesh(comm, [0, 0], 0.3, 3), np.array(100.0)
    with fdal.diffusion(box(comm, 32), body, 1, beta2) as problem:
        assert [NOISE in text for text in problem.blocks.warnings] == [True]
        beta2[...] = 2
        assert problem.blocks.warnings == []
    assert findings(fdal.diffusion(box(comm, 96), body, 1, 1e6)) == []
    # The body is finer than this background along one axis only.
    assert findings(fdal.diffusion(box(comm, [32, 128]), body, 1, 100)) == [NOISE]


@pytest.mark.parametrize("level", [0, 1, 2])
def test_the_cases_of_the_paper_are_silent(comm, level):
    problems = [case(comm, level, 1e7) for case in (cases.square, cases.disk, cases.spectral)]
    problems += [cases.manufactured(comm, level, finer) for finer in (1, 2, 3)]
    problems.append(cases.elasticity(comm, level, 20))
    assert [findings(problem) for problem in problems] == [[]] * 7


@pytest.mark.filterwarnings("ignore:A stiff body")
@pytest.mark.parametrize(("dim", "cells", "beta2"), [(2, 1, 70), (2, 24, 70), (3, 2, 4e5)])
def test_the_reported_jump_is_that_of_the_materials(comm, dim, cells, beta2):
    body = fdal.box_mesh(comm, [-0.3] * dim, [0.4] * dim, cells)
    solution = solve(fdal.diffusion(box(comm, 8, dim), body, 2, beta2, f=1))
    assert f"jump about {beta2 / 2:.3g})" in solution.report["reason"]


def test_the_jump_is_that_of_the_stiffest_tag(comm):
    body = fdal.disk_mesh(comm, [0, 0], 0.3, 2)
    cells = np.arange(body.topology.index_map(2).size_local, dtype=np.int32)
    right = dolfinx.mesh.compute_midpoints(body, 2, cells)[:, 0] > 0
    tags = dolfinx.mesh.meshtags(body, 2, cells, right.astype(np.int32))
    with fdal.diffusion(box(comm, 8), body, 2, {0: 10, 1: 800}, tags=tags) as problem:
        assert problem.blocks.material_jump == pytest.approx(400)


@pytest.mark.parallel
def test_a_coarse_stiff_bar_between_held_sides(comm):
    """Half the box conducts a million times as well, which only the matching mesh shows."""

    def problem(cells):
        bar = fdal.box_mesh(comm, [0, 0.23], [1, 0.73], [cells, cells // 2])
        background = fdal.box_mesh(comm, [0, 0], [1, 1], 20)
        return fdal.diffusion(background, bar, 1, 1e6, bcs={"xmin": 0, "xmax": 1})

    matching = solve(problem(20))
    assert matching.side_flux["xmax"] == pytest.approx(5e5, rel=1e-3)
    assert matching.report["warnings"] == []
    with pytest.warns(UserWarning, match="holds it only loosely"):
        solve(problem(16))
