"""The options that say what `--plot` draws."""

from __future__ import annotations

import argparse

from fdal_dolfinx.cli.arguments import Parser, number


def add_picture_arguments(parser: Parser) -> None:
    """Add `--field`, `--slice`, `--deformed` and `--magnify`."""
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
