"""Contact resistances between a body's tagged parts, and spaces that can jump between them."""

from __future__ import annotations

from dataclasses import dataclass, field

import dolfinx
import numpy as np
from dolfinx import fem
from dolfinx.common import IndexMap
from numpy.typing import NDArray

from fdal_dolfinx.geometry.locate import global_nodes
from fdal_dolfinx.support.parallel import Exchange
from fdal_dolfinx.support.records import hashed

# Any number will do that DOLFINx's own messages do not use at the same time.
_MESSAGE_TAG = 1203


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
    mesh, dofmap, comm = space.mesh, space.dofmap, space.mesh.comm
    old, group = (
        global_nodes(space)[dofmap.list],
        np.broadcast_to(groups[:, None], dofmap.list.shape),
    )
    count = comm.allreduce(int(groups.max(initial=0)), max) + 1
    keys, nodes = np.unique(old * count + group, return_inverse=True)
    in_owned_cell = np.zeros(len(keys), bool)
    in_owned_cell[nodes[: mesh.topology.index_map(mesh.topology.dim).size_local]] = True

    exchange = Exchange(comm, keys // count % comm.size)
    distinct, arrived = np.unique(exchange.send(keys), return_inverse=True)

    def greatest(offers: NDArray) -> NDArray:
        best = np.full(len(distinct), -1)
        np.maximum.at(best, arrived, exchange.send(offers))
        return exchange.reply(best[arrived])

    owners = greatest(np.where(in_owned_cell, comm.rank, -1))
    owned = owners == comm.rank
    first = sum(comm.allgather(int(owned.sum()))[: comm.rank])
    numbers = greatest(np.where(owned, first + np.cumsum(owned) - 1, -1))
    ghosts = numbers[~owned], owners[~owned].astype(np.int32)
    index_map = IndexMap(comm, int(owned.sum()), *ghosts, _MESSAGE_TAG)
    places = np.argsort(np.argsort(~owned, kind="stable")).astype(np.int32)
    cells = dolfinx.graph.adjacencylist(places[nodes])._cpp_object
    split = dolfinx.cpp.fem.DofMap(
        dofmap.dof_layout, index_map, dofmap.index_map_bs, cells, dofmap.bs
    )
    compiled = type(space._cpp_object)(mesh._cpp_object, space.element._cpp_object, split)
    return fem.FunctionSpace(mesh, space.ufl_element(), compiled)
