"""Heat flux and stress in files and pictures, against formulas."""

import matplotlib.image
import numpy as np
import pytest

import fdal_dolfinx as fdal
from fdal_dolfinx.output import picture
from fdal_dolfinx.output.quantities import quantity_named
from fdal_dolfinx.output.section import outline
from helpers.common import box, solve
from helpers.meshes import ROLLERS, cell_tags, layer
from helpers.written_fields import cells_of


@pytest.mark.parallel
@pytest.mark.parametrize("method", ["sharp", "dlm"])
def test_heat_flux_and_tags_in_files(comm, shared_path, method):
    body = layer(comm)
    tags = cell_tags(body, lambda x: 1 + (x[0] > 0))
    data = {"tags": tags, "bcs": {"xmin": 1, "xmax": 0}, "method": method}
    solution = solve(fdal.diffusion(box(comm, 8), body, 2, {1: 5, 2: 25}, **data))
    body.geometry.x[:, 0] *= 2
    fdal.write_fields(solution, shared_path)
    for centres, data in cells_of(shared_path):
        assert data["heat_flux"] == pytest.approx(0 * centres + [1 / 0.81, 0, 0], abs=1e-5)
    assert np.array_equal(data["tag"], 1 + (centres[:, 0] > 0))


@pytest.mark.parametrize("method", ["sharp", "dlm"])
def test_plane_strain_has_a_stress_across_the_plane(comm, shared_path, method):
    """Layers side by side under one strain: σzz = ν σyy."""
    problem = fdal.elasticity(box(comm, 8), layer(comm), 1, 2, 30, 10, bcs=ROLLERS, method=method)
    fdal.write_fields(solve(problem), shared_path)
    for centres, data in cells_of(shared_path):
        inside = np.abs(centres[:, 0]) < 0.25
        pull, poisson = np.where(inside, 48 / 70, 0.03), np.where(inside, 1 / 8, 1 / 3)
        expected = np.outer(pull, [0, 1, 0, 0, 0, 0]) + np.outer(pull * poisson, [0, 0, 1, 0, 0, 0])
        assert data["stress"] == pytest.approx(expected, abs=1e-5)
        assert data["von_mises"] == pytest.approx(pull * np.sqrt(1 - poisson + poisson**2), 1e-4)


@pytest.mark.parallel
def test_cells_beside_a_hole_have_a_flux(comm, shared_path):
    body = fdal.disk_mesh(comm, [0.013, 0], 0.4, 2)
    bcs = {"xmin": 1, "xmax": 0}
    fdal.write_fields(
        solve(fdal.diffusion(box(comm, 16), body, 1, 0, bcs=bcs, method="sharp")), shared_path
    )
    assert all(np.isfinite(data["heat_flux"]).all() for _, data in cells_of(shared_path))


@pytest.mark.parallel
@pytest.mark.many_ranks
def test_borders_run_between_tags(comm):
    body = layer(comm)
    segments = outline(body, None, cell_tags(body, lambda x: x[1] > 0.5), boundary=False)
    assert np.allclose(segments[..., 1], 0.5)
    assert comm.allreduce(np.ptp(segments[..., 0], axis=1).sum()) == pytest.approx(2 * 0.5)


@pytest.mark.parallel
def test_a_deformed_picture_of_the_stress(comm, shared_path):
    problem = fdal.elasticity(box(comm, 8), layer(comm), 1, 2, 30, 10, bcs=ROLLERS, method="sharp")
    solution = solve(problem)
    fdal.plot(solution, shared_path / "s.png", field="von Mises", deformed=True)
    assert matplotlib.image.imread(shared_path / "s.png").ndim == 3
    for name, deformed, cause in (("heat_flux", 0, "Choose from: u, u_x"), ("u", "x", "factor")):
        with pytest.raises(fdal.InputError, match=cause):
            fdal.plot(solution, shared_path / "s.png", field=name, deformed=deformed)

    drawing, remarks = picture._drawing(solution, quantity_named("stress_yy", (2,), 2), None, 10)
    assert remarks == ["displacement × 10"]
    if drawing:
        assert drawing.values[7, [0, 192]] == pytest.approx([0.03, 48 / 70], rel=1e-5)
        assert drawing.points[..., 1].max() == pytest.approx(1.2)
        assert drawing.borders[..., 1].max() == pytest.approx(1.2)
