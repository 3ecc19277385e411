"""Reads a .msh file with Gmsh, in the child process."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import gmsh
from gmsh_session import complaints, current_mesh, session


def main(path: Path) -> dict[str, Any]:
    """The mesh, as `current_mesh` gives it."""
    with path.open("rb") as file:
        groups_by_cell = bool(re.match(rb"\$NO[DE]|\$MeshFormat\s+[12]", file.read(64)))
    with session():
        # Before format 3 each cell has its own group, but Gmsh would give it all the groups
        # that occur in its entity. Switching makes an entity of each group.
        gmsh.option.setNumber("Mesh.SwitchElementTags", groups_by_cell)
        # Partitions would become entities of their own.
        gmsh.option.setNumber("Mesh.PartitionConvertMsh2", 0)
        gmsh.merge(str(path))
        # Gmsh only warns of the cells that it skips.
        if skipped := complaints():
            raise ValueError(skipped[0])
        mesh = current_mesh()
    if groups_by_cell:
        for cells in mesh["cells"]:
            cells["groups"] = [cells["entity"]] if cells["entity"] else []
    return mesh
