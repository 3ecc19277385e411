"""Finds, for each cut cell with little material left, a neighbour with more to lean on."""

from __future__ import annotations

from dataclasses import dataclass

import basix
import numpy as np
import scipy.sparse as sp
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fdal_dolfinx.geometry.boxes import to_overlapping_ranks
from fdal_dolfinx.geometry.cut.background import Cut
from fdal_dolfinx.meshes.borders import marked_on_any_rank
from fdal_dolfinx.meshes.cells import AffineCells, owned_cell_nodes, points_of
from fdal_dolfinx.support.records import joined, mapped, rows

# A cell leans on a neighbour while it has less than this share of the neighbour's material.
_NEED = 0.5
# Neighbours this near the best one share the load, since a choice would favour a direction.
_TIE = 1e-4


@dataclass
class Neighbours:
    """Cells around the interface, with all that a rank must know of another's."""

    vertices: NDArray
    """Their global numbers."""
    nodes: NDArray
    """The numbers of the cells' basis functions in the system."""
    maps: AffineCells
    weights: NDArray
    """The rule for the part outside the body."""
    moduli: NDArray


@dataclass
class GhostNeighbours:
    """Pairs of a cut cell and a neighbour on which it leans."""

    leaning: NDArray
    """The positions among the cut cells, ascending; a cell repeats for each of its neighbours."""
    neighbours: Neighbours
    strengths: NDArray
    """From 0 to 1: how much material the neighbour has that the cell lacks."""


def cells_around(mesh: Mesh, cut: Cut) -> NDArray:
    """The cut cells, then the uncut ones that share a vertex with one of any rank. Collective."""
    vertices = owned_cell_nodes(mesh)
    marked = marked_on_any_rank(mesh.geometry.index_map(), vertices[cut.cells])
    touching = marked[vertices].any(axis=1)
    return np.concatenate([cut.cells, np.flatnonzero(touching & cut.uncut)])


def find_ghost_neighbours(
    mesh: Mesh, cut: Cut, around: NDArray, nodes: NDArray, moduli: NDArray, whole: NDArray
) -> GhostNeighbours:
    """Choose the fullest, nearest neighbours of a like material. Collective.

    Args:
        mesh: The background.
        cut: Its cut.
        around: The result of `cells_around`.
        nodes: The system's numbers of those cells' basis functions.
        moduli: A measure of those cells' stiffness.
        whole: The rule of an uncut cell.
    """
    local_vertices, count = owned_cell_nodes(mesh)[around], len(cut.cells)
    vertices = mesh.geometry.index_map().local_to_global(local_vertices.ravel())
    weights = np.vstack([cut.weights, np.broadcast_to(whole, (len(around) - count, len(whole)))])
    maps = AffineCells.of(mesh, around)
    own = Neighbours(vertices.reshape(local_vertices.shape), nodes, maps, weights, moduli)
    known = _with_those_of_other_ranks(mesh, own, points_of(mesh)[local_vertices], count)

    fill = known.weights.sum(axis=1) / whole.sum()
    cell, other = _on_the_same_side(known, np.flatnonzero(fill[:count] < _NEED))
    # Across a jump in the material, the field has a kink that must not be smoothed away.
    ratio = known.moduli[other] / known.moduli[cell]
    offer = fill[other] * np.minimum(ratio, 1 / ratio)
    middle = basix.geometry(mesh.basix_cell()).mean(axis=0)[:, None]
    centres = known.maps.push_forward(middle)[..., 0]
    sizes = np.linalg.norm(known.maps.jacobian, axis=2)
    steps = (centres[other] - centres[cell]) / sizes[cell]
    distance = 1 + np.square(steps).sum(axis=1)
    strengths = offer - np.maximum(fill[cell], 0) / _NEED
    merits, highest = strengths / distance, np.zeros(count)
    np.maximum.at(highest, cell, merits)
    best = (merits >= (1 - _TIE) * highest[cell]) & (strengths > 1e-6)
    leaning, neighbours = cell[best], rows(known, other[best])
    shares = 1 / np.bincount(leaning)[leaning]
    neighbours.weights *= shares[:, None]
    return GhostNeighbours(leaning, neighbours, shares * strengths[best])


def _with_those_of_other_ranks(mesh: Mesh, own: Neighbours, x: NDArray, count: int) -> Neighbours:
    """Append the cells that may touch the first `count` of this rank, whose vertices are `x`."""
    comm = mesh.comm
    if comm.size == 1:
        return own
    margin = 1e-6 * own.maps.widths[:, None]
    region = x[:count].reshape(-1, x.shape[2])
    sent, exchange = to_overlapping_ranks(
        comm, region, x.min(axis=1) - margin, x.max(axis=1) + margin
    )
    foreign = exchange.send(np.full(len(sent), comm.rank)) != comm.rank
    return joined([own, mapped(lambda array: exchange.send(array[sent])[foreign], own)])


def _on_the_same_side(known: Neighbours, asking: NDArray) -> tuple[NDArray, NDArray]:
    """Pairs of an asking cell and any, itself too, with common vertices and one unknown at each."""
    vertices = _in_common(known.vertices, asking)
    unknowns = _in_common(known.nodes[:, : known.vertices.shape[1]], asking)
    pairs = (unknowns.astype(bool) > (vertices != unknowns)).tocoo()
    return asking[pairs.row], pairs.col


def _in_common(numbers: NDArray, asking: NDArray) -> sp.csr_array:
    """How many numbers each asking row shares with each row."""
    distinct, columns = np.unique(numbers, return_inverse=True)
    starts = np.arange(0, numbers.size + 1, numbers.shape[1])
    entries = np.ones(numbers.size, np.int8), columns.ravel(), starts
    incidence = sp.csr_array(entries, shape=(len(numbers), len(distinct)))
    return incidence[asking] @ incidence.T
