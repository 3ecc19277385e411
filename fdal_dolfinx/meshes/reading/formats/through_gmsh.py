"""Converts the meshes that Gmsh's library reads for us."""

from __future__ import annotations

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.meshes.reading.cells import SHAPES
from fdal_dolfinx.meshes.reading.contents import UNTAGGED, Block, Contents
from fdal_dolfinx.meshes.reading.formats import libraries, node_orders
from fdal_dolfinx.meshes.reading.formats.numbering import NodeNumbers

SURFACE_OF_SOLID = (
    "this is a surface mesh of a solid; mesh it in 3D, with a Physical Volume if the "
    "model has other physical groups"
)


def read(data: bytes, need: str) -> Contents:
    """Read a .msh file. Gmsh gets a copy, since it would run a script that lies beside the file."""
    mesh = libraries.call_on_copy("gmsh", "read_with_gmsh", data, ".msh", need)
    dim = max((cells["dim"] for cells in mesh["cells"]), default=0)
    if dim < 2:
        return Contents(mesh["points"], [])
    if dim < mesh["dim"]:
        raise InputError(SURFACE_OF_SOLID)
    numbers = NodeNumbers(mesh["numbers"])
    blocks = []
    for cells in mesh["cells"]:
        if cells["dim"] == dim:
            if cells["order"] > 2 or (dim, cells["nodes"].shape[1]) not in SHAPES:
                raise node_orders.unsupported(cells["type"])
            nodes = node_orders.to_vtk(dim, numbers.rows(cells["nodes"]), node_orders.GMSH)
            blocks += [Block.of(dim, nodes, abs(tag)) for tag in cells["groups"]]
            blocks += [] if cells["groups"] else [Block.of(dim, nodes, UNTAGGED)]
    names = {name: tag for (of_dim, tag), name in mesh["names"].items() if of_dim == dim and name}
    contents = Contents(mesh["points"], blocks, names)
    for cells in mesh["cells"]:
        for tag in map(abs, cells["groups"]) if cells["dim"] == dim - 1 else ():
            name = mesh["names"].get((dim - 1, tag))
            contents.add_faces(tag, name, dim - 1, numbers.rows(cells["nodes"]))
    return contents
