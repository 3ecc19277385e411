"""Salome's MED, which is HDF5, through h5py.

meshio's reader is not used: it lacks the cells with nodes on their faces, and reads all fields.
"""

from __future__ import annotations

import io
from pathlib import Path
from typing import Any

import numpy as np

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.reading.contents import UNTAGGED, Block, Contents
from fdal_dolfinx.reading.formats import numbering
from fdal_dolfinx.reading.formats.text import decode_padded, stored_array

# The number of nodes of each type of cell, by dimension.
_TYPES = {
    2: {"TR3": 3, "TR6": 6, "TR7": 7, "QU4": 4, "QU8": 8, "QU9": 9},
    3: {"TE4": 4, "T10": 10, "PY5": 5, "P13": 13, "PE6": 6, "P15": 15, "P18": 18}
    | {"HE8": 8, "H20": 20, "H27": 27},
}
_POINTS_AND_LINES = {"PO1", "SE2", "SE3", "SE4", "BAL"}
_POLYGONS = {"POG", "PO2"}


def parse(data: bytes, path: Path) -> Contents:
    """Parse a .med file."""
    import h5py

    with h5py.File(io.BytesIO(data)) as file:
        meshes = list(file.get("ENS_MAA", ()))
        if len(meshes) != 1:
            raise InputError(f"the file holds {len(meshes)} meshes; export one to a file")
        mesh = file["ENS_MAA"][meshes[0]]
        if mesh.attrs.get("TYP") or mesh.attrs.get("REP"):
            raise InputError("export the mesh as unstructured, in Cartesian coordinates")
        # Before MED 3 there were no time steps, and the families lay inside the mesh.
        step = mesh if "NOE" in mesh else mesh[min(mesh)]
        families = mesh["FAS"] if "FAS" in mesh else file.get(f"FAS/{meshes[0]}", {})
        dim = mesh.attrs.get("ESP", mesh.attrs["DIM"])
        points = stored_array(step["NOE/COO"]).reshape(dim, -1).T
        blocks = _cells_by_family(step.get("MAI", {}))
        groups = {
            int(family.attrs["NUM"]): _group_names(family)
            for family in families.get("ELEME", {}).values()
        }
    return Contents(points, *_by_group(blocks, groups))


def _cells_by_family(cells: Any) -> list[Block]:
    """The cells of the highest dimension, each tagged with its family."""
    kinds = set(cells) - _POINTS_AND_LINES
    solids = kinds - set(_TYPES[2]) - _POLYGONS
    dim = 3 if solids else 2
    blocks = []
    for kind in sorted(solids or kinds):
        if kind not in _TYPES[dim]:
            raise numbering.unsupported(kind)
        nodes = stored_array(cells[kind]["NOD"]).reshape(_TYPES[dim][kind], -1).T - 1
        # A triangle's central node does not change its outline.
        nodes = numbering.to_vtk(dim, nodes[:, :6] if kind == "TR7" else nodes, numbering.MED)
        families = stored_array(cells[kind]["FAM"]) if "FAM" in cells[kind] else 0
        blocks.append(Block.of(dim, nodes, families))
    return blocks


def _group_names(family: Any) -> list[str]:
    if "GRO/NOM" not in family:
        return []
    rows = np.frombuffer(stored_array(family["GRO/NOM"]).tobytes(), np.uint8).reshape(-1, 80)
    return [decode_padded(row.tobytes()) for row in rows]


def _by_group(
    blocks: list[Block], groups: dict[int, list[str]]
) -> tuple[list[Block], dict[str, int]]:
    """The cells once untagged and once for each of their groups, which are numbered by name."""
    used = {family for block in blocks for family in np.unique(block.tags).tolist()}
    if not used & set(groups):
        # meshio writes bare numbers, with no family behind them.
        tags = [np.where(block.tags == 0, UNTAGGED, np.abs(block.tags)) for block in blocks]
        return [Block.of(b.dim, b.nodes, own) for b, own in zip(blocks, tags, strict=True)], {}
    names = sorted({name for family in used for name in groups.get(family, ())})
    result = [Block.of(block.dim, block.nodes) for block in blocks]
    for tag, name in enumerate(names, 1):
        members = [family for family in groups if name in groups[family]]
        result += [Block.of(b.dim, b.nodes[np.isin(b.tags, members)], tag) for b in blocks]
    return result, {name: tag for tag, name in enumerate(names, 1)}
