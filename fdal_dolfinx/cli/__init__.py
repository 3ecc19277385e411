"""The command `fdal`, and what the demos share with it.

`arguments` and the two `*_arguments` modules parse a command line without DOLFINx, which is
imported only once it is known to be needed. `solve` and `homogenize` run the commands: `files`,
`materials`, `conditions`, `method` and `sizing` turn options into the library's arguments, and
`results` writes what was asked for. `console` prints and fails, `petsc` passes on PETSc's options,
and `demo` serves the scripts in demos/.
"""

from __future__ import annotations

import argparse
import sys
import warnings
from collections.abc import Sequence

from fdal_dolfinx.cli import console
from fdal_dolfinx.cli.arguments import Parser, split_petsc_options
from fdal_dolfinx.cli.homogenize_arguments import homogenize_parser
from fdal_dolfinx.cli.solve_arguments import solve_parser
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
    commands = {"solve": _solve, "homogenize": _homogenize, "paper": _paper, "info": _info}
    parser = Parser(
        prog="fdal", description="Interface problems on unfitted meshes.", epilog=_COMMANDS
    )
    parser.add_argument("command", choices=commands, metavar="COMMAND", help="one of those below")
    parser.add_argument("arguments", nargs=argparse.REMAINDER, metavar="...", help="its arguments")
    with warnings.catch_warnings():
        warnings.showwarning = console.show_warning
        try:
            return commands[parser.parse_args(words[:1] or ["--help"]).command](words[1:])
        except SystemExit as stop:
            return int(stop.code or 0)
        except (Exception, KeyboardInterrupt) as error:
            return console.fail(error)


def _solve(words: list[str]) -> int:
    args = solve_parser().parse_with_petsc_options(words)
    console.require_dolfinx()
    from fdal_dolfinx.cli.solve import run

    run(args)
    return 0


def _homogenize(words: list[str]) -> int:
    args = homogenize_parser().parse_with_petsc_options(words)
    console.require_dolfinx()
    from fdal_dolfinx.cli.homogenize import run

    run(args)
    return 0


def _paper(words: list[str]) -> int:
    console.require_dolfinx()
    from fdal_dolfinx.cli.petsc import warn_of_unused_options
    from fdal_dolfinx.paper import command

    parser = Parser(prog="fdal paper", description="Rerun the paper's experiments.")
    command.add_arguments(parser)
    status = command.run(parser.parse_args(split_petsc_options(words)[0]))
    warn_of_unused_options()
    return status


def _info(words: list[str]) -> int:
    Parser(prog="fdal info", description="Print what the library runs on.").parse_args(words)
    console.require_dolfinx()
    facts = environment.describe()
    width = max(map(len, facts)) + 2
    console.say("\n".join(f"{name:{width}}{value}" for name, value in facts.items()))
    return 0
