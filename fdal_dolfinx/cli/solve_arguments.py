"""The options of `fdal solve`."""

from __future__ import annotations

import argparse
import re
from pathlib import Path

from fdal_dolfinx.cli.arguments import Parser, add_shared_arguments, labelled, numbers, whole_number
from fdal_dolfinx.cli.picture_arguments import add_picture_arguments

DEFAULT_UNKNOWNS = {2: 300_000, 3: 100_000}
"""By dimension, the most unknowns on a background whose cells the user has not chosen."""

_DESCRIPTION = f"""\
Solve -div(beta grad u) = f, or linear elasticity, around and inside a meshed body.

By default the background is a box around the body, with u = 0 on its sides, cells of the
body's size, and at most {DEFAULT_UNKNOWNS[2]:,} unknowns in 2D or {DEFAULT_UNKNOWNS[3]:,} in 3D.
A body with --beta2 0 or --E2 0 is a hole. Lists of numbers may be separated by spaces or commas."""

_EXAMPLES = """\
examples:
  fdal solve part.msh --beta2 1000 --plot u.png
  fdal solve part.msh --beta2 steel=50 copper=400 --bc xmin=0 xmax=1 --probe 0,0
  fdal solve part.msh --beta2 1e3 --box -1 -1 1 1 --cells 256 --f -1e3 -ksp_monitor
  fdal solve part.inp --E 3e9 --E2 210e9 --nu 0.3 --bc zmin=0 zmax=0,0,1e-3
  mpirun -n 4 fdal solve part.msh --beta2 1e6 --output results/part --json report.json
"""

_MATERIALS = {
    "diffusion": {"beta": "the conductivity (default: 1)"},
    "elasticity (plane strain in 2D), by E and nu or by mu and lmbda": {
        "E": "Young's modulus (default: 1)",
        "nu": "Poisson's ratio (default: 0.3)",
        "mu": "the shear modulus",
        "lmbda": "Lame's first constant",
    },
    "loads": {
        "f": "the source, or the force per volume (default: 1, or a unit force down the last "
        "axis; 0 if --bc gives a value other than 0)"
    },
}


def solve_parser() -> Parser:
    """The parser of `fdal solve`."""
    parser = Parser(
        prog="fdal solve",
        usage="fdal solve BODY_FILE [options] [PETSc options]",
        description=_DESCRIPTION,
        epilog=_EXAMPLES,
    )
    parser.add_argument(
        "body",
        type=Path,
        metavar="BODY_FILE",
        help="a mesh: Gmsh, Abaqus, XDMF, VTK, Medit, MED, Exodus, Nastran or UNV",
    )
    for title, options in _MATERIALS.items():
        group = parser.add_argument_group(title)
        for name, text in options.items():
            spellings = [name, "lambda"] if name == "lmbda" else [name]
            group.add_argument(*(f"--{s}" for s in spellings), type=numbers, metavar="V", help=text)
            group.add_argument(
                *(f"--{s}2" for s in spellings),
                type=labelled,
                action="extend",
                metavar="[TAG=]V",
                help="the same in the body, or in its cells of that tag",
            )
    group.add_argument(
        "--contact-resistance",
        type=labelled,
        action="extend",
        metavar="[TAG=]R",
        help="the jump of u across the body's surface, over the flux or traction through it",
    )
    group.add_argument(
        "--bc",
        type=_conditions,
        action="extend",
        metavar="SIDE=V",
        help="u on the side xmin, xmax, ymin, ... or all; 'free' for a component leaves it free. "
        "Other sides are insulated or free of traction, and with --bc none all are "
        "(default: all=0)",
    )

    group = parser.add_argument_group("background")
    group.add_argument("--box", type=numbers, metavar="X", help="the lower, then the upper corner")
    group.add_argument("--cells", type=_counts, metavar="N", help="cells along every axis, or each")
    group.add_argument("--background", type=Path, metavar="FILE", help="a mesh in place of the box")
    group.add_argument(
        "--ignore-memory", action="store_true", help="go on even if memory seems too small"
    )
    group.add_argument(
        "--keep-nodes", action="store_true", help="do not merge a file's coincident nodes"
    )

    group = parser.add_argument_group("method")
    group.add_argument(
        "--method",
        type=str.lower,
        choices=("sharp", "dlm"),
        help="sharp, the default wherever it applies, or the paper's FD-DLM",
    )
    group.add_argument("--degree", type=int, choices=(1, 2), help="of the elements (default: 1)")
    group.add_argument(
        "--element", metavar="NAME", help="FD-DLM with Q1-Q1-Q1, Q1-Q1B-Q0 or Q2-Q2-Q0"
    )
    add_shared_arguments(parser)
    add_picture_arguments(parser)
    parser.add_argument(
        "--probe",
        type=numbers,
        action="append",
        default=[],
        metavar="X,Y[,Z]",
        help="report u at this point; may be repeated",
    )
    return parser


def _counts(text: str) -> list[int]:
    return [whole_number(1)(item) for item in re.sub("[,xX×]", " ", text).split() or [text]]


def _conditions(text: str) -> list[tuple[str | None, list[float | None]]]:
    if text.lower() == "none":
        return []
    if "=" not in text.partition(",")[0]:
        raise argparse.ArgumentTypeError(f"{text!r} names no side; write all=0 or xmin=1, say")
    return labelled(text)
