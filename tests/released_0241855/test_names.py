"""Every import of the release's manual and demos works, and every call binds as it did."""

import inspect
import pkgutil
import runpy
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import pytest

import fdal_dolfinx as fdal

from .common import PROGRAMS

# Options that go through ** are pinned by the tests that pass them, and the default `method` of
# `diffusion` and `elasticity` by the method that it takes.
SIGNATURES = {
    ":box_mesh": "comm, lower, upper, cells, *, simplex=False",
    ":disk_mesh": "comm, centre, radius, refinements=3, *, simplex=False, order=1",
    ":ball_mesh": "comm, centre, radius, refinements=2, *, simplex=False, order=1",
    ":read_mesh": "path, comm=MPI.COMM_WORLD, *, merge_nodes=True, mesh_size=None",
    ":Part": "path, *, scale=1.0, position=None, name=None",
    ":read_particles": "path, background",
    ":diffusion": "background, body, beta=1.0, beta2=None, f=0.0, f2=None, *, reaction=None, "
    "reaction2=None, bcs=None, tags=None, background_tags=None, facet_tags=None, "
    "element='Q1-Q1-Q1', method, degree=None",
    ":elasticity": "background, body, mu=None, lmbda=None, mu2=None, lmbda2=None, f=None, "
    "f2=None, *, E=None, nu=None, E2=None, nu2=None, plane_stress=False, thermal_strain=None, "
    "thermal_strain2=None, bcs=None, tags=None, background_tags=None, facet_tags=None, "
    "element='Q1-Q1-Q1', method, degree=None",
    ":effective_conductivity": "background, body, beta, beta2, degree=2, *, tags=None, "
    "estimate_error=True",
    ":effective_stiffness": "background, body, mu, lmbda, mu2, lmbda2, degree=2, *, "
    "plane_stress=False, tags=None, estimate_error=True",
    ":Flux": "value",
    ":Convection": "h, ambient",
    ":Traction": "value=None, pressure=None",
    ":InterfaceProblem": "a, a2, L, L2=None, *, bcs=None, multiplier_space=None, u=None, u2=None, "
    "preconditioner='auto', rtol=None, quadrature_degree=None, gamma=None, gamma1=None, "
    "gamma2=None, weight=None, petsc_options=None, petsc_options_prefix='', method='dlm', "
    "contact_resistance=None, estimate_error=None",
    ":InterfaceProblem.solve": "self, reuse_operator=False, *, tolerance=None, progress=None",
    ":InterfaceProblem.destroy": "self",
    ":Solution.at": "self, points",
    ":Solution.flux_at": "self, points",
    ":Solution.stress_at": "self, points",
    ":write_fields": "solution, folder, time=None",
    ":plot": "solution, path, *, title=None, plane=None, field='u', deformed=False",
    ":summary": "solution, extra=None",
    ":write_report": "solution, path, extra=None",
    ":assemble_coupling": "multiplier_space, background_space, quadrature_degree=None",
    ".paper.cases:square": "comm, level, beta2",
    ".paper.cases:disk": "comm, level, beta2",
    ".paper.cases:neumann": "comm, level, beta2",
    ".paper.cases:elasticity": "comm, level, ratio",
    ".paper.cases:manufactured": "comm, level, finer=2",
    ".paper.cases:manufactured_errors": "u",
    ".paper.cases:spectral": "comm, level, beta2, geometry='text'",
    ".solvers.spectra:al_spectrum": "blocks, gamma=10.0",
    ".solvers.spectra:mal_spectrum": "blocks, gamma1=10.0, gamma2=1e-2",
    ".solvers.krylov:Attempt": "name, multigrid, reason",
    ".solvers.krylov:ScaledSolver": "context",
    ".solvers.local:factor_saddle_point": "context, region, prefix, remedy",
    ".solvers.cycle:Cycle": "context, own",
    ".cli:main": "argv=None",
    ".cli.demo:parse_args": "description, output=None",
    ".cli.demo:finish": "solution, args, *, title=None, time=None",
    ".cli.demo:say": "text, *, error=False",
    ".cli.console:say": "text, *, error=False",
    ".cli.console:fail": "error",
    ".cli.arguments:number": "text",
    ".cli.arguments:whole_number": "least",
    ".cli.arguments:Parser.parse_with_petsc_options": "self, words",
    ".output.files:replace_file": "path, content",
    ".parallel:fail_together": "comm",
}

IMPORTS = """
from fdal_dolfinx.solvers.krylov import Attempt, ScaledSolver
from fdal_dolfinx.solvers.local import factor_saddle_point
from fdal_dolfinx.solvers.registry import SOLVERS
from fdal_dolfinx.solvers.cycle import Cycle
from fdal_dolfinx.solvers.spectra import al_spectrum, mal_spectrum
from fdal_dolfinx.paper import cases
from fdal_dolfinx.cli import console, demo, main
from fdal_dolfinx.cli.arguments import Parser, number, whole_number
from fdal_dolfinx.output.files import replace_file
from fdal_dolfinx.parallel import fail_together
from fdal_dolfinx import *
""".strip().splitlines()

# Forgets the package before each line, so that none relies on what another has imported.
IMPORT_EACH_FIRST = """
import sys
from mpi4py import MPI
for line in sys.argv[1:]:
    for name in [name for name in sys.modules if name.startswith("fdal_dolfinx")]:
        del sys.modules[name]
    exec(line, {})
"""


@pytest.mark.parametrize("name", SIGNATURES)
def test_signature(name):
    released = inspect.signature(eval(f"lambda {SIGNATURES[name]}: None", {"MPI": MPI})).parameters
    current = inspect.signature(pkgutil.resolve_name(f"fdal_dolfinx{name}")).parameters
    for position, old in enumerate(released.values()):
        new = current[old.name]
        assert new.kind in (old.kind, new.POSITIONAL_OR_KEYWORD), old.name
        if old.kind == old.POSITIONAL_OR_KEYWORD:
            assert list(current).index(old.name) == position, old.name
        if old.default is not old.empty:
            assert new.default == old.default, old.name
    for new in current.values():
        if new.name not in released and new.kind not in (new.VAR_POSITIONAL, new.VAR_KEYWORD):
            assert new.default is not new.empty, new.name


def test_exported_names():
    names = {name[1:].partition(".")[0] for name in SIGNATURES if name.startswith(":")}
    assert names | {"FdalError", "InputError", "SolverError"} <= set(fdal.__all__)
    assert {fdal.FdalError, ValueError} <= set(fdal.InputError.__mro__)
    assert {fdal.FdalError, RuntimeError} <= set(fdal.SolverError.__mro__)


def test_each_import_may_be_a_programs_first():
    command = [sys.executable, "-c", IMPORT_EACH_FIRST, *IMPORTS]
    beside_package = Path(fdal.__file__).parent.parent
    result = subprocess.run(command, cwd=beside_package, capture_output=True, timeout=400)
    assert result.returncode == 0, result.stderr.decode()


def test_the_manuals_preconditioner():
    from fdal_dolfinx.solvers.registry import SOLVERS

    try:
        program = runpy.run_path(str(PROGRAMS / "own_preconditioner.py"))
        meshes = program["background"], program["body"]
        with fdal.diffusion(*meshes, 1, 10, 1, preconditioner="exact") as problem:
            assert problem.solve().report["preconditioner"] == "exact"
    finally:
        SOLVERS.pop("exact", None)
