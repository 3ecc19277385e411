"""Frees what a dropped problem leaves behind, which under MPI all ranks must do together.

PETSc puts off the collector's work until it is asked for on the same communicator. Each mesh has
its own, so a loop over meshes would run out of them.
"""

from __future__ import annotations

import gc
import itertools
import weakref
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc


@dataclass
class Belongings:
    """The PETSc objects of one problem, in holders that have `destroy`."""

    mesh: Any
    """Keeps their communicator alive."""
    solvers: Any
    matrices: Any
    lent: bool = False
    """Whether the user may hold some of the matrices, which then may only be let go."""

    def free(self) -> None:
        """Destroy what nobody else holds. Collective."""
        self.solvers.destroy()
        if not self.lent:
            self.matrices.destroy()
        elif self.mesh.comm.size > 1:
            self.matrices = None
            gc.collect()
            PETSc.garbage_cleanup(self.mesh.comm)


# By the ranks that share them, and then by a number that those ranks agree on.
_dropped: dict[tuple[int, ...], dict[int, Belongings]] = defaultdict(dict)
_counters: dict[tuple[int, ...], Iterator[int]] = defaultdict(itertools.count)


def free_when_dropped(holder: object, belongings: Belongings) -> None:
    """Watch for the end of a holder, and free the belongings of earlier ones. Collective."""
    comm = belongings.mesh.comm
    if comm.size == 1:
        weakref.finalize(holder, belongings.free).atexit = False
        return
    ranks = tuple(comm.allgather(MPI.COMM_WORLD.rank))
    dropped = _dropped[ranks]
    for number in sorted(set.intersection(*comm.allgather(set(dropped)))):
        dropped.pop(number).free()
    weakref.finalize(holder, dropped.__setitem__, next(_counters[ranks]), belongings).atexit = False
