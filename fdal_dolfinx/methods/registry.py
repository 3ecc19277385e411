"""The solvers by the names that users give them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

from fdal_dolfinx.assembly.system import System
from fdal_dolfinx.errors import InputError
from fdal_dolfinx.methods.dlm.default.auto import Auto
from fdal_dolfinx.methods.dlm.default.local import factor_whole
from fdal_dolfinx.methods.dlm.default.stability import check_operator
from fdal_dolfinx.methods.dlm.published.al import Augmented, Modified
from fdal_dolfinx.methods.dlm.published.block_triangular import BlockTriangular
from fdal_dolfinx.methods.dlm.published.outer import PaperSolver
from fdal_dolfinx.methods.dlm.system import ScaledSaddle
from fdal_dolfinx.methods.sharp.solver import auto as sharp
from fdal_dolfinx.methods.sharp.solver.scaling import ScaledSharp
from fdal_dolfinx.solvers.base import Context, Solver
from fdal_dolfinx.solvers.krylov import Direct
from fdal_dolfinx.solvers.scaled import ScaledSystem

SOLVERS: dict[str, Callable[[Context], Solver]] = {
    "auto": Auto,
    "al-factor": partial(Auto, method="al-factor"),
    "al-smooth": partial(Auto, method="al-smooth"),
    "al-ideal": partial(Augmented, ideal=True),
    "al": Augmented,
    "mal-ideal": partial(Modified, ideal=True),
    "mal": Modified,
    "block-triangular": BlockTriangular,
    "direct": partial(Direct, factor=factor_whole),
}
"""FD-DLM's."""


class MethodSolvers(NamedTuple):
    """How the system of one method is solved."""

    scale: Callable[[Any], ScaledSystem]
    check: Callable[[Context], None]
    """Refuses an operator that has no meaningful solution."""
    solvers: dict[str, Callable[[Context], Solver]]


METHODS = {
    "dlm": MethodSolvers(ScaledSaddle, check_operator, SOLVERS),
    "sharp": MethodSolvers(
        ScaledSharp,
        lambda _: None,
        {
            "auto": sharp.Auto,
            "band": sharp.Auto,
            "direct": partial(Direct, factor=sharp.factor_whole),
        },
    ),
}


def is_published(preconditioner: str) -> bool:
    """Whether this is one of the paper's solvers, whose stopping rule sees the load as given."""
    solver = SOLVERS.get(preconditioner)
    solver = solver.func if isinstance(solver, partial) else solver
    return isinstance(solver, type) and issubclass(solver, PaperSolver)


def check_symmetry(system: System, preconditioner: str) -> None:
    """Raise if the preconditioner needs a symmetry that the system lacks."""
    if not system.symmetric and preconditioner not in ("auto", "band", "direct"):
        raise InputError(
            f"The forms are not symmetric, which the preconditioner {preconditioner!r} needs. "
            "Use 'auto' or 'direct'."
        )


def check_method(
    method: str, preconditioner: str, dlm_only: Mapping[str, Any], contact_resistance: Any
) -> None:
    """Raise unless the method is known, and the other arguments belong to it."""
    if method not in METHODS:
        raise InputError(f"Unknown method {method!r}. Choose 'sharp' or 'dlm'.")
    if preconditioner not in METHODS[method].solvers:
        known = any(preconditioner in other.solvers for other in METHODS.values())
        fault = f"The method {method!r} has no" if known else "Unknown"
        raise InputError(
            f"{fault} preconditioner {preconditioner!r}. Choose one of: "
            f"{', '.join(METHODS[method].solvers)}."
        )
    given = [name for name, value in dlm_only.items() if value is not None]
    if method == "sharp" and given:
        raise InputError(f"{given[0]} belongs to method='dlm'. Leave it out with the sharp method.")
    if method == "dlm" and contact_resistance is not None:
        raise InputError("A contact resistance needs method='sharp'.")
