"""Checks output paths, and replaces files in one step."""

from __future__ import annotations

import json
import os
import tempfile
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.support.parallel import fail_together

StrPath = str | os.PathLike[str]


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn the system's errors into one that names the path."""
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error


def check_folder(folder: Path) -> None:
    """Raise unless files can be made in this folder, which need not exist yet."""
    with writing(folder):
        existing = next(p for p in (folder, *folder.absolute().parents) if os.path.lexists(p))
        if not existing.is_dir():
            raise InputError(f"Cannot write to {folder}: {existing} is not a folder.")
        tempfile.TemporaryFile(dir=existing).close()


def check_file(path: Path) -> None:
    """Raise unless `replace_file` can write this path."""
    with writing(path):
        if path.is_dir():
            raise InputError(f"Cannot write {path}: it is a folder. Give a file name.")
        if not _is_stream(path):
            check_folder(path.parent)


def replace_file(path: Path, content: bytes) -> None:
    """Write a file so that a reader, or a crash, finds the old content or all of the new."""
    with writing(path):
        if _is_stream(path):
            with path.open("ab") as stream:
                stream.write(content)
            return
        target = path.resolve()
        target.parent.mkdir(parents=True, exist_ok=True)
        staged = target.with_name(f".{uuid.uuid4().hex}.part")
        try:
            staged.write_bytes(content)
            staged.replace(target)
        finally:
            staged.unlink(missing_ok=True)


def write_json(comm: MPI.Comm, path: StrPath, content: Mapping[str, Any]) -> None:
    """Have the first rank write this content, which may hold NumPy's arrays. Collective."""
    with fail_together(comm):
        if comm.rank == 0:
            text = json.dumps(content, indent=2, default=_plain)
            replace_file(Path(path), f"{text}\n".encode())


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"A {type(value).__name__} cannot be written as JSON.")


def _is_stream(path: Path) -> bool:
    """Pipes and devices must be written to, never replaced."""
    return path.is_fifo() or path.is_char_device() or path == Path("/dev/stdout")
