"""Recovers the ratio of the two materials from the assembled matrices.

A diagonal entry of a stiffness matrix, over that of the Laplacian, is the material around its
node: the size and the shape of the cells cancel. The Laplacian is needed at a few nodes only.
"""

from __future__ import annotations

from mpi4py import MPI
from petsc4py import PETSc

import basix
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from fdal_dolfinx.assembly.vectors import owned_points
from fdal_dolfinx.geometry.locate import Locator
from fdal_dolfinx.geometry.search import least_of_each
from fdal_dolfinx.meshes.borders import marked_on_any_rank, summed_over_ranks, to_owners
from fdal_dolfinx.meshes.cells import CellMaps, determinant
from fdal_dolfinx.meshes.components import Bodies
from fdal_dolfinx.support.linalg import times


def material_jumps(
    space: fem.FunctionSpace,
    bodies: Bodies,
    locator: Locator,
    interpolation: PETSc.Mat,
    background_diagonal: NDArray,
    body_diagonal: NDArray,
) -> NDArray:
    """β₂/β where each body is stiffest; for a tensor or an elastic material, a mean. Collective.

    Args:
        space: The body's space.
        bodies: Its connected parts.
        locator: Samples the background's space.
        interpolation: Evaluates a background function at the body's nodes.
        background_diagonal: The diagonal of A before any Dirichlet condition.
        body_diagonal: The diagonal of A₂.
    """
    reach = times(interpolation, np.ones(len(background_diagonal)))
    under = times(interpolation, background_diagonal)
    rough = np.divide(body_diagonal * reach, under, out=np.zeros(len(under)), where=under > 0)
    rough = rough.reshape(-1, space.dofmap.index_map_bs).max(axis=1)
    stiffest = least_of_each(bodies.labels[: len(rough)], -rough)

    samples = locator.sample(owned_points(space)[stiffest])
    nearest = samples.nodes[np.arange(len(stiffest)), samples.values.argmax(axis=1)]
    exchange, asked = to_owners(locator.space.dofmap.index_map, nearest)
    outer = exchange.reply(_material_at(locator.space, background_diagonal, asked))
    added = _material_at(space, body_diagonal, stiffest)
    jumps = np.full(bodies.total, -np.inf)
    ratios = np.divide(added, outer, out=np.zeros(len(outer)), where=outer > 0)
    jumps[bodies.labels[stiffest]] = 1 + ratios
    locator.comm.Allreduce(MPI.IN_PLACE, jumps, MPI.MAX)
    return jumps


def _material_at(space: fem.FunctionSpace, diagonal: NDArray, nodes: NDArray) -> NDArray:
    """The diagonal over the Laplacian's at some owned nodes. Collective."""
    maps, element = CellMaps(space.mesh), space.element.basix_element
    wanted = marked_on_any_rank(space.dofmap.index_map, nodes)
    dofs = space.dofmap.list[: len(maps.nodes)]
    cells = np.unique(np.flatnonzero(wanted[dofs]) // dofs.shape[1])

    degree = 2 * element.embedded_superdegree
    points, weights = basix.make_quadrature(space.mesh.basix_cell(), degree)
    jacobians = maps.push_forward(cells, points)[1]
    slopes = element.tabulate(1, points)[1:, :, :, 0].transpose(1, 2, 0) @ np.linalg.inv(jacobians)
    volumes = np.abs(determinant(jacobians)) * weights
    local = np.einsum("cq,cqni,cqni->cn", volumes, slopes, slopes)
    laplacian = summed_over_ranks(space.dofmap.index_map, dofs[cells], local[..., None])
    entries = diagonal.reshape(-1, space.dofmap.index_map_bs)[nodes]
    return entries.mean(axis=1) / laplacian[nodes, 0]
