"""What diffusion and elasticity share: spaces, and checked coefficients on both meshes."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fdal_dolfinx.assembly.system import Parts
from fdal_dolfinx.errors import InputError
from fdal_dolfinx.forms.spaces import check_mesh, check_spaces
from fdal_dolfinx.meshes.cells import owned_cell_nodes
from fdal_dolfinx.physics.elements import sharp_spaces, spaces_for
from fdal_dolfinx.physics.values.coefficients import Coefficients, Value
from fdal_dolfinx.physics.values.uniform import is_sequence, is_uniform
from fdal_dolfinx.support.parallel import global_min
from fdal_dolfinx.support.timing import Stopwatch

Expression: TypeAlias = ufl.core.expr.Expr

# A piecewise constant multiplier leaves part of u₂ to the jump alone, so the jump must not
# vanish. This much of the background's material changes u by as little.
_LEAST_JUMP = 1e-8


class ByMaterial(NamedTuple):
    """A coefficient in the outer material and in the body."""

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


class Model:
    """The spaces and the coefficients on the two meshes."""

    def __init__(self, call: Mapping[str, Any], *, elastic: bool) -> None:
        """`call` holds the arguments of `diffusion` or `elasticity`, by name."""
        self.arguments = dict(call)
        self.options: dict[str, Any] = self.arguments.pop("options")
        background, body, tags = call["background"], call["body"], call["tags"]
        for name, mesh in (("background", background), ("body", body)):
            if not isinstance(mesh, Mesh):
                raise InputError(
                    f"The {name} must be a DOLFINx mesh, not a {type(mesh).__name__}. "
                    "read_mesh returns a pair: body, tags = read_mesh(...)."
                )
            check_mesh(mesh, name)
        self.method, self.sharp = call["method"], call["method"] == "sharp"
        self.stopwatch = Stopwatch()
        with self.stopwatch.phase("assembly"):
            self.spaces = spaces = self._spaces((background.geometry.dim,) if elastic else ())
            check_spaces(spaces.body, spaces.background)
        self.u, self.v = ufl.TrialFunction(spaces.background), ufl.TestFunction(spaces.background)
        self.u2, self.v2 = ufl.TrialFunction(spaces.body), ufl.TestFunction(spaces.body)
        self.tags, self.comm, self.elastic = tags, background.comm, elastic
        self.on_background = Coefficients(background, call["background_tags"])
        self.on_body = Coefficients(body, tags, in_body=True)
        self._under_body = Coefficients(body, tags)
        self._body_modulus: Callable[[], NDArray] | None = None
        self._checks: list[Callable[[], None]] = []

    def _spaces(self, shape: tuple) -> Parts[fem.FunctionSpace]:
        meshes = self.arguments["background"], self.arguments["body"]
        element, degree = self.arguments["element"], self.arguments["degree"]
        if self.sharp:
            if element != "Q1-Q1-Q1":
                raise InputError("element belongs to method='dlm'. The sharp method takes degree.")
            return sharp_spaces(1 if degree is None else degree, *meshes, shape)
        if self.method == "dlm" and degree not in (None, 1):
            raise InputError("degree belongs to method='sharp'. FD-DLM takes element='Q2-Q2-Q0'.")
        return spaces_for(element, *meshes, shape)

    def coefficient(
        self,
        name: str,
        outer: Value,
        inner: Value | None,
        *,
        shapes: Sequence[tuple] = ((),),
        degree: int = 0,
    ) -> ByMaterial:
        """A coefficient from the user's two values; the body's defaults to the outer one."""
        with self.stopwatch.phase("assembly"):
            outside = self.on_background.expression(outer, name, shapes, degree)
            if _is_by_tag(outer):
                # The background's tags mean nothing on the body.
                outer = outside
            given = (outer, name) if inner is None else (inner, f"{name}2")
            inside = self.on_body.expression(*given, shapes, degree)
            if self.sharp or (inner is None and is_uniform(outer)):
                return ByMaterial(outside, inside, inside)
            # FD-DLM subtracts what the background reads, even of a sharp solution.
            return ByMaterial(
                outside, self._under_body.expression(outer, name, shapes, degree), inside
            )

    def in_body(self, coefficient: ByMaterial) -> Expression:
        """What the body's forms carry of a reaction or a load: all, or what the body adds."""
        return coefficient.inside if self.sharp else coefficient.inside - coefficient.under

    def modulus_in_body(self, modulus: ByMaterial) -> Expression:
        """What the body's forms carry of a conductivity or an elastic modulus."""
        if self.spaces.multiplier is self.spaces.body:
            return self.in_body(modulus)
        return self.in_body(modulus) + _LEAST_JUMP * modulus.under

    def require_positive(
        self, coefficient: ByMaterial, outer_name: str, inner_name: str, or_zero: bool = False
    ) -> None:
        """Check a coefficient in both materials, now and before every solve."""
        with self.stopwatch.phase("assembly"):
            outside = self.on_background.sampler(coefficient.outside)
            inside = self.on_body.sampler(coefficient.inside)
            check = partial(_check, self.comm, or_zero=or_zero)
            self.follow(partial(check, outside, outer_name))
            self.follow(partial(check, inside, inner_name, body_method=self.method))
        self._body_modulus = self._body_modulus or inside

    def require(
        self, sample: Callable[[], NDArray], holds: Callable[[NDArray], NDArray], refusal: str
    ) -> None:
        """Check that all of a sampler's values meet a condition, now and before every solve."""

        def check() -> None:
            if not self.comm.allreduce(bool(holds(sample()).all()), MPI.LAND):
                raise InputError(refusal)

        self.follow(check)

    def solid_cells(self) -> NDArray:
        """Which owned cells of the body are no hole, by the first modulus that was checked."""
        cells = len(owned_cell_nodes(self.spaces.body.mesh))
        values = self._body_modulus() if self._body_modulus else np.ones(1)
        if len(values) <= 1:
            return np.full(cells, values.any())
        return np.asarray(values.reshape(cells, -1).any(axis=1))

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
