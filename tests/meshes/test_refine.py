"""Halving meshes, and reading a smooth surface from their facets."""

import basix
import dolfinx
import numpy as np
import pytest

import fdal_dolfinx as fdal
from fdal_dolfinx.meshes.cells import CellMaps, determinant, points_of
from fdal_dolfinx.meshes.faceting import shifts_to_smooth_surface
from fdal_dolfinx.meshes.origin import groups_of
from fdal_dolfinx.meshes.refine import follow_spheres, halved
from helpers.common import box
from helpers.meshes import cell_tags

ROUND = [
    (2, False, 1),
    (2, True, 2),
    (3, True, 1),
    pytest.param(3, False, 2, marks=pytest.mark.parallel),
]


def measure(mesh):
    points, weights = basix.make_quadrature(mesh.basix_cell(), 6)
    maps = CellMaps(mesh)
    jacobians = maps.push_forward(np.arange(len(maps.nodes)), points)[1]
    return mesh.comm.allreduce((np.abs(determinant(jacobians)) @ weights).sum())


def unit_round(comm, dim, simplex, order, refinements):
    """The mesh, and the measure of its true shape."""
    make = fdal.disk_mesh if dim == 2 else fdal.ball_mesh
    mesh = make(comm, [0] * dim, 1, refinements, simplex=simplex, order=order)
    return mesh, np.pi * (1 if dim == 2 else 4 / 3)


@pytest.mark.parametrize(("dim", "simplex", "order"), ROUND)
def test_halving_keeps_the_shape_and_a_sphere_draws_it_nearer(comm, dim, simplex, order):
    coarse, true = unit_round(comm, dim, simplex, order, 1)
    fine, _ = halved(coarse)
    counts = [mesh.topology.index_map(dim).size_global for mesh in (coarse, fine)]
    assert counts[1] == 2**dim * counts[0] and measure(fine) == pytest.approx(measure(coarse))
    assert follow_spheres(coarse, fine)
    assert abs(true - measure(fine)) < abs(true - measure(coarse)) / 3.5
    points_of(coarse)[:] += 0.1
    assert not follow_spheres(coarse, fine)


@pytest.mark.parallel
@pytest.mark.many_ranks
@pytest.mark.parametrize("simplex", [False, True])
def test_tags_and_groups_pass_to_the_halves(comm, simplex):
    coarse = box(comm, 4, simplex=simplex)
    facets = dolfinx.mesh.locate_entities_boundary(coarse, 1, lambda x: x[0] > 0.49)
    group = dolfinx.mesh.meshtags(coarse, 1, facets, 7)
    fine, tags = halved(*halved(coarse, cell_tags(coarse, lambda x: x[1] > 0.5), group))
    assert np.array_equal(tags.values, cell_tags(fine, lambda x: x[1] > 0.5).values)
    fine.topology.create_connectivity(1, 2)
    (group,) = groups_of(fine)
    assert group.number == 7 and comm.allreduce(len(group.facets)) == 4 * 6
    assert (dolfinx.mesh.compute_midpoints(fine, 1, group.facets)[:, 0] > 0.5).all()


@pytest.mark.parametrize(("dim", "simplex", "order"), ROUND)
def test_shifted_facets_make_up_the_missing_volume(comm, dim, simplex, order):
    mesh, true = unit_round(comm, dim, simplex, order, 2)
    before = measure(mesh)
    points_of(mesh)[:] += shifts_to_smooth_surface(mesh, None)
    assert measure(mesh) - before == pytest.approx(true - before, rel=0.3)


def test_flat_faces_with_a_blunt_edge_stay(comm):
    roof = box(comm, 4, simplex=True)
    points_of(roof)[:, 1] -= 0.2 * np.abs(points_of(roof)[:, 0])
    assert not shifts_to_smooth_surface(roof, cell_tags(roof, lambda x: x[0] > 0)).any()
