"""The memory and the threads that a run may use."""

from __future__ import annotations

import functools
import os
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path

from mpi4py import MPI

import psutil
import threadpoolctl

GIB = 2**30
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_memory(comm: MPI.Comm) -> float:
    """The bytes that all ranks together can still allocate, a container's limit included."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    used, ranks = node.allreduce(psutil.Process().memory_info().rss), node.size
    node.Free()
    free = psutil.virtual_memory().available
    for limit in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):
            free = min(free, max(int(Path(limit).read_text()) - used, 0))
    return comm.allreduce(free / ranks, MPI.MIN) * comm.size


@functools.cache
def _thread_pools() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()


def one_thread_per_rank() -> AbstractContextManager:
    """Keep BLAS threads from fighting the ranks for cores, unless the user has set their number."""
    chosen = {"OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"} & set(os.environ)
    if chosen or MPI.COMM_WORLD.size == 1:
        return nullcontext()
    return _thread_pools().limit(limits=1)
