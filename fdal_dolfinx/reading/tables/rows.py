"""Splits a table's text into rows, and finds its titles, heading, separator and decimal mark."""

from __future__ import annotations

import csv
import re
import unicodedata
from dataclasses import dataclass, field
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.reading.formats.text import unix_lines
from fdal_dolfinx.reading.tables.columns import meaning_of

Lines = list[tuple[int, str]]
"""The numbers, from 1, and the texts of a file's lines."""

NUMBER = re.compile(r"[-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[ed][-+]?\d+)?", re.IGNORECASE | re.ASCII)
# A spreadsheet's error, such as #N/A or #DIV/0!, starts no remark.
_COMMENT = re.compile(r"(?!#N/A|#NV|#[A-Z/0]+[!?]|#{4,}[,;\t])(#|%|//)+")
# A blank stands for any white space.
_SEPARATORS = ";\t|, "
_SIDES = re.compile(
    r"\W*(?:(?:box|domain|cell|packing)[ _]?(?:size|length|dimension)s?|box|dimensions|periodic)"
    r"\s*(?:[\[(][^\d)\]]*[\])])?[\s:=]+([-+.\de\s,;x]+)",
    re.IGNORECASE,
)
# Titles that are numbers end within so many rows.
_TITLE_ROWS = 10


@dataclass
class Listing:
    """A file's rows of entries, before their meaning is known.

    Attributes:
        lines: Where each row stands in the file.
        names: The columns' names, if the file has them.
        doubt: Why the values alone must not decide, where it has none.
        box: The lower and the upper corner, if given.
        sides: The lengths of the box, if only they are given.
        bare_box: The corners that short rows of numbers above the table may mean.
        notes: What was inferred.
    """

    rows: list[list[str]]
    lines: NDArray
    names: list[str] | None = None
    doubt: str = ""
    box: NDArray | None = None
    sides: NDArray | None = None
    bare_box: NDArray | None = None
    notes: list[str] = field(default_factory=list)

    def check_widths(self, least: int) -> None:
        """Raise if a row is shorter than this, or longer than both this and the first row."""
        widths = np.fromiter(map(len, self.rows), int)
        most = max(least, widths[0])
        if len(faults := np.flatnonzero((widths < least) | (widths > most))):
            raise InputError(
                f"line {self.lines[faults[0]]} has {widths[faults[0]]} entries, not {most}. Give "
                "every row the same columns, and start remarks with #"
            )

    def survey(self, width: int) -> tuple[NDArray, NDArray]:
        """All entries, with NaN for words; and which columns are written as whole numbers."""
        entries = np.array([row[:width] for row in self.rows])
        return _values(entries), np.char.isdigit(np.char.lstrip(entries, "+-")).all(axis=0)

    def numbers(self, positions: list[int]) -> NDArray:
        """These columns as numbers, which must have one decimal mark throughout."""
        entries = np.array([[row[k] for k in positions] for row in self.rows], str)
        values = _values(entries)
        marks = [np.maximum.accumulate(np.char.find(entries.ravel(), m) >= 0) for m in ".,"]
        for faults, cause in (
            (
                ~np.isfinite(values.ravel()),
                "is not a number. Write plain numbers, without units or marks between thousands, "
                "and start remarks with #",
            ),
            (
                marks[0] & marks[1],
                "has another decimal mark than the numbers before it. Use one, and no mark "
                "between thousands",
            ),
        ):
            if faults.any():
                first = faults.argmax()
                line = self.lines[first // len(positions)]
                raise InputError(f"line {line}: {str(entries.flat[first])!r} {cause}")
        return values


def _values(entries: NDArray) -> NDArray:
    def value(entry: str) -> float:
        plain = NUMBER.fullmatch(entry)
        return float(entry.lower().replace(",", ".").replace("d", "e")) if plain else np.nan

    return np.fromiter(map(value, entries.ravel().tolist()), float).reshape(entries.shape)


def lines_of(data: bytes) -> Lines:
    """The lines that hold more than separators."""
    if b"\0" in data:
        raise InputError("this is not text. Save the table as CSV")
    data = unix_lines(b"\x01" + data)[1:]
    try:
        text = data.decode()
    except UnicodeError:
        # Older code pages are told apart by nothing, but agree on the µ of a unit.
        text = data.replace(b"\xb5m", "μm".encode()).decode(errors="replace")
    text = re.sub("[\u200b\ufeff]", "", unicodedata.normalize("NFKC", text)).replace("\u2212", "-")
    numbered = enumerate(text.split("\n"), start=1)
    return [(number, line.strip(" ")) for number, line in numbered if line.strip(_SEPARATORS + '"')]


def holds_rows(data: bytes) -> bool:
    """Whether a file's beginning is text, with a third of its lines rows of numbers."""
    lines = [line for _, line in lines_of(data[:100_000]) if not _COMMENT.match(line)]
    sample = lines[:: 1 + len(lines) // 100]
    return 3 * sum(map(_is_data, sample)) >= len(sample) > 0


def plain_listing(lines: Lines) -> Listing:
    """The rows below any titles and heading."""
    first = next((k for k, (_, line) in enumerate(lines) if _is_data(line)), len(lines))
    headings = {k: found for k, (_, line) in enumerate(lines) if (found := _heading(line))}
    rows = [k for k, (_, line) in enumerate(lines) if not (k in headings or _COMMENT.match(line))]
    names, separator, start = None, " ", first - 1
    if headings:
        # A remark above the heading may look like one.
        start = max((k for k in headings if k < first), default=min(headings))
        separator, names = headings[start]
        meanings = list(map(meaning_of, names))
        if any(k > start and list(map(meaning_of, h[1])) != meanings for k, h in headings.items()):
            raise InputError("it has two different headings. Keep one table in the file")
    rows = [k for k in rows if k > start]
    if names and rows and not re.search(r"(?<![\w^/-])-?\d", lines[rows[0]][1]):
        names = _with_units(names, lines[rows.pop(0)][1], separator)
    if rows and (separator == " " or separator not in lines[rows[-1]][1]):
        separator = _separator(lines[rows[len(rows) // 2]][1])
    table = [_fields(re.sub(r"\s+#\s.*", "", lines[k][1]), separator) for k in rows]

    skipped = _numeric_titles(table, [line for _, line in lines[: rows[0] if rows else 0]])
    box = None
    if not skipped and len(table) > _TITLE_ROWS:
        box, skipped = _bare_box([lines[k][1] for k in rows[:_TITLE_ROWS]], table)
    rows, table = rows[skipped:], table[skipped:]
    listing = Listing(table, np.array([lines[k][0] for k in rows]), names, bare_box=box)
    _drop_counting_rows(listing)
    titles = [line for _, line in lines[: rows[0]]] if rows else []
    listing.sides = sides_in(titles)
    if names and table:
        _check_heading_fits(listing, names)
    elif titles and _is_unknown_heading(titles[-1], separator, len(table[0])):
        listing.doubt = f"the heading {titles[-1]!r} is unknown"
    return listing


def sides_in(titles: list[str]) -> NDArray | None:
    """The lengths that a title such as "Box size: 2 2 1" gives."""
    for title in titles:
        if match := _SIDES.fullmatch(title):
            sides = _values(np.array(re.split(r"(?:[\s;x]|,(?=\s))+", match[1].strip(" \t,;"))))
            sides = _values(np.array(match[1].split(","))) if np.isnan(sides).any() else sides
            # "Dimensions: 3" counts axes.
            if 1 + ("dimensions" in title.lower()) <= len(sides) <= 3 and (sides > 0).all():
                return sides
    return None


def _numeric_titles(table: list[list[str]], titles: list[str]) -> int:
    """How many first rows are titles, such as a count and a box: the count must fit the rest."""
    head = table[:_TITLE_ROWS]
    alike = [len(row) == len(table[-1]) and _count_numbers(row) > 0 for row in head]
    if all(alike):
        return 0
    counts = re.findall(r"[\w.]+", " ".join(titles)) + [row[0] for row in head if len(row) == 1]
    least = len(alike) - alike[::-1].index(False)
    return next((k for k in (least, least + 1) if str(len(table) - k or "") in counts), 0)


def _drop_counting_rows(listing: Listing) -> None:
    """Drop the rows of whole numbers, if each ends with the count of the rows up to the next."""
    is_whole = np.array(["".join(row).isdecimal() for row in listing.rows], bool)
    heads = np.flatnonzero(is_whole)
    counts = np.diff(heads, append=len(is_whole)) - 1
    stated = [listing.rows[k][-1] for k in heads]
    if len(heads) > 1 and heads[0] == 0 and counts.any() and stated == list(map(str, counts)):
        listing.rows = list(compress(listing.rows, ~is_whole))
        listing.lines = listing.lines[~is_whole]
        listing.notes.append(f"{len(heads)} rows that count the rows below them are skipped")


def _bare_box(head: list[str], table: list[list[str]]) -> tuple[NDArray | None, int]:
    """The box that the first, shorter rows give as its limits or its sides, and their count.

    Rows of 0 and 1 may follow, which say where it is periodic.
    """
    rows = [_fields(line, _separator(line)) for line in head]
    count = next((k for k, row in enumerate(rows) if len(row) >= len(table[-1])), 0)
    given = [_values(np.array(row, str)) for row in rows[:count]]
    while len(given) > 1 and len(given[-1]) == len(given[0]) == 3 and set(given[-1]) <= {0, 1}:
        given.pop()
    if len(given) in (2, 3) and all(len(row) == 2 for row in given):
        box = np.transpose(given)
    elif len(given) == 1 and len(given[0]) in (2, 3):
        box = np.array([np.zeros(len(given[0])), given[0]])
    else:
        return None, 0
    return (box, count) if (box[0] < box[1]).all() else (None, 0)


def _check_heading_fits(listing: Listing, names: list[str]) -> None:
    """Raise if the rows are longer than the heading, unless by a first column that counts them."""
    widths = np.fromiter(map(len, listing.rows), int)
    firsts = [row[0] for row in listing.rows]
    if (widths == len(names) + 1).all() and firsts in (
        [str(start + k) for k in range(max(2, len(firsts)))] for start in (0, 1)
    ):
        listing.names = ["id", *names]
    elif (widths > len(names)).any():
        worst = np.argmax(widths > len(names))
        listing.names = None
        listing.doubt = (
            f"line {listing.lines[worst]} has {widths[worst]} entries, but the heading names "
            f"{len(names)}"
        )
    else:
        for row in listing.rows:
            row += [""] * (len(names) - len(row)) * (meaning_of(names[-1]) is None)


def _is_unknown_heading(title: str, separator: str, width: int) -> bool:
    """Whether the line above the rows names their columns, and is no title of as many words."""
    fields = _fields(_COMMENT.sub("", title, count=1).lstrip(), separator)
    if len(fields) != width or _count_numbers(fields):
        return False
    telling = any(meaning_of(name) or name.lower() in ("id", "size", "volume") for name in fields)
    return telling or (not _COMMENT.match(title) and (separator != " " or len(title) < 3 * width))


def _with_units(names: list[str], line: str, separator: str) -> list[str]:
    """The names, each with its entry in a row of units."""
    units = [unit.strip() for unit in _fields(re.sub(r"[\[\]()]", " ", line), separator)]
    if len(set(units) - {"", "-"}) < 2:
        return names
    if separator == " " and len(units) != len(names):
        raise InputError(f"the units {line!r} do not match the columns. Give one for each")
    units += [""] * len(names)
    return [f"{name} [{unit}]" if unit else name for name, unit in zip(names, units, strict=False)]


def _fields(line: str, separator: str) -> list[str]:
    if separator == " ":
        # A unit in brackets belongs to the name before it.
        line = re.sub(r"\s+(?=[\[(]\D)", "", " ".join(line.split()))
    fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    fields = [field.strip().strip("'") for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _heading(line: str) -> tuple[str, list[str]] | None:
    """The separator and the names, if a line names x and y."""
    if not re.search("x|po", line, re.IGNORECASE):
        return None
    line = _COMMENT.sub("", line, count=1).lstrip(" ") if _COMMENT.match(line) else line
    # Yade writes "#format x_y_z_r", and Tecplot "VARIABLES = x, y, z, r".
    line = re.sub(r"(?i)^(format|columns|variables|fields)\s*[:= ]\s*", "", line)
    for separator in _SEPARATORS + "_":
        names = _fields(line, separator)
        if {"x", "y"} <= set(map(meaning_of, names)) and not _count_numbers(names):
            return separator.replace("_", " "), names
    return None


def _separator(line: str) -> str:
    """That of a row of numbers, whose commas may be decimal ones."""
    counts = {s: (_count_numbers(fields := _fields(line, s)), len(fields)) for s in _SEPARATORS}
    for least in (3, 2):
        numeric = [s for s, (numbers, _) in counts.items() if numbers >= least]
        whole = [s for s in numeric if counts[s][0] == counts[s][1]]
        if numeric:
            return (whole or numeric)[0]
    return ","


def _count_numbers(fields: list[str]) -> int:
    return sum(bool(NUMBER.fullmatch(field)) for field in fields)


def _is_data(line: str) -> bool:
    """Whether a line is mostly numbers, and so no title."""
    fields = _fields(line, _separator(line))
    digits = sum(bool(re.match(r"[-+.]*\d", field)) for field in fields)
    labelled = re.match(r"[^\d]*[:=]", line) or _SIDES.fullmatch(line)
    return not (_COMMENT.match(line) or labelled) and digits > 1 and 2 * digits >= len(fields)
