"""Every call that the release accepted still binds to the same arguments and defaults."""

import inspect
import pkgutil

from mpi4py import MPI

import pytest

import fdal_dolfinx as fdal

# Options that go through ** are pinned by the tests that pass them.
SIGNATURES = {
    ":box_mesh": "comm, lower, upper, cells, *, simplex=False",
    ":disk_mesh": "comm, centre, radius, refinements=3, *, simplex=False",
    ":ball_mesh": "comm, centre, radius, refinements=2, *, simplex=False",
    ":read_mesh": "path, comm=MPI.COMM_WORLD",
    ":diffusion": "background, body, beta=1.0, beta2=None, f=0.0, f2=None, *, reaction=None, "
    "reaction2=None, bcs=None, tags=None, element='Q1-Q1-Q1'",
    ":elasticity": "background, body, mu, lmbda, mu2=None, lmbda2=None, f=None, f2=None, *, "
    "bcs=None, tags=None, element='Q1-Q1-Q1'",
    ":InterfaceProblem": "a, a2, L, L2=None, *, bcs=None, multiplier_space=None, u=None, u2=None",
    ":InterfaceProblem.solve": "self, reuse_operator=False",
    ":InterfaceProblem.destroy": "self",
    ":Solution.at": "self, points",
    ":write_fields": "solution, folder, time=None",
    ":plot": "solution, path, *, title=None, plane=None",
    ":summary": "solution, extra=None",
    ":write_report": "solution, path, extra=None",
    ":assemble_coupling": "multiplier_space, background_space, quadrature_degree=None",
    ".meshes.reading:read_mesh": "path, comm=MPI.COMM_WORLD",
    ".paper.cases:square": "comm, level, beta2",
    ".paper.cases:disk": "comm, level, beta2",
    ".paper.cases:neumann": "comm, level, beta2",
    ".paper.cases:elasticity": "comm, level, ratio",
    ".paper.cases:manufactured": "comm, level, finer=2",
    ".paper.cases:manufactured_errors": "u",
    ".paper.cases:spectral": "comm, level, beta2, geometry='text'",
    ".solvers.spectra:augmented_spectrum": "blocks, gamma=10.0",
    ".solvers.spectra:al_spectrum": "blocks, gamma=10.0",
    ".solvers.spectra:mal_spectrum": "blocks, gamma1=10.0, gamma2=1e-2",
    ".solvers.krylov:Attempt": "name, multigrid, reason",
    ".solvers.krylov:ScaledSolver": "context",
    ".solvers.local:factor_saddle_point": "context, region, prefix, remedy, body_factor=1.0",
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
