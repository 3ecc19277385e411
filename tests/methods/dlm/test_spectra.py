"""The paper's spectral theory, and the demo that shows it."""

import json

from mpi4py import MPI

import numpy as np
import pytest

import fdal_dolfinx as fdal
from fdal_dolfinx.methods.dlm.published.spectra import al_spectrum, augmented_spectrum, mal_spectrum
from fdal_dolfinx.paper import cases
from helpers.common import run_python


def preconditioned_spectrum(problem):
    """The eigenvalues of what the solver iterates on, from its own operator and preconditioner."""
    operator, pc = problem.ksp.getOperators()[0], problem.ksp.getPC()
    b, x = operator.createVecs()
    columns = []
    for unit in np.eye(b.getSize()):
        b.array[:] = unit
        pc.apply(b, x)
        operator.mult(x, b)
        columns.append(b.array.copy())
    return np.sort(np.linalg.eigvals(np.column_stack(columns)))


@pytest.mark.parametrize("element", ["Q1-Q1-Q1", "Q1-Q1B-Q0"])
@pytest.mark.parametrize("beta2", [10, 1e3])
def test_the_solvers_ideal_spectrum_is_real_in_the_unit_interval(beta2, element):
    options = {"preconditioner": "al-ideal", "gamma": 3, "element": element}
    with cases.square(MPI.COMM_SELF, 0, beta2, **options) as problem:
        values, computed = preconditioned_spectrum(problem), al_spectrum(problem.blocks, 3)
        n, m, _ = problem.blocks.sizes
    # The eigenvalue 1 is defective, so rounding moves it by its square root.
    assert np.abs(values.imag).max() < 1e-5
    assert values.real.min() > 0
    assert values.real.max() < 1 + 1e-5
    assert n + m <= np.sum(np.abs(values - 1) < 1e-5) < len(values)
    np.testing.assert_allclose(computed, values, atol=1e-5)


def test_the_modified_spectrum_is_the_solvers():
    gammas = {"gamma1": 20, "gamma2": 0.03}
    with cases.square(MPI.COMM_SELF, 0, 100, preconditioner="mal-ideal", **gammas) as problem:
        values, computed = preconditioned_spectrum(problem), mal_spectrum(problem.blocks, **gammas)
    np.testing.assert_allclose(computed, values, atol=1e-5)


def test_the_lower_bound_holds_under_refinement_and_jumps(comm):
    def least(cells, beta2):
        background = fdal.box_mesh(comm, [0, 0], [1, 1], cells)
        body = fdal.box_mesh(comm, [0.25, 0.25], [0.75, 0.75], cells // 2)
        with fdal.diffusion(background, body, beta2=beta2) as problem:
            return al_spectrum(problem.blocks)[0].real

    bounds = np.array([[least(cells, beta2) for cells in (8, 16, 32)] for beta2 in (100, 1e6)])
    # The eigenvalues are γs / (1 + γs). On matching meshes s ≥ 1 / ‖A‖, and ‖A‖ rises to 4.
    limit = 10 / (10 + 4)
    assert (bounds > limit).all()
    assert bounds[:, -1] == pytest.approx(limit, rel=0.01)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("geometry", "outliers"), [("outliers", [6.76, 68.64]), ("text", [8.08, 82.79])]
)
def test_the_modified_preconditioner_has_one_outlier(comm, geometry, outliers):
    with cases.spectral(comm, 0, 100, geometry) as problem:
        spectra = [mal_spectrum(problem.blocks, *gammas) for gammas in ((10, 1e-2), (100, 1e-3))]
    for values, outlier in zip(spectra, outliers, strict=True):
        assert len(values) == 1251
        assert values[-1] == pytest.approx(outlier, abs=0.005)
        assert np.abs(values[:-1] - 1).max() < 0.5


def test_the_augmented_matrix_has_a_negative_eigenvalue_for_each_constraint(comm):
    with cases.square(comm, 0, 100) as problem:
        values = augmented_spectrum(problem.blocks)
    assert (np.sum(values > 0), np.sum(values < 0)) == (289 + 25, 25)


@pytest.mark.parallel
def test_what_has_no_spectrum_is_refused(comm):
    with cases.square(comm, 3, 10) as problem, pytest.raises(fdal.InputError, match="18,819"):
        al_spectrum(problem.blocks)
    with cases.square(comm, 0, 10) as problem, pytest.raises(fdal.InputError, match="positive"):
        mal_spectrum(problem.blocks, gamma2=0)
    with cases.neumann(comm, 0, 10) as problem, pytest.raises(fdal.InputError, match="Dirichlet"):
        al_spectrum(problem.blocks)


@pytest.mark.parametrize("ranks", [1, 2])
def test_the_demo(tmp_path, ranks):
    files = ["--json", tmp_path / "spectra.json", "--output", tmp_path / "pictures"]
    result = run_python("demos/spectra.py", *files, ranks=ranks)
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("greatest") == 1
    table = json.loads((tmp_path / "spectra.json").read_bytes())
    assert table["MAL, γ₁ = 10, γ₂ = 0.01"]["greatest"] == pytest.approx(6.76, abs=0.005)
    assert table["AL, γ = 1"]["least"] < table["AL, γ = 10"]["least"] < 1
    assert (tmp_path / "pictures/spectra.png").read_bytes().startswith(b"\x89PNG")
