"""Reports a background that is not one conforming piece."""

from __future__ import annotations

import numpy as np
from dolfinx.fem import FunctionSpace

from fdal_dolfinx.assembly.vectors import owned_points
from fdal_dolfinx.geometry.facets import exterior_facets
from fdal_dolfinx.geometry.overlap import find_contact, place
from fdal_dolfinx.meshes.components import label_bodies
from fdal_dolfinx.meshes.grid import find_grid
from fdal_dolfinx.support.parallel import first_row


def background_warnings(space: FunctionSpace) -> list[str]:
    """Warn of a seam, or of separate pieces. Collective."""
    mesh = space.mesh
    grid, vertices = find_grid(mesh, graded=True), mesh.topology.index_map(0).size_global
    if grid is not None and vertices == np.prod(grid.counts + 1):
        return []
    pieces = label_bodies(space)
    if (point := find_contact(space, pieces, exterior_facets(mesh))) is not None:
        return [
            f"The background has a seam near {place(point)}: its cells touch there without sharing "
            "nodes, so the seam counts as boundary and nothing crosses it. Unless it is meant as a "
            "crack, mesh the parts together (Gmsh: BooleanFragments), or merge their nodes."
        ]
    if pieces.total == 1:
        return []
    points = owned_points(space)
    point = first_row(mesh.comm, points[pieces.labels[: len(points)] == pieces.total - 1])
    return [
        f"The background is in {pieces.total} separate pieces, one of them at "
        f"{place(np.asarray(point))}, and nothing passes between them. Unless that is meant, "
        "close the gaps and mesh the parts together."
    ]
