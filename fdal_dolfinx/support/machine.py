"""The memory that a solve needs, and the memory and the threads that a run may use.

Containers and batch systems limit the memory through Linux's control groups.
"""

from __future__ import annotations

import functools
import math
import os
import resource
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import psutil
import threadpoolctl

from fdal_dolfinx.errors import InputError

GIB = 2**30

# Peak bytes for each unknown of first degree, by dimension and components; measured with `auto`.
_BYTES = {(2, 1): 1800, (2, 2): 2500, (3, 1): 1600, (3, 3): 2800}
_SECOND_DEGREE = {2: 1.3, 3: 2.2}
_FACTORING = ("direct", "al-ideal", "mal-ideal")


class _Version(NamedTuple):
    """Where a version of control groups keeps its numbers."""

    usual_mount: str
    limit: str
    usage: str
    caches: tuple[str, str]
    """The entries of memory.stat that the kernel frees on demand."""


_V1 = _Version(
    "/sys/fs/cgroup/memory",
    "memory.limit_in_bytes",
    "memory.usage_in_bytes",
    ("total_active_file", "total_inactive_file"),
)
_V2 = _Version("/sys/fs/cgroup", "memory.max", "memory.current", ("active_file", "inactive_file"))


def peak_bytes(
    unknowns: float, dim: int, degree: int, components: int, preconditioner: str
) -> float:
    """About the peak bytes of a solve, on all ranks together."""
    each = _BYTES[dim, components] * _SECOND_DEGREE[dim] ** (degree - 1)
    if preconditioner in _FACTORING:
        nodes = unknowns / components
        each += components * (60 * math.log2(nodes) if dim == 2 else 230 * nodes ** (1 / 3))
    return each * unknowns


def available_memory(comm: MPI.Comm) -> float:
    """The bytes that all ranks together can still allocate, within `ulimit` and a container."""
    usage = psutil.Process().memory_info()
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    resident, ranks = node.allreduce(usage.rss), node.size
    node.Free()
    shared = min(psutil.virtual_memory().available, free_in_cgroups(resident))
    return comm.allreduce(min(shared / ranks, _free_under_ulimit(usage)), MPI.MIN) * comm.size


def require_memory(comm: MPI.Comm, needed: float, subject: str, remedy: str) -> None:
    """Raise `InputError` unless so many bytes are free. Collective."""
    if needed > (free := available_memory(comm)):
        raise InputError(
            f"{subject} would take about {needed / GIB:.3g} GiB of memory, and {free / GIB:.3g} "
            f"GiB are free. {remedy}"
        )


def _free_under_ulimit(usage: Any) -> float:
    """What `ulimit -v` and `ulimit -d` leave; they hold for each process by itself."""
    used = {resource.RLIMIT_AS: usage.vms, resource.RLIMIT_DATA: getattr(usage, "data", usage.rss)}
    free = math.inf
    for kind, amount in used.items():
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            free = min(free, max(limit - amount, 0))
    return free


@functools.cache
def _thread_pools() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()


def one_thread_per_rank() -> AbstractContextManager:
    """Keep BLAS threads from fighting the ranks for cores, unless the user has set their number."""
    chosen = {"OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"} & set(os.environ)
    if chosen or MPI.COMM_WORLD.size == 1:
        return nullcontext()
    return _thread_pools().limit(limits=1)


def free_in_cgroups(resident: float, root: Path = Path("/")) -> float:
    """The bytes left under the tightest limit of this process's group and of those around it.

    Args:
        resident: The bytes known to be in use, for a group that does not tell its usage.
        root: The root of the file system.
    """
    free = math.inf
    for version in (_V1, _V2):
        for folder in _folders(version, root):
            # A group without a limit has no such file, or the word "max" in it.
            with suppress(OSError, ValueError):
                limit = int((folder / version.limit).read_text())
                free = min(free, max(limit - _usage(version, folder, resident), 0))
    return free


def _usage(version: _Version, folder: Path, resident: float) -> float:
    try:
        counts = dict(line.split() for line in _lines(folder / "memory.stat"))
        cached = sum(int(counts.get(name, 0)) for name in version.caches)
        return int((folder / version.usage).read_text()) - cached
    except (OSError, ValueError):
        return resident


def _folders(version: _Version, root: Path) -> Iterator[Path]:
    """The folders of the process's group and of its ancestors, as far as they are mounted."""
    group = _own_group(version, root)
    for top, mount in _mounts(version, root) or [("/", version.usual_mount)]:
        # A container may see its own group at the mount point, but under the host's name.
        inner = group.relative_to(top) if group.is_relative_to(top) else Path()
        for path in (inner, *inner.parents):
            yield root / mount.lstrip("/") / path


def _own_group(version: _Version, root: Path) -> Path:
    controller = "memory" if version is _V1 else ""
    for line in _lines(root / "proc/self/cgroup"):
        _, controllers, path = line.split(":", 2)
        if controller in controllers.split(","):
            return Path(path)
    return Path("/")


def _mounts(version: _Version, root: Path) -> list[tuple[str, str]]:
    """Pairs of a group and the folder at which it is mounted."""
    mounts = []
    for line in _lines(root / "proc/self/mountinfo"):
        place, _, system = (part.split() for part in line.partition(" - "))
        first = system[0] == "cgroup" and "memory" in system[-1].split(",")
        if first if version is _V1 else system[0] == "cgroup2":
            mounts.append((place[3], place[4]))
    return mounts


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").splitlines()
    except OSError:
        return []
