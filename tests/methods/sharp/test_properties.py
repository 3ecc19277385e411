"""What must hold for any problem, on problems drawn at random.

`FDAL_SEEDS=100:400 pytest` on this file runs those seeds in place of the usual ones.
"""

import os
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest

from helpers import random_problems as problems
from helpers.random_problems import KINDS, Balls, Polynomial, Side, draw, kind_of, solved

# A body thinner than a cell may draw these warnings, but the properties hold all the same.
pytestmark = pytest.mark.filterwarnings(
    "error", "ignore:.*[Rr]efine|A wire|Nothing holds|The contact res:UserWarning"
)
MANY_RANKS = pytest.mark.many_ranks

# Each property holds for the discrete problem, so only the solver and the tiles can spoil it. The
# solver stops at a residual of 1e-8, for fields within 1e-6; see docs/sharp-method.md.
SOLVER_ERROR = 1e-6
# In 3D, the flat tiles on curved facets may change u by 4e-6, or in a periodic cell by 4e-4.
TILE_ERROR = {False: 4e-6, True: 4e-4}


def over(usual, on_ranks=(), where=lambda kind: True):
    """Run a test for the usual seeds, and those `on_ranks` on several ranks too.

    Seeds from FDAL_SEEDS replace both, as far as their kinds suit the test.
    """
    if asked := os.environ.get("FDAL_SEEDS"):
        usual = on_ranks = range(*map(int, asked.split(":")))
    cases = [
        pytest.param(seed, id=f"{seed}-{kind_of(seed)}", marks=[MANY_RANKS] * (seed in on_ranks))
        for seed in usual
        if where(kind_of(seed))
    ]
    return pytest.mark.parametrize("seed", cases)


def allowed_error(case):
    """Of u, relative to its largest value."""
    curved = case.kind.dim == 3 and not case.body.flat
    return SOLVER_ERROR + curved * TILE_ERROR[case.kind.periodic]


def allowed_flux_error(case):
    """By Markov's inequality, a polynomial's slope is at most 2 degree²/h times its size."""
    least = min(np.diff(along).min() for along in case.planes)
    return allowed_error(case) * 2 * case.kind.degree**2 / least


def assert_close(found, expected, tolerance, what, floor=0.0):
    """Relative to the largest entry, or to `floor` if that is more; NaN must meet NaN."""
    scale = max(np.nanmax(np.abs(expected)), floor)
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * scale, err_msg=what)


def assert_same(case, found, expected, times=1):
    error, flux_error = times * allowed_error(case), times * allowed_flux_error(case)
    # Where a layer stops the flow, fluxes count against those of the outer material alone.
    floor = case.moduli.min()
    if expected.values is not None:
        assert_close(found.values, expected.values, error, "u", np.abs(case.field.slope).max())
    if expected.tensor is not None:
        assert_close(found.tensor, expected.tensor, error, "tensor", floor)
    if expected.fluxes is not None:
        assert_close(found.fluxes, expected.fluxes, flux_error, "fluxes", floor)
    if expected.inflows is not None:
        inflows = [
            [answer.inflows[name] for name in expected.inflows] for answer in (found, expected)
        ]
        assert_close(*inflows, flux_error, f"inflows through {list(expected.inflows)}", floor)


def on_one_rank(comm, case):
    return comm.bcast(solved(MPI.COMM_SELF, case) if comm.rank == 0 else None)


# Each of the next three tests visits all kinds in 2D. They share those in 3D, which cost more.
# From seed 2400 on, the bodies are shapes.
@over(
    [*range(12), 13, 14, 17, 18, 20, 22, *range(2400, 2413), 2416],
    on_ranks=[1, 2, 4, 6, 9, 11, 13, 2401, 2402, 2404, 2412],
)
def test_axes_units_and_ranks_change_nothing(comm, seed):
    case = draw(seed)
    assert_same(
        case,
        solved(comm, case, problems.mirrored_in_other_units(case)),
        on_one_rank(comm, case),
        times=2,
    )


@over([*range(24, 36), 36, 39, 43, *range(2424, 2438), 2440], on_ranks=[26, 31, 36, 2427, 2430])
def test_a_polynomial_is_exact_with_no_jump(comm, seed):
    """So it is around a hole whose wall is held at that polynomial."""
    case = draw(seed)
    field, x = case.field, case.points
    # Curved cells hold no quadratic, and a periodic cell has only a mean gradient.
    if case.kind.degree == 1 or case.body.order == 2 or case.kind.periodic:
        field = replace(field, curvature=0 * field.curvature)
    hole = case.hole and not case.kind.periodic
    # A free side or a roller would hold the polynomial's flux at zero.
    every = [Side(axis, upper) for axis in range(case.kind.dim) for upper in (False, True)]
    loaded = {side: how for side, how in case.sides.items() if how in ("load", "convection")}
    case = replace(
        case,
        field=field,
        moduli2=case.moduli * (not hole),
        resistance=None,
        source2=1.0,
        sides=loaded | {side: "fixed" for side in every if side not in loaded},
        wall="fixed" if hole else None,
    )
    found = solved(comm, case, problems.mirrored(case))
    exact = problems.Answer(fluxes=case.fluxes(x))
    if case.kind.periodic:
        exact.tensor = case.law(case.moduli)
    else:
        exact.values = field.values(x)
    if hole:
        void = np.isnan(found.values[:, 0])
        assert not void.all()
        exact.values[void] = exact.fluxes[void] = np.nan
    assert_same(case, found, exact)


@over([*range(48, 60), 64, 69, 71], on_ranks=[48, 53, 56, 64])
def test_a_laminate_is_exact(comm, seed):
    case = draw(seed, problems.layer)
    if case.kind.periodic:
        exact = laminated_cell(case)
    else:
        case, exact = pressed_laminate(case)
    found = solved(comm, case, problems.mirrored(case))
    if found.inflows:
        # A roller's force in a corner is shared out by estimate, so only the normal ones are exact.
        normal = case.field.slope.sum(axis=1)
        found.inflows = {name: normal * inflow for name, inflow in found.inflows.items()}
    assert_same(case, found, exact)


def layer_of(case):
    """The axis across the layer, the layer's ends along it, and which points lie in it."""
    axis = problems.across(case.body, case.planes)
    start, end, x = case.body.lower[axis], case.body.upper[axis], case.points[:, axis]
    return axis, start, end, (start < x) & (x < end)


def pressed_laminate(case):
    """Between two fixed sides, and rollers on the others: resistances in series."""
    (axis, start, end, inside), dim = layer_of(case), case.kind.dim
    component, length, x = axis * case.kind.elastic, case.size[axis], case.points[:, axis]
    slope = np.zeros_like(case.field.slope)
    slope[component, axis] = 1
    rollers = [Side(a, upper) for a in range(dim) for upper in (False, True) if a != axis]
    ends = [Side(axis, False), Side(axis, True)]
    case = replace(
        case,
        field=Polynomial(0 * case.field.constant, slope, 0 * case.field.curvature),
        sides=dict.fromkeys(rollers * case.kind.elastic, "roller") | dict.fromkeys(ends, "fixed"),
        wall=None,
    )
    # The fluxes of each material under a unit slope. A hole is a very soft layer in the limit.
    outer, inner = (case.law(m)[..., component, axis] for m in (case.moduli, case.moduli2))
    stiffness, stiffness2 = outer[component, axis], inner[component, axis] or 1e-30
    contacts = (case.resistance or 0) * np.array([start > 0, end < length])

    def resistance_up_to(x):
        within = np.clip(x, start, end) - start
        crossed = contacts[0] * (x > start) + contacts[1] * (x > end)
        return (x - within) / stiffness + within / stiffness2 + crossed

    flux = length / resistance_up_to(length)
    values = np.outer(flux * resistance_up_to(x), slope[:, axis])
    fluxes = flux * np.where(inside[:, None, None], inner / stiffness2, outer / stiffness)
    if case.hole:
        values[inside] = fluxes[inside] = np.nan
    total = flux * case.size.prod() / length * slope[:, axis]
    return case, problems.Answer(values, fluxes, {ends[0].name: -total, ends[1].name: total})


def laminated_cell(case):
    """Both layers have the mean gradient along their plane, and the same flux across it."""
    axis, start, end, inside = layer_of(case)
    share, contacts = (end - start) / case.size[axis], 2 * (case.resistance or 0) / case.size[axis]
    laws = np.array([case.law(case.moduli), case.law(case.moduli2 + 1e-30 * case.hole)])
    shares = np.array([1 - share, share])
    compliances, pulls = np.linalg.inv(laws[:, :, axis, :, axis]), laws[:, :, axis]
    # Each layer adds a slope across itself. With the jumps, those slopes must cancel.
    series = np.tensordot(shares, compliances, 1) + contacts * np.eye(laws.shape[1])
    flux = np.tensordot(
        np.linalg.inv(series), np.einsum("l,lck,lkeb->ceb", shares, compliances, pulls), 1
    )
    added = np.einsum("lck,lkeb->lceb", compliances, flux - pulls)
    in_layers = laws + np.einsum("lcak,lkeb->lcaeb", laws[..., axis], added)
    fluxes = np.tensordot(in_layers, case.field.slope)[inside.astype(int)]
    if case.hole:
        fluxes[inside] = np.nan
    return problems.Answer(fluxes=fluxes, tensor=np.tensordot(shares, in_layers, 1))


@over(range(4 * len(KINDS)), on_ranks=[10], where=lambda kind: kind == (2, 2, "periodic", False))
def test_kellers_duality(comm, seed):
    """Invert both conductivities, and the tensor is inverted and turned by a right angle.

    This holds for the true tensors, so the computed ones may miss it by their own estimates.
    """
    case, rng = draw(seed), np.random.default_rng([seed, 3])
    planes = [np.interp(np.arange(0, len(p) - 0.9, 0.25), range(len(p)), p) for p in case.planes]
    if isinstance(case.body, Balls):
        body = replace(case.body, refinements=3)
    else:
        body = replace(case.body, cells=case.body.cells * 8)
    moduli2 = case.moduli * rng.uniform(2, 5) ** rng.choice([-1, 1])
    case = replace(case, planes=planes, body=body, moduli2=moduli2, resistance=None)
    dual = replace(case, moduli=1 / case.moduli, moduli2=1 / case.moduli2)
    answers = [solved(comm, each, estimate_error=True) for each in (case, dual)]

    turn = np.array([[0, -1], [1, 0]])
    first, second = answers[0].tensor[0, :, 0], turn @ answers[1].tensor[0, :, 0] @ turn.T
    sizes = [np.sqrt(np.outer(np.diag(tensor), np.diag(tensor))) for tensor in (first, second)]
    error = (1 + answers[0].estimate) * (1 + answers[1].estimate) - 1
    assert error < 0.02, "The grid is too coarse to tell."
    assert (np.abs(first @ second - np.eye(2)) <= error * sizes[0] @ sizes[1]).all()
