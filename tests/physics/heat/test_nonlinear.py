"""`Nonlinear` and `Radiation`, against exact solutions."""

import numpy as np
import pytest
import scipy.optimize

import fdal_dolfinx as fdal
from helpers.common import box, solve
from helpers.heat import ALONG, THOROUGH, WALL, drawn, last, layers, orders, over_seeds

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SIGMA = 5.670374419e-8
RISING = {"beta": fdal.Nonlinear(lambda u: 1 + u), "beta2": fdal.Nonlinear(lambda u: 5 + 5 * u)}


def layered_error(comm, cells, **options):
    """u + u²/2 is linear in each layer, and goes from 0 to 12."""
    solution = solve(
        fdal.diffusion(*layers(comm, cells), **RISING, bcs={"xmin": 0, "xmax": 4}, **options)
    )
    drops = np.cumsum([0, WALL, (1 - WALL) / 5])
    potential = np.interp(ALONG[:, 0], [0, WALL, 1], 12 * drops / drops[-1])
    assert solution.report["nonlinear_solves"] <= 15
    errors = solution.at(ALONG) - (np.sqrt(1 + 2 * potential) - 1)
    return np.sqrt(np.mean(errors**2))


@pytest.mark.parametrize(("method", "order"), [("sharp", 1.8), ("dlm", 0.8)])
def test_each_method_keeps_its_order(comm, method, order):
    """On both grids the interface lies at the same place in its cell."""
    errors = [layered_error(comm, cells, method=method) for cells in (20, 120)]
    assert orders(errors)[0] / np.log2(6) > order and errors[1] < 0.01, errors


def test_snes_takes_its_options_and_its_failure_names_the_residual(comm):
    usual = layered_error(comm, 10, method="sharp")
    options = {"snes_type": "anderson", "snes_rtol": 1e-6}
    assert layered_error(comm, 10, method="sharp", petsc_options=options) == pytest.approx(
        usual, rel=1e-3
    )
    with pytest.raises(fdal.SolverError, match=r"last residual is \d.* after 2 iter.*snes_max_it"):
        layered_error(comm, 10, method="sharp", petsc_options={"snes_max_it": 2})


def test_a_sink_in_time_is_second_order_and_balances(comm):
    """u' = -u² everywhere, in both materials."""
    sinks = {"f": fdal.Nonlinear(lambda u: -(u**2)), "f2": fdal.Nonlinear(lambda u: -3 * u**2)}
    with fdal.diffusion(*layers(comm, 3), **sinks, capacity2=3, bcs=[], method="sharp") as problem:
        ends = [last(problem.march(0.25 / steps, steps, 1.0)) for steps in (2, 4)]
    errors = [np.abs(end.at(ALONG) - 0.8).max() for end in ends]
    assert orders(errors)[0] > 1.7 and errors[1] < 2e-3, errors
    heat = ends[1].report["heat"]
    assert heat["stored"] == pytest.approx(heat["sources"], rel=1e-6)


@pytest.mark.parallel
def test_a_coating_radiates_at_its_own_temperature(comm):
    """It lies in the side, within the last cell, and is far colder than the wall behind it."""
    meshes, bcs = layers(comm, 10, 0.999), {"xmin": 1500, "xmax": fdal.Radiation(0.8, 3)}
    solution = solve(fdal.diffusion(*meshes, 100, 0.03, bcs=bcs, method="sharp"))
    resistance = 0.999 / 100 + 0.001 / 0.03
    face = scipy.optimize.brentq(
        lambda u: (1500 - u) / resistance - 0.8 * SIGMA * (u**4 - 81), 0, 1500
    )
    assert solution.side_flux["xmax"] == pytest.approx(0.25 * (face - 1500) / resistance, rel=1e-6)


@THOROUGH
def test_the_wall_of_a_hole_radiates(comm):
    """The law has no value at the zeros that u holds in the hole. Around it, ln u ∝ ln r."""
    wall, radius = 600.0, 0.4
    slope = 0.9 * SIGMA * (wall**4 - 300**4) * radius / 6000

    def exact(x):
        return wall * (np.hypot(x[0], x[1]) / radius) ** slope

    hole = fdal.disk_mesh(comm, [0, 0], radius, 3)
    bcs = {"all": exact, "body": fdal.Radiation(0.9, 300)}
    beta = fdal.Nonlinear(lambda u: 6000 / u)
    solution = solve(fdal.diffusion(box(comm, 24), hole, beta, 0, bcs=bcs, method="sharp"))
    assert solution.side_flux["body"] == pytest.approx(-2 * np.pi * 6000 * slope, rel=5e-3)


def test_bad_laws_and_conditions_are_refused(comm):
    meshes, law = layers(comm, 4), fdal.Nonlinear(lambda u: 1 + u)
    for data, refusal in (
        ({"beta": fdal.Nonlinear(lambda u: np.interp(u, [0, 1], [1, 2]))}, "UFL symbol"),
        ({"bcs": {"xmin": law}}, "fixed value on xmin"),
        ({"contact_resistance": law}, "u jumps"),
        ({**RISING, "bcs": {"xmin": -2}}, "beta must be positive.*another start"),
        (
            {**RISING, "beta2": fdal.Nonlinear(lambda u: 5 * u)},
            "beta2 must be positive for every u",
        ),
        ({"bcs": {"xmax": fdal.Radiation(1.2, 300)}}, "between 0 and 1"),
        ({"bcs": {"xmax": fdal.Radiation(1, -20)}}, "kelvin"),
    ):
        with pytest.raises(fdal.InputError, match=refusal):
            solve(fdal.diffusion(*meshes, method="sharp", **data))
    with pytest.raises(fdal.InputError, match="reuse_operator"):
        fdal.diffusion(*meshes, **RISING, method="sharp").solve(reuse_operator=True)
    with pytest.raises(fdal.InputError, match="cannot be Nonlinear"):
        fdal.elasticity(*meshes, law, 1)
    with pytest.raises(fdal.InputError, match="cannot be Nonlinear"):
        fdal.effective_conductivity(box(comm, 4), fdal.Balls([[0, 0]], 0.5), law, 1)
    # The law turns negative at u = -1, before so much heat can be drawn out.
    with pytest.raises(fdal.SolverError, match=r"last residual.*must be.*may not exist"):
        solve(fdal.diffusion(*meshes, **RISING, f=-50, bcs={"xmin": 0}, method="sharp"))


@over_seeds([2400])
@pytest.mark.filterwarnings("ignore:.*[Rr]efine|A wire:UserWarning")
def test_any_body_in_an_oven_takes_its_temperature(comm, seed):
    """From another start, and whatever lies in the sides, the only steady state is the ambient."""
    case, meshes, given = drawn(comm, seed)
    data = {
        name: given[name]
        for name in ("beta", "beta2", "degree", "contact_resistance")
        if name in given
    }
    ambient, emissivity = np.random.default_rng([seed, 5]).uniform([400, 0.1], [1500, 1])
    data["beta"] = fdal.Nonlinear(lambda u: given["beta"] * 6000 / u, start=300)
    bcs = dict.fromkeys([list(case.sides)[-1].name, "body"], fdal.Radiation(emissivity, ambient))
    values = solve(fdal.diffusion(*meshes, bcs=bcs, method="sharp", **data)).at(case.points)
    assert np.nanmax(np.abs(values / ambient - 1)) < 1e-6
