"""Runs the optional libraries, Gmsh and VTK, in a process of their own.

Both keep global state, may be linked to another MPI, and can crash on a damaged file. In a child
process none of that reaches the caller, or a Gmsh session that the caller has open. The other
modules here run in the child, and so import nothing from this package: `read_with_gmsh`,
`read_with_vtk` and `mesh_with_gmsh` are its three jobs, helped by `attempts` and
`refine_triangles`.
"""

from __future__ import annotations

import importlib.util
import os
import pickle
import re
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.reading.formats.text import BYTES_PER_NUMBER, temporary_copy
from fdal_dolfinx.support.machine import available_memory

# With these, a library that starts MPI would try to join the caller's job.
_LAUNCHER_VARIABLES = ("PMI_", "PMIX_", "OMPI_", "PRTE_", "HYDRA_", "HYDI_")
_COARSEN = "correct any wrong count in the file, or make the mesh coarser"
_SYSTEM_PACKAGES = "libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 libgomp1"
# A job's stage is first told after so many seconds, and again if it lasts for the second number.
_SECONDS_BETWEEN_LINES, _SECONDS_BETWEEN_REPEATS = 2.0, 15.0
# How Gmsh's log tells where it is.
_GMSH_STEP = re.compile(r"\[ *(\d+%)\] Meshing (curve|surface) \d+ \(|Meshing (3D|order 2)")

Progress = Callable[[str], None]


def call(
    library: str, module: str, argument: Path, need: str, progress: Progress | None = None
) -> Any:
    """The result of `main(argument)` in one of this folder's modules.

    Args:
        library: The package that the module uses, which is also the name of its extra.
        module: The module's name.
        argument: The file to work on.
        need: Why the library is needed, for the error if it is missing.
        progress: Is told the stages of a long job.
    """
    if not _is_installed(library):
        raise InputError(
            f"{need}; to read it with {library}, install the extra fdal_dolfinx[{library}] "
            f"or run `pip install {library}`"
        )
    environment = {k: v for k, v in os.environ.items() if not k.startswith(_LAUNCHER_VARIABLES)}
    environment["PYTHONPATH"] = os.pathsep.join(map(str, filter(None, sys.path)))
    environment["PYTHONIOENCODING"] = "utf-8:replace"
    environment["FDAL_MOST_NUMBERS"] = str(available_memory(MPI.COMM_SELF) / BYTES_PER_NUMBER)
    with temporary_copy(b"", ".answer") as answer:
        log = answer.with_suffix(".log")
        with (
            log.open("wb") as output,
            subprocess.Popen(
                [sys.executable, Path(__file__).parent, module, argument, answer],
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=subprocess.PIPE,
            ) as child,
        ):
            try:
                errors = _wait(child, log, progress)
            finally:
                child.kill()
        if child.returncode == -signal.SIGKILL or b"std::bad_alloc" in errors:
            raise InputError(f"{library} ran out of memory, or was killed; {_COARSEN}")
        if child.returncode:
            raise InputError(
                f"{library} crashed on the file (status {child.returncode}); export it again"
            )
        outcome, value = pickle.loads(answer.read_bytes())
    if outcome == "unloadable":
        remedy = f"reinstall the extra fdal_dolfinx[{library}]"
        if library == "gmsh":
            remedy += f", and on Debian or Ubuntu run `apt install {_SYSTEM_PACKAGES}`"
        raise InputError(f"{need}, and {library} does not load ({value}); {remedy}")
    if outcome == "too large":
        raise InputError(f"{library} lacks the memory for the mesh ({value}); {_COARSEN}")
    if outcome == "failed":
        raise InputError(f"{library} cannot read the file ({value[:300]}); export it again")
    return value


def call_on_copy(
    library: str, module: str, data: bytes, suffix: str, need: str, progress: Progress | None = None
) -> Any:
    """Like `call`, on a temporary file that holds the data."""
    with temporary_copy(data, suffix) as copy:
        return call(library, module, copy, need, progress)


def _wait(child: subprocess.Popen[bytes], log: Path, progress: Progress | None) -> bytes:
    """The child's error output, once it has ended."""
    told, start = "", time.monotonic()
    when = start
    while True:
        with suppress(subprocess.TimeoutExpired):
            return child.communicate(timeout=_SECONDS_BETWEEN_LINES)[1]
        now, stage = time.monotonic(), _stage_in(log.read_text("utf-8", "replace"))
        if progress and stage and (stage != told or now - when >= _SECONDS_BETWEEN_REPEATS):
            told, when = stage, now
            progress(f"{stage} ({now - start:.0f} s so far)")


def _stage_in(log: str) -> str:
    """The last stage that the child has announced, and how far Gmsh has come in it."""
    _, found, rest = log.rpartition("\nStage: ")
    stage = rest.partition("\n")[0] if found else ""
    if stage and (steps := _GMSH_STEP.findall(rest)):
        share, kind, last = steps[-1]
        words = {"3D": "filling the volume", "order 2": "curving the cells"}
        return f"{stage}: {words.get(last, f'{share} of the {kind}s')}"
    return stage


def _is_installed(library: str) -> bool:
    try:
        return importlib.util.find_spec(library) is not None
    except ImportError:
        return False
