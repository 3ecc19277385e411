"""Which method `fdal solve` takes, and the arguments that go with it."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import dataclass
from typing import Any

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.solvers.registry import METHODS

TITLES = {"sharp": "the sharp method", "dlm": "FD-DLM"}


@dataclass(frozen=True)
class Choice:
    """A method and its elements."""

    method: str
    degree: int
    reason: str
    element: str | None = None
    may_fall_back: bool = False
    """Whether FD-DLM may take over where the sharp method does not apply."""
    has_fallen_back: bool = False

    @property
    def arguments(self) -> dict[str, Any]:
        """What `diffusion` and `elasticity` take for it."""
        if self.method == "sharp":
            return {"method": "sharp", "degree": self.degree}
        return {
            "method": "dlm",
            "element": self.element or ("Q1-Q1-Q1", "Q2-Q2-Q0")[self.degree - 1],
        }

    def __str__(self) -> str:
        return f"{TITLES[self.method]} of degree {self.degree} ({self.reason})"


def choose_method(args: Namespace) -> Choice:
    """The sharp method, unless a flag asks for FD-DLM."""
    dlm_solvers = METHODS["dlm"].solvers.keys() - METHODS["sharp"].solvers.keys()
    for_dlm = _first_given(
        {
            "--method dlm": args.method == "dlm",
            "--element": args.element,
            f"--preconditioner {args.preconditioner}": args.preconditioner in dlm_solvers,
        }
    )
    for_sharp = _first_given(
        {
            "--method sharp": args.method == "sharp",
            "--contact-resistance": args.contact_resistance,
            "--preconditioner band": args.preconditioner == "band",
        }
    )
    if for_dlm and for_sharp:
        raise InputError(f"{for_dlm} is for FD-DLM and {for_sharp} for the sharp method. Drop one.")
    if args.element and args.degree:
        raise InputError("--element fixes the degree, so it does not go with --degree.")
    if for_dlm:
        second = args.element and args.element[:2].upper() in ("Q2", "P2")
        return Choice(
            "dlm", 2 if second else args.degree or 1, f"{for_dlm} asks for it", args.element
        )
    reason = f"{for_sharp} asks for it" if for_sharp else "the default"
    return Choice("sharp", args.degree or 1, reason, may_fall_back=not for_sharp)


def _first_given(flags: dict[str, object]) -> str | None:
    return next((flag for flag, given in flags.items() if given), None)
