"""Small collective operations on NumPy data."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.errors import FdalError


@contextmanager
def fail_together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank if the block raises on any. The block must not communicate."""
    error: Exception | None = None
    try:
        yield
    except Exception as caught:
        error = caught
    first = comm.allreduce(comm.size if error is None else comm.rank, MPI.MIN)
    if first == comm.size:
        return
    # Foreign exceptions need not survive pickling, so only their text travels.
    portable = error if isinstance(error, FdalError) else RuntimeError(f"rank {first}: {error!r}")
    shared = comm.bcast(portable, root=first)
    raise error if error is not None and comm.rank == first else shared


def global_min(comm: MPI.Comm, values: NDArray) -> float:
    """The least of the values on all ranks; infinity if there are none."""
    return comm.allreduce(float(np.min(values, initial=np.inf)), MPI.MIN)


def global_max(comm: MPI.Comm, values: NDArray) -> float:
    """The greatest of the values on all ranks; minus infinity if there are none."""
    return comm.allreduce(float(np.max(values, initial=-np.inf)), MPI.MAX)


def global_sum(comm: MPI.Comm, values: NDArray) -> NDArray:
    """The elementwise sum of equally shaped arrays."""
    total = np.array(values, order="C")
    comm.Allreduce(MPI.IN_PLACE, total)
    return total


def global_norm(comm: MPI.Comm, values: NDArray) -> float:
    """The Euclidean norm of the values on all ranks."""
    return comm.allreduce(float(values @ values)) ** 0.5


def first_row(comm: MPI.Comm, rows: NDArray) -> NDArray | None:
    """The first row of the first rank that has any, on every rank; None if none has."""
    if not comm.allreduce(len(rows)):
        return None
    return next(found for found in comm.allgather(rows[:1]) if len(found))[0]


def low_percentile(comm: MPI.Comm, ratios: NDArray) -> float:
    """The 5th percentile of positive numbers on all ranks, to 2%."""
    edges = np.geomspace(2.0**-12, 2.0**12, 769)
    counts = np.histogram(np.clip(ratios, edges[0], edges[-1]), edges)[0]
    below = np.cumsum(global_sum(comm, counts))
    return float(edges[np.searchsorted(below, 0.05 * below[-1])])


def orthonormalised(comm: MPI.Comm, columns: NDArray) -> NDArray:
    """An orthonormal basis of the span of columns whose rows are spread over the ranks."""
    return columns @ np.linalg.inv(np.linalg.cholesky(global_sum(comm, columns.T @ columns))).T


def bounds(comm: MPI.Comm, points: NDArray) -> tuple[NDArray, NDArray]:
    """The lower and upper corner of the box around the points of all ranks."""
    lower = np.array([axis.min(initial=np.inf) for axis in points.T])
    upper = np.array([axis.max(initial=-np.inf) for axis in points.T])
    comm.Allreduce(MPI.IN_PLACE, lower, MPI.MIN)
    comm.Allreduce(MPI.IN_PLACE, upper, MPI.MAX)
    return lower, upper


class Exchange:
    """Sends the rows of arrays to given ranks, and answers back to where the rows came from."""

    def __init__(self, comm: MPI.Comm, destinations: NDArray) -> None:
        self._comm = comm
        self._order = np.argsort(destinations, kind="stable") if comm.size > 1 else None
        self._sent = np.bincount(destinations, minlength=comm.size)
        self._received = np.empty_like(self._sent)
        comm.Alltoall(self._sent, self._received)

    def send(self, rows: NDArray) -> NDArray:
        """The rows addressed to this rank, ordered by sender."""
        if self._order is None:
            return rows
        return self._swap(rows[self._order], self._sent, self._received)

    def reply(self, rows: NDArray) -> NDArray:
        """Return a row for each one received; the result is in the order first sent."""
        if self._order is None:
            return rows
        arrived = self._swap(rows, self._received, self._sent)
        answers = np.empty_like(arrived)
        answers[self._order] = arrived
        return answers

    def _swap(self, rows: NDArray, sent: NDArray, received: NDArray) -> NDArray:
        width = int(np.prod(rows.shape[1:]))
        arrived = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
        self._comm.Alltoallv(
            [np.ascontiguousarray(rows), sent * width], [arrived, received * width]
        )
        return arrived
