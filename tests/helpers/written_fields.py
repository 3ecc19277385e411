"""Reads back the files that write_fields makes."""

import xml.etree.ElementTree as ET

import meshio


def read(pvd):
    """The pieces of each step, by time, following the links as ParaView does."""
    steps = {}
    for entry in ET.parse(pvd).iter("DataSet"):
        index = pvd.parent / entry.get("file")
        tree = ET.parse(index)
        pieces = [meshio.read(index.parent / piece.get("Source")) for piece in tree.iter("Piece")]
        declared = {
            a.get("Name"): int(a.get("NumberOfComponents")) for a in tree.iter("PDataArray")
        }
        for piece in pieces:
            arrays = piece.point_data | {k: v[0] for k, v in piece.cell_data.items()}
            assert declared == {None: 3} | {k: v[0].size for k, v in arrays.items()}
        steps[entry.get("timestep")] = pieces
    return steps


def cells_of(folder):
    """The centres and the cell data of each piece of both meshes."""
    for mesh in ("background", "body"):
        for piece in read(folder / f"{mesh}.pvd")[None]:
            centres = piece.points[piece.cells[0].data].mean(axis=1)
            yield centres, {name: blocks[0] for name, blocks in piece.cell_data.items()}
