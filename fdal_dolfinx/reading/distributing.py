"""Makes a distributed DOLFINx mesh and its cell tags from arrays on rank 0."""

from __future__ import annotations

from mpi4py import MPI

import basix.ufl
import dolfinx.mesh
import numpy as np
import ufl

from fdal_dolfinx.meshes.borders import CellTags
from fdal_dolfinx.reading.cells import match
from fdal_dolfinx.reading.contents import UNTAGGED, Contents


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
    return mesh, CellTags.of(mesh, values[mesh.topology.original_cell_index], names)
