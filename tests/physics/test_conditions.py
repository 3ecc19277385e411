"""Fluxes, convection and tractions, the totals by side, and elasticity's other ways of input."""

import dolfinx
import numpy as np
import pytest
from dolfinx import fem

import fdal_dolfinx as fdal
from helpers.common import box, solve

pytestmark = pytest.mark.filterwarnings("error")
POINTS = np.random.default_rng(0).uniform(-1, 1, (50, 2))
both_methods = pytest.mark.parametrize("method", ["dlm", "sharp"])


def layer(comm):
    """A body from x = -0.25 to 0.25 across the whole box, which FD-DLM's cells can follow."""
    return fdal.box_mesh(comm, [-0.25, -1], [0.25, 1], [2, 8])


def tagged(mesh, dim, rule):
    mesh.topology.create_connectivity(dim, 2)
    index_map = mesh.topology.index_map(dim)
    entities = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    values = rule(dolfinx.mesh.compute_midpoints(mesh, dim, entities).T).astype(np.int32)
    return dolfinx.mesh.meshtags(mesh, dim, entities[values > 0], values[values > 0])


@pytest.mark.parallel
@pytest.mark.many_ranks
@both_methods
def test_heat_crosses_resistances_in_series_and_follows_its_data(comm, method):
    h = fem.Constant(body := layer(comm), 10.0)
    bcs = {"XMIN": fdal.Flux(5.0), "xmax": fdal.Convection(h, 25.0)}
    with fdal.diffusion(box(comm, 8), body, 2, 5, bcs=bcs, method=method) as problem:
        for flux, transfer in ((5, 10), (-3, 4)):
            bcs["XMIN"], h.value = fdal.Flux(flux), transfer
            solution = problem.solve()
            wall = 25 + flux / transfer
            assert solution.at([[1, 0.3], [-1, 0.3]]) == pytest.approx([wall, wall + 0.85 * flux])
            expected = {"xmin": 2 * flux, "xmax": -2 * flux, "ymin": 0, "ymax": 0}
            assert solution.side_flux == pytest.approx(expected, abs=1e-5)
        h.value = -1
        with pytest.raises(fdal.InputError, match="h on xmax must be zero or positive"):
            problem.solve()
        bcs["XMIN"] = 0
        with pytest.raises(fdal.InputError, match="kinds of condition"):
            problem.solve()


@pytest.mark.parallel
@pytest.mark.parametrize("beta2", [0, 40])
def test_totals_balance_the_sources_with_a_body_or_a_notch_in_the_wall(comm, beta2):
    body = fdal.box_mesh(comm, [-0.31, 0.43], [0.23, 1], 4)
    bcs = {
        "all": fdal.Convection(3, 1),
        "ymax": [fdal.Flux(2), fdal.Convection(0, 7)],
        "xmin": 4,
    }
    solution = solve(fdal.diffusion(box(comm, 12), body, 1, beta2, 1, 9, bcs=bcs, method="sharp"))
    area = 0.54 * 0.57
    assert solution.side_flux["ymax"] == pytest.approx(2 * (2 if beta2 else 2 - 0.54))
    assert sum(solution.side_flux.values()) == pytest.approx(-(4 - area) - 9 * area * (beta2 > 0))
    assert solution.at([[-1, 0.1]]) == pytest.approx([4])


def test_a_cooled_hole(comm):
    """Around a bore of radius R, u = ln(r / R) + c."""
    body = fdal.disk_mesh(comm, [0, 0], 0.4, 4)
    bcs = {
        "all": lambda x: np.log(np.hypot(x[0], x[1]) / 0.4) + 2,
        "body": fdal.Convection(5, 1.5),
    }
    solution = solve(fdal.diffusion(box(comm, 48), body, 1, 0, bcs=bcs, method="sharp"))
    assert solution.at([[0.6, 0], [0, -0.41]]) == pytest.approx(np.log([1.5, 1.025]) + 2, rel=1e-3)
    assert solution.side_flux["body"] == pytest.approx(-2 * np.pi, rel=2e-3)
    assert solution.side_flux["all"] == pytest.approx(-solution.side_flux["body"])


def test_fd_dlm_takes_a_source_on_the_bodys_surface(comm):
    bcs = {"xmin": 0, "xmax": 0, "body": fdal.Flux(3)}
    body = layer(comm)
    solution = solve(fdal.diffusion(box(comm, 8), body, 2, 5, bcs=bcs))
    # The mean of u along y sees the two faces, and the two ends as a source in the layer.
    y = np.linspace(-1, 1, 9)
    mean = np.trapezoid(solution.at(np.column_stack([np.full(9, 0.25), y])), y) / 2
    assert mean == pytest.approx(15 / 4 * 0.75 / 2)
    assert [solution.side_flux[side] for side in ("body", "xmin")] == pytest.approx([15, -7.5])


def test_pressure_in_a_hole(comm):
    """Lamé's solution: u = p R² x / (2μ r²)."""
    body = fdal.disk_mesh(comm, [0, 0], 0.4, 4)
    bcs = {
        "all": lambda x: 3 * 0.16 / 2 * x[:2] / (x[0] ** 2 + x[1] ** 2),
        "body": fdal.Traction(pressure=3),
    }
    solution = solve(fdal.elasticity(box(comm, 48), body, 1, 2, 0, 0, bcs=bcs, method="sharp"))
    assert solution.at([[0.5, 0]])[0] == pytest.approx([0.48, 0], abs=2e-3)


@pytest.mark.parametrize(
    ("dim", "simplex", "method"), [(2, False, "dlm"), (2, True, "sharp"), (3, False, "sharp")]
)
def test_held_sides_share_their_edges_by_their_own_fluxes(comm, dim, simplex, method):
    """A linear field, with a body in one corner."""
    gradient = np.array([1.0, -2.0, 4.0])[:dim]
    body = fdal.box_mesh(comm, [-1] * dim, [-0.2] * dim, 2, simplex=simplex)
    bcs = {"all": lambda x: gradient @ x[:dim]}
    solution = solve(fdal.diffusion(box(comm, 5, dim, simplex), body, 3, bcs=bcs, method=method))
    expected = 3 * 2 ** (dim - 1) * np.outer(gradient, [-1, 1]).ravel()
    assert list(solution.side_flux.values()) == pytest.approx(expected, rel=1e-6)


def test_the_totals_of_held_sides_converge_with_the_square_of_the_cell_size(comm):
    bcs = {"all": lambda x: np.exp(x[0]) * np.cos(x[1])}
    body, exact = fdal.box_mesh(comm, [0, 0], [0.5, 0.5], 2), 2 * np.e * np.sin(1)
    coarse, fine = (
        solve(fdal.diffusion(box(comm, n), body, bcs=bcs)).side_flux["xmax"] for n in (16, 32)
    )
    assert abs(fine - exact) < abs(coarse - exact) / 3.5 < 0.01 * exact


@pytest.mark.parallel
@both_methods
def test_facet_groups_and_materials_by_tag_in_the_background(comm, method):
    """Two layers side by side, each with the flux that gives u = y + 1, and a neutral body."""
    background, body = box(comm, 8), fdal.box_mesh(comm, [0.25, -0.5], [0.75, 0.5], [2, 4])
    cells = tagged(background, 2, lambda x: 1 + (x[0] > 0))
    facets = tagged(background, 1, lambda x: (x[1] > 0.99) * (1 + (x[0] > 0)) + 3 * (x[1] < -0.99))
    bcs = {3: 0, "ymax": fdal.Flux(2), 2: fdal.Flux(7)}
    given = {"background_tags": cells, "facet_tags": facets, "method": method}
    solution = solve(fdal.diffusion(background, body, {1: 2, 2: 7}, bcs=bcs, **given))
    assert solution.at(POINTS) == pytest.approx(POINTS[:, 1] + 1, abs=1e-6)
    expected = {"2": 7, "3": -9, "rest of ymax": 2, "xmin": 0, "xmax": 0}
    assert solution.side_flux == pytest.approx(expected)
    assert [solution.side_flux[side] for side in ("ymax", "YMIN", 1)] == pytest.approx([9, -9, 2])


@pytest.mark.parametrize(("method", "plane_stress"), [("dlm", False), ("sharp", True)])
def test_a_bar_under_traction_and_heat(comm, method, plane_stress):
    """Between rollers, each layer has the stress 3 along x, and no strain along y."""
    young, poisson, swelling = np.array([[10, 40], [0.3, 0.2], [0.01, 0.05]])
    bcs = {
        "xmin": (0, None),
        "ymin": (None, 0),
        "ymax": (None, 0),
        "xmax": fdal.Traction((4, 0), pressure=1),
    }
    given = {"plane_stress": plane_stress, "bcs": bcs, "method": method}
    for name, values in (("E", young), ("nu", poisson), ("thermal_strain", swelling)):
        given[name], given[f"{name}2"] = values
    solution = solve(fdal.elasticity(box(comm, 8), layer(comm), **given))

    across = 3 * poisson - young * swelling
    across = across if plane_stress else across / (1 - poisson)
    strain = (3 - poisson * across * (1 if plane_stress else 2)) / young + swelling
    assert solution.at([[1, 0.3]])[0] == pytest.approx([strain @ [1.5, 0.5], 0], abs=1e-7)
    stresses = np.array([np.diag([3, value]) for value in across])
    assert solution.stress_at([[0.7, 0.1], [0.1, 0.1]]) == pytest.approx(stresses, abs=1e-5)
    assert solution.side_flux["xmax"] == pytest.approx([6, 0], abs=1e-6)
    assert solution.side_flux["xmin"] == pytest.approx([-6, 0], abs=1e-5)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"bcs": {"xmax": fdal.Flux(1)}}, "elasticity a traction"),
        ({"bcs": {"xmax": fdal.Traction(1)}}, "of shape"),
        ({"bcs": {"xmax": [0, fdal.Traction((1, 0))]}}, "both a fixed value and a load"),
        ({"bcs": {"xmin": 0, "all": fdal.Traction((1, 0))}}, "wider side first"),
        ({"bcs": {"body": 0}}, "only the wall of a hole"),
        ({"bcs": {"top": 0}}, "Choose from: xmin, xmax, ymin, ymax, all, body"),
        ({"mu2": 1}, "either by mu and lmbda"),
        ({"nu": None}, "either by mu and lmbda"),
        ({"nu2": 0.5}, "nu2 must lie strictly between"),
        ({"E2": 0}, "needs method='sharp'"),
        ({"E": {1: 2}}, "background_tags="),
    ],
)
def test_arguments_that_do_not_fit_are_refused(comm, arguments, cause):
    with pytest.raises(fdal.InputError, match=cause):
        fdal.elasticity(box(comm, 4), layer(comm), **{"E": 1, "nu": 0.3, **arguments})


@pytest.mark.parallel
def test_sides_without_facets_on_the_boundary_are_refused(comm):
    body = fdal.box_mesh(comm, [-0.3, -0.3], [0.3, 0.3], 3)
    with pytest.raises(fdal.InputError, match="xmin matches no facet"):
        fdal.diffusion(fdal.disk_mesh(comm, [0, 0], 1, 2), body, bcs={"xmin": 0})
    background = box(comm, 4)
    middle = tagged(background, 1, lambda x: np.abs(x[0]) < 1e-9)
    with pytest.raises(fdal.InputError, match="not on the background's boundary"):
        fdal.diffusion(background, body, bcs={1: 0}, facet_tags=middle)
    tags = tagged(body, 2, lambda x: 1 + (np.abs(x).max(axis=0) < 0.1))
    for side, cause in (("body.2", "matches no facet"), ("body", "borders on a solid")):
        given = {"bcs": {"all": 0, side: fdal.Flux(1)}, "tags": tags, "method": "sharp"}
        with pytest.raises(fdal.InputError, match=cause):
            fdal.diffusion(background, body, 1, {1: 1, 2: 0}, **given)
