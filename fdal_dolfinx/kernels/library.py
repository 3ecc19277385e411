"""Compiles the kernels once for each compiler and processor, and calls them with NumPy's arrays."""

from __future__ import annotations

import functools
import hashlib
import os
import platform
import shlex
import subprocess
import sysconfig
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from mpi4py import MPI
from petsc4py import PETSc

import cffi
import dolfinx.jit
import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.errors import FdalError
from fdal_dolfinx.support.parallel import fail_together

_FOLDER = Path(__file__).parent
_INDEX = f"{np.dtype(PETSc.IntType).name}_t"
_FLAGS = ["-O3", "-ffp-contract=fast", "-fno-math-errno", "-shared", "-fPIC", f"-DIndex={_INDEX}"]
_ffi = cffi.FFI()
_Built = TypeVar("_Built")


class Strided(NamedTuple):
    """An array of doubles that a kernel reads where it lies, by its strides."""

    array: NDArray


def prepare(comm: MPI.Comm) -> None:
    """Load the kernels; where they must be compiled, the first rank does it. Collective."""
    through_cache(comm, _library)


def through_cache(comm: MPI.Comm, build: Callable[[], _Built]) -> _Built:
    """Compile or load C code, on the first rank and then on the others. Collective.

    `build` must not communicate.

    Raises:
        FdalError: If the compiler or the cache is at fault, and not what is being compiled.
    """
    for is_turn in (comm.rank == 0, comm.rank > 0):
        with fail_together(comm), _naming_faults():
            if is_turn:
                built = build()
    return built


@contextmanager
def _naming_faults() -> Iterator[None]:
    try:
        yield
    except cffi.VerificationError as error:
        raise FdalError(
            f"The C compiler failed: {error}\nInstall GCC or Clang and Python's headers, or name "
            "one in CC."
        ) from error
    except (OSError, ImportError) as error:
        raise FdalError(
            f"The cache of compiled code in {_cache()} cannot be used: {error}\nEmpty it, or set "
            "XDG_CACHE_HOME to a folder where files can be written and run."
        ) from error


def call(name: str, *arguments: Any) -> None:
    """Run a kernel.

    A struct is filled by its fields' names, from a mapping or an object's attributes. Arrays are
    copied if their type or layout differs from C's, so those for results must not.
    """
    kernel, borrowed = getattr(_library(), name), list[Any]()
    types = _ffi.typeof(kernel).args
    status = kernel(*(_converted(t, a, borrowed) for t, a in zip(types, arguments, strict=True)))
    if status:
        raise MemoryError(f"{name} found no memory to work in.")


def _converted(c_type: Any, value: Any, borrowed: list[Any]) -> Any:
    """A value as CFFI takes it; `borrowed` keeps alive what it points to."""
    if c_type.kind == "struct":
        read = value.__getitem__ if isinstance(value, Mapping) else value.__getattribute__
        return {name: _converted(f.type, read(name), borrowed) for name, f in c_type.fields}
    if c_type.kind != "pointer":
        return value
    if value is None:
        return _ffi.NULL
    if isinstance(value, Strided):
        return _ffi.cast(c_type, value.array.ctypes.data)
    if c_type.item.kind == "struct":
        items = value if isinstance(value, list) else [value]
        fields = [_converted(c_type.item, item, borrowed) for item in items]
        borrowed.append(_ffi.new(f"{c_type.item.cname}[]", fields))
    else:
        dtype = np.float64 if c_type.item.cname == "double" else f"i{_ffi.sizeof(c_type.item)}"
        array = np.ascontiguousarray(value, dtype)
        borrowed.append(_ffi.from_buffer(f"{c_type.item.cname}[]", array))
    return borrowed[-1]


@functools.cache
@_naming_faults()
def _library() -> Any:
    library = _ffi.dlopen(str(_compiled(sorted(_FOLDER.glob("*.[ch]")))))
    _ffi.cdef(f"typedef {_INDEX} Index;" + (_FOLDER / "kernels.h").read_text("utf-8"))
    return library


def _cache() -> Path:
    return dolfinx.jit.get_options()["cache_dir"]


def _compiled(sources: list[Path]) -> Path:
    """An intact library of these sources, from the cache if it has one.

    Its name ends in its checksum, since loading a damaged library can crash the process. Files
    appear whole and are never removed, so processes that share the cache need no lock.
    """
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    recipe = repr([compiler, _FLAGS, _processor(), *map(Path.read_bytes, sources)])
    stem = f"libfdal_kernels_{hashlib.sha1(recipe.encode()).hexdigest()}"

    def place_of(library: Path) -> Path:
        return _cache() / f"{stem}_{hashlib.sha1(library.read_bytes()).hexdigest()[:16]}.so"

    for path in _cache().glob(f"{stem}_*.so"):
        if path == place_of(path):
            return path
    _cache().mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=_cache()) as folder:
        built = Path(folder, "kernels.so")
        files = [str(source) for source in sources if source.suffix == ".c"]
        _compile([*compiler, *_FLAGS, *files, "-o", str(built), "-lm"])
        return built.replace(place_of(built))


def _processor() -> list[str]:
    """Tells apart the machines that share a cache; more than one entry lists their abilities."""
    path = Path("/proc/cpuinfo")
    lines = path.read_text().splitlines() if path.exists() else []
    abilities = [line for line in lines if line.startswith(("flags", "Features"))]
    return [platform.machine(), *abilities[:1]]


def _compile(command: list[str]) -> None:
    """Compile for this processor, or for any of its kind if the compiler cannot."""
    native = [[*command, "-march=native"]] if len(_processor()) > 1 else []
    for attempt in [*native, command]:
        try:
            subprocess.run(attempt, check=True, capture_output=True, text=True, errors="replace")
            return
        except subprocess.CalledProcessError as error:
            cause = error.stderr or f"{command[0]} ended with status {error.returncode}"
        except OSError as error:
            cause = str(error)
    raise cffi.VerificationError(cause)
