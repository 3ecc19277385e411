"""Acts on `--output`, `--plot` and `--json`, and sees that PETSc's options take effect."""

from __future__ import annotations

import os
from argparse import Namespace
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

from dolfinx.mesh import Mesh

from fdal_dolfinx.cli.console import say, show_warning
from fdal_dolfinx.errors import InputError
from fdal_dolfinx.meshes.cells import points_of
from fdal_dolfinx.output.files import check_file
from fdal_dolfinx.output.paraview import check_fields_folder, write_fields
from fdal_dolfinx.output.picture import check_deformation, check_picture, plot
from fdal_dolfinx.output.quantities import quantity_named
from fdal_dolfinx.output.report import summary, write_report
from fdal_dolfinx.results.solution import Solution
from fdal_dolfinx.support.parallel import bounds, fail_together

_READ_AT_EXIT = ("log_view", "options_left", "options_view", "memory_view", "citations", "malloc_")


def check_paths(args: Namespace, inputs: Sequence[Path | None] = ()) -> None:
    """Raise now, and not after the solve, if a result cannot be written. Collective."""
    checks = {"output": check_fields_folder, "plot": check_picture, "json": check_file}
    with fail_together(MPI.COMM_WORLD):
        if MPI.COMM_WORLD.rank != 0:
            return
        taken = {os.path.realpath(path): "an input" for path in inputs if path}
        for option, check in checks.items():
            if path := getattr(args, option):
                check(path)
                owner = taken.setdefault(os.path.realpath(path), f"--{option}")
                if owner != f"--{option}":
                    raise InputError(f"--{option} {path} is also {owner}. Choose another name.")


def check_picture_options(args: Namespace, background: Mesh, components: int) -> None:
    """Raise now, and not after the solve, if the picture cannot be drawn. Collective."""
    options, dim = _picture_options(args), background.geometry.dim
    if options and not args.plot:
        raise InputError("--field, --slice, --deformed and --magnify need --plot FILE.")
    shape = (components,) if components > 1 else ()
    quantity_named(options.get("field", "u"), shape, dim)
    check_deformation(options.get("deformed", False), shape, dim)
    if args.slice:
        if dim == 2:
            raise InputError("--slice is for a 3D problem, and this one is 2D. Leave it out.")
        name, position = args.slice
        low, high = (c["xyz".index(name)] for c in bounds(background.comm, points_of(background)))
        if not low <= position <= high:
            raise InputError(
                f"--slice misses the background: {name} runs from {low:g} to {high:g}."
            )


def _picture_options(args: Namespace) -> dict[str, Any]:
    """The arguments of `plot` that were given; a demo has none of these options."""
    given = vars(args)
    options = {
        "field": given.get("field"),
        "plane": given.get("slice"),
        "deformed": given.get("magnify") or given.get("deformed"),
    }
    return {name: value for name, value in options.items() if value}


def deliver(
    solution: Solution,
    args: Namespace,
    rows: Mapping[str, str],
    keys: Mapping[str, Any],
    *,
    title: str | None = None,
    time: float | None = None,
) -> None:
    """Print the summary with further `rows`, and write the files; `keys` go to the report."""
    # The summary communicates nothing, so all ranks find the peak first.
    _ = solution.peak_stress
    say(summary(solution, rows))
    unused = warn_of_unused_options()
    write_views(solution, args, title, time)
    if args.json:
        write_report(solution, args.json, {**keys, "unused_options": unused})
        say(f"Wrote {args.json}.")


def write_views(
    solution: Solution, args: Namespace, title: str | None, time: float | None = None
) -> None:
    """Write the fields and the picture, if they were asked for."""
    if args.output:
        write_fields(solution, args.output, time)
        say(f"Wrote {args.output / 'background.pvd'} and body.pvd beside it, for ParaView.")
    if args.plot:
        plot(solution, args.plot, title=title, **_picture_options(args))
        say(f"Wrote {args.plot}.")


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
