"""The term c (u - past) / τ of one implicit solve, and the past that it starts from."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from ufl.algorithms.analysis import extract_coefficients

from fdal_dolfinx.assembly.vectors import require_finite
from fdal_dolfinx.data.pieces import PiecewiseFunction, excess_of
from fdal_dolfinx.forms.expressions import CellValues, compile_at, interpolate_at_nodes
from fdal_dolfinx.forms.spaces import discontinuous
from fdal_dolfinx.geometry.cut.pieces import Outline
from fdal_dolfinx.physics.conditions.loads import PROBE
from fdal_dolfinx.physics.model import ByMaterial, Expression, Model
from fdal_dolfinx.physics.values.coefficients import Value
from fdal_dolfinx.physics.values.kinds import constant_value, is_uniform
from fdal_dolfinx.results.solution import Solution, with_materials
from fdal_dolfinx.support.parallel import global_sum


class Storage:
    """The past is discontinuous, so that it holds the heat of any initial field exactly."""

    def __init__(self, model: Model, capacity: ByMaterial) -> None:
        self._model = model
        outer, inner = (discontinuous(space) for space in model.spaces[:2])
        self._outside, self._inside = PiecewiseFunction(outer), fem.Function(inner)
        self._under = self._inside if model.sharp else fem.Function(inner)
        self.past = ByMaterial(self._outside, self._under, self._inside)
        self.rate = model.dial(0.0)
        """1 / τ, which is zero in a steady solve."""
        self.reaction = self.rate.by_material.times(capacity)
        self.load = self.reaction.times(self.past)

    def start_from(self, initial: Value, initial2: Value | None) -> list[str]:
        """Take an initial field as the past, and return any doubts about it. Collective."""
        model, degree = self._model, self._outside.ufl_element().embedded_superdegree
        reader = model.aside()
        given = reader.coefficient("initial", initial, initial2, degree=degree)
        for past, expression in zip(self.past, given, strict=True):
            _interpolate(expression, past)
            require_finite(model.comm, {"initial field": past.x.array})
        self._outside.excess = _FirstAnswer(partial(_excess, given.outside, self._outside))
        return reader.on_body.copies.warnings(model.solid_cells() if model.sharp else None)

    def mean_past(self) -> tuple[float, float]:
        """That of the nodal values on each mesh. Collective."""
        arrays = self._outside.x.array, self._inside.x.array
        sums = global_sum(self._model.comm, np.array([[a.sum(), len(a)] for a in arrays]))
        return sums[0, 0] / sums[0, 1], sums[1, 0] / sums[1, 1]

    def advance(self, solution: Solution, share: float) -> None:
        """Move the past this share of the way to a solution. Collective."""
        self._combine(1 - share, solution, share)

    def heat_beyond_past(self, solution: Solution, total_load: Callable[[], NDArray]) -> float:
        """∫ c (u - past), by the problem's own rules, from the integral of its load. Collective."""
        kept, excess = [past.x.array.copy() for past in self.past], self._outside.excess
        self._combine(-1.0, solution, 1.0)
        with self.rate.at(PROBE):
            heat = float(total_load()) / PROBE
        for past, values in zip(self.past, kept, strict=True):
            past.x.array[:] = values
        self._outside.excess = excess
        return heat

    def _combine(self, own_weight: float, solution: Solution, weight: float) -> None:
        """Replace the past by a weighted sum of itself and a solution."""
        sources = {self._outside: solution.u, self._under: solution.u2, self._inside: solution.u2}
        for past, source in sources.items():
            before = past.x.array.copy()
            past.interpolate(source)
            past.x.scatter_forward()
            past.x.array[:] = own_weight * before + weight * past.x.array
        if pieces := with_materials(solution).pieces:
            before = self._outside.excess(pieces.outline)
            excess = weight * pieces.excess + (0 if before is None else own_weight * before)
            self._outside.excess = lambda _: excess


class _FirstAnswer:
    """Keeps the excess of the initial field, whose source the first solve may overwrite."""

    def __init__(self, find: Callable[[Outline], NDArray | None]) -> None:
        self._find, self._found = find, list[NDArray | None]()

    def __call__(self, outline: Outline) -> NDArray | None:
        self._found = self._found or [self._find(outline)]
        return self._found[0]


def _interpolate(expression: Expression, target: fem.Function) -> None:
    space = target.function_space
    if is_uniform(expression):
        target.x.array[:] = constant_value(expression)
    else:
        points = space.element.interpolation_points
        interpolate_at_nodes(compile_at(expression, space.mesh, points, "initial"), target)


def _excess(expression: Expression, target: fem.Function, outline: Outline) -> NDArray | None:
    """What the interpolant of an expression lacks in each piece. Collective."""
    functions = extract_coefficients(expression)
    known = {f: own for f in functions if (own := excess_of(f, outline)) is not None}
    if not known:
        return None
    space, cells = target.function_space, outline.cut.cells.astype(np.int32)
    values = CellValues(expression, _itself, space.mesh, space.element.interpolation_points)
    return (values(cells, known) - values(cells, {}))[..., None]


def _itself(expression: Expression, _: object) -> Expression:
    return expression
