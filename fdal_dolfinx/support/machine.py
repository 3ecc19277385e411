"""The memory and the threads that a run may use."""

from __future__ import annotations

import functools
import math
import os
import resource
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from mpi4py import MPI

import psutil
import threadpoolctl

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.support.cgroups import free_in_cgroups

GIB = 2**30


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
