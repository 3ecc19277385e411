"""The submodules that the release's manual and demos import."""

import argparse

import numpy as np
import pytest

import fdal_dolfinx as fdal
from fdal_dolfinx import errors
from fdal_dolfinx.cli import console
from fdal_dolfinx.cli.arguments import Parser, number, whole_number
from fdal_dolfinx.meshes.reading import CellTags, read_mesh
from fdal_dolfinx.output.files import replace_file
from fdal_dolfinx.paper import cases
from fdal_dolfinx.parallel import fail_together
from fdal_dolfinx.solvers.cycle import Cycle
from fdal_dolfinx.solvers.krylov import Attempt, ScaledSolver
from fdal_dolfinx.solvers.local import factor_saddle_point
from fdal_dolfinx.solvers.registry import SOLVERS
from fdal_dolfinx.solvers.spectra import al_spectrum, augmented_spectrum, mal_spectrum

from .common import (
    COMM,
    DATA,
    POINTS,
    PRECONDITIONERS,
    SQUARE,
    SQUARE_GAUSS,
    close,
    solve,
    solve_square,
)


def test_reading_and_errors(tmp_path):
    _, tags = read_mesh(DATA / "square.msh", COMM)
    assert isinstance(tags, CellTags) and len(tags.find(tags.names["copper"])) == 4
    for name in ("FdalError", "InputError", "SolverError"):
        assert getattr(errors, name) is getattr(fdal, name)
    with pytest.raises(errors.InputError):
        read_mesh(tmp_path / "missing.msh", COMM)


def test_diffusion_cases():
    solution = solve(cases.square(COMM, 0, 10))
    assert solution.at(POINTS) == close(SQUARE_GAUSS) and solution.report["preconditioner"] == "mal"
    assert solve(cases.square(COMM, 0, 10, quadrature_degree=None)).at(POINTS) == close(SQUARE)
    assert solve(cases.disk(COMM, level=1, beta2=1e3, gamma2=1e-3)).at(POINTS) == close(
        [0.329646008, 0.199235288]
    )
    assert solve(cases.neumann(COMM, 0, 10)).at(POINTS) == close([0, -0.0489457031])
    assert solve(cases.spectral(COMM, 0, 100)).at([[0.3, 0.4]]) == close([0.0658028463])
    assert solve(cases.spectral(COMM, 0, 100, "outliers")).at(POINTS) == close(
        [0.313573319, 0.198856671]
    )


def test_elasticity_case():
    assert solve(cases.elasticity(COMM, 0, 10, rtol=1e-10)).at([[0, 0, 0]]) == close(
        [[0.384256262, 0.199463556, 0.197640623]]
    )


def test_manufactured_case():
    solution = solve(cases.manufactured(COMM, 0, finer=1))
    assert cases.manufactured_errors(solution.u) == close([0.0845696202, 0.418980546])


def test_spectra():
    with cases.square(COMM, 0, 100) as problem:
        blocks = problem.blocks
        assert len(al_spectrum(blocks)) == 289 + 25 + 25
        assert al_spectrum(blocks, gamma=1)[[0, -1]].real == close([0.1300657, 1.0])
        assert mal_spectrum(blocks, gamma1=1, gamma2=0.1)[[0, -1]].real == close(
            [0.130813013, 1.81275668]
        )
        assert augmented_spectrum(blocks, gamma=1)[-1] == close(347.606846)


class Exact:
    """The manual's example under "Adding a preconditioner"."""

    cycle = None

    def __init__(self, context, own):
        everywhere = np.ones_like(context.scaled.scaling.under_body)
        self.factor = own(factor_saddle_point(context, everywhere, "exact_", "Coarsen the mesh."))
        self.solvers = [self.factor.ksp]

    def apply(self, residual, correction):
        correction.array[:] = self.factor.solve(residual.array)


class ExactSolver(ScaledSolver):
    def attempts(self):
        return [Attempt("exact", multigrid=None, reason="requested")]

    def build(self, attempt, own):
        return Exact(self.context, own)


class OwnCycle(Cycle):
    name = "mine"


class Counted(Exact):
    def __init__(self, context, own):
        super().__init__(context, own)
        self.cycle = OwnCycle(context, own)

    def apply(self, residual, correction):
        self.cycle.applications += 3
        super().apply(residual, correction)


class CountedSolver(ExactSolver):
    def build(self, attempt, own):
        return Counted(self.context, own)


@pytest.mark.parametrize(
    ("solver", "multigrid", "cycles"), [(ExactSolver, None, 0), (CountedSolver, "mine", 3)]
)
def test_adding_a_preconditioner(solver, multigrid, cycles, monkeypatch):
    assert set(SOLVERS) >= set(PRECONDITIONERS)
    monkeypatch.setitem(SOLVERS, "exact", solver)
    solution = solve_square(preconditioner="exact")
    report = solution.report
    assert solution.at(POINTS) == close(SQUARE) and 1 <= solution.iterations <= 2
    assert report["preconditioner"] == "exact" and "requested" in report["reason"]
    assert report["multigrid"] == multigrid and report["cycles"] == cycles * solution.iterations


def test_arguments_and_console(capsys):
    parser = Parser(description="A program.")
    parser.add_argument("--size", type=number)
    parser.add_argument("--level", type=whole_number(1))
    args = parser.parse_with_petsc_options(["--size", "-1e3", "-ksp_rtol", "0.1", "--level", "2"])
    assert (args.size, args.level, args.petsc) == (-1000, 2, {"ksp_rtol": "0.1"})
    with pytest.raises(argparse.ArgumentTypeError):
        number("nan")
    with pytest.raises(fdal.FdalError) as refusal:
        parser.parse_with_petsc_options(["--level", "0"])
    assert console.fail(refusal.value) == 2 and console.fail(fdal.InputError("my cause")) == 1
    console.say("my line")
    printed = capsys.readouterr()
    assert printed.out == "my line\n" and "my cause" in printed.err


def test_replace_file_and_fail_together(tmp_path):
    path = tmp_path / "new" / "file"
    for content in (b"the first", b"second"):
        with fail_together(COMM):
            replace_file(path, content)
        assert path.read_bytes() == content
    with pytest.raises(fdal.InputError), fail_together(COMM):
        replace_file(path / "below a file", b"")
