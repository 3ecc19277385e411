"""Values that depend on the solution itself."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from ufl.classes import Expr

from fdal_dolfinx.errors import InputError


@dataclass(frozen=True, eq=False)
class Nonlinear:
    """A material, a source or a surface load of `diffusion` that depends on u.

    Attributes:
        law: Makes the value from u, in UFL, such as `lambda u: 1 + ufl.exp(-u / 300)`. It is called
            once, so what changes later must be a Constant.
        start: The u that a steady solve starts from. By default it is the mean of the fixed and
            the ambient values, or 0.
    """

    law: Callable[[Any], Any]
    start: float | None = None

    def at(self, u: Expr, name: str) -> Expr:
        """The value, as an expression of u."""
        if self.start is not None and not np.isfinite(self.start):
            raise InputError(f"The start of {name} must be finite; got {self.start}.")
        try:
            value = self.law(u)
            value = value.tolist() if isinstance(value, np.ndarray) else value
            return ufl.as_tensor(value) if isinstance(value, list | tuple) else ufl.as_ufl(value)
        except Exception as error:  # NumPy, math and Python's `if` each refuse in their own way.
            raise InputError(
                f"The law of {name} cannot take u as a UFL symbol ({error}). Write it with "
                "arithmetic and UFL's functions, such as ufl.exp and ufl.conditional."
            ) from error
