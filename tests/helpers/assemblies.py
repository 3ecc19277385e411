"""Bodies of several parts, each meshed by itself."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np

import fdal_dolfinx as fdal
from fdal_dolfinx.meshes.numbered import partitioned_mesh


def block(lower, upper, cells, simplex=False):
    """A part for `assembled`."""
    return fdal.box_mesh(MPI.COMM_SELF, lower, upper, cells, simplex=simplex)


def assembled(comm, parts):
    """One mesh of serial ones that share no node, and its tags, which count the parts from 1."""
    dim, order = parts[0].geometry.dim, parts[0].geometry.cmaps[0].degree
    starts = np.cumsum([0, *(len(part.geometry.x) for part in parts)])
    cells = [part.geometry.dofmaps[0] + start for part, start in zip(parts, starts, strict=False)]
    tags = np.concatenate([np.full(len(own), k + 1, np.int32) for k, own in enumerate(cells)])
    x = np.vstack([part.geometry.x[:, :dim] for part in parts])
    variant = basix.LagrangeVariant.equispaced
    element = basix.ufl.element("Lagrange", parts[0].basix_cell(), order, variant, shape=(dim,))
    own = slice(None if comm.rank == 0 else 0)
    mesh = partitioned_mesh(
        comm, np.vstack(cells)[own], element, x[own], dolfinx.mesh.GhostMode.none
    )
    values = tags[mesh.topology.original_cell_index]
    return mesh, dolfinx.mesh.meshtags(mesh, dim, np.arange(len(values), dtype=np.int32), values)
