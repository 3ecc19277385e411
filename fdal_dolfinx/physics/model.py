"""What diffusion and elasticity share: spaces, checked coefficients on both meshes, loads."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import NDArray
from ufl.algorithms.analysis import extract_coefficients, extract_type

from fdal_dolfinx.coupling.checks import check_spaces
from fdal_dolfinx.errors import InputError
from fdal_dolfinx.meshes.cells import is_simplex
from fdal_dolfinx.physics.boundary import SideConditions
from fdal_dolfinx.physics.coefficients import Coefficients, Value
from fdal_dolfinx.physics.elements import spaces_for
from fdal_dolfinx.problem import InterfaceProblem, ProblemOptions
from fdal_dolfinx.support.parallel import global_min
from fdal_dolfinx.support.timing import Stopwatch
from fdal_dolfinx.system.vectors import assemble_vector, set_owned

Conditions = Sequence[fem.DirichletBC] | Mapping[str, Any] | None
Expression: TypeAlias = ufl.core.expr.Expr

# A piecewise constant multiplier leaves part of u₂ to the jump alone, so the jump must not
# vanish. This much of the background's material changes u by as little.
_LEAST_JUMP = 1e-8


class Sides(NamedTuple):
    """A coefficient on both sides of the interface."""

    outside: Expression
    """The surrounding material's value, on the background."""
    under: Expression
    """The surrounding material's value, on the body's mesh."""
    inside: Expression
    """The body's own value."""


class Integrands(NamedTuple):
    """The integrands of the bilinear forms a and a2."""

    background: Expression
    body: Expression


class Model:
    """The spaces and the coefficients on the two meshes."""

    def __init__(
        self, background: Mesh, body: Mesh, shape: tuple, tags: MeshTags | None, element: str
    ) -> None:
        for name, mesh in (("background", background), ("body", body)):
            if not isinstance(mesh, Mesh):
                raise InputError(
                    f"The {name} must be a DOLFINx mesh, not a {type(mesh).__name__}. "
                    "read_mesh returns a pair: body, tags = read_mesh(...)."
                )
        self.stopwatch = Stopwatch()
        with self.stopwatch.phase("assembly"):
            self.spaces = spaces = spaces_for(element, background, body, shape)
            check_spaces(spaces.body, spaces.background)
        self.u, self.v = ufl.TrialFunction(spaces.background), ufl.TestFunction(spaces.background)
        self.u2, self.v2 = ufl.TrialFunction(spaces.body), ufl.TestFunction(spaces.body)
        self._on_background, self._on_body = Coefficients(background), Coefficients(body, tags)
        self._checks: list[Callable[[], None]] = []

    def sides(
        self, name: str, outer: Value, inner: Value | None, shapes: list[tuple], degree: int = 0
    ) -> Sides:
        """A coefficient from the user's two values; the body's defaults to the outer one."""
        with self.stopwatch.phase("assembly"):
            outside = self._on_background.expression(outer, name, shapes, degree)
            under = self._on_body.expression(outer, name, shapes, degree)
            if inner is None:
                return Sides(outside, under, under)
            inside = self._on_body.expression(inner, f"{name}2", shapes, degree)
            return Sides(outside, under, inside)

    def in_body(self, coefficient: Sides) -> Expression:
        """What the body's forms carry of a reaction or a load: what the body adds."""
        return coefficient.inside - coefficient.under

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
            for sample, name in (
                (self._on_background.sampler(coefficient.outside), outer_name),
                (self._on_body.sampler(coefficient.inside), inner_name),
            ):
                check = partial(_check, comm, sample, name, or_zero)
                check()
                self._checks.append(check)

    def refresh(self) -> None:
        """Follow changed data, and check it again."""
        self._on_background.refresh()
        self._on_body.refresh()
        for check in self._checks:
            check()


def _check(comm: MPI.Comm, sample: Callable[[], NDArray], name: str, or_zero: bool) -> None:
    values = sample()
    if not comm.allreduce(bool(np.isfinite(values).all()), MPI.LAND):
        raise InputError(f"{name} must be finite everywhere.")
    kind = "zero or positive" if or_zero else "positive"
    if values.ndim == 3:
        skew = np.abs(values - values.transpose(0, 2, 1)).max(initial=0)
        if comm.allreduce(bool(skew > 1e-12 * np.abs(values).max(initial=0)), MPI.LOR):
            raise InputError(f"{name} must be a symmetric tensor.")
        values, kind = np.linalg.eigvalsh(values), "positive definite"
    least = global_min(comm, values)
    if least < 0 or (least == 0 and not or_zero):
        raise InputError(f"{name} must be {kind} everywhere, but it falls to {least:g}.")


def _integral(integrand: Expression, space: fem.FunctionSpace) -> ufl.Form:
    """UFL overestimates degrees on quadrilaterals and hexahedra, which triples the assembly."""
    mesh = space.mesh
    plain = not extract_type(integrand, ufl.SpatialCoordinate) and all(
        c.ufl_element().embedded_superdegree == 0 for c in extract_coefficients(integrand)
    )
    if plain and not is_simplex(mesh) and mesh.geometry.cmaps[0].degree == 1:
        return integrand * ufl.dx(mesh, degree=2 * space.ufl_element().embedded_superdegree)
    return integrand * ufl.dx(mesh)


class ModelProblem(InterfaceProblem):
    """A problem whose coefficients are known on both meshes."""

    def __init__(
        self,
        model: Model,
        integrands: Integrands,
        f: Value,
        f2: Value | None,
        reaction: Sides | None,
        bcs: Conditions,
        options: ProblemOptions,
    ) -> None:
        space, body_space = model.spaces.background, model.spaces.body
        degree = space.ufl_element().embedded_superdegree
        load = model.sides("f", f, f2, [tuple(space.value_shape)], degree)
        with model.stopwatch.phase("assembly"):
            if bcs is None or isinstance(bcs, Mapping):
                conditions = SideConditions(space, {"all": 0.0} if bcs is None else bcs)
                model._checks.append(conditions.refresh)
                bcs = conditions.bcs
            self._on_body = fem.Function(body_space)
            share = reaction.under * self._on_body - load.under if reaction else -load.under
            self._share = fem.form(ufl.inner(share, model.v2) * ufl.dx)
        super().__init__(
            _integral(integrands.background, space),
            _integral(integrands.body, body_space),
            _integral(ufl.inner(load.outside, model.v), space),
            ufl.inner(model.in_body(load), model.v2) * ufl.dx,
            bcs=bcs,
            multiplier_space=model.spaces.multiplier,
            **options,
        )
        self._model = model
        self._stopwatch.add("assembly", model.stopwatch.take(space.mesh.comm)["assembly"])

    def _refresh(self) -> None:
        self._model.refresh()

    def _background_share(self, u2: NDArray) -> NDArray | float:
        set_owned(self._on_body, u2)
        return assemble_vector(self._on_body.function_space, self._share)
