"""Which UFL expressions can serve as data, and their values in cells."""

from __future__ import annotations

from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal

from fdal_dolfinx.errors import FdalError, InputError
from fdal_dolfinx.kernels.library import through_cache

_TAKE_CONDITIONS = (classes.Conditional, classes.Condition)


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
