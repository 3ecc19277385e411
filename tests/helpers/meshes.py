"""Meshes and tags that tests of several folders use."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
from dolfinx import fem

import fdal_dolfinx as fdal


def cell_tags(mesh, rule):
    index_map = mesh.topology.index_map(2)
    cells = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    values = rule(dolfinx.mesh.compute_midpoints(mesh, 2, cells).T).astype(np.int32)
    return dolfinx.mesh.meshtags(mesh, 2, cells, values)


def warp(mesh):
    """Bend the inside of the box [-1, 1]^d."""
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    x += 0.12 * np.prod(1 - x**2, axis=1, keepdims=True) * np.cos(3 * x[:, ::-1])
    return mesh


def second_order(shape):
    """A box with quadratic geometry."""
    serial = fdal.box_mesh(MPI.COMM_SELF, *shape)
    space = fem.functionspace(serial, ("Lagrange", 2))
    dim, first = serial.geometry.dim, MPI.COMM_WORLD.rank == 0
    cells, x = space.dofmap.list, space.tabulate_dof_coordinates()[:, :dim]
    element = basix.ufl.element("Lagrange", serial.basix_cell(), 2, shape=(dim,))
    kept = slice(None if first else 0)
    return dolfinx.mesh.create_mesh(MPI.COMM_WORLD, cells[kept], element, x[kept])


ROLLERS = {"xmin": (0, None), "ymin": (None, 0), "ymax": (None, 0.02)}


def layer(comm):
    """From x = -0.25 to 0.25, on the lines of `box(comm, 8)`, so that FD-DLM is exact too."""
    return fdal.box_mesh(comm, [-0.25, -1], [0.25, 1], [2, 8])
