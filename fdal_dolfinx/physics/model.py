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

from fdal_dolfinx.coupling.checks import check_mesh, check_spaces
from fdal_dolfinx.errors import InputError
from fdal_dolfinx.meshes.cells import is_simplex, owned_cell_nodes
from fdal_dolfinx.physics.coefficients import Coefficients, Value
from fdal_dolfinx.physics.conditions import NamedConditions
from fdal_dolfinx.physics.elements import sharp_spaces, spaces_for
from fdal_dolfinx.physics.sources import total_source
from fdal_dolfinx.physics.uniform import is_sequence
from fdal_dolfinx.problem import InterfaceProblem, ProblemOptions
from fdal_dolfinx.support.parallel import global_min
from fdal_dolfinx.support.timing import Stopwatch
from fdal_dolfinx.system.base import Parts
from fdal_dolfinx.system.boundary import Boundary
from fdal_dolfinx.system.field import Description
from fdal_dolfinx.system.reactions import Reactions, SideFlux
from fdal_dolfinx.system.sharp.assembler import SharpAssembler
from fdal_dolfinx.system.vectors import assemble_vector, set_owned

Conditions = Sequence[fem.DirichletBC] | Mapping[Any, Any] | None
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
        self.on_body = Coefficients(body, tags)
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
            if inner is None:
                under = self.on_body.expression(outer, name, shapes, degree)
                return Sides(outside, under, under)
            inside = self.on_body.expression(inner, f"{name}2", shapes, degree)
            if self.sharp:
                return Sides(outside, inside, inside)
            return Sides(outside, self.on_body.expression(outer, name, shapes, degree), inside)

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
            self.follow(partial(_check, comm, outside, outer_name, or_zero, False))
            self.follow(partial(_check, comm, inside, inner_name, or_zero, self.sharp))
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
        for check in self._checks:
            check()


def _is_by_tag(value: Any) -> bool:
    return isinstance(value, Mapping) or (is_sequence(value) and any(map(_is_by_tag, value)))


def _check(
    comm: MPI.Comm, sample: Callable[[], NDArray], name: str, or_zero: bool, or_hole: bool
) -> None:
    values = sample()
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
        hint = (
            " A hole needs method='sharp'."
            if least == 0 and "2" in name.split()[-1] and not or_hole
            else ""
        )
        raise InputError(f"{name} must be {kind} everywhere, but it falls to {least:g}.{hint}")


def _integral(integrand: Expression, space: fem.FunctionSpace, sharp: bool) -> ufl.Form:
    """UFL overestimates degrees on all but straight simplices, which triples the assembly."""
    mesh, degree = space.mesh, space.ufl_element().embedded_superdegree
    plain = not extract_type(integrand, ufl.SpatialCoordinate) and all(
        c.ufl_element().embedded_superdegree == 0 for c in extract_coefficients(integrand)
    )
    straight = mesh.geometry.cmaps[0].degree == 1
    if straight and is_simplex(mesh):
        return integrand * ufl.dx(mesh)
    if plain and (straight or sharp):
        return integrand * ufl.dx(mesh, degree=2 * degree)
    return integrand * (ufl.dx(mesh, degree=2 * degree + 2) if sharp else ufl.dx(mesh))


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
        gradient_loads: Integrands | None = None,
    ) -> None:
        space, body_space = model.spaces.background, model.spaces.body
        degree = space.ufl_element().embedded_superdegree
        load = model.sides("f", f, f2, [tuple(space.value_shape)], degree)
        with model.stopwatch.phase("assembly"):
            outer_load = ufl.inner(load.outside, model.v)
            inner_load = ufl.inner(model.in_body(load), model.v2)
            if gradient_loads:
                outer_load += gradient_loads.background
                inner_load += gradient_loads.body
            a = _integral(integrands.background, space, model.sharp)
            a2 = _integral(integrands.body, body_space, model.sharp)
            L = _integral(outer_load, space, model.sharp)
            L2 = _integral(inner_load, body_space, True) if model.sharp else inner_load * ufl.dx
            if not model.sharp:
                self._on_body = fem.Function(body_space)
                share = reaction.under * self._on_body - load.under if reaction else -load.under
                self._share = fem.form(ufl.inner(share, model.v2) * ufl.dx)

            self._boundary = Boundary(space.mesh, model.facet_tags)
            self._conditions: NamedConditions | None = None
            if bcs is None or isinstance(bcs, Mapping):
                given = {"all": 0.0} if bcs is None else bcs
                self._conditions = conditions = NamedConditions(model, self._boundary, given)
                bcs = conditions.bcs
                a, L = sum(conditions.background.a, a), sum(conditions.background.L, L)
                if conditions.body:
                    a2, L2 = sum(conditions.body.a, a2), sum(conditions.body.L, L2)
        self._model = model
        self._description = model.description._replace(absorbs=reaction is not None)
        super().__init__(
            a,
            a2,
            L,
            L2,
            bcs=bcs,
            multiplier_space=None if model.sharp else model.spaces.multiplier,
            method=model.method,
            **options,
        )
        self._stopwatch.add("assembly", model.stopwatch.take(space.mesh.comm)["assembly"])

    def _sharp_assembler(self, resistance: Value | None) -> SharpAssembler:
        if resistance is not None:
            self._forms.resistance = self._model.on_body.expression(
                resistance, "contact_resistance", [()]
            )
        return SharpAssembler(self._forms, self._stopwatch, summed=False)

    def _refresh(self) -> None:
        self._model.refresh()

    def _side_flux(self, reactions: Reactions, values: Parts[NDArray]) -> SideFlux:
        if self._conditions is None:
            return super()._side_flux(reactions, values)
        solution = np.append(values.background, values.body)
        return self._conditions.side_flux(reactions, self._assembler.nodal_loads, solution)

    def _sources(self) -> NDArray:
        return total_source(self._model.spaces, self._conditions, self._assembler.nodal_loads)

    def _background_share(self, u2: NDArray) -> NDArray | float:
        set_owned(self._on_body, u2)
        return assemble_vector(self._on_body.function_space, self._share)
