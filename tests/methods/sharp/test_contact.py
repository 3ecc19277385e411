"""Parts that touch are joined, whether or not their meshes match, with or without a resistance."""

import itertools

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest

import fdal_dolfinx as fdal
from helpers.assemblies import assembled, block
from helpers.common import box, solve
from helpers.exact import CENTRE
from helpers.shells import shell_mesh

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SHARP = {"method": "sharp", "estimate_error": False}
ENDS = {"xmin": 0, "xmax": 1}


def random_points(dim, count=400):
    return np.random.default_rng(0).uniform(-1, 1, (count, dim))


def random_stack(seed, dim, simplex):
    """Blocks of unequal sections in a row, turned; each covers a part of the next one's face."""
    rng = np.random.default_rng(seed)
    planes = np.array([-0.45, -0.2, 0.1, 0.45]) + rng.uniform(-0.05, 0.05, 4)
    turn = np.linalg.qr(rng.normal(size=(dim, dim)))[0] if seed % 2 else np.eye(dim)
    parts = []
    for start, end in itertools.pairwise(planes):
        lower, upper = rng.uniform(-0.5, -0.1, dim - 1), rng.uniform(0.1, 0.5, dim - 1)
        parts.append(
            block([start, *lower], [end, *upper], rng.integers(1, 4, dim).tolist(), simplex)
        )
        x = parts[-1].geometry.x[:, :dim]
        x[:] = x @ turn
    return parts


@pytest.mark.parametrize("seed", range(16))
def test_flat_contact_keeps_a_linear_field(comm, seed):
    dim, degree = 2 + (seed % 8 >= 6), 1 + seed // 8
    body, _ = assembled(comm, random_stack(seed, dim, simplex=seed % 3 == 0))
    background, slope = (
        box(comm, 9 if dim == 2 else 4, dim, seed % 4 >= 2),
        np.array([1, -2, 3])[:dim],
    )
    bcs = {"all": lambda x: sum(slope[axis] * x[axis] for axis in range(dim))}
    solution = solve(fdal.diffusion(background, body, 3, 3, bcs=bcs, degree=degree, **SHARP))
    points = random_points(dim)
    assert solution.report["bodies"] == 1
    assert solution.at(points) == pytest.approx(points @ slope, abs=1e-6)
    assert solution.flux_at(points) == pytest.approx(np.tile(-3 * slope, (400, 1)), abs=1e-5)


def slabs(comm, dim, sharing_nodes):
    """Two slabs across the box, from x = -0.3 to 0.1 and on to 0.5."""
    across = [1] * (dim - 1)
    lower = [-side for side in across]
    if not sharing_nodes:
        left = block([-0.3, *lower], [0.1, *across], [2, *[3] * (dim - 1)])
        return assembled(comm, [left, block([0.1, *lower], [0.5, *across], [1, *[4] * (dim - 1)])])
    body = fdal.box_mesh(comm, [-0.3, *lower], [0.5, *across], 4)
    cells = np.arange(body.topology.index_map(dim).size_local, dtype=np.int32)
    right = dolfinx.mesh.compute_midpoints(body, dim, cells)[:, 0] > 0.1
    return body, dolfinx.mesh.meshtags(body, dim, cells, (1 + right).astype(np.int32))


@pytest.mark.parametrize("sharing_nodes", [False, True])
@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 2), (3, 1)])
def test_a_resistance_between_two_slabs_is_in_series(comm, dim, degree, sharing_nodes):
    body, tags = slabs(comm, dim, sharing_nodes)
    table = {(2, 1): 0.7, 1: 0.05}
    options = {"tags": tags, "bcs": ENDS, "degree": degree, "contact_resistance": table, **SHARP}
    with fdal.diffusion(box(comm, 5, dim), body, 1, {1: 10, 2: 1e6}, **options) as problem:
        for table[2, 1] in (0.7, 0.0, 1e4):
            solution = problem.solve()
            flux = 1 / (1.2 + 0.05 + 0.04 + table[2, 1] + 4e-7)
            assert solution.side_flux["xmax"] == pytest.approx(2 ** (dim - 1) * flux, rel=1e-5)
            left, right = solution.at([[0.1 + step, *[0.3] * (dim - 1)] for step in (-1e-7, 1e-7)])
            assert right - left == pytest.approx(flux * table[2, 1], abs=1e-6)
            assert solution.report["cycles"] <= 25


@pytest.mark.parametrize("sharing_nodes", [False, True])
@pytest.mark.parallel
def test_a_resistance_between_slabs_in_a_periodic_cell(comm, sharing_nodes):
    body, tags = slabs(comm, 2, sharing_nodes)
    options = {"tags": tags, "contact_resistance": {(1, 2): 0.7}}
    found = fdal.effective_conductivity(box(comm, 6), body, 1, {1: 10, 2: 4}, **options)
    expected = [2 / (1.2 + 0.04 + 0.7 + 0.1), (1.2 + 4 + 1.6) / 2]
    assert found.tensor == pytest.approx(np.diag(expected), abs=1e-6)
    assert found.reuss[0, 0] == pytest.approx(expected[0])


@pytest.mark.parametrize("simplex", [False, True])
@pytest.mark.parametrize("resistance", [1e-6, 1, 1e6])
def test_parts_that_fill_the_background(comm, simplex, resistance):
    halves = [block([x, -1, -1], [x + 1, 1, 1], 3 + x, simplex) for x in (-1, 0)]
    body, tags = assembled(comm, halves)
    options = {"tags": tags, "bcs": ENDS, "contact_resistance": {(1, 2): resistance}, **SHARP}
    solution = solve(fdal.diffusion(box(comm, 3, 3), body, 1, 10, **options))
    assert solution.side_flux["xmax"] == pytest.approx(4 / (0.2 + resistance), rel=1e-4)


@pytest.mark.parametrize("seed", [0, 1, 5, 7, 16, 20, 22, 27, 37, 53])
@pytest.mark.parallel
def test_a_stack_of_thin_parts_is_in_series(comm, seed):
    """Three films, each meshed by itself, with or without resistances, at a wall or anywhere."""
    rng, dim = np.random.default_rng(seed), 2 + (seed % 3 == 0)
    simplex, thicknesses = bool(rng.integers(2)), 10 ** rng.uniform(-4.5, -0.5, 3)
    faces = np.append(0, np.cumsum(thicknesses)) + rng.choice([-1, rng.uniform(-0.9, 0), 0])
    betas, resistances = 10 ** rng.uniform(-4, 4, 3), 10 ** rng.uniform(-4, 2, 2)
    resistances *= rng.integers(0, 2, 2)
    films = [
        block([start, -1, -1][:dim], [end, 1, 1][:dim], [1, *rng.integers(1, 4, dim - 1)], simplex)
        for start, end in itertools.pairwise(faces)
    ]
    body, tags = assembled(comm, films)
    table = {(k + 1, k + 2): value for k, value in enumerate(resistances) if value}
    options = {"tags": tags, "bcs": ENDS, "contact_resistance": table or None, **SHARP}
    background = box(comm, int(rng.integers(3, 7)), dim, bool(rng.integers(2)))
    inner = dict(enumerate(betas, start=1))
    solution = solve(fdal.diffusion(background, body, 1, inner, degree=1 + seed % 2, **options))
    total = 2 + thicknesses @ (1 / betas - 1) + resistances.sum()
    assert solution.side_flux["xmax"] == pytest.approx(2 ** (dim - 1) / total, rel=2e-5)


@pytest.mark.parametrize("thickness", [2e-4, 2e-3])
@pytest.mark.parallel
def test_a_thin_sleeve_between_a_pin_and_its_bore_is_not_bridged(comm, thickness):
    """The pin gives off 1, so the sleeve, of resistance 1, raises it by 1 over its perimeter."""
    pin = fdal.disk_mesh(MPI.COMM_SELF, CENTRE[:2], 0.3, 3, order=2)
    rings = ([0.3, 0.3 + thickness], 7), ([0.3 + thickness, 0.5], 9)
    body, tags = assembled(comm, [pin, *(shell_mesh(MPI.COMM_SELF, 2, *ring) for ring in rings)])
    inner, heat = {1: 1e4, 2: thickness, 3: 1e4}, {1: 1 / (0.09 * np.pi), 2: 0, 3: 0}
    solution = solve(fdal.diffusion(box(comm, 16), body, 1, inner, f2=heat, tags=tags, **SHARP))
    rise = solution.tag_values["1"].mean - solution.tag_values["3"].mean
    assert rise == pytest.approx(np.log1p(thickness / 0.3) / (2 * np.pi * thickness), rel=0.01)


@pytest.mark.parallel
def test_a_compliance_between_elastic_slabs(comm):
    body, tags = slabs(comm, 2, sharing_nodes=True)
    bcs = {"xmin": (0, 0), "xmax": (0, 1), "ymin": (0, None), "ymax": (0, None)}
    options = {"tags": tags, "bcs": bcs, "contact_resistance": {(1, 2): 0.7}, **SHARP}
    solution = solve(fdal.elasticity(box(comm, 5), body, 1, 1, 4, 2, **options))
    assert solution.side_flux["xmax"][1] == pytest.approx(2 / (1.2 + 0.2 + 0.7), rel=1e-6)


def pin_in_bore(comm, refinements, order, bore_parts):
    """The exact field is that of a disk of 50 in a ring of 5, in a unit gradient."""
    pin = fdal.disk_mesh(MPI.COMM_SELF, CENTRE[:2], 0.3, refinements, order=order)
    radii = np.linspace(0.3, 0.6, 2**refinements + 1)
    body, tags = assembled(comm, [pin, shell_mesh(MPI.COMM_SELF, 2, radii, bore_parts, order)])
    amounts = [np.array([1.0, 0.0])]
    for r, within, beyond in ((0.3, 50, 5), (0.6, 5, 1)):
        states = [np.array([[1, r**-2], [k, -k * r**-2]]) for k in (within, beyond)]
        amounts.append(np.linalg.solve(states[1], states[0] @ amounts[-1]))
    a, b = np.array(amounts).T / amounts[-1][0]

    def exact(x, layer=None):
        y = x - CENTRE[:2]
        layer = np.searchsorted([0.3, 0.6], np.hypot(*y.T)) if layer is None else layer
        return y[:, 0] * (a[layer] + b[layer] / np.square(y).sum(axis=1))

    bcs = {"all": lambda x: exact(np.asarray(x)[:2].T, 2)}
    options = {"tags": tags, "bcs": bcs, "degree": order, **SHARP}
    background = box(comm, 4 * 2**refinements, simplex=bore_parts % 3 == 0)
    solution = solve(fdal.diffusion(background, body, 1, {1: 50, 2: 5}, **options))
    assert solution.report["bodies"] == 1 and solution.report["cycles"] <= 25
    points = random_points(2, 2000)
    return np.linalg.norm(solution.at(points) - exact(points)) / np.linalg.norm(points[:, 0])


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("bore_parts", [3, 4, 5, 8], ids=["coarser", "alike", "finer", "nested"])
def test_a_pin_in_its_bore_converges(comm, order, bore_parts):
    coarse, fine = (pin_in_bore(comm, 2 + k, order, bore_parts * 2**k) for k in (0, 2))
    assert np.log2(coarse / fine) / 2 > order + 0.6


def test_a_true_clearance_stays_open(comm):
    """A film of the poor outer material lies between the pin and its bore."""
    pin = fdal.disk_mesh(MPI.COMM_SELF, CENTRE[:2], 0.3, 3, order=2)
    body, _ = assembled(comm, [pin, shell_mesh(MPI.COMM_SELF, 2, [0.3005, 0.45, 0.6], 7)])
    assert solve(fdal.diffusion(box(comm, 16), body, 1, 1e4, f=1, **SHARP)).report["bodies"] == 2


@pytest.mark.parallel
def test_balls_or_flat_faces_that_cut_into_each_other_are_not_joined(comm):
    disks = [fdal.disk_mesh(MPI.COMM_SELF, [x, 0], 0.4, 3, order=2) for x in (-0.398, 0.398)]
    blocks = [block([-0.5, -0.5], [0.005, 0.5], 2), block([0, -0.3], [0.5, 0.3], 3)]
    for parts in (disks, blocks):
        with pytest.raises(fdal.InputError, match=r"overlap|cut into each other"):
            solve(fdal.diffusion(box(comm, 16), assembled(comm, parts)[0], 1, 1e4, f=1, **SHARP))


@pytest.mark.parallel
def test_a_resistance_that_reaches_no_surface_warns(comm):
    apart = [block([-0.5, -0.5], [-0.1, 0.5], 2), block([0.1, -0.5], [0.5, 0.5], 2)]
    filling = [block([-1, -1], [0, 1], 2), block([0, -1], [1, 1], 3)]
    for parts, resistance, text in (
        (apart, {(1, 2): 1.0}, "between 1 and 2 does nothing"),
        (filling, {1: 1.0, 2: 0.0}, "resistance of 1 does nothing"),
        (filling, 1.0, "resistance does nothing"),
    ):
        body, tags = assembled(comm, parts)
        options = {"tags": tags, "bcs": ENDS, "contact_resistance": resistance, **SHARP}
        with pytest.warns(UserWarning, match=text):
            solve(fdal.diffusion(box(comm, 4), body, 1, 10, **options))


@pytest.mark.parametrize(
    ("table", "text"),
    [
        ({(1, 3): 1.0}, "tags.*are: 1, 2"),
        ({(1, 2, 1): 1.0}, "pair of them"),
        ({(1, 2): -1.0}, "zero or positive"),
        ({(1, 2): lambda x: x[0]}, "must be a number"),
    ],
)
@pytest.mark.parallel
def test_bad_resistances_between_parts(comm, table, text):
    body, tags = slabs(comm, 2, sharing_nodes=True)
    with pytest.raises(fdal.InputError, match=text):
        solve(
            fdal.diffusion(box(comm, 4), body, 1, 2, tags=tags, contact_resistance=table, **SHARP)
        )


@pytest.mark.parallel
def test_a_loose_grain_in_a_pore_carries_nothing(comm):
    """The pore straddles the cell's faces, and the grain is of the outer material."""
    options = {"beta": 1, "beta2": 0, "estimate_error": False}
    centre = np.array([0.9, 0.2])
    ring, pore = (
        shell_mesh(comm, 2, [0.4, 0.5], 8, centre=centre),
        fdal.disk_mesh(comm, centre, 0.5, 3, order=2),
    )
    with_grain, empty = (
        fdal.effective_conductivity(box(comm, 16), b, **options) for b in (ring, pore)
    )
    assert with_grain.tensor == pytest.approx(empty.tensor, abs=1e-5)
    for solution in with_grain.solutions.values():
        assert np.abs(solution.flux_at([[0.95, 0.2], [-0.9, 0.3]])).max() < 1e-5
