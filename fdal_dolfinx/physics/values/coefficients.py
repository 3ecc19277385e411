"""Turns what users pass as materials and loads into UFL expressions on either mesh."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import ArrayLike, NDArray
from ufl.algorithms.renumbering import renumber_indices
from ufl.classes import Expr, Product, RealValue

from fdal_dolfinx.data.copies import Copies
from fdal_dolfinx.errors import InputError
from fdal_dolfinx.forms.expressions import compile_at, interpolate_at_nodes
from fdal_dolfinx.meshes.cells import dof_points, owned_cell_nodes
from fdal_dolfinx.physics.values.iterate import Iterate, Place
from fdal_dolfinx.physics.values.kinds import (
    Tracer,
    constant_value,
    current_numbers,
    is_sequence,
    is_uniform,
    sample,
)
from fdal_dolfinx.physics.values.nonlinear import Nonlinear
from fdal_dolfinx.physics.values.tags import check_tags, fill_by_tag
from fdal_dolfinx.results.solution import Solution, sharp_field
from fdal_dolfinx.support.parallel import fail_together

Value: TypeAlias = (
    ArrayLike
    | Expr
    | Solution
    | Nonlinear
    | Callable[[Any], Any]
    | Sequence[Any]
    | Mapping[Any, Any]
)
"""A number, array, Constant, Function, UFL expression, Solution, Nonlinear or callable of x; a
sequence of these, or a dict of them by tag."""

Reader: TypeAlias = Callable[[], Any]
"""Gives a value as it is now; an entry of a list or a dict may have been replaced."""


class Coefficients:
    """Makes expressions on one mesh, and keeps those that follow other data up to date."""

    def __init__(
        self, mesh: Mesh, tags: MeshTags | None = None, in_body: bool = False, cut: bool = False
    ) -> None:
        """`in_body` and `cut` say which side of a sharp solution to read, as in `Copies`."""
        check_tags(mesh, tags)
        self._mesh, self._tags, self._in_body, self._cut = mesh, tags, in_body, cut
        self.copies = Copies(mesh, in_body, cut)
        self.unknown: tuple[Iterate, Place] | None = None
        """Where `Nonlinear` values find u, if there may be any."""

    def anew(self) -> Coefficients:
        """The same, with no expression yet."""
        return Coefficients(self._mesh, self._tags, self._in_body, self._cut)

    def refresh(self) -> None:
        """Catch up with changed sources and with a moved mesh."""
        self.copies.refresh()

    def expression(self, value: Value, name: str, shapes: Sequence[tuple], degree: int = 0) -> Any:
        """A UFL expression on this mesh, of one of these shapes.

        NumPy callables are interpolated with discontinuous elements of this degree.
        """
        return self.following(lambda: value, name, shapes, degree)

    def following(self, read: Reader, name: str, shapes: Sequence[tuple], degree: int = 0) -> Any:
        """The same as `expression`, for a value that may itself be replaced."""
        expression = self._following(read, name, degree)
        if expression.ufl_shape not in shapes:
            allowed = " or ".join(f"of shape {shape}" if shape else "a scalar" for shape in shapes)
            raise InputError(f"{name} must be {allowed}; it has shape {expression.ufl_shape}.")
        return expression

    def sampler(self, expression: Any) -> Callable[[], NDArray]:
        """A function that gives an expression's current values all over this rank's cells."""
        if is_uniform(expression):
            return lambda: constant_value(expression)[None]
        points = basix.make_quadrature(self._mesh.basix_cell(), 2)[0]
        compiled = compile_at(expression, self._mesh, points, "A material")
        cells = np.arange(len(owned_cell_nodes(self._mesh)), dtype=np.int32)
        return lambda: compiled.eval(self._mesh, cells).reshape(-1, *expression.ufl_shape)

    def _following(self, read: Reader, name: str, degree: int) -> Expr:
        value = read()
        if is_uniform(value):
            return self._from_numbers(read, name)
        if isinstance(value, Mapping):
            return self._by_tag(read, name, degree)
        if is_sequence(value):
            entries = self._entries(read, range(len(value)), name, degree)
            return ufl.as_tensor(entries)
        if isinstance(value, Nonlinear):
            self.copies.follow(lambda: self._require_same_kind(read() is value, name))
            return self._from_law(value, name)
        if isinstance(value, Solution) and (field := sharp_field(value)):
            self.copies.introduce(field)
        if isinstance(value, Expr | Solution):
            self.copies.follow(lambda: self._require_same_kind(read() is value, name))
            return self.copies.moved_here(value.u if isinstance(value, Solution) else value, name)
        return self._from_callable(lambda x: read()(x), name, degree)

    def _from_law(self, value: Nonlinear, name: str) -> Expr:
        if self.unknown is None:
            raise InputError(
                f"{name} cannot be Nonlinear. Only the materials, sources and surface loads of "
                "diffusion can, and not in a periodic cell."
            )
        iterate, place = self.unknown
        expression = self.copies.moved_here(value.at(iterate.value(place), name), name)
        iterate.laws += [expression] * iterate.enters(expression)
        iterate.starts += [] if value.start is None else [value.start]
        return expression

    def _require_same_kind(self, same: bool, name: str) -> None:
        if not self._mesh.comm.allreduce(same, MPI.LAND):
            raise InputError(
                f"{name} has changed its shape or its kind of entries since the problem was "
                "created. Change only the values in it, or create a new problem."
            )

    def _numbers(self, value: Any, name: str) -> NDArray:
        self._require_same_kind(is_uniform(value), name)
        with fail_together(self._mesh.comm):
            numbers = current_numbers(value, name)
            if not np.isfinite(numbers).all():
                raise InputError(f"{name} must be finite; got {numbers.tolist()}.")
        return numbers

    def _from_numbers(self, read: Reader, name: str) -> fem.Constant:
        constant = fem.Constant(self._mesh, self._numbers(read(), name))

        def update() -> None:
            numbers = self._numbers(read(), name)
            self._require_same_kind(numbers.shape == constant.ufl_shape, name)
            constant.value = numbers

        self.copies.follow(update)
        return constant

    def _entries(self, read: Reader, keys: Sequence[Any], name: str, degree: int) -> list[Expr]:
        """An expression for each entry of a sequence or a dict."""

        def current_keys() -> set[Any]:
            value = read()
            return set(range(len(value)) if is_sequence(value) else value)

        self.copies.follow(lambda: self._require_same_kind(current_keys() == set(keys), name))
        entries = [self._following(partial(_entry, read, key), name, degree) for key in keys]
        if len({entry.ufl_shape for entry in entries}) > 1:
            raise InputError(f"The entries of {name} must be all of one shape.")
        return entries

    def _by_tag(self, read: Reader, name: str, degree: int) -> Expr:
        tags, table = self._tags, read()
        if tags is None or tags.dim != self._mesh.topology.dim:
            raise InputError(
                f"{name} is given by tag, which needs the body's cell tags as tags=, or the "
                "background's as background_tags=."
            )
        if is_uniform(list(table.values())):
            return self._numbers_by_tag(read, tags, name)
        keys = list(table)
        entries = self._entries(read, keys, name, degree)
        position = self._field(0, ())
        self.copies.follow(lambda: fill_by_tag(position, tags, keys, np.arange(len(keys)), name))
        expression = entries[0]
        for index, entry in enumerate(entries[1:], start=1):
            expression = ufl.conditional(ufl.gt(position, index - 0.5), entry, expression)
        return expression

    def _numbers_by_tag(self, read: Reader, tags: MeshTags, name: str) -> fem.Function:
        def rows() -> NDArray:
            values = list(read().values())
            with fail_together(self._mesh.comm):
                if is_uniform(values) and len({current_numbers(v, name).shape for v in values}) > 1:
                    raise InputError(f"{name} needs one value, all of one shape, for each tag.")
            return self._numbers(values, name)

        field = self._field(0, rows().shape[1:])

        def update() -> None:
            current = rows()
            self._require_same_kind(current.shape[1:] == field.ufl_shape, name)
            fill_by_tag(field, tags, read().keys(), current, name)

        self.copies.follow(update)
        return field

    def _from_callable(self, function: Callable, name: str, degree: int) -> Expr:
        tracer = Tracer(function, self._mesh)
        traced = tracer.expression()
        if self._mesh.comm.allreduce(traced is not None, MPI.LAND):
            return self._from_traced(function, tracer, traced, name, degree)
        centres = dof_points(fem.functionspace(self._mesh, ("DG", 0)))
        field = self._field(degree, sample(function, centres, self._mesh.comm, name).shape[1:])
        self.copies.follow(lambda: self._fill_with_samples(field, function, name))
        return field

    def _from_traced(
        self, function: Callable, tracer: Tracer, traced: Expr, name: str, degree: int
    ) -> Expr:
        """The callable's formula; once that changes by more than a factor, its interpolant."""
        mesh, formula = self._mesh, _split_factor(traced)[1]
        weight, field = fem.Constant(mesh, 1.0), self._field(degree, traced.ufl_shape)
        expression = weight * self.copies.moved_here(formula, name) + field

        def update() -> None:
            now = tracer.expression()
            if not mesh.comm.allreduce(now is not None, MPI.LAND):
                weight.value = 0.0
                self._fill_with_samples(field, function, name)
                return
            factor, rest = _split_factor(now)
            if mesh.comm.allreduce(_same_formula(rest, formula), MPI.LAND):
                weight.value, field.x.array[:] = factor, 0.0
            else:
                weight.value = 0.0
                self._fill_with_expression(field, now, name)

        self.copies.follow(update)
        return expression

    def _field(self, degree: int, shape: tuple) -> fem.Function:
        return fem.Function(fem.functionspace(self._mesh, ("DG", degree, shape)))

    def _fill_with_samples(self, field: fem.Function, function: Callable, name: str) -> None:
        values = sample(function, dof_points(field.function_space), self._mesh.comm, name)
        self._require_same_kind(values.shape[1:] == field.ufl_shape, name)
        field.x.array[:] = values.ravel()

    def _fill_with_expression(self, field: fem.Function, expression: Expr, name: str) -> None:
        self._require_same_kind(expression.ufl_shape == field.ufl_shape, name)
        if is_uniform(expression):
            size = field.function_space.dofmap.index_map_bs
            field.x.array.reshape(-1, size)[:] = self._numbers(expression, name).ravel()
            return
        here = Copies(self._mesh, self._in_body).moved_here(expression, name)
        points = field.function_space.element.interpolation_points
        interpolate_at_nodes(compile_at(here, self._mesh, points, name), field)


def _entry(read: Reader, key: Any) -> Any:
    return read()[key]


def _split_factor(expression: Any) -> tuple[float, Expr]:
    """The leading number of a product and the rest; UFL drops a leading 1."""
    if isinstance(expression, Product) and isinstance(expression.ufl_operands[0], RealValue):
        factor, rest = expression.ufl_operands
        return float(factor), rest
    return 1.0, expression


def _same_formula(one: Expr, other: Expr) -> bool:
    return bool(one == other) or bool(renumber_indices(one) == renumber_indices(other))
