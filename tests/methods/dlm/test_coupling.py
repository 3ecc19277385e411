"""The matrix C against exact integrals, DOLFINx's mass matrix, and a serial run."""

import itertools

from mpi4py import MPI

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import pytest
import scipy.sparse as sp
import ufl
from dolfinx import fem

import fdal_dolfinx as fdal
from fdal_dolfinx.geometry.locate import Locator
from fdal_dolfinx.geometry.points import evaluate
from fdal_dolfinx.geometry.search import GridSearch
from fdal_dolfinx.meshes.grid import find_grid
from fdal_dolfinx.methods.dlm.coupling import integrate
from helpers.common import box, integral
from helpers.meshes import second_order, warp

pytestmark = [pytest.mark.parallel, pytest.mark.many_ranks]


def pairing(C, test_space, p, trial_space, q):
    """pᵀ C q for two functions of x."""
    left, right = fem.Function(test_space), fem.Function(trial_space)
    left.interpolate(p)
    right.interpolate(q)
    product = C.createVecLeft()
    C.mult(right.x.petsc_vec, product)
    return product.dot(left.x.petsc_vec)


def gathered(C, rows, columns):
    """The whole matrix, with its nodes sorted by position."""
    comm = rows.mesh.comm
    starts, indices, values = C.getValuesCSR()
    local = sp.csr_array((values, indices, starts), shape=(len(starts) - 1, C.getSize()[1]))
    orders = []
    for space in (rows, columns):
        x = space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local]
        orders.append(np.lexsort(np.round(np.vstack(comm.allgather(x)), 9).T))
    return sp.vstack(comm.allgather(local)).toarray()[np.ix_(*orders)]


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("simplices", list(itertools.product([False, True], repeat=2)))
@pytest.mark.parametrize("dim", [2, 3])
def test_polynomials_integrate_exactly(comm, dim, simplices, degree):
    lower, upper = np.array([-0.31, 0.05, -0.2])[:dim], np.array([0.62, 0.73, 0.45])[:dim]
    body = fdal.box_mesh(comm, lower, upper, 2, simplex=simplices[0])
    test = fem.functionspace(body, ("Lagrange", degree))
    trial = fem.functionspace(box(comm, 3, dim, simplices[1]), ("Lagrange", degree))
    C = fdal.assemble_coupling(test, trial)
    value = pairing(
        C, test, lambda x: x[0] ** degree, trial, lambda x: (x[0] + 1) * x[0] ** (degree - 1)
    )
    along = sum((upper[0] ** k - lower[0] ** k) / k for k in (2 * degree, 2 * degree + 1))
    assert value == pytest.approx(along * np.prod((upper - lower)[1:]), rel=1e-11)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("dim", [2, 3])
def test_non_affine_and_curved_cells_on_both_sides(comm, dim, order):
    shape = ([-1] * dim, [1] * dim, 4)
    background, body = (
        warp(second_order(shape) if order == 2 else fdal.box_mesh(comm, *shape)) for _ in range(2)
    )
    body.geometry.x[:] *= 0.6
    test, trial = (fem.functionspace(mesh, ("Lagrange", order)) for mesh in (body, background))
    C = fdal.assemble_coupling(test, trial)
    value = pairing(C, test, lambda x: x[0] + 1, trial, lambda x: x[0] + 2 * x[1] + 3)
    assert value == pytest.approx(1.2**dim * (3 + 0.12), rel=1e-11)


def test_vector_spaces_with_a_discontinuous_multiplier(comm):
    test = fem.functionspace(fdal.box_mesh(comm, [0, 0], [0.5, 0.25], 3), ("DG", 0, (2,)))
    trial = fem.functionspace(box(comm, 5), ("Lagrange", 1, (2,)))
    C = fdal.assemble_coupling(test, trial)
    value = pairing(C, test, lambda x: [1 + 0 * x[0], 10 + 0 * x[0]], trial, lambda x: x[:2])
    assert value == pytest.approx(0.125 * (0.25 + 10 * 0.125))
    assert C.getBlockSize() == 2
    info = C.getInfo()
    assert (info["nz_unneeded"], info["mallocs"]) == (0, 0)


@pytest.mark.parametrize("simplex", [False, True])
def test_matching_meshes_give_the_mass_matrix(comm, simplex):
    space = fem.functionspace(warp(box(comm, 5, 2, simplex)), ("Lagrange", 2))
    form = fem.form(ufl.TrialFunction(space) * ufl.TestFunction(space) * ufl.dx)
    M = dolfinx.fem.petsc.assemble_matrix(form)
    M.assemble()
    assert (fdal.assemble_coupling(space, space) - M).norm() < 1e-13 * M.norm()


@pytest.mark.parametrize("simplex", [False, True])
@pytest.mark.parametrize(
    ("background_cells", "body_cells", "degree"),
    [(7, 3, None), (1, 1, None), (1, 4, 3), (8, 1, 5), (4, 2, 1)],
    ids=["general", "empty ranks", "one cell under", "centre on a vertex", "points on vertices"],
)
def test_every_partition_gives_the_serial_matrix(
    comm, background_cells, body_cells, degree, simplex
):
    matrices = []
    for ranks in (comm, MPI.COMM_SELF):
        test = fem.functionspace(box(ranks, body_cells), ("Lagrange", 1))
        trial = fem.functionspace(box(ranks, background_cells, 2, simplex), ("Lagrange", 1))
        matrices.append(gathered(fdal.assemble_coupling(test, trial, degree), test, trial))
    np.testing.assert_allclose(*matrices, atol=1e-14)
    assert matrices[0].sum() == pytest.approx(4, rel=1e-13)


@pytest.mark.parametrize("dim", [2, 3])
def test_look_up_on_a_box_equals_the_collision_search(comm, dim):
    # DOLFINx's own partition gives the ranks ragged regions.
    create = dolfinx.mesh.create_rectangle if dim == 2 else dolfinx.mesh.create_box
    cell = dolfinx.mesh.CellType.quadrilateral if dim == 2 else dolfinx.mesh.CellType.hexahedron
    theirs = create(comm, np.array([[-1.0] * dim, [1.0] * dim]), [7, 6, 5][:dim], cell)
    body = (fdal.disk_mesh if dim == 2 else fdal.ball_mesh)(comm, [0.1] * dim, 0.8, 1)
    test = fem.functionspace(body, ("Lagrange", 1))
    for background in (theirs, fdal.box_mesh(comm, [-1] * dim, [1] * dim, [7, 6, 5][:dim])):
        trial = fem.functionspace(background, ("Lagrange", 2))
        locators = Locator(trial, find_grid(background)), Locator(trial)
        assert [isinstance(each.search, GridSearch) for each in locators] == [True, False]
        direct, searched = (integrate(test, each, (), None)[0][0] for each in locators)
        assert (direct - searched).norm() < 1e-13 * direct.norm()


@pytest.mark.parametrize("simplex", [False, True])
@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (1e6, 0), (1, 1e6), (1e-3, 1e3)])
def test_units_and_position_do_not_matter(comm, scale, shift, simplex):
    values = []
    for factor, offset in ((1, 0), (scale, shift)):
        # The body touches the boundary, where rounding decides what is inside.
        meshes = fdal.box_mesh(comm, [-1, 0], [0.3, 1], 3), box(comm, 5, 2, simplex)
        for mesh in meshes:
            mesh.geometry.x[:, :2] = mesh.geometry.x[:, :2] * factor + offset
        C = fdal.assemble_coupling(*(fem.functionspace(m, ("Lagrange", 1)) for m in meshes))
        values.append(C.norm() / factor**2)
    assert values[1] == pytest.approx(values[0], rel=1e-8)


@pytest.mark.parametrize("seed", range(6))
def test_default_rule_misses_no_cell_under_a_coarse_body(comm, seed):
    rng = np.random.default_rng(seed)
    dim, simplex = (3, seed % 2 == 0) if seed > 3 else (2, seed % 2 == 0)
    background = box(comm, 40 if dim == 2 else 10, dim, simplex)
    if dim == 2:
        background.geometry.x[:] = np.sinh(2 * background.geometry.x) / np.sinh(2)
    angle = rng.uniform(0, np.pi)
    rotation = np.eye(3)
    rotation[:2, :2] = [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
    body = fdal.box_mesh(comm, [-0.65] * dim, [0.65] * dim, 1, simplex=seed in (1, 2))
    body.geometry.x[:] = body.geometry.x @ rotation
    test, cells = (fem.functionspace(mesh, ("DG", 0)) for mesh in (body, background))

    owned = background.topology.index_map(dim).size_local
    corners = background.geometry.x[background.geometry.dofmaps[0][:owned]] @ rotation.T
    under = cells.dofmap.list[:owned, 0][(np.abs(corners) < 0.65).all(axis=(1, 2))]
    missed = []
    for degree in (None, 3):
        C = fdal.assemble_coupling(test, cells, degree)
        seen, ones = C.createVecs()
        ones.set(1)
        C.multTranspose(ones, seen)
        missed.append(comm.allreduce(int((seen.array[under] == 0).sum())))
    assert missed[0] == 0
    assert missed[1] > 20


@pytest.mark.parametrize("simplex", [False, True])
def test_a_body_that_leaves_the_background_is_refused(comm, simplex):
    test = fem.functionspace(fdal.box_mesh(comm, [0, 0], [1.5, 0.5], [3, 1]), ("Lagrange", 1))
    trial = fem.functionspace(box(comm, 2, 2, simplex), ("Lagrange", 1))
    with pytest.raises(fdal.InputError, match=r"4 of 12 .* \(1.10566, 0.105662\) and \(1.39434"):
        fdal.assemble_coupling(test, trial, 3)


def test_points_just_outside_a_round_background_are_not_given_to_a_near_cell(comm):
    test = fem.functionspace(fdal.box_mesh(comm, [0.7, 0.7], [0.72, 0.72], 1), ("DG", 0))
    trial = fem.functionspace(fdal.disk_mesh(comm, [0, 0], 1, 2), ("Lagrange", 1))
    with pytest.raises(fdal.InputError, match="1 of 1 quadrature"):
        fdal.assemble_coupling(test, trial, 1)


def test_spaces_that_do_not_fit_are_refused(comm):
    plane = fem.functionspace(box(comm, 2), ("Lagrange", 1))
    others = {
        "dimension": fem.functionspace(box(comm, 2, 3), ("Lagrange", 1)),
        "value shape": fem.functionspace(plane.mesh, ("Lagrange", 1, (2,))),
        "cannot be coupled": fem.functionspace(plane.mesh, ("RTCF", 1)),
    }
    if comm.size > 1:
        others["communicators"] = fem.functionspace(box(MPI.COMM_SELF, 2), ("Lagrange", 1))
    for message, other in others.items():
        with pytest.raises(fdal.InputError, match=message):
            fdal.assemble_coupling(other, plane)


def test_point_values_reach_the_rank_that_asks(comm):
    u = fem.Function(fem.functionspace(warp(box(comm, 6)), ("Lagrange", 1, (2,))))
    u.interpolate(lambda x: [x[0] + 2 * x[1], 1 - x[0]])
    x = np.random.default_rng(comm.rank).uniform(-1, 1, (20 * (comm.rank != 1), 2))
    np.testing.assert_allclose(evaluate(u, x), np.c_[x @ [1, 2], 1 - x[:, 0]], atol=1e-13)
    assert np.isnan(evaluate(u, [1.001, 0])).all()
    assert integral(u[1] * ufl.dx) == pytest.approx(4)
