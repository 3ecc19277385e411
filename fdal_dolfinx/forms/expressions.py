"""Which UFL expressions can serve as data, their values in cells, and what is kept compiled.

DOLFINx's cache on disk saves the compiler's time, but not that of UFL's symbolic work, which
would be most of a small solve. So compiled forms and expressions are kept for later problems.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from ufl import classes
from ufl.algorithms.analysis import extract_coefficients, extract_type
from ufl.corealg.traversal import unique_pre_traversal

from fdal_dolfinx.errors import FdalError, InputError
from fdal_dolfinx.kernels.library import through_cache

_TAKE_CONDITIONS = (classes.Conditional, classes.Condition)

Derivation = Callable[[Any, ufl.Mesh], Any]
"""Makes an expression without arguments from an integrand on a mesh."""

Excess = Mapping[fem.Function, NDArray]
"""What to add to the coefficients of some Functions, as (entity, node, component)."""

_forms: dict[str, Any] = {}
_expressions: dict[tuple, tuple[fem.Expression, list[fem.Constant]]] = {}


def check_expression(expression: classes.Expr, name: str) -> None:
    """Raise `InputError` unless an expression has a real value at each point of a cell."""
    if expression.ufl_free_indices:
        raise InputError(f"{name} has free indices. Make it a tensor with ufl.as_tensor.")
    if uses_condition_as_number(expression):
        raise InputError(f"{name} uses a comparison as a number. Use ufl.conditional.")
    for node in unique_pre_traversal(expression):
        if fault := _fault_of(node):
            raise InputError(f"{name} holds {fault}.")


def uses_condition_as_number(expression: classes.Expr) -> bool:
    """Whether a comparison stands where NumPy would take it for 0 or 1, which UFL does not."""
    return isinstance(expression, classes.Condition) or any(
        isinstance(operand, classes.Condition)
        for node in unique_pre_traversal(expression)
        if not isinstance(node, _TAKE_CONDITIONS)
        for operand in node.ufl_operands
    )


def compile_at(expression: classes.Expr, mesh: Mesh, points: NDArray, name: str) -> fem.Expression:
    """An expression compiled for these points of the reference cell. Collective."""
    try:
        return through_cache(
            mesh.comm,
            lambda: fem.Expression(expression, points, comm=MPI.COMM_SELF, dtype=np.float64),
        )
    except (FdalError, MemoryError):
        raise
    except Exception as error:  # UFL and FFCx refuse an expression with errors of many types.
        raise InputError(
            f"{name} cannot be evaluated in the cells ({error}). Interpolate it into a Lagrange "
            "or DG space first."
        ) from error


def interpolate_at_nodes(compiled: fem.Expression, target: fem.Function) -> None:
    """Fill a DG Lagrange function from an expression compiled for its interpolation points."""
    space = target.function_space
    nodes, size = space.dofmap.list, space.dofmap.index_map_bs
    values = compiled.eval(space.mesh, np.arange(len(nodes), dtype=np.int32))
    target.x.array.reshape(-1, size)[nodes] = values.reshape(*nodes.shape, size)


def _fault_of(node: Any) -> str | None:
    if isinstance(node, ufl.Argument):
        return "a trial or test function. Use a Function"
    if isinstance(node, classes.GeometricFacetQuantity | classes.Restricted):
        return "a quantity that exists only on facets. Use one that has values inside cells"
    if isinstance(node, classes.ComplexValue):
        return "a complex number. Use real data"
    if not isinstance(node, ufl.Constant | ufl.Coefficient):
        return None
    if not isinstance(node, fem.Constant | fem.Function):
        return "a UFL symbol without values. Use DOLFINx's Constant or Function"
    if np.issubdtype(node.dtype, np.complexfloating):
        return "complex values. Use real data"
    if isinstance(node, fem.Function) and _has_quadrature(node.ufl_element()):
        return (
            "a Function in a quadrature space, which has no values between its points. Project "
            "it into a DG space"
        )
    return None


def _has_quadrature(element: Any) -> bool:
    return element.is_quadrature or any(map(_has_quadrature, element.sub_elements))


def compiled_form(comm: MPI.Comm, form: ufl.Form) -> Any:
    """What `dolfinx.fem.compile_form` returns. Collective."""
    key = form.signature()
    if not comm.allreduce(key in _forms, MPI.LAND):
        compiled = through_cache(comm, lambda: fem.compile_form(MPI.COMM_SELF, form))
        # Without its UFL form, it keeps no mesh alive.
        _forms[key] = dataclasses.replace(compiled, ufl_form=None)
    return dataclasses.replace(_forms[key], ufl_form=form)


class CellValues:
    """Evaluates what a derivation makes of a scalar expression, at fixed reference points."""

    def __init__(self, source: Any, derive: Derivation, mesh: Mesh, points: NDArray) -> None:
        self.source, self._mesh = source, mesh
        self._pairs: list[tuple[fem.Constant, fem.Constant]] = []
        if extract_type(source, (ufl.Coefficient, ufl.geometry.GeometricQuantity)):
            self._compiled = _compile(derive, source, mesh.ufl_domain(), mesh, points)
            return
        # An expression of constants alone is compiled for stand-ins, which belong to no mesh.
        form = source * ufl.dx(mesh)
        key, constants = (
            (form.signature(), derive, points.shape, points.tobytes()),
            form.constants(),
        )
        if not mesh.comm.allreduce(key in _expressions, MPI.LAND):
            domain = ufl.Mesh(mesh.ufl_domain().ufl_coordinate_element())
            stand_ins = [fem.Constant(domain, np.zeros(c.ufl_shape)) for c in constants]
            mapping: dict[Any, Any] = dict(zip(constants, stand_ins, strict=True))
            for argument in form.arguments():
                space = ufl.FunctionSpace(domain, argument.ufl_element())
                mapping[argument] = ufl.Argument(space, argument.number())
            abstract = ufl.replace(source, mapping)
            _expressions[key] = _compile(derive, abstract, domain, mesh, points), stand_ins
        self._compiled, stand_ins = _expressions[key]
        self._pairs = list(zip(stand_ins, constants, strict=True))

    def __call__(self, entities: NDArray, excess: Excess) -> NDArray:
        """The current values in some cells, or on pairs of a cell and a side."""
        for stand_in, constant in self._pairs:
            stand_in.value = constant.value
        ufcx = self._compiled.ufcx_expression
        if not (excess and ufcx.num_coefficients):
            return self._compiled.eval(self._mesh, entities)
        # The steps of `eval`, with other coefficients.
        compiled, mesh = self._compiled._cpp_object, self._mesh._cpp_object
        packed, start = dolfinx.cpp.fem.pack_coefficients(compiled, mesh, entities), 0
        functions = extract_coefficients(self._compiled.ufl_expression)
        for position in ufcx.original_coefficient_positions[0 : ufcx.num_coefficients]:
            function = functions[position]
            size = function.function_space.element.space_dimension
            if function in excess:
                packed[:, start : start + size] += excess[function].reshape(-1, size)
            start += size
        constants = dolfinx.cpp.fem.pack_constants(compiled)
        values = np.zeros((len(entities), len(self._compiled.X()), *self._compiled.value_shape))
        dolfinx.cpp.fem.tabulate_expression(values, compiled, constants, packed, mesh, entities)
        return values


def excess_rows(excess: Excess, chosen: NDArray) -> Excess:
    """That of some of the entities."""
    return {function: added[chosen] for function, added in excess.items()}


def _compile(
    derive: Derivation, source: Any, domain: ufl.Mesh, mesh: Mesh, points: NDArray
) -> fem.Expression:
    # The factor gives a mesh to an expression of plain numbers.
    expression = fem.Constant(domain, 1.0) * derive(source, domain)
    return compile_at(expression, mesh, points, "A coefficient of the form")
