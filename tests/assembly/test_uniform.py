"""Assembly from one cell's matrix gives what DOLFINx assembles."""

import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from dolfinx import fem

import fdal_dolfinx as fdal
from fdal_dolfinx.assembly import stiffness
from fdal_dolfinx.forms.subdomains import NarrowedForm
from fdal_dolfinx.meshes.grid import find_grid
from fdal_dolfinx.support.linalg import Owner

pytestmark = pytest.mark.parallel


def form(mesh, degree, shape, factor=1):
    space = fem.functionspace(mesh, ("Lagrange", degree, shape))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    skew = ufl.div(u) * ufl.div(v) if shape else u.dx(0) * v.dx(1) + u.dx(1) * v.dx(0)
    integrand = 3 * ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(u, v) + skew
    return factor * integrand * ufl.dx(degree=2 * degree)


@pytest.mark.many_ranks
@pytest.mark.parametrize(("dim", "degree", "vector"), [(2, 2, True), (3, 1, True), (3, 2, False)])
def test_any_set_of_cells(comm, dim, degree, vector):
    mesh = fdal.box_mesh(comm, [0] * dim, [1, 2, 0.5][:dim], [5, 3, 4][:dim])
    a = form(mesh, degree, (dim,) * vector)
    cells = np.random.default_rng(comm.rank).random(mesh.topology.index_map(dim).size_local) < 0.7
    with Owner() as own:
        expected = own(dolfinx.fem.petsc.assemble_matrix(NarrowedForm(a).on(cells, cells)))
        expected.assemble()
        size = expected.norm()
        found = own(stiffness.assemble_uniform(a, cells))
        assert found.getBlockSizes() == expected.getBlockSizes()
        expected.axpy(-1, found)
        assert expected.norm() < 1e-14 * size


def test_only_where_the_cells_are_alike(comm, monkeypatch):
    monkeypatch.setattr(stiffness, "LEAST_ENTRIES", 0)
    mesh = fdal.box_mesh(comm, [0, 0], [1, 1], 4)
    grid, x = find_grid(mesh), ufl.SpatialCoordinate(mesh)
    assert stiffness.has_uniform_cells(form(mesh, 1, (), fem.Constant(mesh, 2.0)), grid)
    assert not stiffness.has_uniform_cells(form(mesh, 1, (), 1 + x[0]), grid)
    nodes = mesh.geometry.dofmaps[0].copy()
    nodes[0] = nodes[0, [1, 3, 0, 2]]
    numbers = mesh.geometry.input_global_indices
    points = np.indices((5, 5)).reshape(2, -1).T[: 25 * (comm.rank == 0)] / 4
    cells = numbers[nodes[: mesh.topology.index_map(2).size_local]]
    turned = dolfinx.mesh.create_mesh(
        comm, cells, mesh.ufl_domain().ufl_coordinate_element(), points
    )
    assert find_grid(turned) and not stiffness.has_uniform_cells(
        form(turned, 1, ()), find_grid(turned)
    )
