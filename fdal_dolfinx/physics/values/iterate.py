"""The field that nonlinear values read: the last iterate, in each material and on its surfaces."""

from __future__ import annotations

from functools import cached_property
from typing import Any, Literal

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.classes import Expr, Label, Variable

from fdal_dolfinx.assembly.system import Parts
from fdal_dolfinx.assembly.vectors import nodes_of, owned_points, owned_size, set_owned
from fdal_dolfinx.data.pieces import PiecewiseFunction
from fdal_dolfinx.data.surfaces import read_sides, read_walls
from fdal_dolfinx.forms.spaces import discontinuous
from fdal_dolfinx.geometry.cut.pieces import Outline
from fdal_dolfinx.geometry.locate import tabulate
from fdal_dolfinx.results.field import Field
from fdal_dolfinx.solvers.fixed_point import Image
from fdal_dolfinx.support.parallel import global_max, global_min

ROOM_TEMPERATURE = 300.0
"""In kelvin. Radiation's tangent is nearly flat far below it, and so is no guide there."""

Place = Literal["outside", "under", "inside"]
"""As the fields of `ByMaterial`."""


# A new label for each variable would change the signatures, and so compile every problem anew.
_LABEL = Label(10**9)


class _Symbol(Variable):
    """Refuses to become a number, which `math` and NumPy ask for, and UFL would try for ever."""

    def evaluate(self, *_: Any) -> float:
        raise ValueError("it is not a number")


class _Bounded:
    """A Function, cut off at the range that it has where it counts.

    Elsewhere, as in a hole, it may hold values for which a law has none.
    """

    def __init__(self, function: fem.Function) -> None:
        self.function = function
        self.bounds = bounds = fem.Constant(function.function_space.mesh, np.zeros(2))
        self.value = _Symbol(ufl.min_value(ufl.max_value(function, bounds[0]), bounds[1]), _LABEL)


class _Surface(_Bounded):
    """The same on the facets whose conditions depend on u."""

    def __init__(self, space: fem.FunctionSpace) -> None:
        super().__init__(PiecewiseFunction(discontinuous(space)))
        self.pairs = np.empty((0, 2), np.int32)

    @property
    def nodes(self) -> NDArray:
        return self.function.function_space.dofmap.list[np.unique(self.pairs[:, 0])].ravel()


class Iterate:
    """Its Functions are made on first use, so it is false in a linear problem."""

    def __init__(self, spaces: Parts[fem.FunctionSpace]) -> None:
        self._spaces, self._comm = spaces, spaces.background.mesh.comm
        self._surfaces: dict[bool, _Surface] = {}
        """By whether they are the body's."""
        self._outline: Outline | None = None
        self._excess, self._covered = np.empty(0), np.arange(0)
        self.laws: list[Expr] = []
        self.starts: list[float] = []
        self.radiates = False
        self.misfit = 0.0
        """The mean error of the values on the surfaces."""

    def __bool__(self) -> bool:
        return "_fields" in vars(self)

    @cached_property
    def _fields(self) -> dict[Place, _Bounded]:
        outer, inner = PiecewiseFunction(self._spaces.background), fem.Function(self._spaces.body)
        return {"outside": _Bounded(outer), "under": _Bounded(inner), "inside": _Bounded(inner)}

    def value(self, place: Place) -> Expr:
        """u, as a variable to differentiate by."""
        return self._fields[place].value

    def moved(self, expression: Any, place: Place) -> Any:
        """An expression of the background, with u as the body's mesh has it."""
        return (
            ufl.replace(expression, {self.value("outside"): self.value(place)})
            if self
            else expression
        )

    def on_surface(self, expression: Any, pairs: NDArray, of_body: bool) -> Any:
        """An expression of either mesh, with u as it is on some of its facets."""
        if not self.enters(expression):
            return expression
        if of_body not in self._surfaces:
            self._surfaces[of_body] = _Surface(self._spaces[of_body])
        surface = self._surfaces[of_body]
        surface.pairs = np.unique(np.vstack([surface.pairs, pairs]), axis=0)
        return ufl.replace(
            expression, {self.value("inside" if of_body else "outside"): surface.value}
        )

    def enters(self, expression: Any) -> bool:
        """Whether an expression depends on u."""
        if not self or expression is None:
            return False
        own = {field.function for field in self._fields.values()}
        return not own.isdisjoint(ufl.algorithms.extract_coefficients(expression))

    @property
    def arrays(self) -> list[NDArray]:
        """All that changes from one iterate to the next."""
        fields = [*self._fields.values(), *self._surfaces.values()] if self else []
        return [array for f in fields for array in (f.function.x.array, f.bounds.value)]

    @property
    def least(self) -> float:
        """The least value in either material."""
        return float(min(field.bounds.value[0] for field in self._fields.values()))

    def start(self, outside: float, inside: float) -> None:
        """Take one value in each material."""
        self._outline = None
        levels = [*zip(self._fields.values(), (outside, outside, inside), strict=True)]
        levels += [(s, inside if of_body else outside) for of_body, s in self._surfaces.items()]
        for field, level in levels:
            # With bounds that coincide, it does not matter what the pieces still hold.
            field.function.x.array[:] = field.bounds.value = level

    def follow(self, field: Field, active: NDArray) -> NDArray:
        """Lay vectors out for solutions like this one, and return the present iterate as one.

        `active` says which of the background's owned nodes belong to cells of the outer material.
        """
        body = self._spaces.body
        solid = np.ones(owned_size(body), bool)
        if field.solid is not None:
            solid = nodes_of(body, np.flatnonzero(field.solid))
        self._counted, self._last = (active, solid), field
        if field.pieces is None or field.pieces.outline is not self._outline:
            self._outline = field.pieces and field.pieces.outline
            self._excess = np.zeros_like(field.pieces.excess) if field.pieces else np.empty(0)
        outer, inner = self._fields["outside"].function, self._fields["inside"].function
        on_surfaces = [
            surface.function.x.array[surface.nodes] for surface in self._surfaces.values()
        ]
        return self._joined(outer, inner, self._excess, on_surfaces)

    def image(self, field: Field) -> Image:
        """A solution as a vector. Collective."""
        on_surfaces, self.misfit = [], 0.0
        for of_body, surface in self._surfaces.items():
            target = fem.Function(surface.function.function_space)
            reading = (read_walls if of_body else read_sides)(field, target, surface.pairs)
            now, before = (f.x.array[surface.nodes] for f in (target, surface.function))
            on_surfaces.append(_without_overshoot(now, before) if self.radiates else now)
            self.misfit = max(self.misfit, reading.misfit)
            self._covered = self._covered if of_body else reading.replaced
        excess = field.pieces.excess if field.pieces else np.empty(0)
        values = self._joined(field.u, field.u2, excess, on_surfaces)
        return Image(values, float(np.ptp(self._ranges(values))))

    def take(self, values: NDArray, narrow: bool = False) -> None:
        """Become a vector of that layout. Collective.

        With `narrow`, the ranges leave out what the fields of cut cells have beyond their material.
        """
        outer, inner, excess, *on_surfaces = np.split(values, self._ends[:-1])
        fields, ranges = self._fields, self._ranges(values, narrow)
        set_owned(fields["outside"].function, outer)
        set_owned(fields["inside"].function, inner)
        fields["outside"].bounds.value = fields["under"].bounds.value = ranges[0]
        fields["inside"].bounds.value = ranges[1]
        self._excess = excess.reshape(self._excess.shape)
        _with_pieces(fields["outside"].function, self._outline, self._excess)
        for (of_body, surface), own in zip(self._surfaces.items(), on_surfaces, strict=True):
            surface.function.x.array[surface.nodes] = own
            surface.bounds.value = ranges.min(), ranges.max()
            if self._outline and not of_body:
                outer_rows = ~np.isin(self._outline.cut.cells, self._covered)
                _with_pieces(
                    surface.function, self._outline, self._excess * outer_rows[:, None, None]
                )

    def _joined(
        self, u: fem.Function, u2: fem.Function, excess: NDArray, on_surfaces: list[NDArray]
    ) -> NDArray:
        owned = [f.x.array[: owned_size(f.function_space)] for f in (u, u2)]
        parts = [*owned, excess.ravel(), *on_surfaces]
        self._ends = np.cumsum([len(part) for part in parts])
        return np.concatenate(parts)

    def _ranges(self, values: NDArray, narrow: bool = False) -> NDArray:
        """The least and the greatest value in each material; one that is absent has the other's."""
        outer, inner, excess = np.split(values, self._ends[:3])[:3]
        active, solid = self._counted
        if narrow:
            covered, held = (self._last.in_body(owned_points(s)).in_body for s in self._spaces[:2])
            active, solid = active & ~covered, solid & held
        counted = [outer[active], inner[solid]]
        if self._outline:
            counted[0] = np.append(counted[0], self._in_pieces(outer, excess, narrow))
        ranges = np.array([[global_min(self._comm, v), global_max(self._comm, v)] for v in counted])
        return np.where(np.isfinite(ranges), ranges, ranges[::-1])

    def _in_pieces(self, outer: NDArray, excess: NDArray, narrow: bool) -> NDArray:
        """The values on the far sides of thin bodies, which may lie beyond those of u."""
        assert self._outline is not None
        u = fem.Function(self._spaces.background)
        set_owned(u, outer)
        nodal = u.x.array[u.function_space.dofmap.list[self._outline.cut.cells]]
        nodal += excess.reshape(nodal.shape)
        if not narrow:
            return nodal[excess.reshape(nodal.shape) != 0]
        found, reference = self._outline.points_in_pieces()
        return np.einsum("pn,pn->p", tabulate(u.function_space, reference), nodal[found])


def _without_overshoot(now: NDArray, before: NDArray) -> NDArray:
    """Radiation's tangent lets a surface get far too hot. Take the value that emits as much."""
    before = np.maximum(before, ROOM_TEMPERATURE)
    return np.where(now > before, before * np.abs(4 * now / before - 3) ** 0.25, now)


def _with_pieces(function: Any, outline: Outline | None, excess: NDArray) -> None:
    function.excess = lambda asked: excess if asked is outline else None
