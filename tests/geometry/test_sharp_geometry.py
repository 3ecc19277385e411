"""The sharp method wherever a body may lie: exact linear fields, and unfitted meshes' traps."""

import itertools
import warnings

import basix.ufl
import dolfinx
import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem

import fdal_dolfinx as fdal
from fdal_dolfinx.geometry.cut.in_boxes import BoxCutter
from fdal_dolfinx.geometry.cut.in_simplices import SimplexCutter
from fdal_dolfinx.methods.dlm.published.spectra import gathered
from helpers.common import box, integral, solve
from helpers.exact import Inclusion, errors_of, round_body

pytestmark = pytest.mark.filterwarnings("error")
MANY_RANKS, PARALLEL = pytest.mark.many_ranks, pytest.mark.parallel
OFFSETS = [0, 1e-14, -1e-14, 1e-11, -1e-10, 1e-9, -1e-8, 1e-7, -1e-6, 1e-5, -1e-4, 1e-3]


def moved(mesh, rng=None, shift=0.0):
    """Turned at random about the origin, then shifted."""
    dim = mesh.geometry.dim
    x = mesh.geometry.x[:, :dim]
    if rng is not None:
        x[:] = x @ np.linalg.qr(rng.standard_normal((dim, dim)))[0]
    x += shift
    return mesh


def graded(mesh):
    mesh.geometry.x[:] = np.sinh(1.5 * mesh.geometry.x) / np.sinh(1.5)
    return mesh


def jittered(mesh, amount):
    """Vertices inside [-1, 1]^d move, the same on every rank."""
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    noise = np.sin(np.outer(mesh.geometry.input_global_indices, [12.9898, 78.233, 37.719]) ** 2)
    x += (np.abs(x) < 1 - 1e-9).all(axis=1)[:, None] * amount * noise[:, : x.shape[1]]
    return mesh


def rectangles(comm, corners, cells=4):
    """Rectangles in one mesh that share no nodes."""
    points, quads = np.empty((0, 2)), np.empty((0, 4), np.int64)
    for x0, y0, x1, y1 in corners if comm.rank == 0 else []:
        grid = np.meshgrid(np.linspace(x0, x1, cells + 1), np.linspace(y0, y1, cells + 1))
        first = np.arange((cells + 1) ** 2).reshape(cells + 1, -1)[:-1, :-1].reshape(-1, 1)
        quads = np.vstack([quads, len(points) + first + [0, 1, cells + 1, cells + 2]])
        points = np.vstack([points, np.stack(grid, axis=2).reshape(-1, 2)])
    element = basix.ufl.element("Lagrange", "quadrilateral", 1, shape=(2,))
    return dolfinx.mesh.create_mesh(comm, quads, element, points)


def linear_error(background, body, degree=1, **options):
    """With no jump: the largest error of a linear field, at points and at the body's nodes."""
    dim = background.geometry.dim
    slope = np.array([0.7, -0.5, 0.4])[:dim]
    bcs = {"all": lambda x: 0.3 + slope @ np.asarray(x)[:dim]}
    problem = fdal.diffusion(
        background, body, 2, 2, bcs=bcs, method="sharp", degree=degree, **options
    )
    solution = solve(problem)
    points = np.random.default_rng(0).uniform(-1, 1, (300, dim))
    nodes = solution.u2.function_space.tabulate_dof_coordinates()[:, :dim]
    errors = [solution.at(points) - points @ slope, solution.u2.x.array - nodes @ slope]
    return max(background.comm.allgather(np.abs(np.concatenate(errors) - 0.3).max()))


BACKGROUNDS = {
    "uniform": lambda comm, cells, dim: box(comm, cells, dim),
    "graded": lambda comm, cells, dim: graded(box(comm, cells, dim)),
    "simplices": lambda comm, cells, dim: jittered(box(comm, cells, dim, True), 0.3 / cells),
}


def random_body(comm, rng, dim, kind):
    simplex = kind % 2 == 1
    if kind < 2:
        half = rng.uniform(0.1, 0.4, dim)
        body = fdal.box_mesh(comm, -half, half, rng.integers(1, 4, dim), simplex=simplex)
        body = jittered(body, 0.01)
    else:
        make = fdal.disk_mesh if dim == 2 else fdal.ball_mesh
        body = make(comm, [0] * dim, rng.uniform(0.2, 0.6), 1, simplex=simplex, order=kind // 2)
    return moved(body, rng, rng.uniform(-0.2, 0.2, dim))


@pytest.mark.parametrize(
    ("background", "dim"),
    [
        ("uniform", 2),
        ("graded", 2),
        pytest.param("simplices", 2, marks=MANY_RANKS),
        ("uniform", 3),
        pytest.param("graded", 3, marks=MANY_RANKS),
        pytest.param("simplices", 3, marks=PARALLEL),
    ],
)
def test_linear_field_is_exact_around_random_bodies(comm, background, dim):
    rng, mesh = (
        np.random.default_rng(dim),
        BACKGROUNDS[background](comm, 16 if dim == 2 else 7, dim),
    )
    # One of the bodies is thinner than a cell. Pytest restores the filters after each test.
    warnings.filterwarnings("ignore", "A wire or grain")
    # More ranks than cores are slow, so they take every other kind, straight and curved.
    for kind in range(6) if comm.size <= 2 else (0, 3, 5):
        assert linear_error(mesh, random_body(comm, rng, dim, kind)) < 1e-6, kind


@pytest.mark.parametrize("background", ["uniform", "simplices"])
@pytest.mark.parametrize(("dim", "kind"), [(2, 4), (2, 5), (3, 4)])
def test_linear_field_is_exact_with_degree_two(comm, background, dim, kind):
    mesh = BACKGROUNDS[background](comm, 12 if dim == 2 else 4, dim)
    assert linear_error(mesh, random_body(comm, np.random.default_rng(1), dim, kind), 2) < 1e-6


@pytest.mark.parametrize(
    ("dim", "simplex"),
    [
        (2, False),
        pytest.param(2, True, marks=PARALLEL),
        pytest.param(3, False, marks=MANY_RANKS),
        (3, True),
    ],
)
def test_linear_field_is_exact_with_facets_on_grid_planes(comm, dim, simplex):
    background = box(comm, 8 if dim == 2 else 4, dim, simplex)
    for offset in OFFSETS[:: dim - 1 if comm.size <= 2 else 5]:
        body = fdal.box_mesh(comm, [-0.5] * dim, [0.5] * dim, 4 if dim == 2 else 2, simplex=simplex)
        shift = offset / 4 * np.array([1, -0.7, 0])[:dim]
        assert linear_error(background, moved(body, shift=shift)) < 1e-6, offset


@pytest.mark.parametrize("simplex", [False, True])
def test_linear_field_is_exact_at_and_near_the_outer_boundary(comm, simplex):
    background = box(comm, 8, 2, simplex)
    for offset in OFFSETS:
        gap = abs(offset) if offset < -1e-7 else offset
        body = fdal.box_mesh(comm, [-1 + gap / 4, -0.33], [0.2, 1 - gap / 4], 3, simplex=simplex)
        assert linear_error(background, body) < 1e-6, offset


@pytest.mark.parallel
def test_a_body_may_fill_the_background(comm):
    assert linear_error(box(comm, 5), box(comm, 7)) < 1e-6


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parallel
def test_no_heat_crosses_a_void_from_wall_to_wall(comm, axis):
    slot = fdal.box_mesh(comm, np.roll([-0.34, -1], axis), np.roll([0.28, 1], axis), 4)
    bcs = {"xy"[axis] + "min": 0, "xy"[axis] + "max": 1}
    solution = solve(fdal.diffusion(box(comm, 16), slot, 1, 0, bcs=bcs, method="sharp"))
    assert solution.side_flux["xy"[axis] + "max"] == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize(("dim", "simplex"), [(2, False), (2, True), (3, False)])
@pytest.mark.parallel
def test_a_body_at_any_wall_is_heated_once(comm, dim, simplex):
    background = box(comm, 8, dim, simplex)
    for axis, sign in itertools.product(range(dim), (-1, 1)):
        corners = sign * np.roll([[0.4, -0.8, -0.7][:dim], [1, 0.8, 0.6][:dim]], axis, axis=1)
        body = fdal.box_mesh(comm, corners.min(axis=0), corners.max(axis=0), 2)
        held = "xyz"[axis] + ("min" if sign > 0 else "max")
        solution = solve(fdal.diffusion(background, body, 1, 1, 1, bcs={held: 0}, method="sharp"))
        assert -solution.side_flux[held] == pytest.approx(2**dim, rel=1e-7), (axis, sign)


@pytest.mark.parametrize("background", BACKGROUNDS)
@pytest.mark.parametrize("dim", [2, 3])
def test_rounding_may_put_a_body_just_beyond_the_walls(comm, dim, background):
    mesh = BACKGROUNDS[background](comm, 8 if dim == 2 else 4, dim)
    for sign in (-1, 1):
        corners = np.sort([[-0.3 * sign] * dim, [(1 + 1e-15) * sign] * dim], axis=0)
        assert linear_error(mesh, fdal.box_mesh(comm, *corners, 2)) < 1e-6, sign


def test_a_notch_opens_as_its_mirror_image_does(comm):
    def opening(sign):
        notch = fdal.box_mesh(comm, [min(sign, 0), -0.2], [max(sign, 0), 0.2], 4)
        bcs = {"ymin": (0, 0), "ymax": fdal.Traction((0, 1))}
        problem = fdal.elasticity(box(comm, 24), notch, E=1, nu=0.3, E2=0, bcs=bcs, method="sharp")
        below, above = solve(problem).at([[0.99 * sign, -0.21], [0.99 * sign, 0.21]])
        return above[1] - below[1]

    assert opening(1) == pytest.approx(opening(-1), rel=1e-6)


@pytest.mark.parallel
def test_far_from_the_origin_and_in_micrometres(comm):
    lower, size = np.array([3.0, -2.0]), 1e-3
    background = fdal.box_mesh(comm, lower, lower + size, 16)
    body = fdal.box_mesh(
        comm, lower + np.array([0.25, 0]) * size, lower + np.array([0.6, 1]) * size, 5
    )
    bcs = {"xmin": 0, "xmax": 1}
    solution = solve(fdal.diffusion(background, body, 1e-9, 7e-9, bcs=bcs, method="sharp"))
    assert solution.at([lower + size * 0.6]) == pytest.approx(0.3 / 0.7, rel=1e-6)


@pytest.mark.parametrize("beta2", [0, 1e4])
@pytest.mark.parametrize("degree", [1, 2])
def test_sliding_through_a_cell_hardly_changes_the_error(comm, beta2, degree):
    cells, errors = 32 // degree, []
    background, body = box(comm, cells), round_body(comm, 2, cells, order=degree, centre=[0, 0])
    case = Inclusion(2, beta2, centre=np.zeros(2))
    with case.problem(background, body, degree=degree) as problem:
        for _ in range(7):
            errors.append(errors_of(case, problem.solve(), 2000).field)
            step = np.array([2, 1]) / cells / 6
            moved(body, shift=step)
            case.centre += step
    assert max(errors) < 3 * min(errors)


@pytest.mark.parametrize("simplex", [False, True])
@pytest.mark.parametrize("degree", [1, 2])
def test_the_matrix_is_definite_in_any_gap(comm, simplex, degree):
    rng, background = np.random.default_rng(5), box(comm, 8 // degree + 2, 2, simplex)
    for gap, jump in zip([1e-5, 1e-3, 0.01, 0.05, 0.2], [1e6, 1e2, 1e-3, 1e6, 1], strict=True):
        body = fdal.disk_mesh(
            comm, [[-0.45 - gap / 2, 0], [0.45 + gap / 2, 0]], 0.45, 1, order=degree
        )
        moved(body, rng)
        moduli = 1, 4, jump, jump
        with fdal.elasticity(background, body, *moduli, method="sharp", degree=degree) as problem:
            scipy.linalg.cholesky(gathered(problem.blocks.matrix).toarray())


@pytest.mark.parametrize("gap", [1e-2, 1e-4])
@pytest.mark.parallel
def test_the_heat_through_a_gap_between_stiff_plates(comm, gap):
    """Conductors in series, with a gap far under a cell."""
    body = rectangles(comm, [(-1, -1, 0.03, 1), (0.03 + gap, -1, 1, 1)])
    bcs = {"xmin": 1, "xmax": 0}
    solution = solve(fdal.diffusion(box(comm, 8), body, 1, 1e3, bcs=bcs, method="sharp"))
    flux = 1 / (gap + (2 - gap) / 1e3)
    assert solution.flux_at([[-0.5, 0.1], [0.03 + gap / 2, 0.1]])[:, 0] == pytest.approx(flux, 1e-4)


@pytest.mark.parametrize(("dim", "simplex"), [(2, False), (2, True), (3, False)])
@pytest.mark.parametrize("beta2", [0, 1e-3, 50])
@pytest.mark.parametrize("thickness", [0.03, 4e-5])
@pytest.mark.parallel
def test_a_thin_layer_on_a_held_side_stands_between_it_and_the_background(
    comm, dim, simplex, beta2, thickness
):
    layer = fdal.box_mesh(comm, [-1] * dim, [thickness - 1, 1, 1][:dim], [1, 3, 3][:dim])
    bcs = {"xmin": 1, "xmax": 0}
    solution = solve(
        fdal.diffusion(box(comm, 5, dim, simplex), layer, 1, beta2, bcs=bcs, method="sharp")
    )
    flux = beta2 / (thickness + (2 - thickness) * beta2)
    assert solution.at([[-0.9, 1, 0.3][:dim]]) == pytest.approx(1.9 * flux, abs=1e-7)


@pytest.mark.parallel
@pytest.mark.parametrize("method", ["dlm", "sharp"])
@pytest.mark.parametrize(
    "second",
    [(0.1, 0.1, 0.6, 0.6), (-0.1, -0.1, 0, 0.05), (-0.4, -0.4, 0.2, 0.2), (-0.8, 0, 0.8, 0.1)],
)
def test_overlapping_bodies_are_refused(comm, method, second):
    body = rectangles(comm, [(-0.4, -0.4, 0.2, 0.2), second], cells=2)
    with pytest.raises(fdal.InputError, match=r"Bodies 0 and 1 overlap.* at \("):
        solve(fdal.diffusion(box(comm, 16), body, 1, 100, 1, method=method))


@pytest.mark.many_ranks
def test_a_piece_that_a_hole_cuts_off_must_be_held(comm):
    background, layer = box(comm, 16), fdal.box_mesh(comm, [-0.2, -1], [0.3, 1], 4)
    with pytest.raises(fdal.InputError, match=r"2 pieces, and nothing holds the one near \([01]"):
        solve(fdal.diffusion(background, layer, 1, 0, bcs={"xmin": 1}, method="sharp"))
    solution = solve(
        fdal.diffusion(background, layer, 1, 0, bcs={"xmin": 1, "xmax": 4}, method="sharp")
    )
    assert solution.at([[-0.2, 0.1], [0, 0], [0.31, 1]]) == pytest.approx(
        [1, np.nan, 4], nan_ok=True
    )
    rollers = {"xmin": 0, "xmax": (0, None)}
    with pytest.raises(fdal.InputError, match="nothing holds"):
        solve(fdal.elasticity(background, layer, 1, 1, 0, 0, bcs=rollers, method="sharp"))


@pytest.mark.parametrize("simplex", [False, True])
@pytest.mark.parallel
def test_a_body_that_leaves_the_background_is_refused(comm, simplex):
    body = fdal.disk_mesh(comm, [0.8, 0], 0.21, 2)
    with pytest.raises(fdal.InputError, match="leaves the background"):
        solve(fdal.diffusion(box(comm, 8, 2, simplex), body, 1, 10, 1, method="sharp"))


def miscounting(cover, lost):
    """A cutter's `cover` that gets one cell of all ranks wrong."""

    def spoiled(cutter, interface, boundary, cut, degree, inside):
        result = cover(cutter, interface, boundary, cut, degree, inside)
        candidates = np.setdiff1d(np.flatnonzero(result.covered != lost), cut)
        comm = cutter.mesh.comm
        if comm.rank == np.argmax(comm.allgather(len(candidates))):
            result.covered[candidates[0]] = lost
        return result

    return spoiled


@pytest.mark.parametrize("lost", [False, True], ids=["doubled", "lost"])
@pytest.mark.parametrize(
    ("cutter", "periodic", "dim", "cells"),
    [
        pytest.param(BoxCutter, False, 2, 400, marks=PARALLEL),
        (BoxCutter, False, 3, 48),
        (SimplexCutter, False, 2, 100),
        pytest.param(BoxCutter, True, 2, 200, marks=PARALLEL),
    ],
)
def test_one_miscounted_cell_stops_the_solve(comm, monkeypatch, cutter, periodic, dim, cells, lost):
    monkeypatch.setattr(cutter, "cover", miscounting(cutter.cover, lost))
    background = box(comm, cells, dim, cutter is SimplexCutter)
    body = (fdal.disk_mesh if dim == 2 else fdal.ball_mesh)(comm, [0.1] * dim, 0.6, 2, order=2)
    with pytest.raises(fdal.InputError, match="volumes do not add up"):
        if periodic:
            fdal.effective_conductivity(background, body, 1, 10)
        else:
            solve(fdal.diffusion(background, body, 1, 10, 1, method="sharp"))


@pytest.mark.parallel
def test_a_body_whose_cells_fold_over_is_refused(comm):
    body = fdal.box_mesh(comm, [-0.6, -0.6], [0.6, 0.6], 4, simplex=True)
    x = body.geometry.x
    x[np.hypot(x[:, 0], x[:, 1]) < 1e-9, 0] = 0.45
    with pytest.raises(fdal.InputError, match=r"surface takes 1\.44 .*folded"):
        solve(fdal.diffusion(box(comm, 16), body, 1, 10, 1, method="sharp"))


@pytest.mark.parallel
def test_other_backgrounds_are_refused_by_name(comm):
    body = fdal.disk_mesh(comm, [0, 0], 0.2, 1)
    with pytest.raises(fdal.InputError, match="quadrilateral cells that are not the boxes"):
        solve(fdal.diffusion(jittered(box(comm, 8), 0.02), body, method="sharp"))
    curved = fdal.disk_mesh(comm, [0, 0], 1, 2, simplex=True, order=2)
    with pytest.raises(fdal.InputError, match="curved triangle cells"):
        solve(fdal.diffusion(curved, body, method="sharp"))


def test_a_background_of_triangles_need_not_be_a_box(comm):
    """A heated disk in a round plate: u is a logarithm outside and a parabola inside."""
    plate = fdal.disk_mesh(comm, [0, 0], 1, 5, simplex=True)
    solution = solve(
        fdal.diffusion(plate, fdal.disk_mesh(comm, [0, 0], 0.3, 4), 1, 0.1, 0, 4, method="sharp")
    )
    exact = [0.18 * np.log(1 / 0.3) + 0.9, 0.18 * np.log(2)]
    assert solution.at([[0, 0], [0.3, 0.4]]) == pytest.approx(exact, rel=3e-3)


@pytest.mark.parallel
def test_a_condition_under_the_body_is_refused(comm):
    background = box(comm, 16)
    space = fem.functionspace(background, ("Lagrange", 1))
    centre = fem.locate_dofs_geometrical(space, lambda x: np.hypot(x[0], x[1]) < 1e-9)
    bcs = [fem.dirichletbc(1.0, centre, space)]
    with pytest.raises(fdal.InputError, match=r"at \(0, 0\), inside the body"):
        solve(
            fdal.diffusion(background, fdal.disk_mesh(comm, [0, 0], 0.5), bcs=bcs, method="sharp")
        )


@pytest.mark.parametrize("simplex", [False, True])
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parallel
def test_curved_disks_and_balls_have_the_volume_to_fourth_order(comm, dim, simplex):
    make, exact = (fdal.disk_mesh, np.pi) if dim == 2 else (fdal.ball_mesh, 4 * np.pi / 3)
    errors = []
    for refinements in (1, 2):
        body = make(comm, [0] * dim, 1, refinements, simplex=simplex, order=2)
        errors.append(abs(integral(1 * ufl.dx(body, degree=6)) / exact - 1))
    assert errors[1] < errors[0] / 12
