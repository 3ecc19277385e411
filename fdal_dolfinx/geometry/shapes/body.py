"""The mesh that carries the inside of shapes: a copy of a background's cell for each part of it."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.geometry.cut.background import cutter_for
from fdal_dolfinx.geometry.search import Hits
from fdal_dolfinx.geometry.shapes.base import OUTSIDE, Shape, Tag
from fdal_dolfinx.geometry.shapes.cut import ShapeCut
from fdal_dolfinx.geometry.shapes.nodes import ShapeNodes, corner_numbers
from fdal_dolfinx.meshes.basis import inner_weights
from fdal_dolfinx.meshes.borders import NO_TAG, CellTags
from fdal_dolfinx.meshes.cells import AffineCells, owned_cell_nodes, points_of
from fdal_dolfinx.meshes.numbered import Numbered, numbered_mesh, space_with_nodes
from fdal_dolfinx.meshes.origin import origin_of
from fdal_dolfinx.meshes.periodic import PeriodicCell
from fdal_dolfinx.support.records import rows


def shapes_in(body: Any) -> list[Shape] | None:
    """The shapes of a body that is one, or a list of them."""
    if isinstance(body, Shape):
        return [body]
    if isinstance(body, list | tuple) and any(isinstance(item, Shape) for item in body):
        if not all(isinstance(item, Shape) for item in body):
            raise InputError("A list of shapes cannot hold a mesh, or anything else but shapes.")
        return list(body)
    return None


@dataclass(frozen=True, eq=False)
class ShapeBody:
    """Relates the cells of a shape's mesh to the cut: first its pieces, then its whole cells.

    They share no vertex, and have the reference coordinates of the cells that they copy. It is also
    the `Search` of that mesh.
    """

    cut: ShapeCut
    background: fem.FunctionSpace
    nodes: ShapeNodes

    @cached_property
    def pieces(self) -> NDArray:
        """Those of the cut that lie in the body."""
        return np.flatnonzero(self.cut.pieces.labels != OUTSIDE)

    @cached_property
    def outer_pieces(self) -> NDArray:
        """The others."""
        return np.flatnonzero(self.cut.pieces.labels == OUTSIDE)

    @cached_property
    def hosts(self) -> NDArray:
        """The background's cell of each."""
        return np.append(self.cut.pieces.cells[self.pieces], np.flatnonzero(self.cut.labels >= 0))

    @cached_property
    def labels(self) -> NDArray:
        """Those of the cut."""
        return np.append(self.cut.pieces.labels[self.pieces], self.cut.labels[self.cut.labels >= 0])

    @cached_property
    def rows(self) -> NDArray:
        """For each piece of the cut, its cell here, or else its place among the outer pieces."""
        inside = self.cut.pieces.labels != OUTSIDE
        return np.where(inside, np.cumsum(inside), np.cumsum(~inside)) - 1

    @cached_property
    def held(self) -> NDArray:
        """Which of each cell's nodes lie in its part of the body."""
        return self._by_cell(self.nodes.held, True)

    def maps(self, cells: NDArray | slice) -> AffineCells:
        """Those of some cells."""
        return rows(self.cut.maps, self.hosts[cells])

    def weights(self, cells: NDArray) -> NDArray:
        """Rules on `inner_nodes` for what the body fills of some cells, in the reference cell."""
        whole = inner_weights(self.cut.mesh.basix_cell(), 2 * self.cut.degree)
        weights, partial = np.tile(whole, (len(cells), 1)), cells < len(self.pieces)
        weights[partial] = self.cut.pieces.weights[self.pieces[cells[partial]]]
        return weights

    @cached_property
    def inner_points(self) -> NDArray:
        """A reference point in the body for each cell."""
        middle = self.background.element.interpolation_points.mean(axis=0)
        return self._by_cell(self.cut.pieces.inner_points, middle)

    @cached_property
    def surface_points(self) -> tuple[NDArray, NDArray]:
        """Cells, of which some repeat, and a few reference points on the surface in each."""
        patches, labels = self.cut.patches, self.cut.pieces.labels
        pieces = np.append(patches.facet_numbers, patches.backs)
        inside = np.flatnonzero(labels[pieces] != OUTSIDE)
        cells, points = self.rows[pieces[inside]], patches.spread_points(6)[0]
        return cells, self.maps(cells).pull_back(points[inside % max(len(points), 1)].mT)

    def points_in_body(self, cells: NDArray, reference: NDArray) -> NDArray:
        """Reference points (point, axis) in each of some cells, as (cell, axis, point).

        Those that lie outside the cell's part of the body are replaced by one inside it.
        """
        repeated, points = np.repeat(cells, len(reference)), np.tile(reference, (len(cells), 1))
        astray = self.cells_at(self.hosts[repeated], points) != repeated
        points[astray] = self.inner_points[repeated[astray]]
        return points.reshape(len(cells), *reference.shape).mT

    def unknowns(self) -> NDArray:
        """A key for each cell and node. Equal keys mean one unknown, or its periodic images."""
        comm, groups = self.cut.mesh.comm, self._by_cell(self.nodes.groups, 0)
        most = comm.allreduce(int(groups.max(initial=0)), max) + 1
        nodes = self.nodes.keys[self.background.dofmap.list[self.hosts]]
        return (nodes * len(self.cut.tags) + self.labels[:, None]) * most + groups

    def space(self, mesh: Mesh, like: fem.FunctionSpace) -> fem.FunctionSpace:
        """A space on the shape's mesh, of the background's element or a linear one. Collective."""
        corners = corner_numbers(self.nodes.steps)[self.background.dofmap.list[self.hosts]]
        keys = self.unknowns() * 2**mesh.geometry.dim + corners
        # Vertices come first among a cell's nodes.
        return space_with_nodes(mesh, like, keys[:, : like.dofmap.list.shape[1]])

    def cells_at(self, hosts: NDArray, reference: NDArray) -> NDArray:
        """The cell at a point in each of some of the background's; -1 outside the body."""
        piece, labels = self.cut.pieces_at(hosts, reference), self.cut.labels
        first = len(self.pieces)
        cells = np.where(labels[hosts] >= 0, first + np.searchsorted(self.hosts[first:], hosts), -1)
        divided = np.flatnonzero(piece >= 0)
        inside = divided[self.cut.pieces.labels[piece[divided]] != OUTSIDE]
        cells[inside] = self.rows[piece[inside]]
        return cells

    @property
    def padding(self) -> float:
        return self.cut.finder.search.padding

    def find(self, points: NDArray) -> Hits:
        hits = self.cut.finder.search.find(points)
        near, cells = np.flatnonzero(hits.outside < 0.5), np.full(len(points), -1)
        cells[near] = self.cells_at(hits.cells[near], hits.reference[near])
        return Hits(cells.clip(0), hits.reference, np.where(cells < 0, np.inf, hits.outside))

    def widths(self, cells: NDArray) -> NDArray:
        return self.cut.finder.search.widths(self.hosts[cells])

    def metrics(self, cells: NDArray) -> NDArray:
        return self.cut.finder.search.metrics(self.hosts[cells])

    def _by_cell(self, by_piece: NDArray, in_whole_cells: Any) -> NDArray:
        values = np.empty((len(self.hosts), *by_piece.shape[1:]), by_piece.dtype)
        values[: len(self.pieces)] = by_piece[self.pieces]
        values[len(self.pieces) :] = in_whole_cells
        return values


def shape_of(mesh: Mesh) -> ShapeBody | None:
    """What a mesh stands for, if `mesh_of_shapes` has made it."""
    return origin_of(mesh).shape


def mesh_of_shapes(
    space: fem.FunctionSpace, shapes: Sequence[Shape], cell: PeriodicCell | None = None
) -> tuple[Mesh, CellTags | None]:
    """Cut the background of a space, and copy the cells that the shapes reach. Collective."""
    start, background, comm = time.perf_counter(), space.mesh, space.mesh.comm
    cutter_for(background)  # It refuses cells that cannot be cut.
    cut = ShapeCut(background, shapes, space.ufl_element().embedded_superdegree, cell)
    body = ShapeBody(cut, space, ShapeNodes.of(cut, space))
    if not comm.allreduce(len(body.hosts)):
        raise InputError(
            "No part of the shape lies in the background, or it is too small to be seen there. "
            "Check where both lie, and that they use the same unit of length."
        )

    def numbered(rows: NDArray) -> Numbered:
        index_map = IndexMap(comm, len(rows))
        return Numbered(index_map, rows, np.arange(*index_map.local_range))

    vertices = owned_cell_nodes(background)[body.hosts]
    cells = np.arange(vertices.size, dtype=np.int32).reshape(vertices.shape)
    points = points_of(background)[vertices.ravel()]
    mesh = numbered_mesh(comm, background.topology.cell_type, numbered(cells), numbered(points))
    origin = origin_of(mesh)
    origin.shape, origin.seconds = body, time.perf_counter() - start
    return mesh, _cell_tags(mesh, body)


def tag_numbers(tags: Sequence[Tag]) -> tuple[list[int], dict[str, int]]:
    """A number for each tag, and those of the names, which follow the greatest that is given."""
    first = max((tag for tag in tags if isinstance(tag, int)), default=0) + 1
    names = {name: first + k for k, name in enumerate(t for t in tags if isinstance(t, str))}
    numbers = [names[tag] if isinstance(tag, str) else tag for tag in tags]
    return [NO_TAG - 1 if number is None else number for number in numbers], names


def _cell_tags(mesh: Mesh, body: ShapeBody) -> CellTags | None:
    if body.cut.tags == [None]:
        return None
    listed, names = tag_numbers(body.cut.tags)
    numbers = np.array(listed)
    tags = CellTags.of(mesh, numbers[body.labels], names)
    seen = mesh.comm.allgather(np.unique(tags.values).tolist())
    tags.hidden = set(numbers[numbers >= 0].tolist()).difference(*seen)
    return tags
