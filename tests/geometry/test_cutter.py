"""The cutter on a bare surface, with no cells behind it."""

import basix
import numpy as np
import pytest
from scipy.spatial import ConvexHull, Delaunay

import fdal_dolfinx as fdal
from fdal_dolfinx.geometry.cut.background import cut_background, cutter_for
from fdal_dolfinx.geometry.surfaces import Surface, oriented_areas
from fdal_dolfinx.meshes.basis import inner_nodes, inner_weights
from fdal_dolfinx.meshes.cells import AffineCells


def random_hull(comm, dim, seed):
    """This rank's share of a convex polytope's surface, and its volume and first moments."""
    points = np.random.default_rng(seed).uniform(0.02, 0.98, (30, dim))
    hull = ConvexHull(points)
    corners = points[hull.simplices][comm.rank :: comm.size]
    nodes = (corners - corners[:, :1]).mT
    shape = basix.CellType.interval if dim == 2 else basix.CellType.triangle
    surface = Surface.of(shape, 1, corners[:, 0], nodes)
    normals = hull.equations[comm.rank :: comm.size, :dim]
    surface.outward = np.sign(np.sum(oriented_areas(nodes[..., 1:]) * normals, axis=1))
    simplices = points[Delaunay(points).simplices]
    volumes = np.abs(np.linalg.det(simplices[:, 1:] - simplices[:, :1]))
    return surface, hull.volume, hull.volume * np.average(simplices.mean(axis=1), 0, volumes)


@pytest.mark.parallel
@pytest.mark.many_ranks
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("simplex", [False, True])
@pytest.mark.parametrize("dim", [2, 3])
def test_what_is_left_has_the_moments_of_the_box_less_the_polytope(comm, dim, simplex, seed):
    mesh = fdal.box_mesh(comm, [0] * dim, [1] * dim, 7, simplex=simplex)
    surface, volume, moments = random_hull(comm, dim, seed)
    cut = cut_background(cutter_for(mesh), surface, 2, volume / comm.size)

    cells = np.append(cut.cells, np.flatnonzero(cut.uncut))
    whole = np.tile(inner_weights(mesh.basix_cell(), 2), (cut.uncut.sum(), 1))
    maps = AffineCells.of(mesh, cells)
    weights = np.vstack([cut.weights, whole]) * maps.scales[:, None]
    points = maps.push_forward(inner_nodes(mesh.basix_cell(), 2).T)
    left = comm.allreduce(np.einsum("cq,caq->a", weights, points))
    assert left == pytest.approx(0.5 - moments, abs=1e-8)
    assert comm.allreduce(len(cells)) < mesh.topology.index_map(dim).size_global
