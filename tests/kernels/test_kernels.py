"""The compiled kernels, against NumPy, DOLFINx and exact values."""

import ctypes
import os
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dolfinx.fem.petsc
import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem

import fdal_dolfinx as fdal
from fdal_dolfinx.assembly.block_assembly import MatrixSum
from fdal_dolfinx.assembly.stiffness import assemble_by_products, is_slow_in_dolfinx
from fdal_dolfinx.forms.expressions import compile_at, compiled_form
from fdal_dolfinx.forms.material import Material
from fdal_dolfinx.forms.subdomains import NarrowedForm
from fdal_dolfinx.kernels import library
from fdal_dolfinx.meshes.cells import CellMaps
from fdal_dolfinx.methods.dlm.published.spectra import gathered
from fdal_dolfinx.support.linalg import Owner
from helpers.common import box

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
    side = Material(space, a, None, 2)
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


@pytest.fixture
def cached(comm, monkeypatch, shared_path):
    """Gives a tiny library from a cache of its own, through the compiler `cc` in that folder."""
    source, compiler = shared_path / "answer.c", shared_path / "cc"
    if comm.rank == 0:
        source.write_text("int answer(void) { return 42; }")
        real = os.environ.get("CC") or sysconfig.get_config_var("CC")
        refusal = 'case "$*" in *-march=native*) exit 1;; esac'
        compiler.write_text(f'#!/bin/sh\n{refusal}\necho >> "$0.runs"\nexec {real} "$@"\n')
        compiler.chmod(0o755)
    monkeypatch.setenv("CC", str(compiler))
    monkeypatch.setattr(library, "_cache", lambda: shared_path / "cache")
    return lambda on=comm: library.through_cache(on, lambda: library._compiled([source]))


def test_a_compiler_without_native_code_runs_once_for_all_ranks(cached, shared_path):
    assert cached() == cached() and ctypes.CDLL(cached()).answer() == 42
    assert (shared_path / "cc.runs").read_text() == "\n"


@pytest.mark.parametrize("kept", [0, 0.5])
def test_a_damaged_library_is_built_again(cached, comm, kept):
    path = cached()
    if comm.rank == 0:
        os.truncate(path, int(kept * path.stat().st_size))
    assert ctypes.CDLL(cached()).answer() == 42


def test_compilers_that_run_at_once_share_a_cache(cached, comm, shared_path):
    source = shared_path / "answer.c"
    comm.barrier()
    with ThreadPoolExecutor(3) as pool:
        paths = list(pool.map(library._compiled, [[source]] * 3))
    assert [ctypes.CDLL(path).answer() for path in paths] == [42] * 3
    comm.barrier()
    assert all(path.suffix == ".so" for path in (shared_path / "cache").iterdir())


@pytest.mark.parametrize("compiler", ["no-such-compiler", "false"])
def test_another_compiler_is_tried_and_named_on_every_rank(cached, monkeypatch, compiler):
    path = cached()
    monkeypatch.setenv("CC", compiler)
    with pytest.raises(fdal.FdalError, match=rf"{compiler}.*\n.*name one in CC"):
        cached()
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("fault", ["XDG_CACHE_HOME", "CC"])
def test_the_machine_is_blamed_for_its_faults_and_not_the_data(
    comm, monkeypatch, shared_path, fault
):
    mesh = box(comm, 2)
    x, v = ufl.SpatialCoordinate(mesh), ufl.TestFunction(fem.functionspace(mesh, ("DG", 0)))
    cache = shared_path if fault == "CC" else Path(__file__, "cache")
    monkeypatch.setitem(dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS, "cache_dir", (cache, ""))
    monkeypatch.setenv("CC", "false")
    with pytest.raises(fdal.FdalError, match=fault) as caught:
        compile_at(x[0], mesh, np.zeros((1, 2)), "beta")
    assert "beta" not in str(caught.value)
    with pytest.raises(fdal.FdalError, match=fault):
        compiled_form(comm, 0.123 * x[0] * v * ufl.dx)


@pytest.mark.filterwarnings("ignore:Only know")
def test_data_that_cannot_be_compiled_are_blamed(comm):
    mesh = box(comm, 2)
    with pytest.raises(fdal.InputError, match="beta cannot be evaluated"):
        compile_at(ufl.FacetArea(mesh), mesh, np.zeros((1, 2)), "beta")
