"""The user's PETSc options survive a solve, and the memory check sees the limits."""

import resource

from petsc4py import PETSc

import psutil
import pytest

import fdal_dolfinx as fdal
from fdal_dolfinx.support.machine import GIB, available_memory, free_in_cgroups
from fdal_dolfinx.support.options import Options
from helpers.common import box


@pytest.fixture
def database():
    options = PETSc.Options()
    before = options.getAll()
    yield options
    for name in options.getAll().keys() - before.keys():
        del options[name]


def problem_with(comm, **options):
    body = fdal.disk_mesh(comm, [0, 0], 0.3, 0)
    return fdal.diffusion(box(comm, 8), body, 1, 10, f=1, **options)


def test_options_set_after_a_solve_outlive_the_problem(comm, database):
    before = database.getAll()
    with problem_with(comm) as problem:
        problem.solve()
        database["ksp_type"], database["ksp_gmres_restart"] = "cg", 7
    assert database.getAll() == before | {"ksp_type": "cg", "ksp_gmres_restart": "7"}


@pytest.mark.parametrize(("prefix", "name"), [("", "KSP_TYPE"), ("Heat_", "hEAT_Ksp_Type")])
def test_an_option_in_any_case_is_obeyed_and_kept(comm, database, prefix, name):
    database[name] = "gmres"
    before = database.getAll()
    with problem_with(comm, petsc_options_prefix=prefix) as problem:
        problem.solve()
        assert problem.ksp.getType() == "gmres"
    assert database.getAll() == before


def test_an_overridden_option_comes_back_whole(database):
    database["A_Viewer"] = "ascii:two words.txt"
    with pytest.raises(KeyboardInterrupt), Options("a_", {"VIEWER": "other"}).inserted():
        assert database.getString("a_viewer") == "other"
        raise KeyboardInterrupt
    assert "A_Viewer" in database.getAll()
    assert database.getString("a_viewer") == "ascii:two words.txt"


@pytest.mark.parametrize(
    ("kind", "used"), [(resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")]
)
def test_ulimit_bounds_the_free_memory(comm, kind, used):
    before = resource.getrlimit(kind)
    limit = getattr(psutil.Process().memory_info(), used) + GIB // 8
    resource.setrlimit(kind, (limit, before[1]))
    try:
        free = available_memory(comm)
    finally:
        resource.setrlimit(kind, before)
    assert free == pytest.approx(GIB / 8, rel=0.1)


CGROUPS = {
    "version 2, limited by a parent": {
        "proc/self/cgroup": "0::/job/step",
        "sys/fs/cgroup/job/step/memory.max": "max",
        "sys/fs/cgroup/job/memory.max": "1000",
        "sys/fs/cgroup/job/memory.current": "700",
        "sys/fs/cgroup/job/memory.stat": "anon 400\nactive_file 100\ninactive_file 200",
    },
    "version 1, nested": {
        "proc/self/cgroup": "5:cpu,cpuacct:/other\n4:memory:/job/step",
        "sys/fs/cgroup/memory/memory.limit_in_bytes": "9223372036854771712",
        "sys/fs/cgroup/memory/job/step/memory.limit_in_bytes": "650",
    },
    "version 1, a container's group at the mount point": {
        "proc/self/cgroup": "4:memory:/docker/abc/inner",
        "proc/self/mountinfo": "30 25 0:26 /docker/abc /cg/mem rw - cgroup cgroup rw,memory",
        "cg/mem/inner/memory.limit_in_bytes": "900",
        "cg/mem/inner/memory.usage_in_bytes": "300",
    },
}


@pytest.mark.parametrize("layout", CGROUPS)
def test_the_tightest_control_group_bounds_the_free_memory(tmp_path, layout):
    assert free_in_cgroups(50, tmp_path) == float("inf")
    for name, text in CGROUPS[layout].items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert free_in_cgroups(50, tmp_path) == 600
