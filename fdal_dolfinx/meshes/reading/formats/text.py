"""Loads files, and undoes what editors and operating systems do to text."""

from __future__ import annotations

import codecs
import re
from pathlib import Path

from fdal_dolfinx.errors import InputError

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
