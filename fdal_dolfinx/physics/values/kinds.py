"""Reads users' values by their kind: those that are the same everywhere, and functions of x.

A function is called with symbols where it allows that, and else with NumPy arrays.
"""

from __future__ import annotations

import numbers
import operator
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from ufl.algorithms.analysis import extract_type
from ufl.classes import Expr, FormArgument, GeometricQuantity

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.forms.expressions import check_expression, uses_condition_as_number
from fdal_dolfinx.physics.values.nonlinear import Nonlinear
from fdal_dolfinx.results.solution import Solution
from fdal_dolfinx.support.parallel import fail_together

# With more points than a vector has components, the two axes cannot be mistaken for each other.
_FEWEST_POINTS = 4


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
    return not callable(value) and not isinstance(value, Mapping | Solution | Nonlinear)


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


def sample(function: Callable, points: NDArray, comm: MPI.Comm, name: str) -> NDArray:
    """A NumPy callable's values as (point, *shape). Collective; a rank may have no points."""
    count = len(points)
    x = np.zeros((3, max(count, _FEWEST_POINTS) if count else 0))
    x[: points.shape[1], :count] = points.T
    x[:, count:] = x[:, :1]
    with fail_together(comm):
        if count:
            values = np.moveaxis(_by_point(function(x), x.shape[1], name), -1, 0)[:count]
        else:
            # The function may be collective, but it need not cope with empty arrays.
            with suppress(Exception):
                function(x)
    shapes = set(comm.allgather(values.shape[1:] if count else None)) - {None}
    if len(shapes) > 1:
        raise InputError(f"{name} must return a value for each column of x.")
    return values if count else np.empty((0, *(shapes.pop() if shapes else ())))


def _by_point(result: Any, count: int, name: str) -> NDArray:
    """A callable's result with the points along the last axis; plain numbers hold at all."""
    with suppress(TypeError, ValueError):
        if isinstance(result, list | tuple) and len(result) < _FEWEST_POINTS:
            return np.stack([_by_point(entry, count, name) for entry in result])
        values = np.asarray(result)
        if result is not None and not isinstance(result, Expr) and values.dtype.kind != "c":
            values = values.astype(float, copy=False)
            if values.shape[-1:] == (count,):
                return values
            if max(values.shape, default=0) < _FEWEST_POINTS:
                return np.repeat(values[..., None], count, axis=-1)
    raise InputError(f"{name} must return a value for each column of x, in real numbers.")


class Tracer:
    """Turns a callable into a UFL expression, which is integrated without interpolation.

    Python numbers in plain arithmetic become Constants, the same ones at every call. So a
    callable that reads a changed variable gives the same expression, with new values in it.
    """

    def __init__(self, function: Callable, mesh: Mesh) -> None:
        self._function, self._mesh = function, mesh
        self._constants: list[fem.Constant] = []
        self._used = 0

    def expression(self) -> Expr | None:
        """The callable as it is now; None if it needs NumPy arrays."""
        x, self._used = ufl.SpatialCoordinate(self._mesh), 0
        # A real fault in the callable shows again when it is called with arrays.
        with suppress(Exception):
            return self._lifted(self._function(_Symbol(x, self._lifted)))
        with suppress(Exception):
            result = self._function(x)
            result = ufl.as_tensor(result) if isinstance(result, list | tuple) else result
            if isinstance(result, Expr) and not uses_condition_as_number(result):
                return result
        return None

    def _lifted(self, value: Any) -> Expr:
        if isinstance(value, _Symbol):
            return value.expression
        if isinstance(value, Expr):
            return value
        if is_sequence(value) and not isinstance(value, np.ndarray):
            return ufl.as_tensor([self._lifted(entry) for entry in value])
        if not isinstance(value, numbers.Real):
            raise TypeError(f"{value!r} is not a real number.")
        if self._used == len(self._constants):
            self._constants.append(fem.Constant(self._mesh, 0.0))
        constant = self._constants[self._used]
        constant.value = float(value)
        self._used += 1
        return constant


def _arithmetic(operation: Callable, reflected: bool = False) -> Callable:
    def method(self: _Symbol, other: Any) -> _Symbol:
        operands = self.expression, self.lift(other)
        return _Symbol(operation(*(operands[::-1] if reflected else operands)), self.lift)

    return method


class _Symbol:
    """Stands for x, and keeps UFL from simplifying away a factor that is 0 or 1 just now."""

    __array_ufunc__ = None

    def __init__(self, expression: Expr, lift: Callable[[Any], Expr]) -> None:
        self.expression, self.lift = expression, lift

    __add__, __radd__ = _arithmetic(operator.add), _arithmetic(operator.add, True)
    __sub__, __rsub__ = _arithmetic(operator.sub), _arithmetic(operator.sub, True)
    __mul__, __rmul__ = _arithmetic(operator.mul), _arithmetic(operator.mul, True)
    __truediv__, __rtruediv__ = _arithmetic(operator.truediv), _arithmetic(operator.truediv, True)
    __rpow__ = _arithmetic(operator.pow, True)

    def __pow__(self, power: Any) -> _Symbol:
        # A literal exponent tells UFL the polynomial degree.
        power = power.expression if isinstance(power, _Symbol) else power
        return _Symbol(self.expression**power, self.lift)

    def __neg__(self) -> _Symbol:
        return _Symbol(-self.expression, self.lift)

    def __abs__(self) -> _Symbol:
        return _Symbol(abs(self.expression), self.lift)

    def __getitem__(self, index: int) -> _Symbol:
        return _Symbol(self.expression[index], self.lift)

    def __iter__(self) -> Iterator[_Symbol]:
        return (self[index] for index in range(len(self.expression)))

    def __bool__(self) -> bool:
        raise TypeError("A symbol has no truth value.")

    def __eq__(self, other: object) -> bool:
        raise TypeError("A symbol cannot be compared.")
