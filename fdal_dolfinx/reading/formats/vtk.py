"""VTK's formats. meshio reads plain .vtk and .vtu files, and all others go to VTK's library."""

from __future__ import annotations

import math
import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.reading.cells import HEXAHEDRON, QUADRILATERAL
from fdal_dolfinx.reading.contents import UNTAGGED, Block, Contents
from fdal_dolfinx.reading.formats import libraries, through_meshio
from fdal_dolfinx.reading.formats.numbering import unsupported
from fdal_dolfinx.reading.formats.text import (
    check_count,
    decode,
    describe,
    raise_unless_file_is_at_fault,
    unix_lines,
)
from fdal_dolfinx.reading.polytopes import (
    Lists,
    split_polygons,
    split_polyhedra,
    split_prisms,
)

# Bits of the array vtkGhostType.
_HIDDEN_POINT = 2
_HIDDEN_CELL = 8 | 32  # replaced by finer cells, or blanked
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

# In order of preference.
_TAG_NAMES = (
    r"physical|cellentityids",
    r"^mat(erial)?s?[ _]?(ids?|index|number)?$",
    r"(^|[ _:]|cell|mesh|sub)(tag|marker|region|domain|label|ref)s?[ _]?(ids?)?$",
)
_POINT_LABELS = r"^(mat|material|label|phase|region)s?[ _]?(ids?)?$"
_BOOKKEEPING = (
    r"^vtk|geometrical|partition|proc|rank|global|pedigree|bulk_|^(cell|elem(ent)?)?[ _]?ids?$"
)
# What Gmsh writes for a cell in no group.
_NO_GROUP = {"gmsh:physical": 0, "CellEntityIds": -1}


def parse_legacy(data: bytes, path: Path) -> Contents:
    """Parse an ASCII or binary .vtk file."""
    if not re.match(rb"\s*#.*\n.*\n\s*BINARY", data, re.IGNORECASE):
        data = decode(unix_lines(data)).encode(errors="replace")
    if not re.search(rb"DATASET\s", data[:1024], re.IGNORECASE):
        raise InputError("this is not a VTK data set: it has no DATASET line")
    if re.search(rb"\n(DIRECTION|EXTENT)\s", data[:1024]):
        # meshio would ignore these.
        return _parse_legacy_with_vtk(data, "this grid has a DIRECTION or an EXTENT")
    if grid := re.search(rb"\sDIMENSIONS((?:\s+\d+)+)", data, re.IGNORECASE):
        cells = [int(points) - 1 for points in grid[1].split() if int(points) > 1]
        check_count(math.prod(cells) * 2 ** len(cells), f"a grid of {math.prod(cells):,} cells")
    count = re.search(rb"\sCELL_TYPES\s+(\d+)", data, re.IGNORECASE)
    if not count and re.search(rb"DATASET\s+UNSTRUCTURED", data[:1024], re.IGNORECASE):
        raise InputError("the grid has no CELL_TYPES; export it again, with its cells")
    try:
        # meshio insists on a final line feed, which Gmsh does not write.
        mesh = through_meshio.read("vtk", data + b"\n", ".vtk")
        is_image = grid and re.search(rb"STRUCTURED_POINTS", data[:1024], re.IGNORECASE)
        shape = tuple(map(int, grid[1].split())) if grid and is_image else None
        return _from_meshio(mesh, int(count[1]) if count else None, shape)
    except (Exception, SystemExit) as error:
        raise_unless_file_is_at_fault(error)
        return _parse_legacy_with_vtk(data, f"meshio cannot read this file ({describe(error)})")


def parse_unstructured(data: bytes, path: Path) -> Contents:
    """Parse a .vtu file."""
    _check_closed(data)
    markup, marker, appended = data.lstrip().partition(b"<AppendedData")
    pieces = re.findall(rb"<Piece\s[^>]*NumberOfCells\s*=\s*[\"']\s*(\d+)", markup)
    if len(pieces) != 1:
        # meshio would keep only the last one.
        return parse_with_vtk(path, f"this file has {len(pieces)} pieces")
    # meshio refuses the versions above 1.0, which differ only for cells that we leave to VTK.
    markup = re.sub(rb"(<VTKFile[^>]*\s)version\s*=\s*[\"'][\d.]*[\"']", rb"\1", markup, count=1)
    try:
        mesh = through_meshio.read("vtu", markup + marker + appended, ".vtu")
        return _from_meshio(mesh, int(pieces[0]))
    except (Exception, SystemExit) as error:
        raise_unless_file_is_at_fault(error)
        return parse_with_vtk(path, f"meshio cannot read this file ({describe(error)})")


def parse_xml(data: bytes, path: Path) -> Contents:
    """Parse a structured grid, or a file that lists pieces or blocks."""
    _check_closed(data)
    return parse_with_vtk(path, f"this is a {path.suffix} file")


def parse_hdf(data: bytes, path: Path) -> Contents:
    """Parse a VTKHDF file."""
    return parse_with_vtk(path, "this is a VTKHDF file")


def _check_closed(data: bytes) -> None:
    if b"<VTKFile" not in data:
        raise InputError("this is not one of VTK's XML files: it has no VTKFile element")
    if b"</VTKFile" not in data:
        raise InputError("the file is truncated: <VTKFile> is never closed")


def _from_meshio(
    mesh: Any, announced: int | None, image_shape: tuple[int, ...] | None = None
) -> Contents:
    counts = [len(cells) for cells in mesh.cells]
    if announced not in (None, sum(counts)):
        # meshio skips the types that it does not know.
        raise ValueError(f"only {sum(counts)} of {announced} cells can be read")
    dim = max((cells.dim for cells in mesh.cells), default=0)
    kept = {i: _visible(mesh, i) for i, cells in enumerate(mesh.cells) if cells.dim == dim}
    chosen = choose_tags(
        {
            name: np.concatenate([data[i][visible] for i, visible in kept.items()])
            for name, data in mesh.cell_data.items()
        }
    )
    if not chosen and (voxels := _labelled_points(mesh.points, mesh.point_data, image_shape)):
        return voxels
    blocks, start = [], 0
    for i, visible in kept.items():
        end = start + visible.sum()
        for block in through_meshio.to_blocks(mesh.cells[i]):
            tags = chosen[1][start:end] if chosen else UNTAGGED
            blocks.append(Block.of(dim, block.nodes[visible], tags))
        start = end
    return Contents(mesh.points, blocks)


def _visible(mesh: Any, index: int) -> NDArray:
    """Which cells of a block are not blanked."""
    cells = mesh.cells[index]
    hidden = np.zeros(len(cells), dtype=bool)
    if "vtkGhostType" in mesh.cell_data:
        hidden |= mesh.cell_data["vtkGhostType"][index].ravel() & _HIDDEN_CELL > 0
    if "vtkGhostType" in mesh.point_data:
        flags = mesh.point_data["vtkGhostType"].ravel()[cells.data]
        hidden |= (flags & _HIDDEN_POINT).any(axis=1)
    return ~hidden


def parse_with_vtk(path: Path, need: str) -> Contents:
    """Read a file in its place, where the files that it refers to are found."""
    return _from_data_sets(libraries.call("vtk", "read_with_vtk", path.absolute(), need))


def _parse_legacy_with_vtk(data: bytes, need: str) -> Contents:
    """Read the contents of a .vtk file."""
    return _from_data_sets(libraries.call_on_copy("vtk", "read_with_vtk", data, ".vtk", need))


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
    point_data: dict[str, NDArray]
    image_shape: tuple[int, ...] | None
    """The counts of points along the axes, if the data set is an image."""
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
            dims[self.cell_data["vtkGhostType"] & (_HIDDEN_CELL | _COPIED_CELL) > 0] = 0
        if self.point_ghosts is not None:
            hidden = self.point_ghosts[nodes.values] & _HIDDEN_POINT > 0
            dims[np.repeat(np.arange(len(dims)), nodes.lengths)[hidden]] = 0
        return dims


def _from_data_sets(data_sets: list[dict[str, Any]]) -> Contents:
    grids = [_Grid(**arrays) for arrays in data_sets]
    dims = [grid.dimensions() for grid in grids]
    dim = max((int(each.max()) for each in dims), default=0)
    if not dim:
        return Contents(np.empty((0, 3)), [])
    kept = [np.flatnonzero(each == dim) for each in dims]
    parts = [(grid, cells) for grid, cells in zip(grids, kept, strict=True) if len(cells)]
    tags, names = _tags(parts)
    if all((each == UNTAGGED).all() for each in tags):
        grid = parts[0][0]
        shape = grid.image_shape if len(parts) == 1 else None
        if voxels := _labelled_points(grid.points, grid.point_data, shape):
            return voxels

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


def _labelled_points(
    points: NDArray, arrays: dict[str, NDArray], image_shape: tuple[int, ...] | None
) -> Contents | None:
    """A voxel around each point of an image whose labels are point data, as scanners' are."""
    if image_shape is None:
        for name in filter(re.compile(_POINT_LABELS, re.IGNORECASE).search, arrays):
            warnings.warn(
                f"the labels '{name}' belong to points and are ignored, so all cells are of one "
                "material; save them as cell data",
                stacklevel=2,
            )
        return None
    axes = [axis for axis, count in enumerate(image_shape) if count > 1]
    if len(axes) < 2 or not (chosen := choose_tags(arrays)):
        return None
    # VTK counts along x first.
    counts, strides = np.array(image_shape)[axes], np.cumprod([1, *image_shape])[axes]
    points = np.asarray(points, float)
    steps = (points[strides * (counts - 1)] - points[0]) / (counts - 1)[:, None]
    corners = points[0] + (np.indices(tuple(counts + 1)).T.reshape(-1, len(axes)) - 0.5) @ steps
    cell = np.array((QUADRILATERAL if len(axes) == 2 else HEXAHEDRON).corners)
    places = np.indices(tuple(counts)).T.reshape(-1, 1, len(axes)) + cell
    nodes = places @ np.cumprod([1, *counts[:-1] + 1])
    warnings.warn(
        f"the labels '{chosen[0]}' belong to points, so each point is taken as the centre of a "
        "voxel, and the body reaches half a voxel beyond the outermost points",
        stacklevel=2,
    )
    return Contents(corners, [Block.of(len(axes), nodes, chosen[1])])


def choose_tags(arrays: dict[str, NDArray]) -> tuple[str, NDArray] | None:
    """The name and values of the array named like tags, or else of the only integer array."""
    whole = {
        name: values.ravel()
        for name, values in arrays.items()
        if values.size == len(values)
        and not re.search(_BOOKKEEPING, name, re.IGNORECASE)
        and np.all((np.abs(values) < 2.0**62) & (values == np.round(values)))
    }
    named = [name for like in _TAG_NAMES for name in whole if re.search(like, name, re.IGNORECASE)]
    candidates = named[:1] or [name for name in whole if whole[name].dtype.kind in "iu"]
    if len(candidates) > 1:
        warnings.warn(
            f"no cell tags were read, since any of {', '.join(candidates)} could hold them; "
            "name one of these arrays 'cell_tags'",
            stacklevel=2,
        )
    if len(candidates) != 1:
        return None
    (name,) = candidates
    tags = whole[name].astype(np.int64)
    if not tags.any():
        return None
    if name in _NO_GROUP:
        tags[tags == _NO_GROUP[name]] = UNTAGGED
    return name, tags
