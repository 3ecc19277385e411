"""`fdal solve` in time. Its files are brought up to date after each step."""

from __future__ import annotations

import math
import time
from argparse import Namespace
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI

from numpy.typing import NDArray

from fdal_dolfinx.cli.console import say
from fdal_dolfinx.errors import InputError
from fdal_dolfinx.output.history import History, check_table
from fdal_dolfinx.output.paraview import write_fields
from fdal_dolfinx.output.picture import check_picture
from fdal_dolfinx.output.report import write_report
from fdal_dolfinx.physics.heat.problem import HeatProblem
from fdal_dolfinx.results.solution import Solution
from fdal_dolfinx.support.parallel import fail_together

_SECONDS_BETWEEN_LINES = 2.0
_DEFAULT_STEPS = 50


def check_time_options(args: Namespace) -> None:
    """Raise now if they do not go together, or if the history cannot be written. Collective."""
    if args.until is None:
        for name in ("dt", "initial", "initial2"):
            if getattr(args, name) is not None:
                raise InputError(f"--{name} is for a run in time. Add --until, the time to end at.")
        return
    if args.tolerance or args.estimate is True:
        raise InputError(
            "--tolerance and --estimate are for steady problems. In time, compare with a run that "
            "has half the --dt and twice the --cells."
        )
    if not (0 < args.until < math.inf and (args.dt is None or 0 < args.dt < math.inf)):
        raise InputError("--until and --dt must be positive.")
    with fail_together(MPI.COMM_WORLD):
        if MPI.COMM_WORLD.rank == 0:
            ours = [_table_path(args), _picture_path(args)]
            for path, check in zip(ours, (check_table, check_picture), strict=True):
                if path:
                    check(path)
                if path and args.json and path.resolve() == args.json.resolve():
                    raise InputError(f"--json {path} is also the history. Choose another name.")


def march(
    problem: HeatProblem,
    args: Namespace,
    initial: Mapping[str, Any],
    probes: NDArray,
    keys: dict[str, Any],
    stage: Callable[[str], None],
) -> Solution:
    """The last step's solution; `keys` are the report's further ones, and gain `history`."""
    steps = max(math.ceil(args.until / args.dt - 1e-9), 1) if args.dt else _DEFAULT_STEPS
    dt, history, comm = args.until / steps, History(probes), MPI.COMM_WORLD
    table, picture, title = _table_path(args), _picture_path(args), args.bodies[0].name
    keys["history"], printed = history.rows, -math.inf
    stage(f"Taking {steps} steps of {dt:.7g}")
    try:
        for number, solution in enumerate(problem.march(dt, steps, **initial), start=1):
            history.add(solution)
            if args.output and number == 1:
                # Fields without a time replace the whole series of an earlier run.
                write_fields(solution, args.output)
            if args.output:
                write_fields(solution, args.output, solution.time)
            if args.json:
                write_report(solution, args.json, keys)
            with fail_together(comm):
                if table and comm.rank == 0:
                    history.write_table(table)
            if number == steps or time.perf_counter() - printed >= _SECONDS_BETWEEN_LINES:
                printed, u_max = time.perf_counter(), solution.report["u_max"]
                stage(f"  step {number} of {steps}, time {solution.time:.7g}, max u {u_max:.7g}")
    except KeyboardInterrupt:
        # The other ranks may have stopped elsewhere, so nothing here may wait for them.
        if picture and history.rows and comm.rank == 0:
            history.draw(picture, title)
        raise
    with fail_together(comm):
        if picture and comm.rank == 0:
            history.draw(picture, title)
    for path in filter(None, (table, picture)):
        say(f"Wrote {path}.")
    return solution


def _table_path(args: Namespace) -> Path | None:
    return args.output and args.output / "history.csv"


def _picture_path(args: Namespace) -> Path | None:
    return args.plot and args.plot.with_stem(f"{args.plot.stem}-history")
