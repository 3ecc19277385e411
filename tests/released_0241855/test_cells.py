"""The readers, and the effective properties of periodic cells."""

import numpy as np
import pytest

import fdal_dolfinx as fdal

from .common import COMM, TRUE_CELL, assert_close, laminate


def extent(mesh):
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    return [x.min(axis=0), x.max(axis=0)]


def test_a_part_is_scaled_and_then_moved():
    body, _ = fdal.read_mesh(fdal.Part("layer.msh", scale=2, position=(1, -1)))
    assert_close(extent(body), [[1, -1], [1.6, 1]])


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("merge_nodes", "nodes"), [(True, 42), (False, 48)])
def test_several_files_make_one_body(merge_nodes, nodes):
    parts = ["steel.msh", fdal.Part("layer.msh", position=(0.3, 0), name="lid")]
    body, tags = fdal.read_mesh(parts, COMM, merge_nodes=merge_nodes)
    assert len(body.geometry.x) == nodes
    assert (tags.names["steel"], tags.names["lid"]) == (1, 2) and len(tags.find(2)) == 15


def test_a_table_of_disks():
    background = fdal.box_mesh(COMM, [0, 0], [1, 1], 16)
    body, tags = fdal.read_particles("disks.csv", background)
    assert body.topology.dim == 2 and set(tags.names) == {"glass", "pore"}
    result = fdal.effective_conductivity(background, body, 1, {"glass": 10, "pore": 0}, tags=tags)
    assert_close(result.tensor, TRUE_CELL, 6e-5)
    assert_close(
        [result.volume_fractions[name] / np.pi for name in ("glass", "pore")], [0.04, 1 / 16]
    )


def test_a_square_array():
    """Perrins, McKenzie and McPhedran (1979) give 3.0802 for conductors that fill half."""
    background = fdal.box_mesh(COMM, [0, 0], [1, 1], 16)
    disk = fdal.disk_mesh(COMM, [0.9, 0.2], np.sqrt(0.5 / np.pi), order=2)
    result = fdal.effective_conductivity(background, disk, beta=1.0, beta2=1e9)
    assert_close(result.tensor, 3.0802 * np.eye(2), 5e-5)
    assert 0 < result.error_estimate < 1e-2 and isinstance(result.warnings, list)
    assert_close([result.volume_fractions[name] for name in ("matrix", "body")], [0.5, 0.5], 1e-5)
    assert_close(result.voigt, 5e8 * np.eye(2), 1e-5)
    assert_close(result.reuss, 2 * np.eye(2), 1e-5)
    assert_close(result.hashin_shtrikman["conductivity"][0], 3, 1e-5)
    names = "conductivity", "principal_1", "principal_2"
    assert_close([result.constants[name] for name in names], [3.0802] * 3, 5e-5)

    assert list(result.solutions) == ["x", "y"]
    for name, rises in (("x", [1, 0]), ("y", [0, 1])):
        u = result.solutions[name].at([[0.4, 0.7], [1.4, 0.7], [0.4, 1.7]])
        assert_close(u[1:] - u[0], rises)


def test_a_laminate_with_contact_resistance():
    """The layers take 0.4 of the cell, whose length is 1.5."""
    background, body, _ = laminate()
    options = {"degree": 1, "estimate_error": False, "contact_resistance": 0.3}
    solver = {"preconditioner": "direct", "rtol": 1e-10, "petsc_options_prefix": "cell_"}
    solver["petsc_options"] = {"ksp_max_it": 50}
    result = fdal.effective_conductivity(background, body, 2.0, 10.0, **options, **solver)
    assert_close(result.tensor, np.diag([1 / (0.6 / 2 + 0.4 / 10 + 0.6 / 1.5), 0.6 * 2 + 0.4 * 10]))
    assert result.error_estimate is None


@pytest.mark.parametrize("plane_stress", [False, True])
def test_the_stiffness_of_a_laminate(plane_stress):
    """Backus's averages."""
    background, body, _ = laminate()
    options = {"plane_stress": plane_stress, "estimate_error": False, "rtol": 1e-10}
    result = fdal.effective_stiffness(background, body, 1.0, 2.0, 10.0, 5.0, 1, **options)

    shares, mu, lmbda = np.array([0.6, 0.4]), np.array([1, 10]), np.array([2, 5])
    if plane_stress:
        lmbda = 2 * mu * lmbda / (lmbda + 2 * mu)
    modulus = lmbda + 2 * mu
    xx, ratio, shear = 1 / (shares @ (1 / modulus)), shares @ (lmbda / modulus), 1 / 0.64
    yy = shares @ (modulus - lmbda**2 / modulus) + ratio**2 * xx
    true = np.array([[xx, ratio * xx, 0], [ratio * xx, yy, 0], [0, 0, shear]])
    assert_close(result.tensor, true)

    compliance, constants = np.linalg.inv(true), result.constants
    assert_close([constants[name] for name in ("E_x", "E_y", "G_xy")], 1 / np.diag(compliance))
    assert_close(constants["nu_xy"], -compliance[0, 1] / compliance[0, 0])
    assert_close(constants["bulk"], true[:2, :2].mean())
    for name in ("bulk", "shear"):
        lower, upper = result.hashin_shtrikman[name]
        assert lower <= constants[name] <= upper
    assert list(result.solutions) == ["xx", "yy", "xy"]
    assert_close(result.solutions["xy"].stress_at([[0.15, 0.5]]), [[[0, shear], [shear, 0]]])
