"""Data that differ between the two sides of a thin body, within one cell of the background."""

from __future__ import annotations

from collections.abc import Callable

from dolfinx import fem
from numpy.typing import NDArray

from fdal_dolfinx.data.history import inner_field
from fdal_dolfinx.forms.spaces import has_plain_basis
from fdal_dolfinx.geometry.cut.pieces import Outline


class PiecewiseFunction(fem.Function):
    """One of the library's own Functions, which knows its field in each piece of a cut cell."""

    excess: Callable[[Outline], NDArray | None] = staticmethod(lambda outline: None)
    """As `excess_of`."""


def excess_of(function: fem.Function, outline: Outline) -> NDArray | None:
    """What a Function lacks of its field in each row of a cut, if anything. Collective."""
    if isinstance(function, PiecewiseFunction):
        return function.excess(outline)
    known = inner_field(function) if has_plain_basis(function.function_space) else None
    if known and any(series.pieces for series, _ in known.parts):
        return known.excess(outline, function.function_space)
    return None
