"""The command line's options in PETSc's database."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from mpi4py import MPI
from petsc4py import PETSc

from fdal_dolfinx.cli.console import show_warning

_READ_AT_EXIT = ("log_view", "options_left", "options_view", "memory_view", "citations", "malloc_")


@contextmanager
def options_in_force(options: Mapping[str, str | None]) -> Iterator[None]:
    """Add, for a block, what `main` was given beyond the options of `sys.argv`."""
    database = PETSc.Options()
    added = options.keys() - database.getAll().keys() - {"options_file"}
    for name in added:
        database[name] = options[name]
    try:
        yield
    finally:
        for name in added:
            del database[name]


def warn_of_unused_options() -> list[str]:
    """Report and return the options that no rank has read. Collective."""
    database = PETSc.Options()
    unused = {n for n in database.getAll() if not n.startswith(_READ_AT_EXIT)}
    unused = {name for name in unused if not database.used(name)}
    names = sorted(f"-{name}" for name in unused.intersection(*MPI.COMM_WORLD.allgather(unused)))
    if names:
        show_warning(
            f"Nothing read these PETSc options: {', '.join(names)}. Check their spelling, and "
            "that they apply to this preconditioner."
        )
    return names
