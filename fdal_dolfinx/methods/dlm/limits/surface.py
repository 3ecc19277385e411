"""Points on the surface of the body, closer together than the background's cells."""

from __future__ import annotations

from collections.abc import Callable

import dolfinx
import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fdal_dolfinx.meshes.cells import is_simplex, points_of

_STEPS_IN_A_CELL = 2
_MOST_STEPS = {2: 10_000, 3: 100}


def surface_points(
    mesh: Mesh, chosen: NDArray, metrics: Callable[[NDArray], NDArray]
) -> tuple[NDArray, NDArray]:
    """Points on the outer facets of the chosen owned cells, and the cell of each. Collective.

    Args:
        mesh: The body.
        chosen: A mask of its owned cells.
        metrics: Gives at points the matrices that turn vectors into background cells.
    """
    topology, dim = mesh.topology, mesh.topology.dim
    topology.create_connectivity(dim - 1, dim)
    facets = dolfinx.mesh.exterior_facet_indices(topology)
    to_cells = topology.connectivity(dim - 1, dim)
    cells = to_cells.array[to_cells.offsets[facets]]
    facets, cells = facets[chosen[cells]], cells[chosen[cells]]
    # Every facet is taken as a flat quadrilateral, of which some corners may coincide.
    corners = [0, 1, 0, 1] if dim == 2 else [0, 1, 2, 2] if is_simplex(mesh) else [0, 1, 2, 3]
    x = points_of(mesh)[dolfinx.mesh.entities_to_geometry(mesh, dim - 1, facets)[:, corners]]

    edges = (x[:, [1, 2]] - x[:, :1]).transpose(0, 2, 1)
    lengths = np.linalg.norm(metrics(x.mean(axis=1)) @ edges, axis=1)
    steps = np.clip(np.ceil(_STEPS_IN_A_CELL * lengths), 1, _MOST_STEPS[dim]).astype(int)
    steps[:, dim - 1 :] = 0
    counts = (steps + 1).prod(axis=1)
    facet = np.repeat(np.arange(len(facets)), counts)
    position = np.arange(len(facet)) - (np.cumsum(counts) - counts)[facet]
    s, t = np.divmod(position, steps[facet, 1] + 1) / np.maximum(steps[facet].T, 1)
    weights = np.column_stack([(1 - s) * (1 - t), s * (1 - t), (1 - s) * t, s * t])
    return np.einsum("pc,pci->pi", weights, x[facet]), cells[facet]
