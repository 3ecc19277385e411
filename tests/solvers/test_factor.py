"""A factorisation reserves memory in proportion to its matrix, and takes more if it must."""

import psutil
import pytest

import fdal_dolfinx as fdal
from fdal_dolfinx.solvers import factor
from fdal_dolfinx.support.machine import GIB
from fdal_dolfinx.support.options import Options
from helpers.common import box, distance, solve

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("ignore::UserWarning")]


@pytest.mark.parametrize("choice", [{"method": "sharp"}, {"preconditioner": "direct"}])
def test_a_small_problem_leaves_the_address_space_free(comm, monkeypatch, choice):
    """`ulimit -v` counts what is reserved, even if it is never written to."""
    monkeypatch.setattr(factor, "available_memory", lambda comm: 4 * GIB * comm.size)
    meshes = box(comm, 24), fdal.disk_mesh(comm, [0, 0], 0.4, 1)
    solve(fdal.diffusion(*meshes, 1, 100, 1, **choice))
    before = psutil.Process().memory_info().vms
    with fdal.diffusion(*meshes, 1, 100, 1, **choice) as problem:
        problem.solve()
        reserved = psutil.Process().memory_info().vms - before
    assert comm.allreduce(reserved) < comm.size * GIB / 4


def test_factors_larger_than_foreseen_get_the_free_memory(comm, monkeypatch):
    meshes = box(comm, 96), fdal.disk_mesh(comm, [0, 0], 0.4, 3)
    iterated = solve(fdal.diffusion(*meshes, 1, 100, 1))
    monkeypatch.setattr(factor, "_foreseen_bytes", lambda _: 1)
    megabytes, make_solver = [], Options.solver

    def recording(options, prefix, matrix, defaults):
        if prefix == "direct_":
            megabytes.append(defaults["mat_mumps_icntl_23"])
        return make_solver(options, prefix, matrix, defaults)

    monkeypatch.setattr(Options, "solver", recording)
    direct = solve(fdal.diffusion(*meshes, 1, 100, 1, preconditioner="direct"))
    held_back, retried = megabytes
    assert held_back == 1 < retried
    assert distance(direct.u, iterated.u) < 1e-6
