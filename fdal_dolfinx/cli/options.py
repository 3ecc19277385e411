"""The options of `fdal solve` and `fdal homogenize`, most of which they share."""

from __future__ import annotations

import argparse
import re
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from fdal_dolfinx.cli.arguments import (
    Parser,
    add_shared_arguments,
    labelled,
    number,
    numbers,
    whole_number,
)
from fdal_dolfinx.studies import DEFAULT_UNKNOWNS

_SOLVE = f"""\
Solve -div(beta grad u) = f, or linear elasticity, around and inside a body from mesh or
STEP files, or with no mesh from STL, OBJ or PLY files or tables of balls.

By default the background is a box around the body, with u = 0 on its sides, cells of the
body's size, and at most {DEFAULT_UNKNOWNS[2]:,} unknowns in 2D or {DEFAULT_UNKNOWNS[3]:,} in 3D.
A body with --beta2 0 or --E2 0 is a hole, and with --beta 0 or --E 0 a shape stands alone.
Lists of numbers may be separated by spaces or commas."""

_SOLVE_EXAMPLES = """\
examples:
  fdal solve part.msh --beta2 1000 --plot u.png
  fdal solve part.msh --beta2 steel=50 copper=400 --bc xmin=0 xmax=1 --probe 0,0
  fdal solve part.msh --beta2 1e3 --box -1 -1 1 1 --cells 256 --f -1e3 -ksp_monitor
  fdal solve part.inp --E 3e9 --E2 210e9 --nu 0.3 --bc zmin=0 zmax=0,0,1e-3
  fdal solve chip.step lid.stl --beta2 chip=150 lid=400 --f2 1e8 --convection all=10,25
  fdal solve part.msh --beta2 50 --capacity2 4 --initial2 100 --until 2 --probe 0,0 --plot u.png
  mpirun -n 4 fdal solve part.msh --beta2 1e6 --output results/part --json report.json
"""

_HOMOGENIZE = """\
Compute the effective conductivity or stiffness of a box of particles that repeats in all
directions. A particle that crosses a face comes back on the other side. BODY_FILE may also be a
table with a row of x, y, (z,) radius for each disk or ball, a LAMMPS data or dump file, or .xyzd.

A conductivity is one number, one for each axis, or the whole tensor by rows. --beta2 0 or --E2 0
makes pores. --output gets a folder for each load case, and --plot u.png gives u-x.png and so on."""

_HOMOGENIZE_EXAMPLES = """\
examples:
  fdal homogenize balls.csv --box 0 0 0 1 1 1 --beta2 100
  fdal homogenize coated.msh --box 0 0 1 1 --beta2 core=50 coating=0.1 --plot u.png
  mpirun -n 4 fdal homogenize fibres.inp --box 0 0 0 2 2 1 --E 3e9 --E2 70e9 --json cell.json
"""

_MATERIALS = {
    "diffusion": {"beta": "the conductivity (default: 1)"},
    "elasticity by E and nu or by mu and lmbda": {
        "E": "Young's modulus (default: 1)",
        "nu": "Poisson's ratio (default: 0.3)",
        "mu": "the shear modulus",
        "lmbda": "Lame's first constant",
    },
    "loads": {
        "f": "the source, or the force per volume (default: 1, or a unit force down the last "
        "axis; 0 if a boundary condition or a thermal strain drives the field)",
        "thermal-strain": "in elasticity, the expansion coefficient times the rise in temperature",
        "velocity": "in diffusion, that of a flow, with a number for each axis",
    },
    "time": {
        "capacity": "density times specific heat, also for --velocity (default: 1)",
        "initial": "u at time 0 (default: 0)",
    },
}

_CONDITIONS = {
    "bc": ("V", "u on the side; 'free' for a component leaves it free (default: all=0, or none)"),
    "flux": ("Q", "the heat that enters, per area"),
    "convection": ("H,AMBIENT", "H (AMBIENT - u) enters, per area"),
    "radiation": ("EMISSIVITY,AMBIENT", "to far surroundings, in SI units and kelvin"),
    "traction": ("T", "the force per area, with a number for each axis"),
    "pressure": ("P", "a pressure on the side, or inside a hole"),
}
_SIDES = """\
A side is xmin, xmax, ymin, ..., all, or a facet group of --background. Loads also act on the
surface of 'body', or of a named part of it, and --bc on that of a hole. Once one of these options
is given, the other sides are insulated or free of traction."""

_BOX: dict[str, Any] = {"type": numbers, "metavar": "X", "help": "the lower, then the upper corner"}
_CELLS = "cells along every axis, or each"
_IGNORE_MEMORY = "go on even if memory seems too small"

# How many numbers a value may have, in 2D and in 3D.
_ONE_OR_VECTOR, _ONE_OR_TENSOR = ((1, 2), (1, 3)), ((1, 2, 4), (1, 3, 9))


class Condition(NamedTuple):
    """What one of the options for boundary conditions says of one side."""

    option: str
    side: str
    values: list[float | None]


def solve_parser() -> Parser:
    """The parser of `fdal solve`."""
    parser = _with_files("solve", "[BODY_FILE ...]", _SOLVE, _SOLVE_EXAMPLES)
    _add_materials(parser, loads=True)
    group = parser.add_argument_group("boundary conditions", _SIDES)
    for name, (values, text) in _CONDITIONS.items():
        group.add_argument(
            f"--{name}",
            type=partial(_conditions, name),
            action="extend",
            dest="bc",
            metavar=f"SIDE={values}",
            help=text,
        )

    group = parser.add_argument_group("background")
    group.add_argument("--box", **_BOX)
    group.add_argument("--cells", type=_cell_counts, metavar="N", help=_CELLS)
    group.add_argument("--background", type=Path, metavar="FILE", help="a mesh in place of the box")
    group.add_argument("--ignore-memory", action="store_true", help=_IGNORE_MEMORY)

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
    _add_accuracy(parser)
    _add_results(parser)
    parser.add_argument(
        "--probe",
        type=numbers,
        action="append",
        default=[],
        metavar="X,Y[,Z]",
        help="report u at this point; may be repeated",
    )
    return parser


def homogenize_parser() -> Parser:
    """The parser of `fdal homogenize`."""
    parser = _with_files("homogenize", "[--box LOWER UPPER]", _HOMOGENIZE, _HOMOGENIZE_EXAMPLES)
    group = parser.add_argument_group("cell")
    text = f"{_BOX['help']} (default: a table's own)"
    group.add_argument("--box", type=numbers, metavar="X", help=text)
    group.add_argument(
        "--cells",
        type=_cell_counts,
        metavar="N",
        help=f"{_CELLS} (default: by the particles' size)",
    )
    group.add_argument(
        "--degree",
        type=int,
        choices=(1, 2),
        help="of the elements (default: 2, or 1 for very many balls)",
    )
    group.add_argument(
        "--no-estimate",
        action="store_true",
        help="skip the second solve, which estimates the error",
    )
    group.add_argument("--ignore-memory", action="store_true", help=_IGNORE_MEMORY)
    _add_materials(parser, loads=False)
    _add_results(parser)
    return parser


def _with_files(command: str, arguments: str, description: str, examples: str) -> Parser:
    """A command's parser, with the body's files and the options that `read_body` needs."""
    usage = f"fdal {command} BODY_FILE {arguments} [options] [PETSc options]"
    parser = Parser(prog=f"fdal {command}", usage=usage, description=description, epilog=examples)
    parser.add_argument(
        "bodies",
        type=Path,
        nargs="+",
        metavar="BODY_FILE",
        help="STEP, STL, OBJ, PLY, a table of balls, or a mesh: Gmsh, Abaqus, XDMF, VTK, Medit, "
        "MED, Exodus, Nastran or UNV",
    )
    parser.set_defaults(background=None)
    group = parser.add_argument_group(
        "files", "With several files, each one's name without its extension is a tag."
    )
    for name, values, text in (
        ("scale", "S", "multiply the coordinates of every file, or of one; STEP's are in mm"),
        ("position", "X,Y[,Z]", "then move the body, or one file, by this much"),
    ):
        group.add_argument(
            f"--{name}", type=labelled, action="extend", metavar=f"[FILE=]{values}", help=text
        )
    group.add_argument(
        "--mesh-size",
        type=number,
        metavar="H",
        help="of the cells for STEP, after scaling; STL is then meshed too",
    )
    group.add_argument("--keep-nodes", action="store_true", help="do not merge nodes that coincide")
    group.add_argument("--radius", type=number, metavar="R", help="of every ball in a table")
    group.add_argument(
        "--columns", type=str, metavar="NAMES", help="of a table, such as id,x,y,z,diameter"
    )
    return parser


def _add_materials(parser: Parser, *, loads: bool) -> None:
    """Add the options for the materials, and if asked those for the loads."""
    by_tag: dict[str, Any] = {"action": "extend", "metavar": "[TAG=]V"}
    for title, options in _MATERIALS.items():
        if title in ("loads", "time") and not loads:
            continue
        group = parser.add_argument_group(title)
        for name, text in options.items():
            spellings = [name, "lambda"] if name == "lmbda" else [name]
            kind = partial(labelled, counts=_ONE_OR_TENSOR if name == "beta" else ())
            for suffix, meaning in (("", text), ("2", "the same in the body")):
                flags = [f"--{spelling}{suffix}" for spelling in spellings]
                group.add_argument(*flags, type=kind, **by_tag, help=meaning)
        if title == "time":
            group.add_argument(
                "--until", type=number, metavar="T", help="step diffusion in time, from 0 to T"
            )
            group.add_argument("--dt", type=number, help="the longest step (default: T / 50)")
        if "E" in options:
            group.add_argument(
                "--plane-stress", action="store_true", help="in 2D, a thin plate; not plane strain"
            )
    parser.add_argument_group("interface").add_argument(
        "--contact-resistance",
        type=labelled,
        **by_tag,
        help="the jump of u across the body's surface, over the flux or traction through it; "
        "A/B=VALUE acts between two parts",
    )


def _cell_counts(text: str) -> list[int]:
    return [whole_number(1)(item) for item in re.sub("[,xX×]", " ", text).split() or [text]]


def _conditions(option: str, text: str) -> list[Condition]:
    if option == "bc" and text.lower() == "none":
        return []
    if "=" not in text.partition(",")[0]:
        example = f"xmin={_CONDITIONS[option][0]}"
        raise argparse.ArgumentTypeError(f"{text!r} names no side; write {example}, say")
    counts = _ONE_OR_VECTOR if option == "bc" else ()
    return [Condition(option, str(side), values) for side, values in labelled(text, counts)]


def _add_accuracy(parser: Parser) -> None:
    """Add `--tolerance`, `--estimate` and `--no-estimate`."""
    group = parser.add_argument_group(
        "accuracy", "By default a second solve estimates the error where that is cheap."
    )
    group.add_argument(
        "--tolerance",
        type=_tolerance,
        metavar="T",
        help="refine both meshes until the relative error of u is estimated below T",
    )
    for flag, action, text in (
        ("--estimate", "store_true", "estimate the error whatever it costs"),
        ("--no-estimate", "store_false", "or not at all"),
    ):
        group.add_argument(flag, action=action, dest="estimate", default="cheap", help=text)


def _tolerance(text: str) -> float:
    if not 0 < (value := number(text)) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} does not lie between 0 and 1; try 1e-3")
    return value


def _add_results(parser: Parser) -> None:
    """Add the demos' options, and those that say what `--plot` draws."""
    add_shared_arguments(parser)
    group = parser.add_argument_group("picture", "What --plot draws.")
    group.add_argument(
        "--field",
        metavar="NAME",
        help="u (the default), heat_flux or von_mises, or a component such as u_x or stress_xy",
    )
    group.add_argument("--slice", type=_plane, metavar="AXIS=V", help="in 3D, such as z=0.25")
    group.add_argument("--deformed", action="store_true", help="the shape that u gives the solid")
    group.add_argument(
        "--magnify", type=number, metavar="F", help="the same, with u drawn F times as large"
    )


def _plane(text: str) -> tuple[str, float]:
    axis, equals, position = text.lower().partition("=")
    if not equals or axis.strip() not in ("x", "y", "z"):
        raise argparse.ArgumentTypeError(f"{text!r} is no plane; write z=0.25, say")
    return axis.strip(), number(position)
