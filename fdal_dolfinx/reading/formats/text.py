"""Loads files and their arrays, and undoes what editors and operating systems do to text."""

from __future__ import annotations

import codecs
import math
import re
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

from numpy.typing import NDArray

from fdal_dolfinx.errors import FdalError, InputError
from fdal_dolfinx.support.machine import require_memory

BYTES_PER_NUMBER = 100
"""Reading takes at least this much for each node of each cell; measured on grids."""

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_WIDE = (
    (rb"\xff\xfe\0\0|\0\0\xfe\xff", "utf-32"),
    (rb"\xff\xfe|\xfe\xff", "utf-16"),
    (rb"(?:[^\0]\0){4}", "utf-16-le"),
    (rb"(?:\0[^\0]){4}", "utf-16-be"),
)


def load(path: Path) -> bytes:
    """A file's bytes without a byte-order mark, UTF-16 and UTF-32 being converted to UTF-8."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot open the file ({error.strerror})") from None
    for pattern, encoding in _WIDE:
        if re.match(pattern, data):
            try:
                data = data.decode(encoding).encode()
            except UnicodeError:
                raise InputError(
                    f"the {encoding.upper()} text is invalid; save it as UTF-8"
                ) from None
            # An XML declaration would still name the old encoding.
            return re.sub(rb"\A\s*<\?xml[^>]*>", b"", data)
    return data.removeprefix(codecs.BOM_UTF8)


def included_file(name: str, folders: list[Path], parents: tuple[Path, ...]) -> Path:
    """The file that a deck includes, from the first folder that has it."""
    places = [(folder / name.replace("\\", "/")).resolve() for folder in folders]
    file = next(filter(Path.is_file, places), None)
    if file is None:
        raise InputError(f"the included file {places[0]} is missing")
    if file in parents:
        raise InputError(f"{file} includes itself")
    return file


def check_count(numbers: float, subject: str) -> None:
    """Refuse what a file announces, before it is expanded, if so many numbers cannot fit."""
    remedy = "Correct the count, or export a coarser mesh"
    require_memory(MPI.COMM_SELF, BYTES_PER_NUMBER * numbers, subject, remedy)


def stored_array(dataset: Any) -> NDArray:
    """The values of an HDF5 or netCDF array, whose shape may announce far more than is stored."""
    check_count(math.prod(dataset.shape), f"an array of shape {dataset.shape}")
    return dataset[...]


@contextmanager
def temporary_copy(data: bytes, suffix: str) -> Iterator[Path]:
    """A file that holds the data, in a folder of its own."""
    with ExitStack() as cleanup:
        try:
            copy = Path(cleanup.enter_context(tempfile.TemporaryDirectory()), f"mesh{suffix}")
            copy.write_bytes(data)
        except OSError as error:
            raise FdalError(
                f"A temporary file cannot be written: {error}. Set TMPDIR to a folder with room."
            ) from error
        yield copy


def raise_unless_file_is_at_fault(error: BaseException) -> None:
    """Pass on a parser's error that another reader or a new export would not cure."""
    if isinstance(error, MemoryError):
        raise InputError(
            "reading it ran out of memory; correct any wrong count in it, or export a coarser mesh"
        ) from error
    if isinstance(error, ImportError):
        raise FdalError(
            f"A library for mesh files does not load: {error}. Reinstall it."
        ) from error
    if isinstance(error, FdalError) and not isinstance(error, InputError):
        raise error


def unix_lines(data: bytes) -> bytes:
    """Text whose lines all end in a line feed, with no blank space at either end of it."""
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n").strip(b" \t\n\x1a") + b"\n"


def decode(data: bytes) -> str:
    """Decode UTF-8. Other bytes become surrogates, so that they do no harm in comments."""
    return data.decode(errors="surrogateescape")


def decode_padded(field: bytes) -> str:
    """A name in a field of fixed length, which zeros or spaces fill."""
    return decode(field.partition(b"\0")[0]).strip()


def describe(error: BaseException) -> str:
    """Another library's exception, in a few words."""
    return f"{type(error).__name__}: {error}".removesuffix(": ")[:120]
