"""The ways in which people type numbers: those that we accept, and advice on the others."""

from __future__ import annotations

import argparse
import os
import re
from collections.abc import Collection, Sequence

_NUMBER = r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|infinity|nan)"
_ITEM = rf"([^=,]+=)?\s*({_NUMBER}|free)"
VALUES = re.compile(rf"(?!--){_ITEM}(,\s*{_ITEM})*,?", re.IGNORECASE)
"""A word that holds only numbers, with or without labels."""

# The minus sign, and the dashes that word processors put in its place.
_MINUS = re.compile(r"(^|[\s=,]|[\d.][eE])[\u2212\u2010-\u2014](?=[\d.])")
# Nobody starts an entry of a list with a needless zero. Zeros alone mean the same either way.
_DECIMAL_COMMA = re.compile(r"(?<![\w.])(?!0+,0+\b)\d+,0\d+(?![\d.])")
_WITH_UNIT = re.compile(rf"({_NUMBER})?\s*(?P<unit>([^\W\d_]|[°%]).*)", re.IGNORECASE)
_FILE = re.compile(r"[^=]*\.[A-Za-z]\w*")

SEPARATOR = re.compile(r"\s*,\s*|\s+")
COMMA_ADVICE = "A decimal comma splits a number in two: write 0.5, not 0,5."


def without_spaces_at_equals(words: Sequence[str]) -> list[str]:
    """Join `xmin = 0` into one word."""
    joined: list[str] = []
    for word in words:
        awaited = joined and joined[-1].endswith("=") and not word.startswith("--")
        if awaited or (joined and word.startswith("=")):
            joined[-1] += word
        else:
            joined.append(word)
    return joined


def with_values_attached(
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
        elif (name in options and VALUES.fullmatch(word)) or (name in numeric and stray):
            # The space tells this comma from a decimal one.
            value, comma = (_MINUS.sub(r"\1-", word), ", ") if name in numeric else (word, ",")
            joined[-1] = joined[-1].rstrip(",") + (comma if equals else "=") + value
        else:
            joined.append(word)
    return joined


def refuse_decimal_comma(text: str, counts: Collection[Collection[int]]) -> None:
    """Raise if a list such as 0,05 has a possible length both with a decimal comma and without.

    `counts` holds the lengths that the list may have, for each dimension.
    """
    length, commas = len(SEPARATOR.split(text.strip())), _DECIMAL_COMMA.findall(text)
    if commas and any(length in each and length - len(commas) in each for each in counts):
        raise argparse.ArgumentTypeError(
            f"{commas[0]} seems to have a decimal comma, but commas separate the numbers of a "
            f"list. Write {commas[0].replace(',', '.')}, and no separator for thousands"
        )


def why_no_number(text: str) -> str:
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
