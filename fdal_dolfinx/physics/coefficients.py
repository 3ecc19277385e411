"""Turns what users pass as materials and loads into UFL expressions on either mesh."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import ArrayLike, NDArray
from ufl.algorithms.analysis import extract_type

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.meshes.cells import dof_points, owned_cell_nodes
from fdal_dolfinx.support.parallel import fail_together
from fdal_dolfinx.system.copies import Copies

Value: TypeAlias = ArrayLike | ufl.core.expr.Expr | Callable[[Any], Any] | Mapping[Any, ArrayLike]
"""A number or array, a Constant, Function or UFL expression, a callable of x, or a dict by tag."""


class Coefficients:
    """Makes expressions on one mesh, and keeps those that follow other data up to date."""

    def __init__(self, mesh: Mesh, tags: MeshTags | None = None) -> None:
        self._mesh, self._tags = mesh, tags
        self._copies = Copies(mesh)

    def refresh(self) -> None:
        """Catch up with changed sources and with a moved mesh."""
        self._copies.refresh()

    def expression(self, value: Value, name: str, shapes: list[tuple], degree: int = 0) -> Any:
        """A UFL expression on this mesh, of one of these shapes.

        NumPy callables are interpolated with discontinuous elements of this degree.
        """
        if isinstance(value, ufl.core.expr.Expr):
            expression = self._moved_here(value, name)
        elif isinstance(value, Mapping):
            expression = self._by_tag(value, name)
        elif callable(value):
            expression = self._from_callable(value, name, degree)
        else:
            expression = fem.Constant(self._mesh, _numbers(value, name))
        if expression.ufl_shape not in shapes:
            allowed = " or ".join(f"of shape {shape}" if shape else "a scalar" for shape in shapes)
            raise InputError(f"{name} must be {allowed}; it has shape {expression.ufl_shape}.")
        return expression

    def sampler(self, expression: Any) -> Callable[[], NDArray]:
        """A function that gives an expression's current values all over this rank's cells."""
        if isinstance(expression, fem.Constant):
            return lambda: expression.value[None]
        if not extract_type(expression, (ufl.Coefficient, ufl.geometry.GeometricQuantity)):
            constants = extract_type(expression, ufl.Constant)
            return lambda: _constant_value(
                ufl.replace(expression, {c: _literal(c.value) for c in constants})
            )[None]
        points = basix.make_quadrature(self._mesh.basix_cell(), 2)[0]
        compiled = fem.Expression(expression, points, comm=self._mesh.comm)
        cells = np.arange(len(owned_cell_nodes(self._mesh)), dtype=np.int32)
        return lambda: compiled.eval(self._mesh, cells).reshape(-1, *expression.ufl_shape)

    def _moved_here(self, expression: Any, name: str) -> Any:
        if not ufl.domain.extract_domains(expression):
            return fem.Constant(self._mesh, _numbers(_constant_value(expression), name))
        return self._copies.moved_here(expression, name)

    def _from_callable(self, function: Callable, name: str, degree: int) -> Any:
        try:
            result = function(ufl.SpatialCoordinate(self._mesh))
            if isinstance(result, int | float):
                result = ufl.as_ufl(result)
            symbolic = ufl.as_tensor(result) if isinstance(result, list | tuple) else result
            if isinstance(symbolic, ufl.core.expr.Expr) and not isinstance(
                result, ufl.classes.Condition
            ):
                return self._moved_here(symbolic, name)
        except Exception:  # It wants NumPy arrays; a real fault shows again below.
            pass

        def sample(points: NDArray) -> NDArray:
            x = np.zeros((3, len(points)))
            x[: points.shape[1]] = points.T
            with fail_together(self._mesh.comm):
                values = np.asarray(function(x), float)
                if values.shape[-1:] != (len(points),):
                    raise InputError(f"{name} must return a value for each column of x.")
            return np.moveaxis(values, -1, 0)

        shape = sample(dof_points(fem.functionspace(self._mesh, ("DG", 0)))).shape[1:]
        field = fem.Function(fem.functionspace(self._mesh, ("DG", degree, shape)))
        space = field.function_space
        self._copies.follow(lambda: np.copyto(field.x.array, sample(dof_points(space)).ravel()))
        return field

    def _by_tag(self, table: Mapping, name: str) -> fem.Function:
        tags, comm = self._tags, self._mesh.comm
        if tags is None or tags.dim != self._mesh.topology.dim:
            raise InputError(f"{name} is given by tag, which needs the body's cell tags as tags=.")
        names = getattr(tags, "names", {})
        present = set().union(*comm.allgather(np.unique(tags.values).tolist()))
        values = {names.get(key, key): _numbers(value, name) for key, value in table.items()}
        if set(values) != present or len({value.shape for value in values.values()}) != 1:
            labels = {tag: f"{tag} ({label})" for label, tag in names.items()}
            listed = ", ".join(labels.get(tag, str(tag)) for tag in sorted(present))
            raise InputError(
                f"{name} needs one value, all of one shape, for each tag: {listed}. "
                f"It has values for {', '.join(map(str, table))}."
            )
        keys = sorted(values)
        rows = np.array([values[key] for key in keys])
        field = fem.Function(fem.functionspace(self._mesh, ("DG", 0, rows.shape[1:])))
        by_cell = field.x.array.reshape(-1, rows[0].size)
        by_cell[:] = np.nan
        cells = field.function_space.dofmap.list[tags.indices, 0]
        by_cell[cells] = rows.reshape(len(keys), -1)[np.searchsorted(keys, tags.values)]
        field.x.scatter_forward()
        if comm.allreduce(bool(np.isnan(by_cell).any()), MPI.LOR):
            raise InputError(f"{name} is given by tag, but some cells have none. Tag every cell.")
        return field


def _literal(value: NDArray) -> Any:
    return ufl.as_tensor(value.tolist()) if value.ndim else ufl.as_ufl(float(value))


def _constant_value(expression: Any) -> NDArray:
    components = [expression((0.0,), {}, index) for index in np.ndindex(expression.ufl_shape)]
    return np.reshape(components, expression.ufl_shape)


def _numbers(value: Value, name: str) -> NDArray:
    try:
        numbers = np.array(value, float)
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be numbers, a UFL expression, a callable or a dict; got {value!r}."
        ) from None
    if not np.isfinite(numbers).all():
        raise InputError(f"{name} must be finite; got {value!r}.")
    return numbers
