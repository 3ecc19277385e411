"""Inputs that invite an explosion of cost: counted in points and entries, never in seconds."""

import itertools

import basix
import numpy as np
import pytest
from dolfinx import fem

import fdal_dolfinx as fdal
from fdal_dolfinx.geometry import search
from fdal_dolfinx.geometry.locate import Locator
from fdal_dolfinx.methods.dlm.quadrature import gauss_rule
from helpers.common import box, distance, solve
from helpers.meshes import second_order, warp

pytestmark = pytest.mark.parallel


def points_used(monkeypatch, body, background):
    """How many points the default rule samples."""
    counts, sample = [], Locator.sample
    with monkeypatch.context() as patch:
        patch.setattr(Locator, "sample", lambda self, x: counts.append(len(x)) or sample(self, x))
        fdal.assemble_coupling(*(fem.functionspace(m, ("Lagrange", 1)) for m in (body, background)))
    return body.comm.allreduce(sum(counts))


def flattened(meshes, aspect, angle):
    """The meshes, squeezed along y and then turned."""
    for mesh in meshes:
        x = mesh.geometry.x[:, :2] / [1, aspect]
        mesh.geometry.x[:, :2] = x @ [
            [np.cos(angle), np.sin(angle)],
            [-np.sin(angle), np.cos(angle)],
        ]
    return meshes


@pytest.mark.parametrize("angle", [0, 0.6])
@pytest.mark.parametrize(("dim", "simplex"), list(itertools.product([2, 3], [False, True])))
def test_stretching_both_meshes_adds_no_points(comm, monkeypatch, dim, simplex, angle):
    counts = []
    for aspect in (1, 1e4):
        body = fdal.box_mesh(comm, [-0.4] * dim, [0.45] * dim, 2, simplex=simplex)
        meshes = flattened([body, box(comm, 6, dim, simplex)], aspect, angle)
        counts.append(points_used(monkeypatch, *meshes))
    assert counts[1] <= 1.5 * counts[0]


@pytest.mark.parametrize("aspect", [1, 300])
@pytest.mark.parametrize(("dim", "simplex"), list(itertools.product([2, 3], [False, True])))
def test_fitted_rules_on_simplices_miss_no_cell(comm, dim, simplex, aspect):
    background = box(comm, 40 if dim == 2 else 10, dim, simplex)
    background.geometry.x[:] = np.sinh(background.geometry.x) / np.sinh(1)
    body = fdal.box_mesh(comm, [-0.7] * dim, [0.7] * dim, 1, simplex=True)
    owned = background.topology.index_map(dim).size_local
    corners = background.geometry.x[background.geometry.dofmaps[0][:owned]]
    flattened([body, background], aspect, 0.3)
    test, cells = (fem.functionspace(mesh, ("DG", 0)) for mesh in (body, background))
    C = fdal.assemble_coupling(test, cells)
    seen, ones = C.createVecs()
    ones.set(1)
    C.multTranspose(ones, seen)
    under = cells.dofmap.list[:owned, 0][(np.abs(corners) < 0.7).all(axis=(1, 2))]
    assert comm.allreduce(len(under)) > 100
    assert (seen.array[under] > 0).all()
    assert seen.sum() == pytest.approx(1.4**dim / aspect, rel=1e-11)


def test_tetrahedra_among_their_like_take_hundreds_of_points(comm, monkeypatch):
    body = fdal.box_mesh(comm, [-0.6] * 3, [0.6] * 3, 3, simplex=True)
    assert points_used(monkeypatch, body, box(comm, 6, 3, simplex=True)) < 400 * 6 * 3**3


def test_uneven_rules_on_simplices_are_exact():
    points, weights = gauss_rule(basix.CellType.tetrahedron, (2, 5, 3))
    assert weights @ points.prod(axis=1) == pytest.approx(1 / 720, rel=1e-13)
    assert weights @ points[:, 0] ** 3 == pytest.approx(1 / 120, rel=1e-13)


@pytest.mark.parametrize("kind", ["triangles", "tetrahedra", "curved", "round"])
def test_the_walk_finds_what_the_tree_finds(comm, monkeypatch, kind):
    mesh = {
        "triangles": lambda: warp(box(comm, 9, 2, simplex=True)),
        "tetrahedra": lambda: warp(box(comm, 4, 3, simplex=True)),
        "curved": lambda: warp(second_order(([-1, -1], [1, 1], 7))),
        "round": lambda: fdal.disk_mesh(comm, [[-0.5, 0], [0.5, 0]], 0.45, 2),
    }[kind]()
    space = fem.functionspace(mesh, ("Lagrange", 1))
    x = np.random.default_rng(comm.rank).uniform(-1.1, 1.1, (500, mesh.geometry.dim))
    samples = []
    for fewest in (0, np.inf):
        monkeypatch.setattr(search, "_WALK_FROM", fewest)
        samples.append(Locator(space).sample(x))
    assert 0 < samples[0].missing.sum() < len(x)
    np.testing.assert_array_equal(samples[0].nodes, samples[1].nodes)
    np.testing.assert_allclose(samples[0].values, samples[1].values, atol=1e-12)


def test_a_soft_fine_body_stays_out_of_multigrid(comm):
    meshes = box(comm, 32), fdal.disk_mesh(comm, [0, 0], 0.3, 4)
    data = {"beta2": 0.2, "bcs": {"xmin": 0, "xmax": 1}}
    with fdal.diffusion(*meshes, **data, petsc_options={"fdal_multigrid": "gamg"}) as problem:
        solution = problem.solve()
        pc = problem._solver.method.cycle.ksp.getPC()
        coarse = pc.getMGSmoother(pc.getMGLevels() - 2).getOperators()[0]
        assert coarse.getInfo()["nz_used"] < problem.blocks.A.getInfo()["nz_used"]
    assert solution.iterations <= 12
    direct = solve(fdal.diffusion(*meshes, **data, preconditioner="direct"))
    assert distance(solution.u, direct.u) < 1e-7
