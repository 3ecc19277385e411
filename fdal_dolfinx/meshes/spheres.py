"""Remembers the spheres that a mesh stands for, so that a finer mesh can come closer to them."""

from __future__ import annotations

import weakref

import numpy as np
import scipy.spatial
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fdal_dolfinx.meshes.borders import border_facets, summed_over_ranks
from fdal_dolfinx.meshes.cells import geometry_element, owned_cell_nodes, points_of
from fdal_dolfinx.support.parallel import global_max

_spheres: weakref.WeakKeyDictionary[Mesh, tuple[NDArray, NDArray]] = weakref.WeakKeyDictionary()


def remember_spheres(mesh: Mesh, centres: NDArray, radii: NDArray) -> None:
    """Note that a mesh's boundary stands for these circles or spheres."""
    _spheres[mesh] = centres, radii


def follow_spheres(coarse: Mesh, fine: Mesh) -> bool:
    """Move a refined mesh's boundary onto the coarse one's spheres, if it has any. Collective."""
    if coarse not in _spheres:
        return False
    centres, radii = _spheres[coarse]
    # The user may have moved or deformed the mesh since.
    if global_max(coarse.comm, np.abs(_to_spheres(coarse, centres, radii))) > 1e-9 * radii.min():
        return False
    points_of(fine)[:] += _to_spheres(fine, centres, radii)
    remember_spheres(fine, centres, radii)
    return True


def _to_spheres(mesh: Mesh, centres: NDArray, radii: NDArray) -> NDArray:
    """For each geometry node on the boundary, the step to its sphere; zero for the others."""
    cells, sides = border_facets(mesh, None).T
    closures = np.array(geometry_element(mesh).entity_closure_dofs[mesh.topology.dim - 1])
    nodes = np.take_along_axis(owned_cell_nodes(mesh)[cells], closures[sides], axis=1)
    x = points_of(mesh)[nodes]
    # With this further coordinate, the nearest centre is that of the sphere which holds a point.
    lifted = np.column_stack([centres, np.sqrt(radii.max() ** 2 - radii**2)])
    own = scipy.spatial.KDTree(lifted).query(np.pad(x.mean(axis=1), [(0, 0), (0, 1)]))[1]
    rays = x - centres[own, None]
    steps = rays * (radii[own, None, None] / np.linalg.norm(rays, axis=2, keepdims=True) - 1)
    counted = np.pad(steps, [(0, 0), (0, 0), (0, 1)], constant_values=1)
    sums = summed_over_ranks(mesh.geometry.index_map(), nodes, counted)
    return sums[:, :-1] / np.maximum(sums[:, -1:], 1)
