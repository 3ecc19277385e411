"""Keeps compiled forms and expressions for later problems of the same kind.

DOLFINx's cache on disk saves the compiler's time, but not that of UFL's symbolic work, which
would be most of a small solve.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from ufl.algorithms.analysis import extract_type

from fdal_dolfinx.forms.expressions import compile_at
from fdal_dolfinx.kernels.library import through_cache

Derivation = Callable[[Any, ufl.Mesh], Any]
"""Makes an expression without arguments from an integrand on a mesh."""

_forms: dict[str, Any] = {}
_expressions: dict[tuple, tuple[fem.Expression, list[fem.Constant]]] = {}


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

    def __call__(self, entities: NDArray) -> NDArray:
        """The current values in some cells, or on pairs of a cell and a side."""
        for stand_in, constant in self._pairs:
            stand_in.value = constant.value
        return self._compiled.eval(self._mesh, entities)


def _compile(
    derive: Derivation, source: Any, domain: ufl.Mesh, mesh: Mesh, points: NDArray
) -> fem.Expression:
    # The factor gives a mesh to an expression of plain numbers.
    expression = fem.Constant(domain, 1.0) * derive(source, domain)
    return compile_at(expression, mesh, points, "A coefficient of the form")
