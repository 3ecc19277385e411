"""The parts of a tensor's error: that of the background's grid, and that of the body's mesh."""

from __future__ import annotations

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fdal_dolfinx.forms.material import Material
from fdal_dolfinx.meshes.basis import basis_of, cofactors, physical_jets
from fdal_dolfinx.meshes.borders import summed_over_ranks
from fdal_dolfinx.meshes.box import box_mesh
from fdal_dolfinx.meshes.cells import geometry_element, owned_cell_nodes, points_of
from fdal_dolfinx.meshes.periodic import PeriodicCell
from fdal_dolfinx.support.records import batches

# The order at the sharpest necks and corners, and a margin for where the interface happens to lie
# in the cells. Both were chosen on the cases of benchmarks/shape_accuracy.py.
_LEAST_ORDER, _MARGIN = 1.2, 1.2


def coarser_grid(background: Mesh, cell: PeriodicCell, share: float = 0.5) -> Mesh:
    """The same box with this share of the cells along each axis, graded alike. Collective."""
    counts = np.array(cell.lines.counts)
    fewer = np.maximum(share * counts, 1).astype(int)
    mesh = box_mesh(background.comm, 0 * counts, counts, fewer.tolist())
    for along, planes in zip(points_of(mesh).T, cell.lines.planes, strict=True):
        along[:] = np.interp(along, np.arange(len(planes)), planes)
    return mesh


def error_by_rate(changes: NDArray, coarsenings: NDArray, degree: int) -> float:
    """The error on a grid, from the changes on two that are coarser by these ascending factors.

    They show the order of convergence, which is at most twice the degree.
    """
    orders = np.linspace(_LEAST_ORDER, 2 * degree, 50)
    growths = coarsenings[:, None] ** orders - 1
    order = np.interp(changes[1] / (changes[0] or np.inf), growths[1] / growths[0], orders)
    return _MARGIN * float(np.max(changes / (coarsenings**order - 1)))


def body_error(material: Material, u2: fem.Function) -> float:
    """The energy of the gradient's distance from its means at the nodes. Collective.

    This is Zienkiewicz and Zhu's estimate. Nodes between two materials, where the gradient should
    jump, are left out.
    """
    space, mesh = material.space, material.mesh
    reference = space.element.interpolation_points.T
    nodes = space.dofmap.list[: len(owned_cell_nodes(mesh))]
    size, dim = space.dofmap.index_map_bs, material.basis.dim
    geometry = basis_of(geometry_element(mesh))
    gradients, (scales, marks) = np.empty((*nodes.shape, size * dim)), np.empty((2, *nodes.shape))
    cells = np.arange(len(nodes))
    slices = list(batches(len(nodes), nodes.shape[1] * (size * dim) ** 2))

    def laws(batch: slice) -> NDArray:
        law = material.law.at(material.law.sample(cells[batch]), reference)[:, :, :, 1:, 1:]
        return law.transpose(0, 5, 1, 3, 2, 4).reshape(len(law), -1, size * dim, size * dim)

    # Any weights will do that tell materials apart.
    weights = np.sqrt(np.arange(2.0, 2 + (size * dim) ** 2)).reshape(size * dim, -1)
    for batch in slices:
        x = points_of(mesh)[owned_cell_nodes(mesh)[batch]]
        inverse, determinant = cofactors(geometry.field_jets((x - x[:, :1]).mT, reference)[:, 1:])
        # A cell's map may be singular at a corner.
        scales[batch] = np.abs(determinant)
        regular = scales[batch] > 1e-6 * scales[batch].max(axis=1, keepdims=True)
        inverse *= (regular / np.where(regular, determinant, 1))[:, None, None]
        own = u2.x.array.reshape(-1, size)[nodes[batch]]
        local = physical_jets(material.basis.field_jets((own - own[:, :1]).mT, reference), inverse)
        gradients[batch] = local[:, 1:].transpose(0, 3, 2, 1).reshape(*regular.shape, -1)
        marks[batch] = np.tensordot(laws(batch), weights)

    means = _means_at_nodes(space, nodes, scales, np.dstack([marks, marks**2, gradients]))
    alike = means[..., 1] <= means[..., 0] ** 2 * (1 + 1e-6)
    gradients -= means[..., 2:]
    energy = 0.0
    for batch in slices:
        densities = gradients[batch, :, None] @ laws(batch) @ gradients[batch, :, :, None]
        energy += float((densities[..., 0, 0] * scales[batch] * alike[batch]).sum())
    return mesh.comm.allreduce(energy) * basix.cell.volume(mesh.basix_cell()) / nodes.shape[1]


def _means_at_nodes(
    space: fem.FunctionSpace, nodes: NDArray, weights: NDArray, values: NDArray
) -> NDArray:
    """The weighted means over all ranks' cells of values given by cell and node, in that shape."""
    weighted = weights[:, :, None] * np.insert(values, 0, 1, axis=2)
    sums = summed_over_ranks(space.dofmap.index_map, nodes, weighted)
    return (sums[:, 1:] / np.where(sums[:, :1] > 0, sums[:, :1], 1))[nodes]
