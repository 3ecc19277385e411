"""Wall-clock time by phase, mirrored as stages in PETSc's -log_view."""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI
from petsc4py import PETSc

PHASES = ("mesh", "assembly", "coupling", "setup", "solve")


class Stopwatch:
    """Adds up the seconds of each phase; time in a nested phase counts for that one alone."""

    def __init__(self) -> None:
        self._seconds: dict[str, float] = defaultdict(float)
        self._running: list[str] = []
        # Stages must be registered in the same order on every rank.
        self._stages = {phase: PETSc.Log.Stage(f"fdal {phase}") for phase in PHASES}

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Time a block."""
        start = time.perf_counter()
        self._running.append(name)
        try:
            with self._stages[name]:
                yield
        finally:
            elapsed = time.perf_counter() - start
            self._seconds[self._running.pop()] += elapsed
            if self._running:
                self._seconds[self._running[-1]] -= elapsed

    def add(self, name: str, seconds: float) -> None:
        """Count time that was spent elsewhere."""
        self._seconds[name] += seconds

    def take(self, comm: MPI.Comm) -> dict[str, float]:
        """The slowest rank's seconds since the last call, by phase and in total."""
        own = [self._seconds.pop(phase, 0.0) for phase in PHASES]
        slowest = max(comm.allgather(own), key=sum)
        return {**dict(zip(PHASES, slowest, strict=True)), "total": sum(slowest)}
