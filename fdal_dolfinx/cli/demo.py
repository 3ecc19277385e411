"""What the demos share: their options, their one-line errors and their results."""

from __future__ import annotations

import sys
import warnings
from argparse import Namespace
from typing import TYPE_CHECKING, Any

from fdal_dolfinx.cli import console
from fdal_dolfinx.cli.arguments import Parser, add_shared_arguments, number, whole_number
from fdal_dolfinx.cli.console import say

if TYPE_CHECKING:
    from fdal_dolfinx.results.solution import Solution

__all__ = ["finish", "parse_args", "say"]

_OPTIONS = {
    "level": (whole_number(0), "refinements of both meshes; each halves the cells' size"),
    "beta2": (number, "the conductivity of the body; that of its surroundings is 1"),
    "ratio": (number, "the body's Lamé constants over those of its surroundings"),
    "particles": (whole_number(1), "the number of particles"),
    "steps": (whole_number(1), "the number of time steps"),
}


def parse_args(description: str | None, output: str | None = None, **defaults: float) -> Namespace:
    """Read a demo's command line. From here on, the library's errors end the run in one line.

    Args:
        description: The text for `--help`.
        output: The folder for the fields if `--output` names none.
        **defaults: The default of each further option that the demo takes, such as `level`.

    Returns:
        The options. `solver` holds those to pass on to the problem.
    """
    sys.excepthook = _end_run
    warnings.showwarning = console.show_warning
    parser = Parser(description=description)
    for name, default in defaults.items():
        kind, text = _OPTIONS[name]
        parser.add_argument(
            f"--{name}", type=kind, default=default, help=f"{text} (default: {default:g})"
        )
    add_shared_arguments(parser, output)
    args = parser.parse_with_petsc_options(sys.argv[1:])
    args.solver = {"preconditioner": args.preconditioner, "rtol": args.rtol}
    console.require_dolfinx()
    from fdal_dolfinx.cli.results import check_paths

    check_paths(args)
    return args


def finish(
    solution: Solution,
    args: Namespace,
    *,
    title: str | None = None,
    time: float | None = None,
    **results: Any,
) -> None:
    """Print the report with the demo's own results, and write the files that were asked for."""
    from fdal_dolfinx.cli.results import deliver
    from fdal_dolfinx.output.report import numbers_text

    rows = {name: numbers_text(value) for name, value in results.items()}
    deliver(solution, args, rows, results, title=title, time=time)


def _end_run(kind: type[BaseException], error: BaseException, trace: Any) -> None:
    if not isinstance(error, console.FdalError | KeyboardInterrupt):
        # People edit the demos, and need to see where their own fault lies.
        sys.__excepthook__(kind, error, trace)
    console.fail(error)
