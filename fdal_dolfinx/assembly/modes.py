"""Constants and rigid motions: near-null spaces for multigrid, and the true null space."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx.fem import FunctionSpace
from numpy.typing import NDArray

from fdal_dolfinx.assembly.vectors import owned_points
from fdal_dolfinx.meshes.components import Bodies
from fdal_dolfinx.support.linalg import times
from fdal_dolfinx.support.parallel import bounds, global_sum

# Relative to a matrix's diagonal, a response this small is rounding error.
_SINGULAR = 1e-13


@dataclass
class RigidModes:
    """The constants, or the rigid motions, of the background and of each body.

    Arrays have a row for each unknown that the rank owns and a column for each mode.
    """

    background: NDArray
    body: NDArray
    """The background's modes, on the body."""
    bodies: int
    labels: NDArray
    """The body of each of the body's unknowns."""
    centred: NDArray
    """Each body's modes about its own centre."""
    response: NDArray
    """A₂ times `centred`, free of the rounding errors of the assembled A₂."""


@dataclass(frozen=True)
class Frame:
    """The centre and the length that make the rotations of the whole domain of order one."""

    centre: NDArray
    radius: float

    @classmethod
    def around(cls, comm: MPI.Comm, points: NDArray) -> Frame:
        """The frame of the box around the points of all ranks."""
        lower, upper = bounds(comm, points)
        return cls((lower + upper) / 2, np.max(upper - lower) / 2)

    def modes(self, points: NDArray, size: int) -> NDArray:
        """The rigid motions at some nodes with `size` components."""
        return rigid_motions((points - self.centre) / self.radius, size)


def rigid_modes(
    body_space: FunctionSpace,
    bodies: Bodies,
    frame: Frame,
    on_background: NDArray,
    force: Callable[[NDArray], NDArray],
    free: NDArray | float = 1.0,
    points: NDArray | None = None,
) -> RigidModes:
    """Extend the background's modes to the bodies, whose stiffness `force` applies.

    Each body's own modes move only its `free` unknowns. `points` stand in for its owned nodes.
    """
    points = owned_points(body_space) if points is None else points
    size = body_space.dofmap.index_map_bs
    labels = bodies.labels[: len(points)]
    centred = (centred_motions(body_space.mesh.comm, points, labels, bodies.total, size).T * free).T
    return RigidModes(
        background=on_background,
        body=frame.modes(points, size),
        bodies=bodies.total,
        labels=np.repeat(labels, size),
        centred=centred,
        response=np.column_stack([force(mode) for mode in centred.T]),
    )


def rigid_motions(offsets: NDArray, size: int) -> NDArray:
    """Translations, and rotations if the field is a vector, at nodes offset from a centre.

    Returns:
        A row for each node and component, and a column for each mode.
    """
    dim = offsets.shape[1]
    planes = list(itertools.combinations(range(dim), 2)) if size == dim else []
    modes = np.zeros((len(offsets), size, size + len(planes)))
    modes[:, range(size), range(size)] = 1
    for k, (i, j) in enumerate(planes, start=size):
        modes[:, i, k], modes[:, j, k] = -offsets[:, j], offsets[:, i]
    return modes.reshape(len(offsets) * size, size + len(planes))


def centred_motions(
    comm: MPI.Comm, points: NDArray, labels: NDArray, bodies: int, size: int
) -> NDArray:
    """The rigid motions of each body about its own centre, in units of its radius."""

    def means(values: NDArray) -> NDArray:
        sums = [np.bincount(labels, w, bodies).astype(float) for w in (None, *values.T)]
        totals = global_sum(comm, np.array(sums))
        return (totals[1:] / totals[0]).T[labels]

    offsets = points - means(points)
    radii = np.sqrt(means(np.square(offsets).sum(axis=1, keepdims=True)))
    return rigid_motions(offsets / radii, size)


def multiply(matrix: PETSc.Mat, columns: NDArray) -> NDArray:
    """The owned rows of a matrix times some columns."""
    return np.column_stack([times(matrix, column) for column in columns.T])


def null_combinations(comm: MPI.Comm, modes: NDArray, responses: NDArray) -> NDArray:
    """The combinations of the modes whose response, relative to the diagonal, vanishes."""
    count = modes.shape[1]
    # A Gram matrix would lose half the digits; stacked QR factors lose none.
    factor = np.linalg.qr(np.vstack([responses, np.zeros((count, count))]), mode="r")
    _, singular, directions = np.linalg.svd(np.vstack(comm.allgather(factor)), full_matrices=False)
    size = np.sqrt(comm.allreduce(np.square(modes[:, 0]).sum()))
    return directions[singular < _SINGULAR * size].T
