"""Effective tensors of periodic cells, against exact values and exact relations."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx.mesh import compute_midpoints, meshtags
from scipy.ndimage import gaussian_filter

import fdal_dolfinx as fdal
from fdal_dolfinx.methods.sharp.periodic.assembler import PeriodicAssembler

RIGID = 1e10
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def cell(comm, cells, dim=2):
    return fdal.box_mesh(comm, [0] * dim, [1] * dim, cells)


def conductivity(*arguments, **options):
    return fdal.effective_conductivity(*arguments, estimate_error=False, **options)


def random_disks(comm, shift=0.0):
    """Five seeded disks that keep a gap from each other and from their images."""
    random, centres, radii = np.random.default_rng(3), np.empty((0, 2)), np.empty(0)
    while len(radii) < 5:
        centre, radius = random.random(2), random.uniform(0.1, 0.2)
        if (
            np.linalg.norm((centres - centre + 0.5) % 1 - 0.5, axis=1) > radii + radius + 0.04
        ).all():
            centres, radii = np.vstack([centres, centre]), np.append(radii, radius)
    return fdal.disk_mesh(comm, (centres + shift) % 1, radii, 2, order=2)


def layer(comm, lower, thickness=0.37):
    """Spans the cell but along its last axis. Its opposite ends have different meshes."""
    dim = len(lower)
    body = fdal.box_mesh(comm, [0] * dim, [1] * dim, [2] * (dim - 1) + [3], simplex=True)
    x = body.geometry.x[:, :dim]
    x[:, -1] += 0.4 * x[:, 0] * x[:, -1] * (1 - x[:, -1])
    x[:] = lower + x * [*[1] * (dim - 1), thickness]
    return body


def isotropic(mu, lmbda, dim):
    normal = np.arange(3 * dim - 3) < dim
    return lmbda * np.outer(normal, normal) + mu * np.diag(1.0 + normal)


def laminate(tensors, shares, across, resistance=0.0):
    """Backus's averages: the fluxes `across` the layers are uniform, and the other gradients."""

    def swapped(tensor):
        """Takes those fluxes in place of their gradients; twice gives the tensor back."""
        a, b = np.ix_(across, across), np.setdiff1d(np.arange(len(tensor)), across)
        inverse, result = np.linalg.inv(tensor[a]), np.empty_like(tensor)
        result[a], result[np.ix_(across, b)] = inverse, -inverse @ tensor[np.ix_(across, b)]
        result[np.ix_(b, across)] = tensor[np.ix_(b, across)] @ inverse
        result[np.ix_(b, b)] = (
            tensor[np.ix_(b, b)] + tensor[np.ix_(b, across)] @ result[np.ix_(across, b)]
        )
        return result

    mean = sum(
        share * swapped(np.array(t, float)) for t, share in zip(tensors, shares, strict=True)
    )
    mean[across, across] += resistance
    return swapped(mean)


@pytest.mark.parametrize(
    ("share", "exact", "cells", "tolerance"),
    [(0.5, 3.080198, 24, 1e-5), (0.7, 7.432709, 32, 2e-5), (0.78, 35.93392, 64, 2e-3)],
)
def test_square_arrays_of_conductors_and_of_holes(comm, share, exact, cells, tolerance):
    """Perrins, McKenzie and McPhedran (1979). The disk crosses a corner."""
    disk = fdal.disk_mesh(comm, [0.93, 0.21], np.sqrt(share / np.pi), 4, order=2)
    background = cell(comm, cells)
    for beta2, value in ((RIGID, exact), (0, 1 / exact)):
        result = fdal.effective_conductivity(background, disk, 1, beta2, estimate_error=beta2 > 0)
        error = np.abs(result.tensor / value - np.eye(2)).max()
        assert error < min(tolerance, result.error_estimate or np.inf)
        assert result.volume_fractions == pytest.approx({"matrix": 1 - share, "body": share}, 1e-6)


def test_cubic_array_of_conductors(comm, shared_path):
    """McPhedran and McKenzie (1978). The ball crosses a corner."""
    if comm.rank == 0:
        (shared_path / "ball.txt").write_text(f"0.1 0.95 0.23 {(0.9 / 4 / np.pi) ** (1 / 3)}")
    background = cell(comm, 6, 3)
    ball, _ = fdal.read_particles(shared_path / "ball.txt", background)
    result = conductivity(background, ball, 1, RIGID)
    assert result.tensor == pytest.approx(2.333 * np.eye(3), abs=2e-3)
    assert result.volume_fractions["body"] == pytest.approx(0.3, 1e-9)
    assert result.hashin_shtrikman["conductivity"][0] == pytest.approx(1.6 / 0.7)


@pytest.mark.parallel
@pytest.mark.many_ranks
@pytest.mark.parametrize(("lower", "beta2"), [([0.33, 0.81], RIGID), ([0, 0, 0], 10)])
def test_conductivity_of_a_laminate(comm, lower, beta2):
    dim = len(lower)
    background = cell(comm, [*[3, 1][: dim - 1], 7], dim)
    result = conductivity(background, layer(comm, lower), 1, beta2, degree=4 - dim)
    exact = np.array([*[0.63 + 0.37 * beta2] * (dim - 1), 1 / (0.63 + 0.37 / beta2)])
    assert result.tensor / np.sqrt(np.outer(exact, exact)) == pytest.approx(np.eye(dim), abs=1e-7)
    assert [result.voigt[0, 0], result.reuss[-1, -1]] == pytest.approx(exact[[0, -1]])


def test_anisotropic_laminate_with_contact_resistance_on_a_graded_grid(comm):
    outer, inner, background = [[2, 0.5], [0.5, 1]], [[30, -4], [-4, 7]], cell(comm, 12)
    background.geometry.x[:] = background.geometry.x**1.3
    result = conductivity(background, layer(comm, [0.2, 0.7]), outer, inner, contact_resistance=0.1)
    assert result.tensor == pytest.approx(laminate([outer, inner], [0.63, 0.37], [1], 0.2), 1e-7)
    compliance = 0.63 * np.linalg.inv(outer) + 0.37 * np.linalg.inv(inner) + np.diag([0, 0.2])
    assert result.reuss == pytest.approx(np.linalg.inv(compliance)) and not result.hashin_shtrikman


def test_oblique_laminate(comm):
    """The layer runs along the diagonal, and far out of the cell."""
    body = layer(comm, [0.1, 0.2])
    body.geometry.x[:, 1] += body.geometry.x[:, 0]
    result = conductivity(cell(comm, 10), body, 1, 10)
    along, across = 0.63 + 3.7, 1 / (0.63 + 0.037)
    assert result.tensor == pytest.approx((along + across * np.array([[1, -1], [-1, 1]])) / 2, 1e-7)
    assert [result.constants[f"principal_{k}"] for k in (1, 2)] == pytest.approx([along, across])


def test_layers_by_tag_that_leave_no_matrix(comm):
    body = fdal.box_mesh(comm, [0, 0], [1, 1], [2, 4])
    cells = np.arange(len(body.geometry.dofmaps[0]), dtype=np.int32)
    values = np.where(compute_midpoints(body, 2, cells)[:, 1] < 0.25, 4, 7).astype(np.int32)
    result = conductivity(
        cell(comm, 5), body, 1, {4: 2, 7: 6}, tags=meshtags(body, 2, cells, values)
    )
    assert result.tensor == pytest.approx(np.diag([5, 4]), abs=1e-7)
    assert result.volume_fractions == pytest.approx({"matrix": 0, "4": 0.25, "7": 0.75})
    # Hashin and Shtrikman's formula for two phases, from either side.
    expected = 2 + 0.75 / (1 / 4 + 0.25 / 4), 6 + 0.25 / (-1 / 4 + 0.75 / 12)
    assert result.hashin_shtrikman["conductivity"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("lower", "across", "jump"), [([0.3, 0.8], [1, 2], 1e7), ([0.3, 0, 0.8], [2, 3, 4], 10)]
)
def test_stiffness_of_a_laminate(comm, lower, across, jump):
    dim = len(lower)
    background = cell(comm, [*[2] * (dim - 1), 7], dim)
    result = fdal.effective_stiffness(
        background, layer(comm, lower), 1, 2, jump, 0.5 * jump, 4 - dim, estimate_error=False
    )
    phases = isotropic(1, 2, dim), isotropic(jump, 0.5 * jump, dim)
    exact = laminate(phases, [0.63, 0.37], across)
    assert np.abs((result.tensor - exact) / np.sqrt(np.outer(*[np.diag(exact)] * 2))).max() < 1e-6
    assert result.voigt == pytest.approx(0.63 * phases[0] + 0.37 * phases[1])
    assert result.constants["G_xz" if dim == 3 else "G_xy"] == pytest.approx(
        1 / (0.63 + 0.37 / jump)
    )
    if dim == 3:
        assert list(result.solutions) == ["xx", "yy", "zz", "yz", "xz", "xy"]
        # Hashin and Shtrikman (1963), from the softer phase.
        bulk, bulk2 = 2 + 2 / 3, 5 + 20 / 3
        lower_bulk = bulk + 0.37 / (1 / (bulk2 - bulk) + 3 * 0.63 / (3 * bulk + 4))
        lower_shear = 1 + 0.37 / (1 / 9 + 6 * (bulk + 2) * 0.63 / (5 * (3 * bulk + 4)))
        bounds = result.hashin_shtrikman
        assert [bounds["bulk"][0], bounds["shear"][0]] == pytest.approx([lower_bulk, lower_shear])


def test_constants_of_a_uniform_plate(comm):
    """E = 2.6 and ν = 0.3."""
    disk = fdal.disk_mesh(comm, [0, 0.5], 0.3, 1)
    result = fdal.effective_stiffness(cell(comm, 8), disk, 1, 1.5, 1, 1.5, plane_stress=True)
    expected = {"E_x": 2.6, "E_y": 2.6, "G_xy": 1, "nu_xy": 0.3, "nu_yx": 0.3, "shear": 1}
    assert result.constants == pytest.approx({**expected, "bulk": 2.6 / 1.4})
    assert result.error_estimate < 1e-6


def test_contact_resistance_can_hide_a_disk(comm):
    """A disk with 1/β₂ + R/r = 1/β disturbs no uniform field."""
    disk = fdal.disk_mesh(comm, [0.9, 0.1], 0.4, 3, order=2)
    result = conductivity(cell(comm, 16), disk, 1, 5, contact_resistance=0.8 * 0.4)
    assert result.tensor == pytest.approx(np.eye(2), abs=1e-5)


def test_kellers_reciprocity(comm):
    """Swapping the phases inverts the tensor, turned by a right angle."""
    background, disks = cell(comm, 32), random_disks(comm)
    one, other = (conductivity(background, disks, *pair).tensor for pair in ((1, 20), (20, 1)))
    turn = np.array([[0, 1], [-1, 0]])
    assert abs(one[0, 1]) > 0.01
    assert one @ turn @ other @ turn.T / 20 == pytest.approx(np.eye(2), abs=3e-4)


@pytest.mark.parametrize(
    ("effective", "materials"),
    [(fdal.effective_conductivity, (1, 1e4)), (fdal.effective_stiffness, (1, 2, 30, 20))],
    ids=["conductivity", "stiffness"],
)
def test_tensor_keeps_its_bounds_and_its_value_when_shifted(comm, effective, materials):
    background = cell(comm, 24)
    result = effective(background, random_disks(comm), *materials)
    tensor = result.tensor
    assert (tensor == tensor.T).all()
    assert np.linalg.eigvalsh([result.voigt - tensor, tensor - result.reuss]).min() > 0
    assert result.hashin_shtrikman
    for name, (lower, upper) in result.hashin_shtrikman.items():
        assert lower < result.constants[name] < upper
    moved = effective(
        background, random_disks(comm, [0.37, 0.58]), *materials, estimate_error=False
    )
    change = np.abs(moved.tensor - tensor) / np.sqrt(np.outer(*[np.diag(tensor)] * 2))
    assert change.max() < result.error_estimate < 0.01


@pytest.mark.parallel
@pytest.mark.many_ranks
def test_result_does_not_depend_on_the_ranks(comm):
    if comm.size == 1:
        pytest.skip("compares several ranks with one")
    shared, alone = (
        fdal.effective_conductivity(cell(c, 16), random_disks(c), 1, 50)
        for c in (comm, MPI.COMM_SELF)
    )
    assert shared.tensor == pytest.approx(alone.tensor, abs=1e-10)
    assert shared.error_estimate == pytest.approx(alone.error_estimate, rel=1e-5)
    points = np.random.default_rng(0).random((50, 2))
    assert shared.solutions["y"].at(points) == pytest.approx(
        alone.solutions["y"].at(points), abs=1e-6
    )


def test_estimate_sees_a_coarse_body_on_a_fine_grid(comm):
    background = cell(comm, 64)
    coarse, fine = (fdal.box_mesh(comm, [0.2, 0.2], [0.8, 0.8], n, simplex=True) for n in (2, 24))
    result = fdal.effective_conductivity(background, coarse, 1, 0.3, degree=1)
    error = result.tensor[0, 0] / conductivity(background, fine, 1, 0.3).tensor[0, 0] - 1
    assert 1e-3 < error < result.error_estimate < 10 * error


@pytest.mark.parallel
def test_fields_of_a_laminate_repeat_with_the_mean_gradient(comm):
    result = conductivity(cell(comm, 8), layer(comm, [0.4, 0.8]), 1, 10)
    points = np.random.default_rng(0).uniform(-1, 2, (200, 2))
    flux, (periods, height) = 1 / 0.667, np.divmod(points[:, 1] - 0.8, 1)
    exact = periods + flux * (np.minimum(height, 0.37) / 10 + np.maximum(height - 0.37, 0))
    assert np.ptp(result.solutions["y"].at(points) - exact) < 1e-6
    assert result.solutions["y"].flux_at(points) == pytest.approx(
        np.tile([0, -flux], (200, 1)), abs=1e-5
    )
    assert result.solutions["x"].at(points) == pytest.approx(points[:, 0], abs=1e-6)
    u = result.solutions["x"].u
    assert u.x.array == pytest.approx(u.function_space.tabulate_dof_coordinates()[:, 0], abs=1e-6)


def test_a_pore_has_no_field_in_any_image(comm):
    result = conductivity(cell(comm, 12), fdal.disk_mesh(comm, [0, 0], 0.3, 2), 1, 0)
    values = result.solutions["x"].at([[0.1, 0.1], [0.9, 0.1], [0.1, 0.9], [0.9, 0.9], [0.5, 0.5]])
    assert np.isnan(values).tolist() == [True] * 4 + [False]
    assert not result.reuss.any() and result.hashin_shtrikman["conductivity"][0] == 0


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("centres", "radius", "message"),
    [
        ([[0.1, 0.5], [0.5, 0.1], [0.85, 0.5]], 0.15, "Bodies 0 and 2 overlap .* across the faces"),
        ([0.5, 0.5], 0.6, "Body 0 and its own image overlap"),
        ([[0, 0], [500, 300]], 100, "same unit of length"),
    ],
)
def test_overlap_is_refused(comm, centres, radius, message):
    with pytest.raises(fdal.InputError, match=message):
        conductivity(cell(comm, 8), fdal.disk_mesh(comm, centres, radius, 2), 1, 10)


def test_a_slight_overlap_among_many_balls_is_refused(comm):
    """The last ball reaches 1% of its radius into the image of the first."""
    centres = (np.indices((4, 4, 4)).reshape(3, -1).T + 0.5) / 4
    centres = np.vstack([centres, centres[0] + [1 - 1.99 * 0.04, 0, 0]])
    with pytest.raises(fdal.InputError, match=r"Bodies 0 and 64 overlap or touch .* across"):
        conductivity(cell(comm, 2, 3), fdal.ball_mesh(comm, centres, 0.04, 1, order=2), 1, 10)


def test_a_thin_pore_across_a_face_stops_the_flow(comm):
    """Each of its walls lies in the cells along one face, and only the faces' nodes see both."""
    result = conductivity(cell(comm, 8), layer(comm, [0, 0.98], thickness=0.04), 1, 0)
    assert result.tensor == pytest.approx(np.diag([0.96, 0]), abs=1e-7)


def test_ends_that_do_not_match_are_joined_where_they_meet(comm):
    """The same band as one that starts half a period later, and has its step inside the cell."""
    tensors = []
    for start in (0, 0.5):
        body = fdal.box_mesh(comm, [0, 0.1], [1, 0.6], [16, 10])
        body.geometry.x[:, 1] += 0.3 * body.geometry.x[:, 0]
        body.geometry.x[:, 0] += start
        tensors.append(conductivity(cell(comm, 16), body, 1, 10).tensor)
    assert tensors[0] == pytest.approx(tensors[1], rel=1e-5)
    # A path of the full height would give 5.5, and with no contact there is no path at all.
    assert 4 < tensors[0][0, 0] < 5.5


def test_other_backgrounds_and_arguments_are_refused(comm):
    disk = fdal.disk_mesh(comm, [0.5, 0.5], 0.2, 1)
    with pytest.raises(fdal.InputError, match="box_mesh"):
        conductivity(fdal.box_mesh(comm, [0, 0], [1, 1], 4, simplex=True), disk, 1, 10)
    with pytest.raises(fdal.InputError, match="no argument 'bcs'"):
        conductivity(cell(comm, 4), disk, 1, 10, bcs={"xmin": 0})


@pytest.mark.parallel
def test_a_tensor_beyond_its_bound_warns(comm):
    """A square array of small pores lies within 1e-5 of the upper bound, (1 - f) / (1 + f)."""
    pore, share = fdal.disk_mesh(comm, [0.47, 0.52], 0.2, 1, order=2), np.pi * 0.2**2
    with pytest.warns(UserWarning, match="above Hashin and Shtrikman's bound on its conductivity"):
        coarse = conductivity(cell(comm, 10), pore, 1, 0, degree=1)
    assert coarse.constants["conductivity"] > 1.001 * (1 - share) / (1 + share)
    assert conductivity(cell(comm, 10), pore, 1, 0).warnings == []


@pytest.mark.parametrize(
    ("factors", "text"), [([1.01, 1], "0.99% above Voigt"), ([1, 0.99], "1.01% below Reuss")]
)
def test_a_laminate_attains_both_bounds_and_warns_if_it_passes_one(
    comm, monkeypatch, factors, text
):
    """Its entries lie outside Hashin and Shtrikman's bounds, which hold only for their mean."""
    arguments = cell(comm, 8), layer(comm, [0, 0.2]), 1, 10
    exact = conductivity(*arguments)
    assert exact.warnings == [] and exact.tensor[0, 0] > exact.hashin_shtrikman["conductivity"][1]
    energies = PeriodicAssembler.energies
    monkeypatch.setattr(PeriodicAssembler, "energies", lambda self: energies(self) * factors)
    with pytest.warns(UserWarning, match=text):
        conductivity(*arguments)


@pytest.mark.parallel
def test_a_large_estimate_warns(comm):
    disk = fdal.disk_mesh(comm, [0.47, 0.52], 0.49, 1, order=2)
    with pytest.warns(UserWarning, match="error is estimated at"):
        assert fdal.effective_conductivity(cell(comm, 4), disk, 1, 1e4, 1).error_estimate > 0.1


@pytest.mark.parametrize("preconditioner", ["auto", "direct"])
def test_random_voxels_that_fill_the_cell(comm, preconditioner):
    """Nothing holds such a body but the rounding errors of its joins."""
    noise = gaussian_filter(np.random.default_rng(0).normal(size=(6, 6, 6)), 0.6)
    image = (1 + (noise > np.quantile(noise, 0.4))).astype(np.int32)
    body = cell(comm, 6, dim=3)
    cells = np.arange(len(body.geometry.dofmaps[0]), dtype=np.int32)
    voxels = (6 * compute_midpoints(body, 3, cells)).astype(int)
    tags = meshtags(body, 3, cells, image[tuple(voxels.T)])
    result = conductivity(
        cell(comm, 6, dim=3), body, 1, {1: 1, 2: 100}, 1, tags=tags, preconditioner=preconditioner
    )
    # From a separate trilinear code, with 8³ elements to a voxel and with one.
    assert (np.diag(result.tensor) > [43.8, 40.7, 36.0]).all()
    assert (np.diag(result.tensor) < [50.3, 48.6, 42.6]).all()
