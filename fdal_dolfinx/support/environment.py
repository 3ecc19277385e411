"""The DOLFINx, PETSc and MPI that the library runs on. Importable without any of them."""

from __future__ import annotations

import functools
import platform
from importlib import import_module, metadata

_DOLFINX = "0.11"
_PETSC_PACKAGES = ("hypre", "mumps", "superlu_dist", "suitesparse", "parmetis", "ptscotch")

_CONDA = "  conda env create -f environment.yml && conda activate fdal"
_WHEEL = "  python3 -m venv ~/fdal && . ~/fdal/bin/activate && pip install '.[binary]'"
# Always a new environment: the wheel would break a DOLFINx, PETSc or MPI that is already there.
_REMEDY = (
    f"In the checkout of fdal_dolfinx, make a new environment. With conda:\n{_CONDA}\n"
    f"Or without hypre, on Linux x86_64 with Python 3.12+:\n{_WHEEL}\n"
    "See docs/installing.md for Docker and Debian."
)
_SWITCH_TO_REAL = (
    "In the DOLFINx Docker image, run `source dolfinx-real-mode`. On Debian, install "
    "python3-dolfinx-real and unset PETSC_DIR. Elsewhere:\n"
)


def _unusable(reason: str, remedy: str = "") -> ImportError:
    return ImportError(f"fdal_dolfinx needs DOLFINx {_DOLFINX}{reason}\n{remedy}{_REMEDY}")


@functools.cache
def require() -> None:
    """Load MPI, PETSc and DOLFINx, and hand the command line's PETSc options to PETSc.

    Raises:
        ImportError: If DOLFINx is missing or of a kind that the library cannot use. The message
            says what to run.
    """
    try:
        # The wheel of DOLFINx finds the MPI library only once mpi4py has loaded it.
        import_module("mpi4py.MPI")
        dolfinx = import_module("dolfinx")
    except AssertionError as error:
        # DOLFINx asserts on import that it was built with the petsc4py that it finds.
        raise _unusable(" built with petsc4py; this one is not.") from error
    except (ImportError, RuntimeError) as error:  # mpi4py's error without an MPI library
        raise _unusable(f", which cannot be imported: {error}.") from error

    if dolfinx.__version__.split(".")[:2] != _DOLFINX.split("."):
        raise _unusable(f"; this is {dolfinx.__version__}.")
    if not dolfinx.has_petsc4py:
        raise _unusable(" built with petsc4py; this one is not.")
    try:
        import_module("petsc4py.PETSc")
    except ImportError as error:
        raise _unusable(f" with petsc4py, which cannot be imported: {error}.") from error
    scalar = dolfinx.default_scalar_type.__name__
    if scalar != "float64":
        kind = "complex numbers" if scalar.startswith("complex") else "another precision"
        raise _unusable(
            f" for real numbers in double precision; this one is built for {kind} ({scalar}).",
            _SWITCH_TO_REAL,
        )

    from fdal_dolfinx.support.options import insert_command_line

    insert_command_line()


def _blas() -> str:
    """Each optimised BLAS that is loaded: the wheels of NumPy, SciPy and PETSc bring their own."""
    import threadpoolctl

    import_module("scipy.linalg")
    names = {"openblas": "OpenBLAS", "blis": "BLIS", "mkl": "MKL", "flexiblas": "FlexiBLAS"}
    found = {
        f"{names.get(pool['internal_api'], pool['internal_api'])} {pool['version'] or ''}".strip()
        for pool in threadpoolctl.threadpool_info()
        if pool["user_api"] == "blas"
    }
    return ", ".join(sorted(found)) or f"none of {', '.join(names.values())}"


def describe() -> dict[str, str]:
    """The versions, the MPI, the BLAS, PETSc's optional packages and the AMG in use.

    Raises:
        ImportError: As `require` does.
    """
    require()
    from mpi4py import MPI
    from petsc4py import PETSc

    def version(module: str) -> str:
        return import_module(module).__version__

    try:
        own = metadata.version("fdal_dolfinx")
    except metadata.PackageNotFoundError:
        own = "not installed, run from its source"
    vendor, release = MPI.get_vendor()
    packages = [name for name in _PETSC_PACKAGES if PETSc.Sys.hasExternalPackage(name)]
    return {
        "fdal_dolfinx": own,
        "Python": platform.python_version(),
        **{name: version(name.lower()) for name in ("DOLFINx", "Basix", "UFL", "FFCx")},
        **{name: version(name.lower()) for name in ("NumPy", "SciPy", "mpi4py")},
        "MPI": f"{vendor} {'.'.join(map(str, release))}",
        "BLAS": _blas(),
        "PETSc": ".".join(map(str, PETSc.Sys.getVersion())),
        "PETSc packages": ", ".join(packages) or "none",
        "AMG": "BoomerAMG (hypre)" if "hypre" in packages else "GAMG (this PETSc has no hypre)",
    }
