"""PETSc's options: those of the command line, and those that last as long as a solve."""

from __future__ import annotations

import ctypes
import itertools
import math
import os
import re
import shlex
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager

from petsc4py import PETSc

from fdal_dolfinx.errors import InputError, SolverError

_OPTION = re.compile(r"-(?!inf$|infinity$|nan$)[A-Za-z][\w.-]+")
_VALUE = re.compile(r"(?!-)|-([\d.]|inf$|infinity$|nan$)")


class Options:
    """The options under one prefix: the user's first, then the command line's, then ours.

    They stay in PETSc's database for a whole solve, because inner solvers read them late, and
    leave it afterwards, so that other problems do not see them. As in PETSc, the letter case of
    a name does not matter.
    """

    def __init__(self, prefix: str, given: Mapping[str, object]) -> None:
        self.prefix = prefix
        self._given = {name.lstrip("-"): value for name, value in given.items()}
        self._database = PETSc.Options(prefix)
        self._defaults: dict[str, object] = {}
        self._defaults_written: set[str] = set()
        self._inside = False
        self.unused = set(self._given)
        """The given options that nothing has read."""

    @contextmanager
    def inserted(self) -> Iterator[None]:
        """Put the given options in the database for the length of a block."""
        if self._inside:
            yield
            return
        try:
            with ExitStack() as undo:
                undo.callback(setattr, self, "_inside", False)
                self._inside = True
                for name, value in self._given.items():
                    self._override(name, value, undo)
                undo.callback(self._note_used)
                undo.callback(self._remove_defaults, ("",))
                self._write_defaults(self._defaults)
                yield
        except PETSc.Error as error:
            if error.__cause__ is not None and not isinstance(error.__cause__, PETSc.Error):
                # An interrupt, or a fault in a Python callback, has passed through PETSc.
                raise error.__cause__ from None
            cause = str(error).splitlines()[-1].partition("] ")[2] or f"error {error.ierr}"
            raise SolverError(
                f"PETSc stopped: {cause.rstrip('.')}. Check the PETSc options."
            ) from error

    def suggest(self, prefix: str, defaults: Mapping[str, object]) -> None:
        """Set those of these options, under a further prefix, that the user has not set."""
        named = {(prefix + name).lower(): value for name, value in defaults.items()}
        self._defaults |= named
        self._write_defaults(named)

    def forget_defaults(self, prefixes: tuple[str, ...] = ("",)) -> None:
        """Remove what `suggest` has set under these prefixes."""
        self._remove_defaults(prefixes)
        self._defaults = {n: v for n, v in self._defaults.items() if not n.startswith(prefixes)}

    def _present(self) -> dict[str, str]:
        """The names in the database under our prefix, from lower case to their whole spelling."""
        # Unlike hasName, getAll neither marks an option as used nor matches "levels_2" to "levels".
        prefix = self.prefix.lower()
        names = [name for name in PETSc.Options().getAll() if name.lower().startswith(prefix)]
        return {name[len(prefix) :].lower(): name for name in names}

    def _override(self, name: str, value: object, undo: ExitStack) -> None:
        everything = PETSc.Options()
        if theirs := self._present().get(name.lower()):
            # getAll cuts values at spaces.
            undo.callback(everything.setValue, theirs, everything.getString(theirs) or None)
        undo.callback(self._database.delValue, name)
        self._database.delValue(name)
        self._database[name] = value

    def _write_defaults(self, defaults: Mapping[str, object]) -> None:
        theirs = self._present().keys() - self._defaults_written
        for name, value in defaults.items():
            if name not in theirs:
                self._defaults_written.add(name)
                self._database[name] = value

    def _remove_defaults(self, prefixes: tuple[str, ...]) -> None:
        for name in [name for name in self._defaults_written if name.startswith(prefixes)]:
            del self._database[name]
            self._defaults_written.remove(name)

    def _note_used(self) -> None:
        everything = PETSc.Options()
        self.unused = {name for name in self.unused if not everything.used(self.prefix + name)}

    def has(self, prefixes: tuple[str, ...]) -> bool:
        """Whether the user has set any option under these further prefixes."""
        theirs = self._present().keys() - self._defaults_written
        return any(name.startswith(prefixes) for name in theirs)

    def positive(self, name: str, default: float) -> float:
        """The value of an option that takes a positive number."""
        text = self._database.getString(name, repr(float(default)))
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not 0 < value < math.inf:
            raise InputError(f"-{self.prefix}{name} takes a positive number; got {text!r}.")
        return value

    def choice(self, name: str, choices: tuple[str, ...]) -> str:
        """The value of an option that takes one of some words; the first by default."""
        value = self._database.getString(name, choices[0])
        if value not in choices:
            raise InputError(f"-{self.prefix}{name} takes {', '.join(choices)}; got {value!r}.")
        return value

    def configure(self, solver: PETSc.KSP, prefix: str, defaults: Mapping[str, object]) -> None:
        """Give a solver its prefix and its defaults, and let the user's options override them."""
        self.suggest(prefix, defaults)
        solver.setOptionsPrefix(self.prefix + prefix)
        solver.setFromOptions()

    def configure_outer(self, solver: PETSc.KSP, defaults: Mapping[str, object]) -> None:
        """The same for the outer solver, whose preconditioner is not the user's to replace."""
        kind = solver.getPC().getType()
        if self._database.getString("pc_type", kind) != kind:
            raise InputError(
                f"-{self.prefix}pc_type cannot replace the saddle point preconditioner. Choose one "
                "with `preconditioner` ('direct' for LU), or use an inner solver's prefix."
            )
        solver.setPCSide(PETSc.PC.Side.RIGHT)
        self.configure(solver, "", defaults)

    def solver(self, prefix: str, matrix: PETSc.Mat, defaults: Mapping[str, object]) -> PETSc.KSP:
        """A new inner solver for a matrix, configured but not set up."""
        solver = PETSc.KSP().create(matrix.getComm())
        solver.setOperators(matrix)
        solver.incrementTabLevel(1)
        self.configure(solver, prefix, defaults)
        return solver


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
    """Add the options of `sys.argv` to PETSc's database, which petsc4py does not do by itself.

    Those that the script has set are kept.
    """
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
