"""Boxes, disks and balls are valid DOLFINx meshes of the right size."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem

import fdal_dolfinx as fdal
from fdal_dolfinx.meshes.components import label_bodies
from fdal_dolfinx.meshes.grid import find_grid
from helpers.common import integral

pytestmark = pytest.mark.parallel


def entities(mesh):
    for dim in range(1, mesh.topology.dim):
        mesh.topology.create_entities(dim)
    return [mesh.topology.index_map(dim).size_global for dim in range(mesh.topology.dim + 1)]


def boundary_facets(mesh):
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim - 1, dim)
    return mesh.comm.allreduce(len(dolfinx.mesh.exterior_facet_indices(mesh.topology)))


@pytest.mark.parametrize("simplex", [False, True])
@pytest.mark.parametrize("cells", [(5, 3), (1, 1), (2, 4, 3), (1, 1, 2)])
def test_box_has_the_entities_of_dolfinx_own(comm, cells, simplex):
    corners = np.array([[-1, 0, 2], [1, 3, 2.5]])[:, : len(cells)]
    ours = fdal.box_mesh(comm, *corners, cells, simplex=simplex)
    create = dolfinx.mesh.create_rectangle if len(cells) == 2 else dolfinx.mesh.create_box
    theirs = create(MPI.COMM_SELF, corners, cells, ours.topology.cell_type)
    assert entities(ours) == entities(theirs)
    assert boundary_facets(ours) == boundary_facets(theirs)
    for mesh in (ours, theirs):
        assert tuple(find_grid(mesh).counts) == cells


def test_box_supports_all_measures_and_higher_degrees(comm):
    mesh = fdal.box_mesh(comm, [0, 0], [2, 1], [4, 5])
    u = fem.Function(fem.functionspace(mesh, ("Lagrange", 3)))
    u.interpolate(lambda x: x[0] ** 3)
    assert integral(u * ufl.dx) == pytest.approx(4)
    assert integral(u * ufl.ds) == pytest.approx(8 + 2 * 4)
    assert integral(ufl.avg(u) * ufl.dS) == pytest.approx(4 * 4 + 0.5**3 + 1 + 1.5**3)


def test_a_distorted_box_is_no_grid(comm):
    mesh = fdal.box_mesh(comm, [0, 0], [1, 1], 4)
    x = mesh.geometry.x
    x[:, 0] += 1e-7 * np.sin(np.pi * x[:, 0])
    assert find_grid(mesh) is None
    assert tuple(find_grid(mesh, graded=True).counts) == (4, 4)
    x[:, 0] += 1e-7 * x[:, 1]
    assert find_grid(mesh, graded=True) is None
    assert find_grid(fdal.disk_mesh(comm, [0, 0], 1, 2)) is None


@pytest.mark.parametrize(("refinements", "vertices"), [(0, 8), (1, 25), (2, 89), (3, 337)])
def test_disk_is_the_papers_and_an_inscribed_polygon(comm, refinements, vertices):
    mesh = fdal.disk_mesh(comm, [1, -2], 0.3, refinements)
    sides = 4 * 2**refinements
    assert entities(mesh)[0] == vertices
    assert integral(1 * ufl.dx(mesh)) == pytest.approx(sides / 2 * 0.09 * np.sin(2 * np.pi / sides))


@pytest.mark.parametrize("simplex", [False, True])
def test_ball_is_conforming_and_converges(comm, simplex):
    meshes = [fdal.ball_mesh(comm, [0, 1, 0], 1, level, simplex=simplex) for level in (2, 3)]
    assert boundary_facets(meshes[0]) == 6 * 16 * (2 if simplex else 1)
    coarse, fine = (4 / 3 * np.pi - integral(1 * ufl.dx(mesh)) for mesh in meshes)
    assert coarse / fine == pytest.approx(4, rel=0.05)


def test_bodies_are_counted_and_ordered_by_position(comm):
    centres = np.array([[3.0, 0], [0, 2], [0, 0], [1.5, 1]])
    space = fem.functionspace(fdal.disk_mesh(comm, centres, [0.3, 0.2, 0.4, 0.1], 3), ("Q", 1))
    count, labels = label_bodies(space)
    offsets = space.tabulate_dof_coordinates()[:, :2] - centres[[2, 1, 3, 0]][labels]
    assert count == 4
    assert np.linalg.norm(offsets, axis=1).max(initial=0) < 0.41


@pytest.mark.parametrize(
    ("make", "arguments", "message"),
    [
        (fdal.box_mesh, ([0, 0], [1, 1, 1], 4), "2 or 3 coordinates"),
        (fdal.box_mesh, ([0, 1], [1, 0], 4), "lower < upper"),
        (fdal.box_mesh, ([0, 0], [1, np.nan], 4), "finite"),
        (fdal.box_mesh, ([0, 0], [1, 1], 0), "positive integer"),
        (fdal.box_mesh, ([0, 0], [1, 1], 2.5), "positive integer"),
        (fdal.disk_mesh, ([0, 0, 0], 1), "2 finite"),
        (fdal.disk_mesh, ([0, 0], -1), "positive radius"),
        (fdal.disk_mesh, ([[0, 0], [1, 0]], 0.6), "overlap"),
        (fdal.ball_mesh, ([0, 0, 0], 1, -1), "refinements"),
    ],
)
def test_bad_shapes_are_refused(comm, make, arguments, message):
    with pytest.raises(fdal.InputError, match=message):
        make(comm, *arguments)


@pytest.mark.many_ranks
@pytest.mark.parametrize("dim", [2, 3])
def test_many_bodies_are_shared_out_and_keep_their_radii(comm, dim):
    rng = np.random.default_rng(0)
    centres = rng.permutation(np.indices((6, 4, 1)[:dim]).reshape(dim, -1).T)
    radii = rng.uniform(0.1, 0.4, 24)
    mesh = (fdal.disk_mesh if dim == 2 else fdal.ball_mesh)(comm, centres, radii, 1, order=2)
    each = mesh.topology.index_map(dim).size_global // 24
    assert mesh.topology.index_map(dim).size_local == pytest.approx(24 * each / comm.size, rel=0.1)
    body = mesh.topology.original_cell_index // each
    offsets = mesh.geometry.x[mesh.geometry.dofmaps[0], :dim] - centres[body, None]
    reach = np.zeros(24)
    np.maximum.at(reach, body, np.linalg.norm(offsets, axis=2).max(axis=1))
    assert np.max(comm.allgather(reach), axis=0) == pytest.approx(radii)
