"""The command `fdal`, and what the demos share with it.

`arguments` and `options` parse a command line without DOLFINx, which is imported only once it is
known to be needed. `solve` and `homogenize` run the commands: `meshes` and `problem` turn
options into the library's arguments, `marching` steps in time, and `results` writes what was asked
for. `console` prints and fails, and `demo` serves the scripts in demos/.
"""

from __future__ import annotations

import argparse
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from fdal_dolfinx.cli import console
from fdal_dolfinx.cli.arguments import Parser, split_petsc_options
from fdal_dolfinx.cli.options import homogenize_parser, solve_parser
from fdal_dolfinx.support import environment

_COMMANDS = """\
commands:
  solve       solve diffusion or elasticity around a body from mesh, STEP or STL files
  homogenize  compute the effective conductivity or stiffness of a periodic cell
  paper       rerun the paper's experiments
  info        print the versions, the MPI, the BLAS and the PETSc packages found

examples:
  fdal solve part.msh --beta2 1000 --plot u.png
  mpirun -n 4 fdal solve part.msh --beta2 1000 --output results/part
  fdal solve --help
"""


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. `argv` defaults to the program's arguments."""
    words = list(sys.argv[1:] if argv is None else argv)
    commands = ["solve", "homogenize", "paper", "info"]
    parser = Parser(
        prog="fdal", description="Interface problems on unfitted meshes.", epilog=_COMMANDS
    )
    parser.add_argument("command", choices=commands, metavar="COMMAND", help="one of those below")
    parser.add_argument("arguments", nargs=argparse.REMAINDER, metavar="...", help="its arguments")
    with warnings.catch_warnings():
        warnings.showwarning = console.show_warning
        try:
            _run(parser.parse_args(words[:1] or ["--help"]).command, words[1:])
        except SystemExit as stop:
            return int(stop.code or 0)
        except (Exception, KeyboardInterrupt) as error:
            return console.fail(error)
    return 0


def _run(command: str, words: list[str]) -> None:
    if command == "paper":
        _paper(words)
    elif command == "info":
        _info(words)
    else:
        parser = solve_parser() if command == "solve" else homogenize_parser()
        args = parser.parse_with_petsc_options(words)
        console.require_dolfinx()
        import_module(f"{__name__}.{command}").run(args)


def _paper(words: list[str]) -> None:
    console.require_dolfinx()
    from fdal_dolfinx.cli.results import warn_of_unused_options
    from fdal_dolfinx.paper import command

    parser = Parser(prog="fdal paper", description="Rerun the paper's experiments.")
    command.add_arguments(parser)
    command.run(parser.parse_args(split_petsc_options(words)[0]))
    warn_of_unused_options()


def _info(words: list[str]) -> None:
    Parser(prog="fdal info", description="Print what the library runs on.").parse_args(words)
    console.require_dolfinx()
    facts = environment.describe()
    width = max(map(len, facts)) + 2
    console.say("\n".join(f"{name:{width}}{value}" for name, value in facts.items()))
