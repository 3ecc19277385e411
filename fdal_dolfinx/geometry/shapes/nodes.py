"""Finds the pieces that share an unknown at a node.

Around a node, the pieces of one material form groups that hang together through the sides of their
cells. Each group gets an unknown of its own, so nothing passes across a gap, however narrow.
"""

from __future__ import annotations

from dataclasses import dataclass

import basix
import numpy as np
from dolfinx.fem import FunctionSpace
from numpy.typing import NDArray

from fdal_dolfinx.geometry.locate import global_nodes
from fdal_dolfinx.geometry.shapes.cut import ShapeCut
from fdal_dolfinx.meshes.cells import dof_points
from fdal_dolfinx.meshes.components import components
from fdal_dolfinx.support.parallel import Exchange
from fdal_dolfinx.support.records import hashed


@dataclass(frozen=True)
class ShapeNodes:
    """The nodes of a space on the background, as the pieces of a cut see them."""

    keys: NDArray
    """A global number for each owned and ghost node, which a periodic cell's faces share."""
    steps: NDArray
    """The periods that lead to each from its like on the lower faces."""
    held: NDArray
    """Which nodes of its cell lie in each piece, as (piece, node)."""
    groups: NDArray
    """In the same shape, the place of the piece's group among those of its material. Whole cells,
    and a piece that holds the node, are in the first."""

    @classmethod
    def of(cls, cut: ShapeCut, space: FunctionSpace) -> ShapeNodes:
        """Collective."""
        if cut.cell:
            keys, steps = cut.cell.identify(dof_points(space))
        else:
            keys = global_nodes(space)
            steps = np.zeros((len(keys), space.mesh.geometry.dim), np.int8)
        points, pieces = space.element.interpolation_points, cut.pieces
        cells, place = np.unique(pieces.cells, return_inverse=True)
        found = cut.pieces_at(np.repeat(cells, len(points)), np.tile(points, (len(cells), 1)))
        held = found.reshape(-1, len(points))[place] == np.arange(len(place))[:, None]
        nodes = space.dofmap.list[pieces.cells]
        groups = _groups(cut, space, keys[nodes], corner_numbers(steps)[nodes], held)
        return cls(keys, steps, held, groups)


def corner_numbers(steps: NDArray) -> NDArray:
    """One number for steps of 0 or 1 along each axis; it is linear in them."""
    return steps @ 2 ** np.arange(steps.shape[-1])


def _groups(
    cut: ShapeCut, space: FunctionSpace, keys: NDArray, corners: NDArray, held: NDArray
) -> NDArray:
    """Each node goes to one rank, with its pieces and the links between them."""
    comm, pieces, links = cut.mesh.comm, cut.pieces, cut.links
    numbers = cut.first_piece + np.arange(len(pieces.cells))[:, None]
    members = hashed(numbers, keys, corners)
    materials = hashed(keys, pieces.labels[:, None])
    volumes = pieces.weights.sum(axis=1) / basix.cell.volume(cut.mesh.basix_cell())

    closures = np.array(space.element.basix_element.entity_closure_dofs[-2])
    on_side = links.pieces[:, None], closures[links.sides]
    to_whole = links.beyond < 0
    by_whole = np.zeros(keys.shape, bool)
    by_whole[on_side[0][to_whole], on_side[1][to_whole]] = True
    theirs = hashed(
        links.beyond[:, None],
        keys[on_side],
        corners[on_side] + corner_numbers(links.steps)[:, None],
    )
    to_links = Exchange(comm, keys[on_side][~to_whole].ravel() % comm.size)
    ends = [to_links.send(end[~to_whole].ravel()) for end in (members[on_side], theirs)]

    exchange = Exchange(comm, keys.ravel() % comm.size)
    merits = 4 * by_whole + 2 * held + volumes[:, None]
    members, materials, merits = (exchange.send(v.ravel()) for v in (members, materials, merits))
    order = np.argsort(members)
    one, other = (order[np.searchsorted(members[order], end)] for end in ends)
    # All that reach a whole cell hang together through it.
    anchored = np.flatnonzero(merits >= 4)
    _, first, alike = np.unique(materials[anchored], return_index=True, return_inverse=True)
    count, group = components(
        len(members), np.append(one, anchored), np.append(other, anchored[first][alike])
    )

    group_materials, group_merits = np.zeros(count, np.int64), np.zeros(count)
    group_materials[group] = materials
    np.maximum.at(group_merits, group, merits)
    ranked = np.lexsort((-group_merits, group_materials))
    in_order, places = group_materials[ranked], np.empty(count, np.int32)
    places[ranked] = np.arange(count) - np.searchsorted(in_order, in_order)
    return exchange.reply(places[group]).reshape(keys.shape)
