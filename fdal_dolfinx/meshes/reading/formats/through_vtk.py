"""Converts the data sets that VTK's library reads for us."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.meshes.reading.contents import UNTAGGED, Block, Contents
from fdal_dolfinx.meshes.reading.formats import libraries
from fdal_dolfinx.meshes.reading.formats.node_orders import unsupported
from fdal_dolfinx.meshes.reading.formats.polytopes import (
    Lists,
    split_polygons,
    split_polyhedra,
    split_prisms,
)
from fdal_dolfinx.meshes.reading.formats.tag_arrays import choose_tags

# Bits of the array vtkGhostType.
HIDDEN_POINT = 2
HIDDEN_CELL = 8 | 32  # replaced by finer cells, or blanked
_COPIED_CELL = 1

# VTK's numbers for cell types.
_POINTS_AND_LINES = [0, 1, 2, 3, 4, 21, 35, 68, 75]
_FACES = [5, 6, 7, 8, 9, 22, 23, 28, 30, 34, 36, 69, 70, 76, 77]
_STRIP, _POLYGON, _POLYHEDRON = 6, 7, 42
_PRISMS = (15, 16)  # on a pentagon or a hexagon
# The numbers of nodes for which a type has the standard order.
_STANDARD = {
    **{5: (3,), 9: (4,), 10: (4,), 12: (8,), 13: (6,), 14: (5,), _POLYGON: (3, 4)},
    **{22: (6,), 23: (8,), 24: (10,), 25: (20,), 26: (15,), 27: (13,)},  # quadratic
    **{28: (9,), 29: (27,), 32: (18,)},  # with nodes on faces
    **{69: (3, 6), 70: (4, 9), 71: (4, 10), 72: (8, 27), 73: (6, 18)},  # Lagrange
}
# Pixel, voxel, and the triangle with a central node, which does not change its outline.
_REORDERED = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6], 34: [0, 1, 2, 3, 4, 5]}


def read(path: Path, need: str) -> Contents:
    """Read a file in its place, where the files that it refers to are found."""
    return _convert(libraries.call("vtk", "read_with_vtk", path.absolute(), need))


def read_legacy(data: bytes, need: str) -> Contents:
    """Read the contents of a .vtk file."""
    return _convert(libraries.call_on_copy("vtk", "read_with_vtk", data, ".vtk", need))


@dataclass
class _Grid:
    """One data set, as `read_with_vtk` gives it."""

    name: str
    points: NDArray
    types: NDArray
    cells: tuple[NDArray, NDArray]
    faces: tuple[NDArray, NDArray]
    faces_of_cells: tuple[NDArray, NDArray]
    cell_data: dict[str, NDArray]
    point_ghosts: NDArray | None

    def dimensions(self) -> NDArray:
        """The dimension of each cell; 0 for points, lines and hidden or copied cells."""
        nodes = Lists(*self.cells)
        if len(nodes.lengths) != len(self.types):
            raise InputError("the cells and their types differ in number; export the file again")
        if ((nodes.values < 0) | (nodes.values >= len(self.points))).any():
            raise InputError("a cell refers to a node that the file does not define")
        dims = np.where(np.isin(self.types, _FACES), 2, 3)
        dims[np.isin(self.types, _POINTS_AND_LINES)] = 0
        if "vtkGhostType" in self.cell_data:
            dims[self.cell_data["vtkGhostType"] & (HIDDEN_CELL | _COPIED_CELL) > 0] = 0
        if self.point_ghosts is not None:
            hidden = self.point_ghosts[nodes.values] & HIDDEN_POINT > 0
            dims[np.repeat(np.arange(len(dims)), nodes.lengths)[hidden]] = 0
        return dims


def _convert(data_sets: list[dict[str, Any]]) -> Contents:
    grids = [_Grid(**arrays) for arrays in data_sets]
    dims = [grid.dimensions() for grid in grids]
    dim = max((int(each.max()) for each in dims), default=0)
    if not dim:
        return Contents(np.empty((0, 3)), [])
    kept = [np.flatnonzero(each == dim) for each in dims]
    parts = [(grid, cells) for grid, cells in zip(grids, kept, strict=True) if len(cells)]
    tags, names = _tags(parts)

    all_points, all_blocks, start = [], [], 0
    for (grid, cells), own_tags in zip(parts, tags, strict=True):
        points, blocks = _standard_cells(grid, dim, cells, own_tags)
        all_points.append(points)
        all_blocks += [Block.of(dim, block.nodes + start, block.tags) for block in blocks]
        start += len(points)
    return Contents(np.vstack(all_points), all_blocks, names)


def _tags(parts: list[tuple[_Grid, NDArray]]) -> tuple[list[NDArray], dict[str, int]]:
    """The tags of each part: from a cell array, or else from the names of several blocks."""
    counts = [len(cells) for _, cells in parts]
    arrays = {
        name: np.concatenate([grid.cell_data[name][cells] for grid, cells in parts])
        for name in parts[0][0].cell_data
        if all(name in grid.cell_data for grid, _ in parts)
    }
    if chosen := choose_tags(arrays):
        return np.split(chosen[1], np.cumsum(counts)[:-1]), {}
    distinct = dict.fromkeys(grid.name for grid, _ in parts)
    names = {name: tag for tag, name in enumerate(distinct, 1) if name and len(distinct) > 1}
    return [np.full(len(cells), names.get(grid.name, UNTAGGED)) for grid, cells in parts], names


def _standard_cells(
    grid: _Grid, dim: int, cells: NDArray, tags: NDArray
) -> tuple[NDArray, list[Block]]:
    """These cells of a grid as blocks, and its points with any that splitting adds."""
    points, nodes, blocks = grid.points, Lists(*grid.cells), []
    types, lengths = grid.types[cells], nodes.lengths[cells]
    for kind in np.unique(types).tolist():
        if kind == _POLYHEDRON:
            chosen = types == kind
            face_numbers = Lists(*grid.faces_of_cells).select(cells[chosen])
            faces = Lists(*grid.faces).select(face_numbers.values)
            owners = np.repeat(np.arange(chosen.sum()), face_numbers.lengths)
            corners = nodes.select(cells[chosen])
            points, cones = split_polyhedra(points, corners, faces, owners, tags[chosen])
            blocks += cones
            continue
        for length in np.unique(lengths[types == kind]).tolist():
            chosen = (types == kind) & (lengths == length)
            rows, own_tags = nodes.rows(cells[chosen], length), tags[chosen]
            if length in _STANDARD.get(kind, ()):
                blocks.append(Block.of(dim, rows, own_tags))
            elif kind in _REORDERED:
                blocks.append(Block.of(dim, rows[:, _REORDERED[kind]], own_tags))
            elif kind == _STRIP:
                blocks += [Block.of(2, rows[:, i : i + 3], own_tags) for i in range(length - 2)]
            elif kind == _POLYGON:
                points, fans = split_polygons(points, rows, own_tags)
                blocks.append(fans)
            elif kind in _PRISMS:
                points, cones = split_prisms(points, rows, own_tags)
                blocks += cones
            else:
                raise unsupported(f"{kind} with {length} nodes")
    return points, blocks
