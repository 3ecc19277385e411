"""What diffusion and elasticity share: spaces, and checked coefficients on both meshes."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple, TypeAlias

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import NDArray

from fdal_dolfinx.assembly.system import Parts
from fdal_dolfinx.errors import InputError
from fdal_dolfinx.forms.spaces import check_mesh, check_spaces
from fdal_dolfinx.meshes.cells import owned_cell_nodes
from fdal_dolfinx.physics.elements import sharp_spaces, spaces_for
from fdal_dolfinx.physics.values.coefficients import Coefficients, Value
from fdal_dolfinx.physics.values.uniform import is_sequence, is_uniform
from fdal_dolfinx.results.field import Description
from fdal_dolfinx.support.parallel import global_min
from fdal_dolfinx.support.timing import Stopwatch

Expression: TypeAlias = ufl.core.expr.Expr

# A piecewise constant multiplier leaves part of u₂ to the jump alone, so the jump must not
# vanish. This much of the background's material changes u by as little.
_LEAST_JUMP = 1e-8


class Sides(NamedTuple):
    """A coefficient on both sides of the interface."""

    outside: Expression
    """The surrounding material's value, on the background."""
    under: Expression
    """The surrounding material's value, on the body's mesh; only FD-DLM has a use for it."""
    inside: Expression
    """The body's own value."""


class Integrands(NamedTuple):
    """The integrands of a form on each mesh."""

    background: Expression
    body: Expression


class Discretisation(NamedTuple):
    """The user's choice of method and elements."""

    method: str
    element: str
    degree: int | None

    def spaces(self, background: Mesh, body: Mesh, shape: tuple) -> Parts[fem.FunctionSpace]:
        """The spaces of the method, for fields of this shape."""
        if self.method == "sharp":
            if self.element != "Q1-Q1-Q1":
                raise InputError("element belongs to method='dlm'. The sharp method takes degree.")
            return sharp_spaces(1 if self.degree is None else self.degree, background, body, shape)
        if self.method == "dlm" and self.degree not in (None, 1):
            raise InputError("degree belongs to method='sharp'. FD-DLM takes element='Q2-Q2-Q0'.")
        return spaces_for(self.element, background, body, shape)


class Model:
    """The spaces and the coefficients on the two meshes."""

    def __init__(
        self,
        background: Mesh,
        body: Mesh,
        shape: tuple,
        tags: MeshTags | None,
        choice: Discretisation,
        background_tags: MeshTags | None = None,
        facet_tags: MeshTags | None = None,
    ) -> None:
        for name, mesh in (("background", background), ("body", body)):
            if not isinstance(mesh, Mesh):
                raise InputError(
                    f"The {name} must be a DOLFINx mesh, not a {type(mesh).__name__}. "
                    "read_mesh returns a pair: body, tags = read_mesh(...)."
                )
            check_mesh(mesh, name)
        self.method, self.sharp = choice.method, choice.method == "sharp"
        self.stopwatch = Stopwatch()
        with self.stopwatch.phase("assembly"):
            self.spaces = spaces = choice.spaces(background, body, shape)
            check_spaces(spaces.body, spaces.background)
        self.u, self.v = ufl.TrialFunction(spaces.background), ufl.TestFunction(spaces.background)
        self.u2, self.v2 = ufl.TrialFunction(spaces.body), ufl.TestFunction(spaces.body)
        self.tags, self.facet_tags = tags, facet_tags
        self.description = Description(tags, background_tags, elastic=bool(shape))
        self.on_background = Coefficients(background, background_tags)
        self.on_body = Coefficients(body, tags, in_body=True)
        self._under_body = Coefficients(body, tags)
        self._body_modulus: Callable[[], NDArray] | None = None
        self._checks: list[Callable[[], None]] = []

    def sides(
        self, name: str, outer: Value, inner: Value | None, shapes: list[tuple], degree: int = 0
    ) -> Sides:
        """A coefficient from the user's two values; the body's defaults to the outer one."""
        with self.stopwatch.phase("assembly"):
            outside = self.on_background.expression(outer, name, shapes, degree)
            if _is_by_tag(outer):
                # The background's tags mean nothing on the body.
                outer = outside
            given = (outer, name) if inner is None else (inner, f"{name}2")
            inside = self.on_body.expression(*given, shapes, degree)
            if self.sharp or (inner is None and is_uniform(outer)):
                return Sides(outside, inside, inside)
            # FD-DLM subtracts what the background reads, even of a sharp solution.
            return Sides(outside, self._under_body.expression(outer, name, shapes, degree), inside)

    def in_body(self, coefficient: Sides) -> Expression:
        """What the body's forms carry of a reaction or a load: all, or what the body adds."""
        return coefficient.inside if self.sharp else coefficient.inside - coefficient.under

    def modulus_in_body(self, modulus: Sides) -> Expression:
        """What the body's forms carry of a conductivity or an elastic modulus."""
        if self.spaces.multiplier is self.spaces.body:
            return self.in_body(modulus)
        return self.in_body(modulus) + _LEAST_JUMP * modulus.under

    def require_positive(
        self, coefficient: Sides, outer_name: str, inner_name: str, or_zero: bool = False
    ) -> None:
        """Check a coefficient on both sides, now and before every solve."""
        comm = self.spaces.background.mesh.comm
        with self.stopwatch.phase("assembly"):
            outside = self.on_background.sampler(coefficient.outside)
            inside = self.on_body.sampler(coefficient.inside)
            self.follow(partial(_check, comm, outside, outer_name, or_zero))
            self.follow(partial(_check, comm, inside, inner_name, or_zero, self.method))
        self._body_modulus = self._body_modulus or inside

    def require_between(self, coefficient: Sides, name: str, lower: float, upper: float) -> None:
        """Check that a scalar lies strictly between two bounds, now and before every solve."""
        comm = self.spaces.background.mesh.comm

        def check(sample: Callable[[], NDArray], label: str) -> None:
            values = sample()
            if not comm.allreduce(bool(((lower < values) & (values < upper)).all()), MPI.LAND):
                raise InputError(f"{label} must lie strictly between {lower:g} and {upper:g}.")

        self.follow(partial(check, self.on_background.sampler(coefficient.outside), name))
        self.follow(partial(check, self.on_body.sampler(coefficient.inside), f"{name}2"))

    def solid_cells(self) -> NDArray:
        """Which owned cells of the body are no hole, by the first modulus that was checked."""
        cells = len(owned_cell_nodes(self.spaces.body.mesh))
        values = self._body_modulus() if self._body_modulus else np.ones(1)
        if len(values) <= 1:
            return np.full(cells, values.any())
        return np.asarray(values.reshape(cells, -1).any(axis=1))

    def require_holes_together(self, first: Sides, second: Sides, remedy: str) -> None:
        """Check that two moduli vanish in the same places, if they vanish anywhere."""
        sample = self.on_body.sampler(ufl.as_vector([first.inside, second.inside]))

        def check() -> None:
            vanishing = sample() == 0
            if self.spaces.body.mesh.comm.allreduce(
                int((vanishing[:, 0] != vanishing[:, 1]).sum())
            ):
                raise InputError(remedy)

        self.follow(check)

    def follow(self, step: Callable[[], None]) -> None:
        """Run a check or an update now, and before every solve."""
        step()
        self._checks.append(step)

    def refresh(self) -> None:
        """Follow changed data, and check it again."""
        self.on_background.refresh()
        self.on_body.refresh()
        self._under_body.refresh()
        for check in self._checks:
            check()


def _is_by_tag(value: Any) -> bool:
    return isinstance(value, Mapping) or (is_sequence(value) and any(map(_is_by_tag, value)))


def _check(
    comm: MPI.Comm,
    sample: Callable[[], NDArray],
    name: str,
    or_zero: bool,
    body_method: str | None = None,
) -> None:
    """Raise unless a coefficient is positive; the body's comes with the problem's method."""
    values, or_hole = sample(), body_method == "sharp"
    if not comm.allreduce(bool(np.isfinite(values).all()), MPI.LAND):
        raise InputError(f"{name} must be finite everywhere.")
    kind = "zero or positive" if or_zero or or_hole else "positive"
    if or_hole:
        values = values[values.any(axis=tuple(range(1, values.ndim)))]
    if values.ndim == 3:
        skew = np.abs(values - values.transpose(0, 2, 1)).max(initial=0)
        if comm.allreduce(bool(skew > 1e-12 * np.abs(values).max(initial=0)), MPI.LOR):
            raise InputError(f"{name} must be a symmetric tensor.")
        values, kind = np.linalg.eigvalsh(values), f"{kind} definite"
    least = global_min(comm, values)
    if least < 0 or (least == 0 and not or_zero):
        hint = " A hole needs method='sharp'." if least == 0 and body_method == "dlm" else ""
        raise InputError(f"{name} must be {kind} everywhere, but it falls to {least:g}.{hint}")
