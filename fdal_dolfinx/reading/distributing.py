"""Makes a distributed DOLFINx mesh, its cell tags and its facet groups from arrays on rank 0.

Nodes are merged and renumbered on the way, and quadrilaterals may be split, so a file's faces are
found among the mesh's facets by their centres.
"""

from __future__ import annotations

from dataclasses import dataclass

from mpi4py import MPI

import basix.ufl
import dolfinx.mesh
import numpy as np
from dolfinx.mesh import GhostMode, Mesh
from numpy.typing import NDArray
from scipy.spatial import KDTree

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.meshes.borders import CellTags
from fdal_dolfinx.meshes.cells import points_of
from fdal_dolfinx.meshes.numbered import partitioned_mesh
from fdal_dolfinx.meshes.origin import FacetGroup
from fdal_dolfinx.reading.cells import match
from fdal_dolfinx.reading.contents import UNTAGGED, Contents, merge

# Centres agree to this share of the face's shortest edge.
_CLOSE = 0.02
# The weights of a quadrilateral's corners in its own centre, and in those of the triangles into
# which a diagonal, or its centre, would split it.
_QUADRILATERAL = np.vstack(
    [np.full(4, 1 / 4), (1 - np.eye(4)) / 3, (np.eye(4) + np.roll(np.eye(4), 1, 1) + 1 / 4) / 3]
)


def distribute(comm: MPI.Comm, contents: Contents | None) -> tuple[Mesh, CellTags | None]:
    """Partition a mesh of one block, which is given on rank 0 and None elsewhere."""
    header = None
    if contents is not None:
        (block,) = contents.blocks
        tagged = bool((block.tags != UNTAGGED).any())
        header = (block.shape, block.degree, block.nodes.shape, tagged, contents.names)
    shape, degree, (count, width), tagged, names = comm.bcast(header)

    element = basix.ufl.element("Lagrange", shape.name, degree, shape=(shape.dim,))
    if contents is None:
        points, nodes = np.empty((0, shape.dim)), np.empty((0, width), dtype=np.int64)
    else:
        order = match(element.basix_element.points, shape.reference_nodes(width))
        points, nodes = contents.points, block.nodes[:, order]
    mesh = partitioned_mesh(comm, nodes, element, points, GhostMode.shared_facet)
    if not tagged:
        return mesh, None

    values = np.empty(count, dtype=np.int64) if contents is None else np.array(block.tags)
    comm.Bcast(values)
    return mesh, CellTags.of(mesh, values[mesh.topology.original_cell_index], names)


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
    marks, of_faces = [], [block for block in contents.blocks if block.dim == dim - 1]
    for number, name in sorted(contents.face_groups.items()):
        columns, count = [], 0
        for block in merge([b.select(b.tags == number) for b in of_faces if number in b.tags]):
            corners = block.nodes[:, :2] if dim == 2 else block.corners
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
        marks.append(Marks(name, number, *arrays))
    return marks


def find_groups(mesh: Mesh, marks: list[Marks]) -> list[FacetGroup]:
    """The boundary facets at these marks, which are the same on every rank. Collective."""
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
