"""Makes a distributed DOLFINx mesh and its cell tags from arrays on rank 0."""

from __future__ import annotations

from mpi4py import MPI

import basix.ufl
import dolfinx.mesh
import numpy as np
import ufl

from fdal_dolfinx.reading.cells import match
from fdal_dolfinx.reading.contents import UNTAGGED, Contents


class CellTags(dolfinx.mesh.MeshTags):
    """The tags of a mesh's cells, ghosts included.

    Attributes:
        names: The tag of each named group; the same on every rank.
    """

    def __init__(self, tags: dolfinx.mesh.MeshTags, names: dict[str, int]) -> None:
        super().__init__(tags._cpp_object)
        self.name = "cell_tags"
        self.names = names


def distribute(
    comm: MPI.Comm, contents: Contents | None
) -> tuple[dolfinx.mesh.Mesh, CellTags | None]:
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
    partitioner = dolfinx.mesh.create_cell_partitioner(dolfinx.mesh.GhostMode.shared_facet, 2)
    mesh = dolfinx.mesh.create_mesh(
        comm, nodes, ufl.Mesh(element), points, partitioner if comm.size > 1 else None
    )
    if not tagged:
        return mesh, None

    values = np.empty(count, dtype=np.int64) if contents is None else np.array(block.tags)
    comm.Bcast(values)
    values = values[mesh.topology.original_cell_index]
    marked = np.flatnonzero(values != UNTAGGED)
    tags = dolfinx.mesh.meshtags(mesh, shape.dim, marked, values[marked].astype(np.int32))
    return mesh, CellTags(tags, names)
