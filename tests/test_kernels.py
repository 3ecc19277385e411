"""The compiled kernels, against NumPy, DOLFINx and exact values."""

import dolfinx.fem.petsc
import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem

import fdal_dolfinx as fdal
from fdal_dolfinx.kernels import library
from fdal_dolfinx.meshes.cells import CellMaps
from fdal_dolfinx.solvers.spectra import gathered
from fdal_dolfinx.support.linalg import Owner
from fdal_dolfinx.system.local_matrices import assemble_by_products, is_slow_in_dolfinx
from fdal_dolfinx.system.regions import NarrowedForm
from fdal_dolfinx.system.side import Side
from fdal_dolfinx.system.sums import MatrixSum
from support import box

pytestmark = pytest.mark.parallel


def dense(matrix):
    return gathered(matrix).toarray()


@pytest.mark.many_ranks
@pytest.mark.parametrize("size", [1, 3])
def test_local_matrices_add_up_from_any_rank(comm, size):
    """The second rank owns no node, and every rank adds blocks of its own shape."""
    owned = 0 if comm.rank == 1 else 70
    rng, nodes = np.random.default_rng(comm.rank), comm.allreduce(owned)
    total, expected = MatrixSum(comm, owned, size), np.zeros((nodes, size, nodes, size))
    for height, width in (4, 4), (2, 5 + comm.rank):
        rows, columns = rng.integers(nodes, size=(9, height)), rng.integers(nodes, size=(9, width))
        local = rng.standard_normal((9, size, size, height, width))
        total.add_with_transposes(rows, local, columns)
        places = rows[:, :, None], slice(None), columns[:, None]
        np.add.at(expected, places, local.transpose(0, 3, 4, 1, 2))
    expected = comm.allreduce(expected).reshape(nodes * size, -1)
    with Owner() as own:
        matrix = own(total.assembled())
        assert matrix.getBlockSizes() == (size, size)
        assert dense(matrix) == pytest.approx(expected + expected.T, abs=1e-13)


@pytest.mark.parametrize(("curved", "shape"), [(False, (3,)), (True, ()), (True, (3,))])
def test_products_give_the_matrix_of_dolfinx(comm, curved, shape):
    mesh = fdal.ball_mesh(comm, [0, 1, 2], 0.5, 1, order=2) if curved else box(comm, 3, 3)
    mesh.geometry.x[:] = np.sinh(mesh.geometry.x)
    space = fem.functionspace(mesh, ("Lagrange", 2, shape))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    material = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    material.interpolate(lambda x: 2 + x[0])
    skew = ufl.div(u) * ufl.div(v) + u[0] * v[1].dx(2) if shape else u.dx(0) * v.dx(1) + u * v.dx(2)
    integrand = material * ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(u, v) + skew
    a = integrand * ufl.dx(degree=4)
    side = Side(space, a, None, 2)
    assert is_slow_in_dolfinx(a, side)
    assert not is_slow_in_dolfinx(integrand * ufl.dx(degree=2), side)
    cells = np.random.default_rng(0).random(mesh.topology.index_map(3).size_local) < 0.7
    with Owner() as own:
        expected = own(dolfinx.fem.petsc.assemble_matrix(NarrowedForm(a).on(cells, cells)))
        expected.assemble()
        size = expected.norm()
        expected.axpy(-1, own(assemble_by_products(side, cells)))
        assert expected.norm() < 1e-13 * size


@pytest.mark.many_ranks
def test_the_whole_matrix_is_the_sum_on_the_free_unknowns(comm):
    body, rollers = fdal.disk_mesh(comm, [0.1, 0], 0.7, 2), {"xmin": 0, "ymax": (None, 0)}
    with fdal.elasticity(box(comm, 8), body, 1, 2, 9, 3, bcs=rollers, method="sharp") as problem:
        system = problem.blocks
        outer = np.arange(len(system.free)) < system.A.getLocalSize()[0]
        outer, free = (np.concatenate(comm.allgather(mask)) for mask in (outer, system.free))
        position = np.argsort(np.argsort(~outer, kind="stable"))
        blocks = scipy.linalg.block_diag(dense(system.A), dense(system.A2))[position][:, position]
        expected = np.outer(free, free) * (blocks + dense(system.interface)) / system.unit
        assert dense(system.matrix) == pytest.approx(expected + np.diag(~free), abs=1e-12)


@pytest.mark.parametrize("simplex", [False, True])
@pytest.mark.parametrize("dim", [2, 3])
def test_curved_cells_are_inverted(comm, dim, simplex):
    make = fdal.disk_mesh if dim == 2 else fdal.ball_mesh
    maps = CellMaps(make(comm, [1e3] * dim, 1, 1, simplex=simplex, order=2))
    cells = np.arange(len(maps.nodes))
    reference = np.random.default_rng(0).dirichlet(np.ones(dim + 1), 5)[:, :dim].copy()
    points = maps.push_forward(cells, reference)[0]
    found = maps.pull_back(np.repeat(cells, 5), points.reshape(-1, dim))
    assert found == pytest.approx(np.tile(reference, (len(cells), 1)), abs=1e-10)
    assert np.isnan(maps.pull_back(cells, points[:, 0] + 100)).all()


def test_a_missing_compiler_is_named_on_every_rank(comm, monkeypatch, tmp_path):
    monkeypatch.setenv("CC", "no-such-compiler")
    monkeypatch.setattr(dolfinx.jit, "get_options", lambda: {"cache_dir": tmp_path})
    monkeypatch.setattr(library, "_library", library._library.__wrapped__)
    with pytest.raises(fdal.FdalError, match=r"no-such-compiler.*\n.*name one in CC"):
        library.prepare(comm)
    assert not list(tmp_path.iterdir())
