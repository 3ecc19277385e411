"""Refuses bodies that overlap, and finds those that touch without sharing nodes."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np
from dolfinx import geometry
from dolfinx.fem import FunctionSpace
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.geometry.boxes import BoxTree, to_overlapping_ranks
from fdal_dolfinx.geometry.facets import Facets, exterior_facets
from fdal_dolfinx.geometry.periodic_images import reach_of
from fdal_dolfinx.geometry.search import candidates
from fdal_dolfinx.meshes.basis import inner_nodes
from fdal_dolfinx.meshes.cells import CellMaps, points_of
from fdal_dolfinx.meshes.components import Bodies
from fdal_dolfinx.meshes.periodic import PeriodicCell
from fdal_dolfinx.support.parallel import first_row

# Two meshes of one curved surface overlap by less than this share of a cell, and count as touching.
_DEPTH = 0.08
# Bodies nearer than this share of a cell touch.
_GAP = 1e-6
# Coarse facets get more points each, up to about this many in all.
_POINTS = 4000
# Packed particles overlap, if at all, only slightly, so a periodic cell is searched more closely.
_POINTS_IN_CELL = 120_000


def refuse_overlap(space: FunctionSpace, bodies: Bodies, pairs: NDArray | None = None) -> None:
    """Raise if a body reaches into another, at these boundary facets or any. Collective."""
    if bodies.total == 1:
        return
    mesh, pairs = space.mesh, exterior_facets(space.mesh) if pairs is None else pairs
    body_of_cell = bodies.labels[space.dofmap.list[:, 0]]
    pairs = pairs[_near_other_bodies(mesh, pairs[:, 0], body_of_cell, bodies.total)]
    points, owners = _points_off_facets(mesh, pairs, -_DEPTH)
    other = _other_at(mesh, points, body_of_cell[owners], body_of_cell)
    hits = np.column_stack([points, body_of_cell[owners], other])[other >= 0]
    if (hit := first_row(mesh.comm, hits)) is not None:
        first, second = sorted(hit[-2:].astype(int))
        raise InputError(
            f"Bodies {first} and {second} overlap, or one lies inside the other, at "
            f"{place(hit[:-2])}; their materials would add up there. Fuse the parts before "
            "meshing, or cut one out of the other (Gmsh: BooleanFragments), or move them apart."
        )


def find_contact(space: FunctionSpace, bodies: Bodies, pairs: NDArray) -> NDArray | None:
    """A point where one of these boundary facets lies against a cell, if any does. Collective."""
    mesh = space.mesh
    body_of_cell = bodies.labels[space.dofmap.list[:, 0]]
    near = _near_other_bodies(mesh, pairs[:, 0], body_of_cell, bodies.total)
    close, close_owners = _points_off_facets(mesh, pairs[near], _GAP)
    # A body may also lie against itself, along a seam.
    rest, rest_owners = _points_off_facets(mesh, pairs[~near], _GAP, budget=0)
    points, owners = np.vstack([close, rest]), np.append(close_owners, rest_owners)
    numbers = np.arange(*mesh.topology.index_map(mesh.topology.dim).local_range)
    return first_row(mesh.comm, points[_other_at(mesh, points, numbers[owners], numbers) >= 0])


def refuse_periodic_overlap(
    space: FunctionSpace, bodies: Bodies, cell: PeriodicCell, pairs: NDArray | None = None
) -> None:
    """Raise if a body reaches into an image of one, or touches it at these facets. Collective."""
    deep = _points_off_facets(
        space.mesh, exterior_facets(space.mesh) if pairs is None else pairs, -_DEPTH
    )
    _refuse_in_images(space, bodies, cell, *deep, touching=False)
    if pairs is not None:
        near = _points_off_facets(space.mesh, pairs, _GAP, _POINTS_IN_CELL)
        _refuse_in_images(space, bodies, cell, *near, touching=True)


def _refuse_in_images(
    space: FunctionSpace,
    bodies: Bodies,
    cell: PeriodicCell,
    points: NDArray,
    owners: NDArray,
    touching: bool,
) -> None:
    mesh, body_of_cell = space.mesh, bodies.labels[space.dofmap.list[:, 0]]
    sources, steps = cell.images(points, points, reach_of(mesh))
    moved, own = steps.any(axis=1), body_of_cell[owners[sources]]
    # Only the points inside a body, where they are, may lie in that body.
    allowed = np.where(moved | touching, -1, own)
    other = _other_at(mesh, points[sources] + steps * cell.period, allowed, body_of_cell)
    hits = np.column_stack([points[sources], moved, own, other])[other >= 0]
    if (hit := first_row(mesh.comm, hits)) is not None:
        across, (first, second) = hit[-3], sorted(hit[-2:].astype(int))
        who = f"Bodies {first} and {second}"
        if first == second:
            who = f"Body {first} and its own image" if across else f"Parts of body {first}"
        fault = "overlap or touch" if touching else "overlap"
        where = place(hit[:-3]) + ", across the faces of the cell" * int(across)
        raise InputError(
            f"{who} {fault} at {where}; bodies count from 0, in the order of x. Check the size "
            "of the box, move them apart, or fuse them before meshing (Gmsh: BooleanFragments)."
        )


def place(point: NDArray) -> str:
    """A point, for a message."""
    rounded = np.where(np.abs(point) < 1e-5 * np.abs(point).max(), 0, point)
    return "(" + ", ".join(f"{value:.4g}" for value in rounded) + ")"


def _near_other_bodies(mesh: Mesh, cells: NDArray, body_of_cell: NDArray, count: int) -> NDArray:
    """Which of the boundary's cells meet the box around another body."""
    near = np.zeros(len(cells), bool)
    if count == 1:
        return near
    x = points_of(mesh)[mesh.geometry.dofmaps[0][cells]]
    margin = 0.01 * np.ptp(x, axis=1).max(axis=1, keepdims=True)
    lower, upper = x.min(axis=1) - margin, x.max(axis=1) + margin
    lowest, highest = (np.full((count, x.shape[2]), end) for end in (np.inf, -np.inf))
    np.minimum.at(lowest, body_of_cell[cells], lower)
    np.maximum.at(highest, body_of_cell[cells], upper)
    mesh.comm.Allreduce(MPI.IN_PLACE, lowest, MPI.MIN)
    mesh.comm.Allreduce(MPI.IN_PLACE, highest, MPI.MAX)
    cell, body = BoxTree(lower, upper).collisions(BoxTree(lowest, highest))
    near[cell[body != body_of_cell[cells][cell]]] = True
    return near


def _points_off_facets(
    mesh: Mesh, pairs: NDArray, distance: float, budget: int = _POINTS
) -> tuple[NDArray, NDArray]:
    """Points some share of a cell outside facets, or inside if negative, and their cells."""
    facets, dim = Facets.of(mesh, pairs), mesh.geometry.dim
    each = budget / max(mesh.comm.allreduce(len(pairs)), 1)
    degree = int(np.clip(each ** (1 / (dim - 1)) - 1, 1, 8)) if budget else 0
    on_facet = inner_nodes(facets.shape.cell, degree).T
    if distance < 0:
        reference = facets.in_cell(on_facet)
        centre = CellMaps(mesh).midpoint.T
        points = facets.positions(reference + 2 * distance * (reference - centre))
    else:
        mapped = facets.map(facets.in_cell(on_facet))
        areas = np.linalg.norm(mapped.area, axis=1, keepdims=True)
        # At the rim of a thin sheet, a share of the facet's size would be lost in the cell's.
        slopes = np.einsum("fr,fraq->faq", facets.shape.normals[facets.sides], mapped.inverse)
        heights = 1 / np.linalg.norm(slopes, axis=1, keepdims=True)
        sizes = np.maximum(areas ** (1 / (dim - 1)), heights)
        points = mapped.x + distance * sizes * mapped.area / areas
    return points.mT.reshape(-1, dim), np.repeat(pairs[:, 0], on_facet.shape[1])


def _other_at(mesh: Mesh, points: NDArray, names: NDArray, name_of_cell: NDArray) -> NDArray:
    """For each point the name of a cell that holds it, if that is not its own name; or -1."""
    other = np.full(len(points), -1)
    if not mesh.comm.allreduce(len(points)):
        return other
    sent, exchange = to_overlapping_ranks(mesh.comm, points_of(mesh), points, points)
    asked, own = exchange.send(points[sent]), exchange.send(names[sent])
    found, maps = np.full(len(asked), -1), CellMaps(mesh)
    if len(asked) and len(maps.nodes):
        cells = np.arange(len(maps.nodes), dtype=np.int32)
        tree = geometry.bb_tree(mesh, mesh.topology.dim, padding=0.0, entities=cells)
        point, cell = candidates(tree, asked)
        cell, point = (array[name_of_cell[cell] != own[point]] for array in (cell, point))
        if len(cell):
            inside = maps.distance_outside(maps.pull_back(cell, asked[point])) <= 1e-9
            found[point[inside]] = name_of_cell[cell[inside]]
    np.maximum.at(other, sent, exchange.reply(found))
    return other
