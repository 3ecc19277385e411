"""The mesh that carries the inside of shapes: a copy of a background's cell for each part of it."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.geometry.cut.background import cutter_for
from fdal_dolfinx.geometry.locate import Answer
from fdal_dolfinx.geometry.shapes.base import OUTSIDE, Shape
from fdal_dolfinx.geometry.shapes.cut import ShapeCut
from fdal_dolfinx.meshes.basis import inner_weights
from fdal_dolfinx.meshes.borders import NO_TAG, CellTags
from fdal_dolfinx.meshes.cells import owned_cell_nodes, points_of
from fdal_dolfinx.meshes.numbered import Numbered, numbered_mesh
from fdal_dolfinx.meshes.origin import origin_of
from fdal_dolfinx.meshes.periodic import PeriodicCell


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

    They share no vertex, and have the reference coordinates of the cells that they copy.
    """

    cut: ShapeCut

    @cached_property
    def pieces(self) -> NDArray:
        """Those of the cut that lie in the body."""
        return np.flatnonzero(self.cut.pieces.labels != OUTSIDE)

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

    def weights(self, cells: NDArray) -> NDArray:
        """Rules on `inner_nodes` for what the body fills of some cells, in the reference cell."""
        whole = inner_weights(self.cut.mesh.basix_cell(), 2 * self.cut.degree)
        weights, partial = np.tile(whole, (len(cells), 1)), cells < len(self.pieces)
        weights[partial] = self.cut.pieces.weights[self.pieces[cells[partial]]]
        return weights

    def cells_at(self, hosts: NDArray, reference: NDArray) -> NDArray:
        """The cell at a point in each of some of the background's; -1 outside the body."""
        piece, labels = self.cut.pieces_at(hosts, reference), self.cut.labels
        first = len(self.pieces)
        cells = np.where(labels[hosts] >= 0, first + np.searchsorted(self.hosts[first:], hosts), -1)
        inside = np.append(self.cut.pieces.labels, OUTSIDE)[piece] != OUTSIDE
        cells[inside] = self.rows[piece[inside]]
        return cells

    def ask(self, points: NDArray, answer: Answer, slack: float = 1e-10) -> NDArray:
        """As `Finder.ask`, with NaN where the body is not. Collective."""

        def in_body(hosts: NDArray, reference: NDArray) -> NDArray:
            cells = self.cells_at(hosts, reference)
            found = answer(cells[cells >= 0], reference[cells >= 0])
            answers = np.full((len(cells), *found.shape[1:]), np.nan)
            answers[cells >= 0] = found
            return answers

        return self.cut.finder.ask(points, in_body, slack)


def shape_of(mesh: Mesh) -> ShapeBody | None:
    """What a mesh stands for, if `mesh_of_shapes` has made it."""
    return origin_of(mesh).shape


def mesh_of_shapes(
    background: Mesh, shapes: Sequence[Shape], degree: int, cell: PeriodicCell | None = None
) -> tuple[Mesh, CellTags | None]:
    """Cut a background, and copy the cells that the shapes reach. Collective."""
    start, comm = time.perf_counter(), background.comm
    cutter_for(background)  # It refuses cells that cannot be cut.
    body = ShapeBody(ShapeCut(background, shapes, degree, cell))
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


def _cell_tags(mesh: Mesh, body: ShapeBody) -> CellTags | None:
    """Names get the numbers after the greatest one that is given."""
    given = body.cut.tags
    if given == [None]:
        return None
    first = max((tag for tag in given if isinstance(tag, int)), default=0) + 1
    names = {name: first + k for k, name in enumerate(t for t in given if isinstance(t, str))}
    numbers = np.array([NO_TAG - 1 if tag is None else names.get(tag, tag) for tag in given])  # type: ignore[arg-type]
    tags = CellTags.of(mesh, numbers[body.labels], names)
    tags.hidden = set(numbers.tolist()).difference(
        *mesh.comm.allgather(np.unique(tags.values).tolist())
    )
    return tags
