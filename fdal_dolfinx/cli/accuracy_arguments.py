"""The options that ask for an error estimate, or for a tolerance."""

from __future__ import annotations

import argparse

from fdal_dolfinx.cli.arguments import Parser, number


def add_accuracy_arguments(parser: Parser) -> None:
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
    group.add_argument(
        "--estimate",
        action="store_true",
        default="cheap",
        help="estimate the error whatever it costs",
    )
    group.add_argument(
        "--no-estimate",
        action="store_false",
        dest="estimate",
        default="cheap",
        help="or not at all",
    )


def _tolerance(text: str) -> float:
    if not 0 < (value := number(text)) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} does not lie between 0 and 1; try 1e-3")
    return value
