"""Finds a file's groups of faces among the facets of the mesh that was made from it.

Nodes are merged and renumbered on the way, and quadrilaterals may be split, so they are matched
by their centres.
"""

from __future__ import annotations

from dataclasses import dataclass

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.meshes.cells import points_of
from fdal_dolfinx.meshes.origin import FacetGroup
from fdal_dolfinx.reading.contents import Contents

# Centres agree to this share of the face's shortest edge.
_CLOSE = 0.02
# The weights of a quadrilateral's corners in its own centre, and in those of the triangles into
# which a diagonal, or its centre, would split it.
_QUADRILATERAL = np.vstack(
    [np.full(4, 1 / 4), (1 - np.eye(4)) / 3, (np.eye(4) + np.roll(np.eye(4), 1, 1) + 1 / 4) / 3]
)


@dataclass
class Marks:
    """Points, one or more of which are the centres of facets for each face of a group."""

    name: str
    number: int
    centres: NDArray
    faces: NDArray
    """The face of each point."""
    reach: NDArray


def marks_of(contents: Contents, dim: int) -> list[Marks]:
    """Those of each group of faces in a file whose cells have this dimension."""
    marks = []
    for number, group in sorted(contents.faces.items()):
        columns, count = [], 0
        for corners in group.corners:
            if corners.min() < 0 or corners.max() >= len(contents.points):
                raise InputError("a face refers to a node that the file does not define")
            x = np.asarray(contents.points[corners][..., :dim], float)
            width = corners.shape[1]
            weights = _QUADRILATERAL if width == 4 else np.full((1, width), 1 / width)
            edges = np.linalg.norm(x - np.roll(x, 1, axis=1), axis=2).min(axis=1)
            faces = np.arange(len(x)).repeat(len(weights))
            columns.append(((weights @ x).reshape(-1, dim), count + faces, _CLOSE * edges[faces]))
            count += len(x)
        arrays = map(np.concatenate, zip(*columns, strict=True))
        marks.append(Marks(group.name or str(number), number, *arrays))
    return marks


def find_groups(mesh: Mesh, marks: list[Marks]) -> list[FacetGroup]:
    """The boundary facets at these marks, which are the same on every rank. Collective."""
    from scipy.spatial import KDTree

    topology, dim = mesh.topology, mesh.topology.dim
    topology.create_connectivity(dim - 1, dim)
    facets = dolfinx.mesh.exterior_facet_indices(topology)
    corners = 2 if dim == 2 else 3 if topology.cell_type.name == "tetrahedron" else 4
    nodes = dolfinx.mesh.entities_to_geometry(mesh, dim - 1, facets)[:, :corners]
    tree = KDTree(points_of(mesh)[nodes].mean(axis=1).reshape(-1, dim))
    groups = []
    for group in marks:
        distances, nearest = tree.query(group.centres, distance_upper_bound=group.reach.max())
        hit = distances <= group.reach
        found = np.bincount(group.faces, hit) > 0
        mesh.comm.Allreduce(MPI.IN_PLACE, found, MPI.LOR)
        own = np.unique(facets[nearest[hit]])
        groups.append(FacetGroup(group.name, group.number, own, bool(found.all())))
    return groups
