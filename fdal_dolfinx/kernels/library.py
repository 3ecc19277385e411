"""Compiles the kernels once for each kind of processor, and calls them with NumPy's arrays."""

from __future__ import annotations

import functools
import hashlib
import os
import platform
import shlex
import subprocess
import sysconfig
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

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


class Strided(NamedTuple):
    """An array of doubles that a kernel reads where it lies, by its strides."""

    array: NDArray


def prepare(comm: MPI.Comm) -> None:
    """Load the kernels; where they must be compiled, the first rank does it. Collective."""
    for is_turn in (comm.rank == 0, comm.rank > 0):
        with fail_together(comm):
            if is_turn:
                _library()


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
def _library() -> Any:
    sources = sorted(_FOLDER.glob("*.[ch]"))
    key = hashlib.sha1(repr([_FLAGS, _processor(), *map(Path.read_bytes, sources)]).encode())
    path = dolfinx.jit.get_options()["cache_dir"] / f"libfdal_kernels_{key.hexdigest()}.so"
    if not path.exists():
        _compile([source for source in sources if source.suffix == ".c"], path)
    _ffi.cdef(f"typedef {_INDEX} Index;" + (_FOLDER / "kernels.h").read_text("utf-8"))
    return _ffi.dlopen(str(path))


def _processor() -> list[str]:
    """Tells apart the machines that share a cache; more than one entry lists their abilities."""
    path = Path("/proc/cpuinfo")
    lines = path.read_text().splitlines() if path.exists() else []
    abilities = [line for line in lines if line.startswith(("flags", "Features"))]
    return [platform.machine(), *abilities[:1]]


def _compile(sources: list[Path], target: Path) -> None:
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    native = ["-march=native"] if len(_processor()) > 1 else []
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        # Other processes may be compiling too; each sees the library whole or not at all.
        with tempfile.TemporaryDirectory(dir=target.parent) as folder:
            built = Path(folder, target.name)
            command = [*compiler, *_FLAGS, *native, *map(str, sources), "-o", str(built), "-lm"]
            subprocess.run(command, check=True, capture_output=True, text=True)
            built.replace(target)
    except (OSError, subprocess.CalledProcessError) as error:
        cause = getattr(error, "stderr", None) or error
        raise FdalError(
            f"The kernels could not be compiled into {target.parent}: {cause}\nInstall GCC or "
            "Clang, or name one in CC, and point XDG_CACHE_HOME to a folder that can be written."
        ) from error
