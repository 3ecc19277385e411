"""Reads values that are the same everywhere: numbers and Constants, however they are nested."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.algorithms.analysis import extract_type
from ufl.classes import Expr, FormArgument, GeometricQuantity

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.forms.expressions import check_expression
from fdal_dolfinx.results.solution import Solution


def is_sequence(value: Any) -> bool:
    """Whether a value is a list, a tuple or an array whose entries may be any objects."""
    if isinstance(value, np.ndarray):
        return value.dtype == object and value.ndim > 0
    return isinstance(value, list | tuple)


def is_uniform(value: Any) -> bool:
    """Whether nothing in a value can depend on the position."""
    if isinstance(value, Expr):
        return not extract_type(value, (FormArgument, GeometricQuantity))
    if is_sequence(value):
        return all(map(is_uniform, value))
    return not callable(value) and not isinstance(value, Mapping | Solution)


def current_numbers(value: Any, name: str) -> NDArray:
    """What a uniform value is now; it may be infinite or NaN."""
    if isinstance(value, Expr) and is_uniform(value):
        check_expression(value, name)
        return constant_value(value)
    entries = [current_numbers(entry, name) for entry in value] if is_sequence(value) else value
    try:
        if value is not None and not isinstance(value, Expr) and not np.iscomplexobj(entries):
            return np.array(entries, float)
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"{name} must be numbers, a UFL expression, a callable or a dict; got {value!r}."
    )


def constant_value(expression: Expr) -> NDArray:
    """The value of an expression of Constants; NaN where it is not defined."""
    if isinstance(expression, fem.Constant):
        return np.array(expression.value, float)
    shape, constants = expression.ufl_shape, extract_type(expression, ufl.Constant)
    try:
        literal = ufl.replace(expression, {c: _literal(c.value) for c in constants})
        components = [literal((0.0,), {}, index) for index in np.ndindex(shape)]
        return np.array(components, float).reshape(shape)
    except (ArithmeticError, TypeError, ValueError):
        return np.full(shape, np.nan)


def _literal(value: NDArray) -> Expr:
    return ufl.as_tensor(value.tolist()) if value.ndim else ufl.as_ufl(float(value))
