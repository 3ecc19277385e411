"""The options of `fdal homogenize`."""

from __future__ import annotations

from fdal_dolfinx.cli.arguments import Parser, add_shared_arguments, numbers
from fdal_dolfinx.cli.solve_arguments import (
    add_file_arguments,
    add_material_arguments,
    add_picture_arguments,
    cell_counts,
)

_DESCRIPTION = """\
Compute the effective conductivity or stiffness of a box of particles that repeats in all
directions. A particle that crosses a face comes back on the other side. BODY_FILE may also be a
.csv, .tsv or .txt table with a row of x, y, (z,) radius for each disk or ball.

A conductivity is one number, one for each axis, or the whole tensor by rows. --beta2 0 or --E2 0
makes pores. --output gets a folder for each load case, and --plot u.png gives u-x.png and so on."""

_EXAMPLES = """\
examples:
  fdal homogenize balls.csv --box 0 0 0 1 1 1 --beta2 100
  fdal homogenize coated.msh --box 0 0 1 1 --beta2 core=50 coating=0.1 --plot u.png
  mpirun -n 4 fdal homogenize fibres.inp --box 0 0 0 2 2 1 --E 3e9 --E2 70e9 --json cell.json
"""


def homogenize_parser() -> Parser:
    """The parser of `fdal homogenize`."""
    parser = Parser(
        prog="fdal homogenize",
        usage="fdal homogenize BODY_FILE --box LOWER UPPER [options] [PETSc options]",
        description=_DESCRIPTION,
        epilog=_EXAMPLES,
    )
    add_file_arguments(parser)
    group = parser.add_argument_group("cell")
    group.add_argument(
        "--box", type=numbers, required=True, metavar="X", help="the lower, then the upper corner"
    )
    group.add_argument(
        "--cells",
        type=cell_counts,
        metavar="N",
        help="cells along every axis, or each (default: by the particles' size)",
    )
    group.add_argument(
        "--degree", type=int, choices=(1, 2), default=2, help="of the elements (default: 2)"
    )
    for flag, text in (
        ("--no-estimate", "skip the second solve, which estimates the error"),
        ("--ignore-memory", "go on even if memory seems too small"),
    ):
        group.add_argument(flag, action="store_true", help=text)

    add_material_arguments(parser, loads=False)
    add_shared_arguments(parser)
    add_picture_arguments(parser)
    return parser
