"""`elasticity(temperature=...)`, with a thermal solution from the same meshes or from others."""

import numpy as np
import pytest

import fdal_dolfinx as fdal
from helpers.common import solve
from helpers.heat import ALONG, THOROUGH, WALL, drawn, layers, orders, over_seeds

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
# Without a Poisson's ratio, a strip that is held at both ends has one stress, along its length.
ELASTIC = {"E": 1.0, "nu": 0.0, "E2": 3.0, "nu2": 0.0, "expansion": 2.0, "expansion2": 0.5}
HELD = {"bcs": {"all": (None, 0), "xmin": (0, 0), "xmax": (0, 0)}, "reference_temperature": 20.0}


def heated(comm, cells, resistance, end=1.0, beta2=4.0):
    """The solution for f = 1 and a flux of 1 into the far end, and the true rise at points."""
    data = {"bcs": {"xmin": 20, "xmax": fdal.Flux(1)}, "contact_resistance": resistance}
    problem = fdal.diffusion(*layers(comm, cells, WALL, end), 1, beta2, 1, method="sharp", **data)

    def rise(x):
        def drop(x):
            return 2 * x - x**2 / 2

        jumps = resistance * ((x > WALL) * (2 - WALL) + (x > end) * (2 - end))
        return drop(x) + (1 / beta2 - 1) * (drop(np.clip(x, WALL, end)) - drop(WALL)) + jumps

    return solve(problem), rise


def errors_of(comm, cells, heat, rise, end=1.0, method="sharp"):
    """The largest relative errors of the displacement and of the stress."""
    meshes = layers(comm, cells, WALL, end)
    solution = solve(fdal.elasticity(*meshes, temperature=heat, method=method, **ELASTIC, **HELD))
    edges = np.unique([*np.linspace(0, 1, 20_001), WALL, end])
    x, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    inside = (x > WALL) & (x < end)
    growth, yielding = np.where(inside, 0.5, 2) * rise(x) * widths, widths / np.where(inside, 3, 1)
    stress = -growth.sum() / yielding.sum()
    u = np.interp(ALONG[:, 0], edges[1:], np.cumsum(growth + stress * yielding))
    return (
        np.abs(solution.at(ALONG)[:, 0] - u).max() / np.abs(u).max(),
        np.abs(solution.stress_at(ALONG)[:, 0, 0] / stress - 1).max(),
    )


@pytest.mark.parametrize(
    "end", [pytest.param(1.0, marks=pytest.mark.parallel), WALL + 1e-3], ids=["layer", "film"]
)
def test_other_meshes_read_each_side_of_a_jump(comm, end):
    """The temperature jumps by more than it varies elsewhere, so a wrong side would show."""
    errors = [errors_of(comm, 11 * n, *heated(comm, 37 * n, 2.0, end), end) for n in (1, 4)]
    assert (orders(errors)[0] / 2 > [1.8, 0.9]).all() and errors[1][1] < 0.02, errors


@THOROUGH
def test_fd_dlm_takes_a_temperature_too(comm):
    errors = [errors_of(comm, 11 * n, *heated(comm, 37, 0.0), method="dlm")[0] for n in (1, 4)]
    assert orders(errors)[0] / 2 > 0.8 and errors[1] < 0.03, errors


def test_temperature_and_expansion_go_together(comm):
    for data in ({"temperature": 1}, {"expansion": 1}, {"temperature": 1, "expansion2": 1}):
        with pytest.raises(fdal.InputError, match="go together"):
            fdal.elasticity(*layers(comm, 4), 1, 1, **data)


@over_seeds([0])
@pytest.mark.filterwarnings("ignore:.*[Rr]efine|A wire:UserWarning")
def test_a_hot_body_that_expands_less_causes_no_stress(comm, seed):
    """Behind a huge resistance the body stays at 3, the rest at 1, and both grow alike."""
    case, (background, body), _ = drawn(comm, seed)
    dim, rng = case.kind.dim, np.random.default_rng([seed, 4])
    other = fdal.box_mesh(comm, [0] * dim, case.size, rng.integers(3, 120 // dim**2, dim).tolist())
    data = {"reaction": 1, "bcs": [], "contact_resistance": 1e14, "method": "sharp"}
    heat = solve(fdal.diffusion(other, body, f=21, f2=23, **data))
    data = {"E": 1.0, "nu": 0.0, "E2": 3.0, "nu2": 0.0, "expansion": 3.0, "expansion2": 1.0}
    data |= {"bcs": {"all": lambda x: 3 * x[:dim]}, "degree": case.kind.degree, "method": "sharp"}
    problem = fdal.elasticity(background, body, temperature=heat, reference_temperature=20, **data)
    assert np.abs(solve(problem).stress_at(case.points)).max() < 1e-3
