"""An argument parser that takes negative numbers, lists of numbers and PETSc's options."""

from __future__ import annotations

import argparse
import difflib
import math
import re
import textwrap
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any, NoReturn

from fdal_dolfinx.cli import spelling
from fdal_dolfinx.cli.console import UsageError, say
from fdal_dolfinx.errors import InputError

_PETSC_OPTION = re.compile(r"-(?!inf$|infinity$|nan$)[A-Za-z][\w.-]+")


class _Formatter(argparse.RawDescriptionHelpFormatter):
    """Keeps names such as al-ideal on one line."""

    def _split_lines(self, text: str, width: int) -> list[str]:
        return textwrap.wrap(text, width, break_on_hyphens=False)


class Parser(argparse.ArgumentParser):
    """Raises `UsageError` in place of exiting, and prints help on one rank."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, formatter_class=_Formatter, **settings)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message.rstrip('.')}. See {self.prog} --help.")

    def print_help(self, file: Any = None) -> None:
        say(self.format_help().rstrip())

    def parse_with_petsc_options(self, words: Sequence[str]) -> argparse.Namespace:
        """Parse a command line; its single-dash options become the dictionary `petsc`."""
        ours, petsc = split_petsc_options(spelling.without_spaces_at_equals(words))
        known = self._option_string_actions
        for name in petsc:
            if f"--{name}" in known:
                self.error(f"Write --{name} with two dashes; single-dash options go to PETSc")
        for word in ours[: ours.index("--")] if "--" in ours else ours:
            name = word.partition("=")[0]
            if name.startswith("--") and name not in known:
                close = difflib.get_close_matches(name, known, n=1, cutoff=0.75)
                hint = f"; did you mean {close[0]}" if close else ""
                if "_" in name and not close:
                    hint = f"; PETSc's options take one dash: {name[1:]}"
                self.error(f"Unknown option {name}{hint}")
        takes_values = {name for name, action in known.items() if action.nargs != 0}
        numeric = {
            name
            for name, action in known.items()
            if action.type not in (None, Path, _path) and not action.choices
        }
        args = self.parse_args(spelling.with_values_attached(ours, takes_values, numeric))
        args.petsc = petsc
        return args


def split_petsc_options(words: Sequence[str]) -> tuple[list[str], dict[str, str | None]]:
    """Separate our words from PETSc's options, each of which takes the plain word after it."""
    ours: list[str] = []
    petsc: dict[str, str | None] = {}
    waiting = None
    for position, word in enumerate(words):
        if word == "--":
            return [*ours, *words[position:]], petsc
        if _PETSC_OPTION.fullmatch(word):
            waiting = word[1:]
            petsc[waiting] = None
            continue
        if waiting and (not word.startswith("-") or spelling.VALUES.fullmatch(word)):
            petsc[waiting] = word
        else:
            ours.append(word)
        waiting = None
    return ours, petsc


def number(text: str) -> float:
    """A finite number."""
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise argparse.ArgumentTypeError(spelling.why_no_number(text))
    return value


def numbers(text: str) -> list[float]:
    """Finite numbers, separated by commas or spaces."""
    return [number(item) for item in spelling.SEPARATOR.split(text.strip())]


def whole_number(least: int) -> Callable[[str], int]:
    """The type of integers from `least` up."""

    def parse(text: str) -> int:
        value = number(text)
        if value < least or not value.is_integer():
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from {least} up")
        return int(value)

    return parse


def labelled(
    text: str, counts: Collection[Collection[int]] = ()
) -> list[tuple[str | None, list[float | None]]]:
    """Groups such as `1`, `steel=0 -1` or `xmin=0,free,xmax=1,0`; `free` gives None.

    Where a group may have several lengths, `counts` gives them for each dimension.
    """
    groups: list[tuple[str | None, list[float | None]]] = []
    for group in re.split(r",(?=[^,]*=)", text):
        label, equals, typed = group.rpartition("=")
        spelling.refuse_decimal_comma(typed, counts)
        words = spelling.SEPARATOR.split(typed.strip())
        values = [None if word.lower() == "free" else number(word) for word in words]
        groups.append((label.strip() if equals else None, values))
    return groups


def counted(option: str, values: list, count: int) -> Any:
    """An option's number, or its list of `count` numbers; a single 0 stands for so many zeros."""
    if values == [0]:
        values = values * count
    if len(values) != count or None in values:
        wanted = "one number" if count == 1 else f"{count} numbers"
        advice = f" {spelling.COMMA_ADVICE}" * (len(values) > 1)
        raise InputError(f"{option} takes {wanted}.{advice}")
    return values[0] if count == 1 else values


def add_shared_arguments(parser: Parser, output: str | None = None) -> None:
    """Add the options of every demo and of `fdal solve`; `output` is the default folder."""
    group = parser.add_argument_group("solver", "Options with a single dash go to PETSc.")
    group.add_argument(
        "--preconditioner",
        default="auto",
        metavar="NAME",
        help="auto (the default) or direct; for FD-DLM also al-factor, al-smooth, or the paper's "
        "al-ideal, al, mal-ideal, mal or block-triangular",
    )
    group.add_argument(
        "--rtol", type=number, metavar="R", help="the relative residual to reach (auto: 1e-8)"
    )
    group = parser.add_argument_group("results")
    group.add_argument(
        "--output",
        type=_path,
        default=output,
        metavar="DIR",
        help=f"write the fields for ParaView (default: {output or 'none'})",
    )
    group.add_argument("--plot", type=_path, metavar="FILE", help="draw u as PNG, PDF or SVG")
    group.add_argument("--json", type=_path, metavar="FILE", help="write the report as JSON")


def _path(text: str) -> Path:
    if not text:
        raise argparse.ArgumentTypeError("the path is empty")
    return Path(text)
