"""An argument parser that takes PETSc's options, and numbers in the ways that people type them."""

from __future__ import annotations

import argparse
import difflib
import math
import os
import re
import textwrap
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any, NoReturn

from fdal_dolfinx.cli.console import UsageError, say
from fdal_dolfinx.errors import InputError

_PETSC_OPTION = re.compile(r"-(?!inf$|infinity$|nan$)[A-Za-z][\w.-]+")

_NUMBER = r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|infinity|nan)"
_ITEM = rf"([^=,]+=)?\s*({_NUMBER}|free)"
_VALUES = re.compile(rf"(?!--){_ITEM}(,\s*{_ITEM})*,?", re.IGNORECASE)
"""A word that holds only numbers, with or without labels."""

# The minus sign, and the dashes that word processors put in its place.
_MINUS = re.compile(r"(^|[\s=,]|[\d.][eE])[\u2212\u2010-\u2014](?=[\d.])")
# Nobody starts an entry of a list with a needless zero. Zeros alone mean the same either way.
_DECIMAL_COMMA = re.compile(r"(?<![\w.])(?!0+,0+\b)\d+,0\d+(?![\d.])")
_WITH_UNIT = re.compile(rf"({_NUMBER})?\s*(?P<unit>([^\W\d_]|[°%]).*)", re.IGNORECASE)
_FILE = re.compile(r"[^=]*\.[A-Za-z]\w*")

_SEPARATOR = re.compile(r"\s*,\s*|\s+")
COMMA_ADVICE = "A decimal comma splits a number in two: write 0.5, not 0,5."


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
        ours, petsc = split_petsc_options(_without_spaces_at_equals(words))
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
        args = self.parse_args(_with_values_attached(ours, takes_values, numeric))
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
        if waiting and (not word.startswith("-") or _VALUES.fullmatch(word)):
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
        raise argparse.ArgumentTypeError(_why_no_number(text))
    return value


def numbers(text: str) -> list[float]:
    """Finite numbers, separated by commas or spaces."""
    return [number(item) for item in _SEPARATOR.split(text.strip())]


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
        _refuse_decimal_comma(typed, counts)
        words = _SEPARATOR.split(typed.strip())
        values = [None if word.lower() == "free" else number(word) for word in words]
        groups.append((label.strip() if equals else None, values))
    return groups


def counted(option: str, values: list, count: int) -> Any:
    """An option's number, or its list of `count` numbers; a single 0 stands for so many zeros."""
    if values == [0]:
        values = values * count
    if len(values) != count or None in values:
        wanted = "one number" if count == 1 else f"{count} numbers"
        advice = f" {COMMA_ADVICE}" * (len(values) > 1)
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


def _without_spaces_at_equals(words: Sequence[str]) -> list[str]:
    """Join `xmin = 0` into one word."""
    joined: list[str] = []
    for word in words:
        awaited = joined and joined[-1].endswith("=") and not word.startswith("--")
        if awaited or (joined and word.startswith("=")):
            joined[-1] += word
        else:
            joined.append(word)
    return joined


def _with_values_attached(
    words: Sequence[str], options: Collection[str], numeric: Collection[str]
) -> list[str]:
    """Write `--box -1 -1 1 1` as one word: argparse takes -1e3 for an option.

    A `numeric` option takes all words up to the next option or file, so that a faulty one is
    reported as its value.
    """
    joined: list[str] = []
    for word in words:
        name, equals, _ = joined[-1].partition("=") if joined else ("", "", "")
        stray = not (word.startswith("--") or _FILE.fullmatch(word) or os.path.isfile(word))
        if word.partition("=")[0] in numeric:
            joined.append(_MINUS.sub(r"\1-", word))
        elif (name in options and _VALUES.fullmatch(word)) or (name in numeric and stray):
            # The space tells this comma from a decimal one.
            value, comma = (_MINUS.sub(r"\1-", word), ", ") if name in numeric else (word, ",")
            joined[-1] = joined[-1].rstrip(",") + (comma if equals else "=") + value
        else:
            joined.append(word)
    return joined


def _refuse_decimal_comma(text: str, counts: Collection[Collection[int]]) -> None:
    """Raise if a list such as 0,05 has a possible length both with a decimal comma and without.

    `counts` holds the lengths that the list may have, for each dimension.
    """
    length, commas = len(_SEPARATOR.split(text.strip())), _DECIMAL_COMMA.findall(text)
    if commas and any(length in each and length - len(commas) in each for each in counts):
        raise argparse.ArgumentTypeError(
            f"{commas[0]} seems to have a decimal comma, but commas separate the numbers of a "
            f"list. Write {commas[0].replace(',', '.')}, and no separator for thousands"
        )


def _why_no_number(text: str) -> str:
    """The message for a word that should have been a finite number."""
    text = text.strip()
    fault = f"{text!r} is not a finite number"
    if re.fullmatch(r"[-+]?\d+,\d+(e[-+]?\d+)?", text, re.IGNORECASE):
        return f"{fault}: it has a decimal comma. Write {text.replace(',', '.')}"
    unit = _WITH_UNIT.fullmatch(text)
    if unit and not re.fullmatch(_NUMBER, text, re.IGNORECASE):
        return (
            f"{fault}. If {unit['unit']!r} is a unit, leave it out: give all values as plain "
            "numbers in one consistent system of units, such as 210e9 for 210 GPa in SI"
        )
    return fault
