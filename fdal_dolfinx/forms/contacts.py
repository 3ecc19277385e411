"""Contact resistances between a body's tagged parts, and spaces that can jump between them."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from fdal_dolfinx.geometry.locate import global_nodes
from fdal_dolfinx.meshes.numbered import space_with_nodes
from fdal_dolfinx.support.records import hashed


@dataclass(frozen=True)
class Contacts:
    """The entries of a `contact_resistance` that is given by tag."""

    tags: NDArray
    """Of the body's owned cells."""
    names: list[str] = field(default_factory=list)
    """How each entry between two parts is called in a message."""
    resistances: fem.Constant | None = None
    """The value of each of those."""
    links: NDArray = field(default_factory=lambda: np.empty((0, 3), np.int64))
    """Rows of two tags and their entry, in both orders."""
    shared_facets: NDArray = field(default_factory=lambda: np.empty((0, 2), np.int32))
    """Pairs of a cell and a side where the body's space is split, though its mesh is not."""
    outward: dict[str, list[int]] = field(default_factory=dict)
    """The tags of each entry that resists toward the outer material."""

    def entries(self, ours: NDArray, theirs: NDArray) -> NDArray:
        """The entry that acts between each of two tags; -1 for perfect contact."""
        known = hashed(self.links[:, 0], self.links[:, 1])
        keys, places = np.unique(np.append(known, hashed(ours, theirs)), return_inverse=True)
        entries = np.full(len(keys), -1)
        entries[places[: len(known)]] = self.links[:, 2]
        return entries[places[len(known) :]]


def split_space(space: fem.FunctionSpace, groups: NDArray) -> fem.FunctionSpace:
    """The same space, with nodes of its own for each group of the owned and ghost cells.

    Collective.
    """
    count = space.mesh.comm.allreduce(int(groups.max(initial=0)), max) + 1
    keys = global_nodes(space)[space.dofmap.list] * count + groups[:, None]
    return space_with_nodes(space.mesh, space, keys)
