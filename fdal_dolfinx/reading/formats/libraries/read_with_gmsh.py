"""Reads a .msh file with Gmsh, in the child process, and gives any mesh in Gmsh as arrays."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import gmsh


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
        if skipped := [line for line in gmsh.logger.get() if line.startswith(("Warning", "Error"))]:
            raise ValueError(skipped[0])
        mesh = current_mesh()
    if groups_by_cell:
        for cells in mesh["cells"]:
            cells["groups"] = [cells["entity"]] if cells["entity"] else []
    return mesh


@contextmanager
def session() -> Iterator[None]:
    """Run Gmsh silently, without the user's saved options. Its errors become exceptions."""
    gmsh.initialize(readConfigFiles=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.logger.start()
        yield
    finally:
        gmsh.finalize()


def current_mesh() -> dict[str, Any]:
    """The nodes, the cells of each entity in Gmsh's node order, and the names of the groups."""
    numbers, coordinates, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    cells = []
    for dim, entity in gmsh.model.getEntities():
        groups = gmsh.model.getPhysicalGroupsForEntity(dim, entity).tolist()
        kinds, _, connectivities = gmsh.model.mesh.getElements(dim, entity)
        for kind, nodes in zip(kinds, connectivities, strict=True):
            name, _, order, width, *_ = gmsh.model.mesh.getElementProperties(kind)
            cells.append(
                {
                    "dim": dim,
                    "entity": entity,
                    "groups": groups,
                    "type": name,
                    "order": order,
                    "nodes": nodes.reshape(-1, width),
                }
            )
    return {
        "numbers": numbers,
        "points": coordinates.reshape(-1, 3),
        "cells": cells,
        "names": {g: gmsh.model.getPhysicalName(*g) for g in gmsh.model.getPhysicalGroups()},
        "dim": gmsh.model.getDimension(),
    }
