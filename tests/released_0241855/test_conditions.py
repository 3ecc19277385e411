"""Materials, sides and loads on a laminate, whose true fields are linear in each layer."""

import dolfinx
import numpy as np
import pytest
from dolfinx import fem

import fdal_dolfinx as fdal

from .common import (
    COMM,
    LAYER,
    OUTSIDE,
    assert_close,
    laminate,
    read_json,
    read_series,
    solve,
)

LEFT, STEEL, RIGHT = [-0.45, 0.5], [0.15, 0.5], [1.05, 0.5]
BETA2 = {"steel": 5.0, "copper": 20.0}
RESISTANCE = OUTSIDE + LAYER / 5 + LAYER / 20
ROLLERS = {"xmin": (0, None), "ymin": (None, 0), "ymax": (None, 0)}


def conduct(bcs, **options):
    background, body, tags = laminate()
    return fdal.diffusion(background, body, 1.0, BETA2, tags=tags, bcs=bcs, **options)


@pytest.mark.parametrize(("method", "rel"), [("sharp", 1e-6), ("dlm", 0.1)])
@pytest.mark.parametrize(
    ("condition", "heat"),
    [
        (fdal.Flux(3.0), 3),
        (fdal.Convection(h=2.0, ambient=5.0), 5 / (RESISTANCE + 1 / 2)),
        ([fdal.Flux(3.0), fdal.Convection(2.0, 5.0)], 6.5 / (RESISTANCE + 1 / 2)),
    ],
    ids=["flux", "convection", "both"],
)
def test_heat_through_a_side(condition, heat, method, rel):
    solution = solve(conduct({"xmin": 0, "XMax": condition}, method=method))
    assert_close(solution.at([RIGHT]), [heat * RESISTANCE], rel)
    assert_close([solution.side_flux[side] for side in ("xmin", "xmax")], [-heat, heat], rel)


def test_values_by_tag_and_a_load_that_changes():
    background, body, tags = laminate()
    heat = fem.Constant(background, 1.0)
    options = {"tags": tags, "bcs": {"xmin": 0, "xmax": fdal.Flux(heat)}, "method": "sharp"}
    with fdal.diffusion(background, body, 1.0, BETA2, **options) as problem:
        first = problem.solve()
        heat.value = 2.0
        assert_close(problem.solve().at([RIGHT]), [2 * RESISTANCE])
    assert set(first.tag_values) == {"steel", "copper"}
    steel = first.tag_values["steel"]
    assert_close([steel.min, steel.mean, steel.max], [0.45, 0.48, 0.51])
    fdal.write_report(first, "report.json")
    assert_close(read_json("report.json")["tag_values"]["steel"]["mean"], 0.48)
    fdal.write_fields(first, "out")
    assert set(read_series("out/body.pvd")[None].cell_data["tag"][0].ravel()) == {1, 2}


def test_contact_resistance_by_tag():
    """Each jump is taken across the body's outer surface alone."""
    resistance = {"steel": 0.5, "copper": 0.25}
    bcs = {"xmin": 0, "xmax": fdal.Flux(1.0)}
    solution = solve(conduct(bcs, method="sharp", contact_resistance=resistance))
    assert_close(solution.at([STEEL]), [0.48 + 0.5])
    assert_close(np.diff(solution.at([[0.45, 0.5], RIGHT])), [0.15 / 20 + 0.25 + 0.45])


def test_a_load_on_a_part_of_the_body():
    background = fdal.box_mesh(COMM, [-0.45, -0.4], [1.05, 1.4], 12)
    _, body, tags = laminate()
    bcs = {"all": 0, "copper": fdal.Flux(2.0)}
    solution = solve(fdal.diffusion(background, body, 1, 5, tags=tags, bcs=bcs, method="sharp"))
    assert_close(solution.side_flux["all"], -2 * (1 + 2 * LAYER))


def test_the_backgrounds_tags_and_facet_groups():
    """Plaster fills the first 0.25 of the wall."""
    wall, wall_tags = fdal.read_mesh("wall.msh")
    _, body, _ = laminate()
    beta = {"plaster": 0.5, "brick": 2.0}
    resistance = 0.25 / 0.5 + 0.65 / 2 + 2 * LAYER / 5
    options = {"background_tags": wall_tags, "method": "sharp"}
    solution = solve(fdal.diffusion(wall, body, beta, 5.0, bcs={"inlet": 1, 12: 0}, **options))
    assert_close(solution.side_flux["inlet"], 1 / resistance)

    facets = dolfinx.mesh.locate_entities_boundary(wall, 1, lambda x: x[0] > 1.04)
    options["facet_tags"] = dolfinx.mesh.meshtags(wall, 1, facets, 7)
    solution = solve(fdal.diffusion(wall, body, beta, 5.0, bcs={"xmin": 1, 7: 0}, **options))
    assert_close(solution.side_flux["xmin"], 1 / resistance)

    with pytest.raises(fdal.InputError):
        solve(fdal.diffusion(wall, body, bcs={"no such side": 0}))


@pytest.mark.parametrize("load", [fdal.Traction((-3.0, 0.0)), fdal.Traction(pressure=3.0)])
def test_a_force_on_a_side(load):
    """Between rollers a layer's modulus is λ + 2μ, and its stress across is λ times the strain."""
    background, body, _ = laminate()
    bcs = {**ROLLERS, "xmax": load}
    solution = solve(fdal.elasticity(background, body, 1, 2, 10, 5, bcs=bcs, method="sharp"))
    assert_close(solution.at([RIGHT]), [[-3 * (OUTSIDE / 4 + 2 * LAYER / 25), 0]])
    assert_close(solution.stress_at([LEFT, STEEL]), [np.diag([-3, -1.5]), np.diag([-3, -0.6])])
    assert_close([solution.side_flux[side][0] for side in ("xmin", "xmax")], [3, -3])
    peak = solution.peak_stress
    assert_close(peak.von_mises, 2.4)
    assert peak.in_body and -1e-3 <= peak.point[0] <= 2 * LAYER + 1e-3

    fdal.write_report(solution, "report.json")
    assert set(read_json("report.json")["peak_stress"]) >= {"von_mises", "point", "in_body"}
    fdal.write_fields(solution, "out")
    cells = read_series("out/body.pvd")[None].cell_data
    assert_close(cells["stress"][0][0], [-3, -0.6, -0.6, 0, 0, 0])
    assert_close(cells["von_mises"][0].max(), 2.4)


@pytest.mark.parametrize(("plane_stress", "factor"), [(False, 1.25 / 0.75), (True, 1.25)])
def test_thermal_strain(plane_stress, factor):
    """Held along y, a layer swells along x by (1 + ν)/(1 - ν) of it, and a plate by 1 + ν."""
    background, body, _ = laminate()
    moduli = {"E": 2.0, "nu": 0.25, "E2": 30.0, "nu2": 0.25, "plane_stress": plane_stress}
    strains = {"thermal_strain": 0.01, "thermal_strain2": 0.03}
    problem = fdal.elasticity(background, body, **moduli, **strains, bcs=ROLLERS, method="sharp")
    solution = solve(problem)
    assert_close(solution.at([RIGHT]), [[factor * (0.01 * OUTSIDE + 0.03 * 2 * LAYER), 0]])
    across = -30 * 0.03 / (1 if plane_stress else 0.75)
    assert_close(solution.stress_at([STEEL]), [np.diag([0, across])])
