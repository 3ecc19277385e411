"""Nearly incompressible materials warn, and the warning's remedies work."""

import dolfinx
import numpy as np
import pytest

import fdal_dolfinx as fdal
from fdal_dolfinx.errors import Locking
from helpers.common import box, solve

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("ignore::UserWarning")]


def locking(texts):
    return "".join(text for text in texts if isinstance(text, Locking))


def warning(comm, body=None, **options):
    body = body or fdal.box_mesh(comm, [-0.45] * 2, [0.55] * 2, 2)
    problem = fdal.elasticity(box(comm, 6), body, f=(0, 1), estimate_error=False, **options)
    return locking(solve(problem).report["warnings"])


@pytest.mark.parametrize(
    ("method", "highest", "remedy"),
    [
        ({}, 0.45, 'method="sharp"'),
        ({"method": "sharp"}, 0.45, "Use degree=2"),
        ({"method": "sharp", "degree": 2}, 0.49, "Halve the cells"),
    ],
)
def test_either_material_warns_above_its_degree_s_ratio(comm, method, highest, remedy):
    assert not warning(comm, E=1, nu=highest, E2=2, nu2=highest, **method)
    outer = warning(comm, E=1, nu=highest + 0.005, E2=2, nu2=0.3, **method)
    assert "The outer material" in outer and remedy in outer
    assert "The body" in warning(comm, E=1, nu=0.3, E2=2, nu2=highest + 0.005, **method)


def test_lame_s_constants_by_tag_and_holes(comm):
    body = fdal.box_mesh(comm, [-0.45] * 2, [0.55] * 2, 2)
    cells = np.arange(body.topology.index_map(2).size_local, dtype=np.int32)
    right = dolfinx.mesh.compute_midpoints(body, 2, cells)[:, 0] > 0
    tags = dolfinx.mesh.meshtags(body, 2, cells, right.astype(np.int32))
    common = {"mu": 1, "lmbda": 1, "mu2": {0: 0, 1: 1}, "tags": tags, "method": "sharp"}
    assert "ratio 0.499)" in warning(comm, body, lmbda2={0: 0, 1: 499}, **common)
    assert not warning(comm, body, lmbda2={0: 0, 1: 2}, **common)


def test_plane_stress_does_not_lock(comm):
    assert not warning(comm, E=1, nu=0.4999, E2=2, plane_stress=True, method="sharp")


def test_the_warning_follows_the_material(comm):
    nu, body = np.array(0.3), fdal.box_mesh(comm, [-0.45] * 2, [0.55] * 2, 2)
    with fdal.elasticity(box(comm, 6), body, E=1, nu=nu, E2=2, f=(0, 1)) as problem:
        for nu[...], expected in ((0.3, False), (0.49, True), (0.3, False)):
            assert bool(locking(problem.solve().report["warnings"])) == expected


@pytest.mark.parametrize(("nu", "converged"), [(0.3, True), (0.499, False)])
def test_a_peak_that_may_lock_is_never_called_converged(comm, nu, converged):
    """The stress is uniform, so the two solves agree."""
    body = fdal.box_mesh(comm, [-0.45] * 2, [0.55] * 2, 2)
    bcs = {"xmin": (0, None), "ymin": (None, 0), "xmax": (0.01, None)}
    options = {"E": 1, "nu": nu, "bcs": bcs, "method": "sharp", "estimate_error": True}
    report = solve(fdal.elasticity(box(comm, 4), body, **options)).report
    assert report["peak_stress_converged"] is converged


def test_a_periodic_cell_warns_once(comm):
    disk = fdal.disk_mesh(comm, [0, 0], 0.6, 1, order=2)
    result = fdal.effective_stiffness(box(comm, 6), disk, 1, 499, 10, 10, estimate_error=False)
    assert [type(text) for text in result.warnings] == [Locking]


def test_the_remedies_give_the_force_on_filled_rubber(comm):
    """The right force, 0.02033, is from a fitted mesh with a mixed element, P2 and P0."""
    fillers = fdal.disk_mesh(comm, [[0.3, 0.3], [0.68, 0.6]], [0.15, 0.2], 1, order=2)
    bcs = {"xmin": (0, None), "ymin": (None, 0), "xmax": (0.01, None)}

    def error(nu, degree):
        options = {"method": "sharp", "degree": degree, "bcs": bcs, "estimate_error": False}
        background = fdal.box_mesh(comm, [0, 0], [1, 1], 24)
        problem = fdal.elasticity(background, fillers, E=1, nu=nu, E2=1e4, nu2=0.3, **options)
        return abs(solve(problem).side_flux["xmax"][0] / 0.02033 - 1)

    assert error(0.499, 1) > 0.3
    assert max(error(0.499, 2), error(0.49, 2)) < 0.03
