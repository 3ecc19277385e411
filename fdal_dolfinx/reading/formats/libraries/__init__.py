"""Runs the optional libraries, Gmsh and VTK, in a process of their own.

Both keep global state, may be linked to another MPI, and can crash on a damaged file. In a child
process none of that reaches the caller, or a Gmsh session that the caller has open. The other
modules here run in the child, and so import nothing from this package: `read_with_gmsh`,
`read_with_vtk` and `mesh_with_gmsh` are its three jobs.
"""

from __future__ import annotations

import importlib.util
import os
import pickle
import signal
import subprocess
import sys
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


def call(library: str, module: str, argument: Path, need: str) -> Any:
    """The result of `main(argument)` in one of this folder's modules.

    Args:
        library: The package that the module uses, which is also the name of its extra.
        module: The module's name.
        argument: The file to work on.
        need: Why the library is needed, for the error if it is missing.
    """
    if not _is_installed(library):
        raise InputError(
            f"{need}; to read it with {library}, install the extra fdal_dolfinx[{library}] "
            f"or run `pip install {library}`"
        )
    environment = {k: v for k, v in os.environ.items() if not k.startswith(_LAUNCHER_VARIABLES)}
    environment["PYTHONPATH"] = os.pathsep.join(map(str, filter(None, sys.path)))
    environment["FDAL_MOST_NUMBERS"] = str(available_memory(MPI.COMM_SELF) / BYTES_PER_NUMBER)
    with temporary_copy(b"", ".answer") as answer:
        child = subprocess.run(
            [sys.executable, Path(__file__).parent, module, argument, answer],
            env=environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
        )
        if child.returncode == -signal.SIGKILL or b"std::bad_alloc" in child.stderr:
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


def call_on_copy(library: str, module: str, data: bytes, suffix: str, need: str) -> Any:
    """Like `call`, on a temporary file that holds the data."""
    with temporary_copy(data, suffix) as copy:
        return call(library, module, copy, need)


def _is_installed(library: str) -> bool:
    try:
        return importlib.util.find_spec(library) is not None
    except ImportError:
        return False
