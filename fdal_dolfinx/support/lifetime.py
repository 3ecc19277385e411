"""Frees what a dropped problem leaves behind, which under MPI all ranks must do together."""

from __future__ import annotations

import itertools
import weakref
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

from fdal_dolfinx.support.linalg import Owner


class _Remains(NamedTuple):
    mesh: Any
    private: Owner
    shared: list[Any]


# By the ranks that share them, and then by a number that those ranks agree on.
_dropped: dict[tuple[int, ...], dict[int, _Remains]] = defaultdict(dict)
_counters: dict[tuple[int, ...], Iterator[int]] = defaultdict(itertools.count)


def free_when_dropped(holder: object, mesh: Any, private: Owner, shared: Any) -> None:
    """See to a holder's PETSc objects if it is never destroyed, and to those of earlier ones.

    Collective. PETSc puts off the collector's work until it is asked for on the same
    communicator, and each mesh has its own, so a loop over meshes would run out of them.

    Args:
        holder: The object whose end to watch for.
        mesh: The mesh whose communicator the objects use.
        private: What may be destroyed. It can form cycles that Python cannot collect.
        shared: What holds objects that the user may have kept, and so may only be let go.
    """
    comm = mesh.comm
    if comm.size == 1:
        weakref.finalize(holder, private.destroy).atexit = False
        return
    ranks = tuple(comm.allgather(MPI.COMM_WORLD.rank))
    dropped = _dropped[ranks]
    for number in sorted(set.intersection(*comm.allgather(set(dropped)))):
        earlier_mesh, owner, kept = dropped.pop(number)
        owner.destroy()
        kept.clear()
        PETSc.garbage_cleanup(earlier_mesh.comm)
    remains = _Remains(mesh, private, [shared])
    weakref.finalize(holder, dropped.__setitem__, next(_counters[ranks]), remains).atexit = False
