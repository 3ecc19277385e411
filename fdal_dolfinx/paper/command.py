"""`fdal paper`: runs experiments level by level, and saves after every run."""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.output.files import check_folder
from fdal_dolfinx.paper import store, tables
from fdal_dolfinx.paper.experiments import EXPERIMENTS, Column, Experiment, select
from fdal_dolfinx.paper.tables import Rows
from fdal_dolfinx.support.parallel import fail_together


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the subcommand's arguments to its parser."""
    names = ", ".join(experiment.name for experiment in EXPERIMENTS)
    parser.add_argument(
        "name",
        nargs="?",
        metavar="NAME",
        help=f"one of {names}; without -square or -disk, both (default: all experiments)",
    )
    parser.add_argument(
        "--max-level",
        type=int,
        default=2,
        metavar="N",
        help="the last level: 0 is the paper's first row, 7 its last in 2D (default: %(default)s)",
    )
    parser.add_argument(
        "--jump", type=float, help="run only the columns with this beta2, or ratio in elasticity"
    )
    parser.add_argument(
        "--output",
        type=Path,
        default=Path("results/paper"),
        metavar="DIR",
        help="the folder for JSON, Markdown and PNG files (default: %(default)s)",
    )
    parser.add_argument(
        "--resume", action="store_true", help="keep the runs in DIR, and make only the missing ones"
    )


def run(args: argparse.Namespace) -> None:
    """Run the experiments. A cell that does not converge is a result, and no error."""
    chosen, comm = select(args.name), MPI.COMM_WORLD
    run_experiments(comm, chosen, args.max_level, args.output, resume=args.resume, jump=args.jump)


def run_experiments(
    comm: MPI.Comm,
    experiments: Sequence[Experiment],
    max_level: int,
    folder: Path,
    *,
    resume: bool = False,
    jump: float | None = None,
) -> None:
    """Print each table, and write it to the folder as JSON, Markdown and PNG.

    Args:
        comm: The ranks that share each run; the first prints and writes.
        experiments: The tables to fill.
        max_level: The last level; a table also ends where the paper's does.
        folder: Where the files go.
        resume: Keep the runs that the folder holds, and make only the missing ones.
        jump: Make only the runs with this β₂, or this ratio of Lamé constants.
    """
    if max_level < 0:
        raise InputError(f"--max-level must be 0 or more; got {max_level}.")
    plans = [(e, plan) for e in experiments if (plan := _plan(e, max_level, jump))]
    if not plans:
        raise InputError(f"No column has the jump {jump:g}. Leave out --jump to run them all.")
    first = partial(_on_first_rank, comm)
    say = partial(first, partial(print, flush=True))
    first(check_folder, folder)
    saved = {e.name: first(store.load, folder, e) for e in EXPERIMENTS} if resume else {}
    # Tables share runs, such as those of `mal` on the disk.
    known = {
        (level, key): result
        for rows in saved.values()
        for level, results in rows.items()
        for key, result in results.items()
    }
    done, total = 0, sum(len(plan) for _, plan in plans)
    for experiment, plan in plans:
        rows: Rows = saved.get(experiment.name, {})
        for level, column in plan:
            start, key = time.perf_counter(), column.run.key
            note = "kept"
            if (level, key) not in known:
                known[level, key] = column.run(comm, level)
                note = f"{time.perf_counter() - start:.1f} s"
            rows.setdefault(level, {})[key] = known[level, key]
            first(store.save, folder, experiment, rows)
            done += 1
            text = tables.cell(column, level, known[level, key]).replace("**", "")
            say(
                f"[{done}/{total}] {experiment.name}, level {level}, {column.label}: {text}, {note}"
            )
        first(store.save_picture, folder, experiment, rows)
        say(f"\n{tables.markdown(experiment, rows)}")
    say(f"JSON, Markdown and PNG files are in {folder}")


def _plan(experiment: Experiment, max_level: int, jump: float | None) -> list[tuple[int, Column]]:
    """Each run at each level, with the first column that shows it."""
    columns: dict[str, Column] = {}
    for column in experiment.columns:
        if jump is None or jump in map(column.run.options.get, ("beta2", "ratio")):
            columns.setdefault(column.run.key, column)
    levels = experiment.levels[: max_level + 1]
    return [(level, column) for level in levels for column in columns.values()]


def _on_first_rank(comm: MPI.Comm, function: Callable[..., Any], *arguments: Any) -> Any:
    """Every rank gets the function's result, or its error."""
    with fail_together(comm):
        result = function(*arguments) if comm.rank == 0 else None
    return comm.bcast(result)
