"""Whatever happens to a problem between solves, it gives what a fresh one gives."""

import sys

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import psutil
import pytest
import ufl
from dolfinx import fem

import fdal_dolfinx as fdal
from helpers.common import ROOT, box, distance, solve

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning")]


class Story:
    """A problem whose data can be edited at random."""

    def __init__(self, comm, method, seed):
        self.rng, self.method = np.random.default_rng(seed), method
        self.background, self.body = box(comm, 10), fdal.disk_mesh(comm, [0, 0], 0.4, 1)
        self.beta, self.wall = (
            fem.Constant(self.background, 1.0),
            fem.Constant(self.background, 0.0),
        )
        self.beta2, self.slope = fem.Constant(self.body, 10.0), [1.0]
        self.source = fem.Function(fem.functionspace(self.background, ("DG", 0)))

    def problem(self):
        beta = [[self.beta, 0], [0, 2]]
        bcs = {"xmin": self.wall, "xmax": lambda x: self.slope[0] * np.sin(x[1])}
        meshes = self.background, self.body
        return fdal.diffusion(
            *meshes, beta, self.beta2, self.source, 1, bcs=bcs, method=self.method
        )

    def edit(self):
        number, kind = self.rng.uniform(0.5, 2), self.rng.integers(7)
        if kind == 0:
            self.beta.value = number
        elif kind == 1:
            self.beta2.value = 3 * 10 ** self.rng.uniform(0, 8)
        elif kind == 2:
            self.wall.value = number
        elif kind == 3:
            self.slope[0] = number
        elif kind == 4:
            self.source.x.array[:] = number
        elif kind == 5:
            self.body.geometry.x[:, :2] += self.rng.uniform(-0.04, 0.04, 2)
        else:
            self.background.geometry.x[:, 0] *= 1 + 0.05 * (number - 1)

    def fail(self, problem):
        """A solve with data that are refused at one stage or another, and are then mended."""
        arrays = self.beta2.value, self.source.x.array, self.body.geometry.x
        kind = self.rng.integers(3)
        kept = arrays[kind].copy()
        arrays[kind][...] = (-1, np.nan, kept + 5)[kind]
        with pytest.raises(fdal.InputError):
            problem.solve()
        arrays[kind][...] = kept

    def check(self, problem):
        used, fresh = problem.solve(), solve(self.problem())
        assert distance(used.u, fresh.u) < 1e-7 and distance(used.u2, fresh.u2) < 1e-7


@pytest.mark.parametrize("method", ["dlm", "sharp"])
@pytest.mark.parallel
def test_any_sequence_of_edits_failures_and_solves(comm, method):
    story = Story(comm, method, seed=1)
    with story.problem() as problem:
        for _ in range(10):
            for action in story.rng.integers(5, size=3):
                if action == 0:
                    story.fail(problem)
                elif action == 1:
                    problem.solve(reuse_operator=True)
                else:
                    story.edit()
            story.check(problem)


def interrupted_solve(problem, at_line):
    """Interrupt a solve at one of the library's lines, and return how many it has run."""
    lines, package = 0, str(ROOT / "fdal_dolfinx")

    def trace(frame, event, _):
        nonlocal lines
        lines += event == "line"
        if lines == at_line:
            raise KeyboardInterrupt
        return trace if frame.f_code.co_filename.startswith(package) else None

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        problem.solve()
    except KeyboardInterrupt:
        assert lines == at_line
    finally:
        sys.settrace(before)
    return lines


@pytest.mark.parametrize("method", ["dlm", "sharp"])
def test_an_interrupt_at_any_point(comm, method):
    story = Story(comm, method, seed=2)
    with story.problem() as problem:
        total = interrupted_solve(problem, at_line=-1)
        for share in np.linspace(0.01, 0.99, 20):
            story.edit()
            story.body.geometry.x[:, 0] += 1e-3
            interrupted_solve(problem, int(share * total))
            story.edit()
            story.check(problem)


@pytest.mark.parametrize("method", ["dlm", "sharp"])
def test_a_kept_operator_is_the_old_one_at_any_contrast(comm, method):
    body = fdal.box_mesh(comm, [-0.5, -0.25], [0.5, 0.25], [8, 4])
    softer = fem.Constant(body, 2.0)
    beta2 = ufl.conditional(ufl.SpatialCoordinate(body)[0] > 0, 1e6, softer)
    bcs = {"xmin": 0, "xmax": 1}
    with fdal.diffusion(box(comm, 16), body, 1, beta2, bcs=bcs, method=method) as problem:
        old = problem.solve()
        softer.value = 50.0
        assert distance(problem.solve(reuse_operator=True).u, old.u) < 1e-7
        assert distance(problem.solve().u, old.u) > 0.01


@pytest.mark.parallel
def test_dropped_problems_are_freed_but_lent_matrices_stay(comm):
    def drop(times):
        for _ in range(times):
            fdal.diffusion(background, fdal.disk_mesh(comm, [0, 0], 0.4, 1), 1, 10, 1).solve()
        return psutil.Process().memory_info().rss

    background = box(comm, 64)
    body = fdal.box_mesh(comm, [0, 0], [0.5, 0.2], 2)
    mass = fdal.diffusion(background, body, 1, 10).blocks.M
    start = drop(8)
    # Each problem holds about 2 MB.
    assert drop(12) - start < 6e6
    assert mass.getRowSum().sum() == pytest.approx(0.1)


def strips(comm, gap):
    """Two halves of the unit square, meshed on their own with triangles."""
    x, cells = np.empty((0, 2)), np.empty((0, 3), np.int64)
    for start, end, count in [(0, 0.5 - gap, 4), (0.5, 1, 5)] if comm.rank == 0 else []:
        half = fdal.box_mesh(MPI.COMM_SELF, [start, 0], [end, 1], count, simplex=True)
        cells = np.vstack([cells, len(x) + half.geometry.dofmaps[0]])
        x = np.vstack([x, half.geometry.x[:, :2]])
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
    return dolfinx.mesh.create_mesh(comm, cells, element, x)


@pytest.mark.parallel
@pytest.mark.parametrize("method", ["dlm", "sharp"])
@pytest.mark.parametrize(("gap", "text"), [(0, r"seam near \(0\.5"), (0.1, "2 separate pieces")])
def test_a_broken_background_is_reported(comm, method, gap, text):
    body = fdal.box_mesh(comm, [0.1, 0.3], [0.3, 0.6], 1)
    problem = fdal.diffusion(strips(comm, gap), body, bcs={"xmin": 0, "xmax": 1}, method=method)
    with pytest.warns(UserWarning, match=text):
        assert len(solve(problem).report["warnings"]) == 1
