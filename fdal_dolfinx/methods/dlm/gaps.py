"""Finds gaps beside stiff bodies that are too narrow for the background to keep open.

A stiff body holds every background cell that it touches at its own value. Products with the
matrices show which of its cells may be that close to something, and only those are measured.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import dolfinx
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from scipy.spatial import KDTree

from fdal_dolfinx.assembly.vectors import free_unknowns, owned_size, set_owned
from fdal_dolfinx.forms.given import Forms
from fdal_dolfinx.geometry.locate import Locator
from fdal_dolfinx.geometry.points import combine
from fdal_dolfinx.meshes.cells import is_simplex, points_of
from fdal_dolfinx.meshes.grid import Grid
from fdal_dolfinx.support.linalg import times
from fdal_dolfinx.support.parallel import Exchange

# In cells. In a wider gap the bodies barely reach a common cell.
_NARROW = 0.9
_TOUCHING = 1e-6

_STEPS_IN_A_CELL = 2
_MOST_STEPS = {2: 10_000, 3: 100}


class Gap(NamedTuple):
    """A narrow place."""

    width: float
    """In background cells."""
    place: tuple[float, ...]


@dataclass
class Layout:
    """How the body lies in the background."""

    forms: Forms
    locator: Locator
    grid: Grid | None
    labels: NDArray
    """The body of each owned cell."""
    A: PETSc.Mat
    whole_C: PETSc.Mat
    interpolation: PETSc.Mat
    """Without its Dirichlet columns."""
    free: NDArray


def gap_to_held_side(layout: Layout, stiff: NDArray) -> Gap | None:
    """The narrowest gap between a stiff body and a Dirichlet condition that it does not touch."""
    forms, comm = layout.forms, layout.forms.comm
    reached = times(layout.whole_C, ~layout.free) != 0
    cut_off = np.abs(times(layout.interpolation, layout.free) - 1) > 1e-9
    suspect = _cells_with(forms.multiplier_space, reached) | _cells_with(forms.body_space, cut_off)
    suspect = suspect[: len(layout.labels)] & stiff[layout.labels]
    if not forms.bcs or not comm.allreduce(bool(suspect.any()), MPI.LOR):
        return None
    points, cells = _surface_points(forms.body_space.mesh, suspect, layout.locator)
    size, labels = forms.space.dofmap.index_map_bs, layout.labels[cells]
    held = [~free_unknowns(forms.space, [bc]).reshape(-1, size).all(axis=1) for bc in forms.bcs]
    # The basis functions of a side's nodes add up to 1 on it, and to 0 a cell away.
    distances = 1 - combine(layout.locator.sample(points), forms.space, np.column_stack(held))
    least = np.ones((len(stiff), len(held)))
    np.minimum.at(least, labels, distances)
    comm.Allreduce(MPI.IN_PLACE, least, MPI.MIN)
    distances[least[labels] < _TOUCHING] = np.inf
    return _narrowest(comm, distances.min(axis=1), points)


def cells_on_held_side(layout: Layout) -> NDArray:
    """Which owned cells of the body have a node where the background is held. Collective."""
    held = np.abs(times(layout.interpolation, layout.free)) < _TOUCHING
    return _cells_with(layout.forms.body_space, held)[: len(layout.labels)]


def gap_between_bodies(layout: Layout, stiff: NDArray) -> Gap | None:
    """The narrowest gap between two stiff bodies."""
    forms, comm = layout.forms, layout.forms.comm
    if stiff.sum() < 2:
        return None
    suspect = _cells_near_another_body(layout, stiff)
    if not comm.allreduce(bool(suspect.any()), MPI.LOR):
        return None
    points, cells = _surface_points(forms.body_space.mesh, suspect, layout.locator)
    exchange, point = _to_ranks_around(layout.locator, points)
    points, labels = exchange.send(points[point]), exchange.send(layout.labels[cells[point]])
    metrics = layout.locator.metrics(points)

    widths, places = np.full(len(points), np.inf), points.copy()
    x, reach = (points / layout.grid.spacing, _NARROW) if layout.grid else (points, np.inf)
    # Two different labels differ in some bit.
    for bit in range((len(stiff) - 1).bit_length()):
        ones, zeros = (np.flatnonzero((labels >> bit) % 2 == value) for value in (1, 0))
        found = KDTree(x[zeros], balanced_tree=False).query(x[ones], distance_upper_bound=reach)[1]
        ones, others = ones[found < len(zeros)], zeros[found[found < len(zeros)]]
        across = points[others] - points[ones]
        width = np.linalg.norm(np.einsum("pij,pj->pi", metrics[ones], across), axis=1)
        closer = (width < widths[ones]) & metrics[ones].any(axis=(1, 2))
        widths[ones[closer]] = width[closer]
        places[ones[closer]] = (points[ones] + across / 2)[closer]
        if layout.grid:
            reach = min(reach, widths.min(initial=np.inf) + 1e-9)
    return _narrowest(comm, widths, places)


def _cells_near_another_body(layout: Layout, stiff: NDArray) -> NDArray:
    """The owned cells of stiff bodies within a few background cells of another stiff body."""
    space, labels = layout.forms.multiplier_space, layout.labels
    random = np.random.default_rng(0)
    marks = random.uniform(1, 2, len(stiff))
    # Random weights keep a row's entries from cancelling.
    weights = random.uniform(1, 2, len(layout.free))
    field, moments = fem.Function(space), []
    by_node = field.x.array.reshape(-1, space.dofmap.index_map_bs)
    for power in range(3):
        by_node[space.dofmap.list[: len(labels)]] = (stiff * marks**power)[labels, None, None]
        spread = times(layout.whole_C, field.x.array[: owned_size(space)], transpose=True)
        moments.append(times(layout.A, weights * spread) + spread)
    # The marks that reach a background node have a variance only if two bodies reach it.
    mixed = np.abs(moments[0] * moments[2] - moments[1] ** 2) > 1e-12 * moments[1] ** 2
    near = times(layout.whole_C, times(layout.A, weights * mixed) + mixed) != 0
    return _cells_with(space, near)[: len(labels)] & stiff[labels]


def _cells_with(space: fem.FunctionSpace, unknowns: NDArray) -> NDArray:
    """Which cells have one of some owned unknowns, of any rank."""
    field = fem.Function(space)
    set_owned(field, unknowns)
    nodes = field.x.array.reshape(-1, space.dofmap.index_map_bs).any(axis=1)
    return nodes[space.dofmap.list].any(axis=1)


def _to_ranks_around(locator: Locator, points: NDArray) -> tuple[Exchange, NDArray]:
    """An exchange with the owners of the nodes around each point, and the points to send."""
    comm = locator.comm
    ends = comm.allgather(locator.space.dofmap.index_map.local_range[1])
    owners = np.sort(np.searchsorted(ends, locator.sample(points).nodes, side="right"), axis=1)
    point, column = np.nonzero(np.diff(owners, axis=1, prepend=-1))
    return Exchange(comm, owners[point, column]), point


def _narrowest(comm: MPI.Comm, widths: NDArray, places: NDArray) -> Gap | None:
    own = None
    if widths.min(initial=np.inf) < _NARROW:
        own = Gap(float(widths.min()), tuple(places[widths.argmin()].tolist()))
    return min(filter(None, comm.allgather(own)), default=None)


def _surface_points(mesh: Mesh, chosen: NDArray, locator: Locator) -> tuple[NDArray, NDArray]:
    """Points on the outer facets of the chosen owned cells, and the cell of each. Collective.

    They are closer together than the cells of the locator's background.
    """
    topology, dim = mesh.topology, mesh.topology.dim
    topology.create_connectivity(dim - 1, dim)
    facets = dolfinx.mesh.exterior_facet_indices(topology)
    to_cells = topology.connectivity(dim - 1, dim)
    cells = to_cells.array[to_cells.offsets[facets]]
    facets, cells = facets[chosen[cells]], cells[chosen[cells]]
    # Every facet is taken as a flat quadrilateral, of which some corners may coincide.
    corners = [0, 1, 0, 1] if dim == 2 else [0, 1, 2, 2] if is_simplex(mesh) else [0, 1, 2, 3]
    x = points_of(mesh)[dolfinx.mesh.entities_to_geometry(mesh, dim - 1, facets)[:, corners]]

    edges = (x[:, [1, 2]] - x[:, :1]).transpose(0, 2, 1)
    lengths = np.linalg.norm(locator.metrics(x.mean(axis=1)) @ edges, axis=1)
    steps = np.clip(np.ceil(_STEPS_IN_A_CELL * lengths), 1, _MOST_STEPS[dim]).astype(int)
    steps[:, dim - 1 :] = 0
    counts = (steps + 1).prod(axis=1)
    facet = np.repeat(np.arange(len(facets)), counts)
    position = np.arange(len(facet)) - (np.cumsum(counts) - counts)[facet]
    s, t = np.divmod(position, steps[facet, 1] + 1) / np.maximum(steps[facet].T, 1)
    weights = np.column_stack([(1 - s) * (1 - t), s * (1 - t), (1 - s) * t, s * t])
    return np.einsum("pc,pci->pi", weights, x[facet]), cells[facet]
