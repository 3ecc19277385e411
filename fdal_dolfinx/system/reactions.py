"""The heat or force that enters through each side where the field is held."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from dolfinx.fem import FunctionSpace
from numpy.typing import NDArray

from fdal_dolfinx.meshes.cells import points_of
from fdal_dolfinx.support.parallel import bounds, global_sum
from fdal_dolfinx.system.vectors import owned_points


@dataclass
class Reactions:
    """What the Dirichlet conditions supply, with a row for each owned node that has one."""

    points: NDArray
    held: NDArray
    """Which components."""
    forces: NDArray

    @classmethod
    def of(cls, space: FunctionSpace, held: NDArray, forces: NDArray) -> Reactions:
        """From a mask of a space's owned unknowns, and the forces on those that it chooses."""
        held = held.reshape(-1, space.dofmap.index_map_bs)
        nodes = held.any(axis=1)
        by_node = np.zeros((nodes.sum(), held.shape[1]))
        by_node[held[nodes]] = forces
        return cls(owned_points(space)[nodes], held[nodes], by_node)


def side_totals(space: FunctionSpace, reactions: Reactions) -> dict[str, NDArray]:
    """The totals on each face of the bounding box, and under "other" those elsewhere. Collective.

    A node on an edge shares its force among those of its faces that are held.
    """
    comm, points = space.mesh.comm, reactions.points
    lower, upper = bounds(comm, points_of(space.mesh))
    tolerance = 1e-6 * (upper - lower) + 8 * np.spacing(np.maximum(-lower, upper))
    on_face = np.stack([points < lower + tolerance, points > upper - tolerance], axis=2)
    on_face = on_face.reshape(len(points), 2 * len(lower), 1) & reactions.held[:, None]
    alone = on_face & (on_face.sum(axis=1, keepdims=True) == 1)
    preferred = on_face & (global_sum(comm, alone.sum(axis=0)) > 0)
    shares = np.where(preferred.any(axis=1, keepdims=True), preferred, on_face)
    elsewhere = reactions.held[:, None] & ~shares.any(axis=1, keepdims=True)
    shares = np.concatenate([shares, elsewhere], axis=1)
    shares = shares / np.maximum(shares.sum(axis=1, keepdims=True), 1)
    totals = global_sum(comm, np.einsum("nsc,nc->sc", shares, reactions.forces))
    names = [axis + end for axis in "xyz"[: len(lower)] for end in ("min", "max")]
    names += ["other"] * bool(comm.allreduce(int(elsewhere.sum())))
    return {
        name: total.reshape(space.value_shape)[()]
        for name, total in zip(names, totals, strict=False)
    }
