"""Acts on `--output`, `--plot` and `--json`."""

from __future__ import annotations

import os
from argparse import Namespace
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fdal_dolfinx.cli.console import say
from fdal_dolfinx.cli.petsc import warn_of_unused_options
from fdal_dolfinx.errors import InputError
from fdal_dolfinx.output.files import check_file
from fdal_dolfinx.output.paraview import check_fields_folder, write_fields
from fdal_dolfinx.output.picture import check_picture, plot
from fdal_dolfinx.output.report import summary, write_report
from fdal_dolfinx.solution import Solution
from fdal_dolfinx.support.parallel import fail_together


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
    say(summary(solution, rows))
    unused = warn_of_unused_options()
    if args.output:
        write_fields(solution, args.output, time)
        say(f"Wrote {args.output / 'background.pvd'} and body.pvd beside it, for ParaView.")
    if args.plot:
        plot(solution, args.plot, title=title)
        say(f"Wrote {args.plot}.")
    if args.json:
        write_report(solution, args.json, {**keys, "unused_options": unused})
        say(f"Wrote {args.json}.")
