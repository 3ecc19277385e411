"""A body too thin for the grid warns, whatever it is made of; a resolved one does not."""

import dolfinx
import numpy as np
import pytest

import fdal_dolfinx as fdal
from fdal_dolfinx.errors import Unresolved
from helpers.common import box, solve

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error::UserWarning")]
ENDS = {"xmin": 0, "xmax": 1}


def brick(comm, sides, turn=0.0, centre=0.03):
    """Turned about z, and off the grid's planes."""
    sides = np.array(sides)
    body = fdal.box_mesh(comm, -sides / 2, sides / 2, 2)
    x = body.geometry.x
    x[:, :2] = x[:, :2] @ [[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]]
    x[:, : len(sides)] += centre
    return body


def findings(background, body, beta2, **options):
    with fdal.diffusion(background, body, 1, beta2, method="sharp", **options) as problem:
        return [type(text) for text in problem.blocks.warnings]


@pytest.mark.parametrize("simplex", [False, True])
@pytest.mark.parametrize("turn", [0, 0.5, np.pi / 4])
def test_a_platelet_warns_until_it_is_resolved(comm, simplex, turn):
    background = box(comm, 16, 2, simplex)
    for thickness in (1e-4, 0.08):
        assert findings(background, brick(comm, [thickness, 1], turn), 1e4) == [Unresolved]
    assert findings(background, brick(comm, [0.3, 1], turn), 1e4) == []


@pytest.mark.parametrize("simplex", [False, True])
def test_thin_things_in_three_dimensions(comm, simplex):
    background, three_sided = box(comm, 6, 3, simplex), brick(comm, [0.05, 0.05, 1.2])
    x = three_sided.geometry.x
    x[:, 0] = 0.03 + (x[:, 0] - 0.03) * 20 * (x[:, 1] - 0.004)
    for body in (brick(comm, [0.02, 0.02, 1.2], 0.3), three_sided, brick(comm, [0.02, 1, 1], 0.3)):
        assert findings(background, body, 1e4) == [Unresolved]
    assert findings(background, brick(comm, [0.9, 0.9, 1.2], 0.3), 1e4) == []


@pytest.mark.parametrize("beta2", [1, 1e4])
def test_a_wire_warns_of_any_material_and_on_a_plane_of_symmetry(comm, beta2):
    background = box(comm, 16)
    assert findings(background, fdal.disk_mesh(comm, [0.06, 0.06], 1e-3, 1), beta2) == [Unresolved]
    for upper in ([-0.99, -0.99], [-0.98, -0.99]):
        quarter = fdal.box_mesh(comm, [-1, -1], upper, 1)
        assert findings(background, quarter, beta2, bcs={"xmax": 0}) == [Unresolved]
    assert findings(background, fdal.disk_mesh(comm, [0.06, 0.06], 0.15, 1), beta2) == []


@pytest.mark.parametrize("beta2", [0, 1e4])
def test_corners_and_narrow_gaps_are_quiet(comm, beta2):
    background = box(comm, 16)
    rhombus = brick(comm, [1, 1], np.pi / 4)
    rhombus.geometry.x[:, 1] *= np.tan(np.radians(20))
    pair = fdal.disk_mesh(comm, [[-0.27, 0.02], [0.331, 0.02]], 0.3, 2)
    assert findings(background, rhombus, beta2) == findings(background, pair, beta2) == []


@pytest.mark.parametrize("thickness", [0.03, 0.2])
def test_a_layer_that_is_soft_in_one_direction_mode_or_ply(comm, thickness):
    """The thicker one fills most of two cells, and is harmless unless it resists."""
    background = box(comm, 16)
    layer = fdal.box_mesh(comm, [0.02, -1], [0.02 + thickness, 1], [3, 2])
    cells = np.arange(layer.topology.index_map(2).size_local, dtype=np.int32)
    depths = (dolfinx.mesh.compute_midpoints(layer, 2, cells)[:, 0] - 0.02) / thickness
    tags = dolfinx.mesh.meshtags(layer, 2, cells, (3 * depths).astype(np.int32))
    assert findings(background, layer, np.diag([1e-3, 3])) == [Unresolved]
    for plies in ([100, 1e-3, 100], [100, 100, 1e-3]):
        assert findings(background, layer, dict(enumerate(plies)), tags=tags) == [Unresolved]
    with fdal.elasticity(background, layer, 1, 1, 1e-3, 8, method="sharp") as problem:
        assert [type(text) for text in problem.blocks.warnings] == [Unresolved]
    if thickness > 0.125:
        assert findings(background, layer, np.diag([3, 1e-3])) == []
        assert findings(background, layer, {0: 100, 1: 2, 2: 100}, tags=tags) == []
        with fdal.elasticity(background, layer, 1, 1, 2, 8, method="sharp") as problem:
            assert problem.blocks.warnings == []


def test_a_film_beside_a_thick_body_is_seen(comm):
    pair = fdal.disk_mesh(comm, [[-3, 0], [3, 0]], 1.0, 1)
    x = pair.geometry.x
    x[:, 0] = np.where(x[:, 0] < 0, 0.3 * (x[:, 0] + 2) + 0.02, 0.001 * (x[:, 0] - 3) + 0.03)
    x[:, 1] *= 0.3
    assert findings(box(comm, 16), pair, 100) == [Unresolved]


@pytest.mark.parametrize(
    ("start", "thickness", "beta2"), [(0.3, 0.01, 0.2), (0.995, 0.01, 0.9), (0.26, 0.225, 1e4)]
)
def test_a_periodic_layer_whose_error_both_grids_share(comm, start, thickness, beta2):
    layer = fdal.box_mesh(comm, [start, 0], [start + thickness, 1], [2, 3])
    with pytest.warns(UserWarning, match="thick near"):
        fdal.effective_conductivity(
            fdal.box_mesh(comm, [0, 0], [1, 1], 8), layer, 1, beta2, estimate_error=False
        )


@pytest.mark.parametrize("gap", [0.02, 0.002])
def test_a_narrow_gap_between_a_particle_and_its_image_is_quiet(comm, gap):
    disk = fdal.disk_mesh(comm, [0.07, 0.03], 1 - gap / 2, 2, order=2)
    assert not fdal.effective_conductivity(
        box(comm, 10), disk, 1, 10, estimate_error=False
    ).warnings


def test_a_tolerance_is_not_met_while_a_barrier_is_thin(comm):
    """Every grid within reach misses this film alike, and gives 50 times its flux."""
    film, beta2 = fdal.box_mesh(comm, [0.02, -1], [0.0201, 1], [1, 2]), np.diag([1e-6, 1])
    problem = fdal.diffusion(box(comm, 4), film, 1, beta2, bcs=ENDS, method="sharp")
    with problem, pytest.warns(UserWarning):
        report = problem.solve(tolerance=0.05).report
    assert report["error_estimate"] < 0.05 and report["tolerance_met"] is False


def test_the_remedy_gives_the_right_flux(comm):
    layer, beta2 = fdal.box_mesh(comm, [0.02, -1], [0.06, 1], [1, 2]), np.diag([1e-3, 1])
    options = {"bcs": ENDS, "method": "sharp", "estimate_error": False}
    with pytest.warns(UserWarning, match="0.04 thick.*three cells fit"):
        solve(fdal.diffusion(box(comm, 8), layer, 1, beta2, **options))
    solution = solve(fdal.diffusion(box(comm, [150, 2]), layer, 1, beta2, **options))
    assert solution.side_flux["xmax"] == pytest.approx(2 / (1.96 + 0.04 / 1e-3), rel=1e-5)
