"""A Gmsh session in the child process, and the mesh in it as arrays."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import gmsh


class Fault(Exception):
    """A fault of the user's input, in words for the user."""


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


def complaints() -> list[str]:
    """The warnings and errors of the session so far."""
    return [line for line in gmsh.logger.get() if line.startswith(("Warning", "Error"))]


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
