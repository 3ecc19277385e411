"""XDMF, with the arrays inline, in HDF5 or in raw files.

meshio supplies the cell types. Its reader is not used: it takes a single grid, whereas DOLFINx
writes tags as further grids, and it reads inline coordinates in single precision.
Structured grids, pieces and computed arrays go to VTK's library.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.reading.contents import UNTAGGED, Block, Contents
from fdal_dolfinx.reading.formats.numbering import record_starts
from fdal_dolfinx.reading.formats.text import stored_array
from fdal_dolfinx.reading.formats.through_meshio import to_blocks
from fdal_dolfinx.reading.formats.vtk import choose_tags, parse_with_vtk

_VERTEX, _LINE, _POLYGON = 1, 2, 3


def parse(data: bytes, path: Path) -> Contents:
    """Parse an .xdmf or .xmf file."""
    if b"<Xdmf" in data and b"</Xdmf" not in data:
        raise InputError("the file is truncated: <Xdmf> is never closed")
    try:
        return _contents(_Document(ElementTree.fromstring(data.lstrip()), path.parent))
    except NotImplementedError as feature:
        return parse_with_vtk(path, f"this file has {feature}")


def _contents(document: _Document) -> Contents:
    grids = _grids(document.root)
    meshes = [grid for grid in grids if grid.find("Geometry") is not None]
    collections = (grid for grid in document.root.iter("Grid") if grid.find("Grid") is not None)
    if len(meshes) > 1 and any(set(meshes) <= set(grid.iter()) for grid in collections):
        raise NotImplementedError(f"{len(meshes)} pieces")
    if len(meshes) != 1:
        raise InputError(f"the file holds {len(meshes)} meshes, and must hold one")
    (mesh,) = meshes
    cells, order = document.cells(mesh)
    dim = max(block.dim for block in cells)
    blocks = [block for part in cells for block in to_blocks(part)]

    # Tags sit on the mesh's own cells or, from DOLFINx, on a grid that repeats some of them.
    arrays, owners = {}, {}
    for grid in grids:
        if grid.find("Topology") is None:
            continue
        parts, places = (cells, order) if grid is mesh else document.cells(grid)
        top = np.repeat([part.dim == dim for part in parts], [len(part) for part in parts])
        for attribute in grid.findall("Attribute") if top.any() else []:
            if attribute.get("Center") == "Cell":
                values = document.array(attribute.findall("DataItem")[0]).reshape(len(top), -1)
                # Inline tags from DOLFINx declare no type.
                if grid is not mesh and np.array_equal(values, np.round(values)):
                    values = values.astype(np.int64)
                name = attribute.get("Name", "")
                arrays[name], owners[name] = values[places[top]], [p for p in parts if p.dim == dim]
    if chosen := choose_tags(arrays):
        blocks += _tagged(owners[chosen[0]], chosen[1])
    return Contents(document.points(mesh), blocks, _names(mesh, dim))


def _grids(parent: Element) -> list[Element]:
    """The grids that are no collections; of a time series, only the first step."""
    children = [child for child in parent if child.tag in ("Domain", "Grid")]
    if parent.get("CollectionType") == "Temporal":
        children = children[:1]
    if parent.tag == "Grid" and not children:
        return [parent]
    return [grid for child in children for grid in _grids(child)]


def _tagged(parts: list[Any], tags: NDArray) -> list[Block]:
    shares = np.split(tags, np.cumsum([len(part) for part in parts])[:-1])
    blocks = [b for part, share in zip(parts, shares, strict=True) for b in to_blocks(part, share)]
    return [block for block in blocks if (block.tags != UNTAGGED).any()]


def _names(grid: Element, dim: int) -> dict[str, int]:
    """The group names that meshio stores as XML inside an Information element."""
    texts = [item.text or "" for item in grid.findall("Information")]
    return {
        entry.attrib["key"]: int(entry.text or "")
        for text in texts
        if "<map " in text
        for entry in ElementTree.fromstring(text.strip())
        if entry.get("dim") == str(dim)
    }


class _Document:
    """Reads the arrays that an XDMF tree describes."""

    def __init__(self, root: Element, folder: Path) -> None:
        self.root = root
        self._folder = folder

    def points(self, grid: Element) -> NDArray:
        """A grid's node coordinates."""
        (geometry,) = grid.findall("Geometry")
        kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
        arrays = [self.array(item) for item in geometry.findall("DataItem")]
        if kind in ("XY", "XYZ"):
            return arrays[0].reshape(-1, len(kind))
        if kind in ("X_Y", "X_Y_Z"):
            return np.column_stack([array.ravel() for array in arrays])
        raise NotImplementedError(f"the geometry type {kind}")

    def cells(self, grid: Element) -> tuple[list[Any], NDArray]:
        """A grid's cells as `meshio.CellBlock`s, and the place of each cell in the file."""
        from meshio import CellBlock
        from meshio._common import num_nodes_per_cell
        from meshio.xdmf.common import xdmf_to_meshio_type

        (topology,) = grid.findall("Topology")
        kind = topology.get("TopologyType", topology.get("Type", "")).capitalize()
        if kind != "Mixed" and kind not in xdmf_to_meshio_type:
            raise NotImplementedError(f"the topology type '{kind}'")
        nodes = self.array(topology.findall("DataItem")[0]).astype(np.int64)
        if kind == "Mixed":
            parts, places = _split_mixed(nodes.ravel())
        else:
            name = xdmf_to_meshio_type[kind]
            width = int(topology.get("NodesPerElement", num_nodes_per_cell[name]))
            parts = [CellBlock(name, nodes.reshape(-1, width))]
            places = np.arange(len(parts[0]))
        for part in parts:
            part.data = part.data - int(topology.get("BaseOffset", 0))
        return parts, places

    def array(self, item: Element) -> NDArray:
        """The values of a DataItem."""
        text = (item.text or "").strip()
        if reference := item.get("Reference"):
            xpath = text if reference == "XML" else reference
            return self.array(self.root.findall("." + xpath.removeprefix("/Xdmf"))[0])
        storage = item.get("Format", "XML").upper()
        if item.get("ItemType", "Uniform") != "Uniform" or storage not in ("XML", "HDF", "BINARY"):
            raise NotImplementedError("computed or sliced data items")
        if storage == "HDF":
            values = self._dataset(text)
        elif storage == "BINARY":
            values = self._raw(item, text)
        else:
            whole = "Int" in item.get("NumberType", item.get("DataType", ""))
            values = np.array(text.split(), dtype=np.int64 if whole else np.float64)
        return values.reshape([int(n) for n in item.get("Dimensions", "-1").split()])

    def _dataset(self, address: str) -> NDArray:
        import h5py

        name, _, dataset = address.rpartition(":")
        with h5py.File(self._data_file(name), "r") as store:
            return stored_array(store[dataset.strip()])

    def _raw(self, item: Element, name: str) -> NDArray:
        if item.get("Compression", "Raw") != "Raw":
            raise NotImplementedError("compressed binary data")
        number = item.get("NumberType", item.get("DataType", "Float"))
        kind = {"Float": "f", "Int": "i", "Char": "i", "UInt": "u", "UChar": "u"}[number]
        size = 1 if "Char" in number else item.get("Precision", "4")
        endian = {"Big": ">", "Little": "<"}.get(item.get("Endian", ""), "=")
        count = np.prod([int(n) for n in item.attrib["Dimensions"].split()])
        start = int(item.get("Seek", 0))
        # meshio gives the path from where it ran, and puts the file beside this one.
        name = name if (self._folder / name).is_file() else Path(name).name
        return np.fromfile(self._data_file(name), f"{endian}{kind}{size}", count, offset=start)

    def _data_file(self, name: str) -> Path:
        file = self._folder / name.strip()
        if not file.is_file():
            raise InputError(f"its data file {file} is missing")
        return file


def _split_mixed(stream: NDArray) -> tuple[list[Any], NDArray]:
    """A `meshio.CellBlock` for each type, and the place in the stream's cells of each of theirs.

    The stream is a mixed topology of types and nodes. meshio's function knows no second-order cell.
    """
    from meshio import CellBlock
    from meshio._common import num_nodes_per_cell
    from meshio.xdmf.common import xdmf_idx_to_meshio_type

    names = {**xdmf_idx_to_meshio_type, _POLYGON: "polygon"}
    # Each entry is read as if it began a cell. Those that do are found afterwards.
    fixed = np.zeros(max(names) + 2, dtype=np.int64)
    fixed[list(names)] = [num_nodes_per_cell.get(name, 0) for name in names.values()]
    # These types give their number of nodes, but old versions of meshio omit that of a vertex.
    for counted in ([_VERTEX, _LINE, _POLYGON], [_LINE, _POLYGON]):
        has_count = np.isin(stream, counted)
        widths = np.where(has_count, np.roll(stream, -1), fixed[stream.clip(0, len(fixed) - 1)])
        starts = record_starts(np.where(widths > 0, 1 + has_count + widths, 0))
        if starts is not None:
            break
    else:
        raise InputError("the mixed topology has an unknown cell type, or ends within a cell")

    blocks, places = [], []
    for kind, width in np.unique(np.column_stack([stream[starts], widths[starts]]), axis=0):
        places.append(np.flatnonzero((stream[starts] == kind) & (widths[starts] == width)))
        nodes = stream[starts[places[-1], None] + 1 + (kind in counted) + np.arange(width)]
        blocks.append(CellBlock(names[kind], nodes))
    return blocks, np.concatenate(places)
