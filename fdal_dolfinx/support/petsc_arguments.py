"""Hands the command line's single-dash options to PETSc, which petsc4py does not do by itself."""

from __future__ import annotations

import ctypes
import itertools
import os
import re
import shlex
import sys
from collections.abc import Mapping, Sequence

from petsc4py import PETSc

from fdal_dolfinx.errors import InputError

_OPTION = re.compile(r"-(?!inf$|infinity$|nan$)[A-Za-z][\w.-]+")
_VALUE = re.compile(r"(?!-)|-([\d.]|inf$|infinity$|nan$)")


def petsc_options(arguments: Sequence[str]) -> dict[str, str | None]:
    """PETSc's options among a program's arguments, by name without the dash."""
    words = list(itertools.takewhile(lambda word: word != "--", arguments))
    return {
        word[1:]: following if _VALUE.match(following) else None
        for word, following in itertools.pairwise([*words, "--"])
        if _OPTION.fullmatch(word)
    }


def _read_file(path: str | None) -> dict[str, str | None]:
    scratch = PETSc.Options().create()
    try:
        scratch.insertString(f'-options_file "{path or ""}"')
        # getAll cuts values at spaces, so it serves for the names only.
        return {name: scratch.getString(name) or None for name in scratch.getAll()}
    except PETSc.Error as error:
        raise InputError(f"-options_file takes a file of PETSc options; got {path!r}.") from error
    finally:
        scratch.destroy()


def _start_log(viewer: str) -> None:
    if viewer.endswith((":ascii_xml", ":ascii_flamegraph")):
        # These formats need the nested log, for which petsc4py has no binding.
        ctypes.CDLL(PETSc.__file__).PetscLogNestedBegin()
    else:
        PETSc.Log.begin()


def insert_command_line() -> None:
    """Add the options of `sys.argv` to PETSc's database, keeping those that the script has set."""
    options = _in_lower_case(petsc_options(sys.argv[1:]))
    if "options_file" in options:
        options = _in_lower_case(_read_file(options.pop("options_file"))) | options
    database = PETSc.Options()
    # Unlike hasName, getAll does not mark an option as used, which would blind -options_left.
    present = _in_lower_case(database.getAll())
    inherited = _in_lower_case(petsc_options(shlex.split(os.environ.get("PETSC_OPTIONS", ""))))
    for name, value in options.items():
        # As in any PETSc program, the command line overrides the environment.
        if name not in present or inherited.get(name) == present[name]:
            database[name] = value
    # PETSc prints the log at exit, but starts it only for options that it saw at start-up.
    if "log_view" in options:
        _start_log(database.getString("log_view"))


def _in_lower_case(options: Mapping[str, str | None]) -> dict[str, str | None]:
    """PETSc takes names that differ only in letter case for the same option."""
    return {name.lower(): value for name, value in options.items()}
