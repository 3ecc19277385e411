"""The interface problem of a model: its forms, with their loads and boundary conditions."""

from __future__ import annotations

import copy
import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Self

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.algorithms.analysis import extract_coefficients, extract_type

from fdal_dolfinx.assembly.offset import with_offset
from fdal_dolfinx.assembly.system import Parts
from fdal_dolfinx.assembly.vectors import assemble_vector, owned_size, set_owned
from fdal_dolfinx.forms.given import Changes
from fdal_dolfinx.geometry.shapes.body import shape_of
from fdal_dolfinx.meshes.basis import basis_of
from fdal_dolfinx.meshes.cells import is_simplex
from fdal_dolfinx.methods.base import Assembler
from fdal_dolfinx.methods.sharp.assembler import SharpAssembler
from fdal_dolfinx.physics.conditions.named import NamedConditions
from fdal_dolfinx.physics.model import ByMaterial, Expression, Integrands, Model
from fdal_dolfinx.physics.values.coefficients import Value
from fdal_dolfinx.problem import InterfaceProblem, Progress
from fdal_dolfinx.results.field import Description
from fdal_dolfinx.results.reactions import Reactions, SideFlux
from fdal_dolfinx.results.solution import Solution
from fdal_dolfinx.studies.accuracy.control import ErrorControl
from fdal_dolfinx.studies.accuracy.recipe import Recipe
from fdal_dolfinx.support.linalg import Owner
from fdal_dolfinx.support.parallel import global_sum

Conditions = Sequence[fem.DirichletBC] | Mapping[Any, Any] | None


def _is_plain(integrand: Expression) -> bool:
    """Whether its data are constant in each cell."""
    return not extract_type(integrand, ufl.SpatialCoordinate) and all(
        c.ufl_element().embedded_superdegree == 0 for c in extract_coefficients(integrand)
    )


def _by_one_rule(law: Expression, load: Expression, space: fem.FunctionSpace) -> list[ufl.Form]:
    """For a load that holds the field itself, and must cancel the law's term where that rests."""
    degree = 2 * space.ufl_element().embedded_superdegree + (0 if _is_plain(law) else 2)
    return [integrand * ufl.dx(space.mesh, degree=degree) for integrand in (law, load)]


def _integral(integrand: Expression, space: fem.FunctionSpace, sharp: bool) -> ufl.Form:
    """UFL overestimates degrees on all but straight simplices, which triples the assembly."""
    mesh, degree = space.mesh, space.ufl_element().embedded_superdegree
    straight = mesh.geometry.cmaps[0].degree == 1
    if straight and is_simplex(mesh):
        return integrand * ufl.dx(mesh)
    if _is_plain(integrand) and (straight or sharp):
        return integrand * ufl.dx(mesh, degree=2 * degree)
    return integrand * (ufl.dx(mesh, degree=2 * degree + 2) if sharp else ufl.dx(mesh))


class ModelProblem(InterfaceProblem):
    """A problem whose coefficients are known on both meshes."""

    def __init__(
        self,
        make: Callable[..., InterfaceProblem],
        model: Model,
        integrands: Integrands,
        *,
        load: ByMaterial,
        reaction: ByMaterial | None = None,
        on_gradients: Integrands | None = None,
        carried: ByMaterial | None = None,
        load_holds_field: bool = False,
        doubts: Callable[[], list[str]] = list,
    ) -> None:
        """`make` takes the model's arguments, and `doubts` gives further warnings for a solve.

        `on_gradients` are loads on the test function's gradient, and `carried` is the vector of
        an advection among the integrands.

        The internal option `assembler` makes the sharp method's, as a periodic cell needs.
        """
        space, body_space = model.spaces.background, model.spaces.body
        degree, options = space.ufl_element().embedded_superdegree, dict(model.options)
        self._model, self._doubts, self._copies = model, doubts, model.on_body.copies
        self._make_sharp = options.pop("assembler", partial(SharpAssembler, summed=False))
        wish = options.pop("estimate_error", None)
        cells = [
            s.mesh.topology.index_map(s.mesh.topology.dim).size_global for s in (space, body_space)
        ]
        share = cells[1] / cells[0] if model.shapes else None
        recipe = Recipe(make, model.arguments | options, space.value_size, degree, share)
        self._control = ErrorControl(recipe, wish)
        self._remake: Callable[[], Any] = partial(make, **recipe.arguments)
        self._successor: Any = None
        self._given_conditions = bcs = model.arguments["bcs"]
        outer_load = ufl.inner(load.outside, model.v)
        inner_load = ufl.inner(model.in_body(load), model.v2)
        if on_gradients:
            outer_load += on_gradients.background
            inner_load += on_gradients.body
        if load_holds_field:
            a, L = _by_one_rule(integrands.background, outer_load, space)
            a2, L2 = _by_one_rule(integrands.body, inner_load, body_space)
        else:
            a = _integral(integrands.background, space, model.sharp)
            a2 = _integral(integrands.body, body_space, model.sharp)
            L = _integral(outer_load, space, model.sharp)
            L2 = _integral(inner_load, body_space, True) if model.sharp else inner_load * ufl.dx
        if not model.sharp:
            self._on_body = fem.Function(body_space)
            share = reaction.under * self._on_body - load.under if reaction else -load.under
            if carried:
                share += ufl.inner(carried.under, ufl.grad(self._on_body))
            self._share = fem.form(ufl.inner(share, model.v2) * ufl.dx)

        given = {"all": 0.0} if bcs is None else bcs
        named = isinstance(given, Mapping)
        self._conditions = conditions = NamedConditions(model, given if named else {})
        a, L = sum(conditions.background.a, a), sum(conditions.background.L, L)
        if conditions.body:
            a2, L2 = sum(conditions.body.a, a2), sum(conditions.body.L, L2)
        self._description = Description(
            body_tags=model.tags,
            background_tags=model.arguments["background_tags"],
            elastic=model.elastic,
            plane_stress=bool(model.arguments.get("plane_stress")),
            flows=carried is not None,
            absorbs=any(model.arguments.get(c) is not None for c in ("reaction", "reaction2")),
        )
        seconds = time.perf_counter() - model.start
        super().__init__(
            a,
            a2,
            L,
            L2,
            bcs=conditions.bcs if named else bcs,
            multiplier_space=None if model.sharp else model.spaces.multiplier,
            method=model.method,
            **options,
        )
        self._stopwatch.add("assembly", seconds)

    def solve_once(self, reuse_operator: bool = False) -> Solution:
        solution = super().solve_once(reuse_operator)
        solution.report["warnings"] += self._doubts()
        return solution

    def _check_body(self, body: object) -> None:
        """The model has."""

    def _solve_to(self, tolerance: float | None, reuse: bool, progress: Progress) -> Solution:
        now = (self._successor or self) if reuse else self._as_placed()
        return self._control.solve(partial(now.solve_once, reuse), tolerance, progress)

    @property
    def blocks(self) -> Any:
        now = self._as_placed()
        return super().blocks if now is self else now.blocks

    @property
    def ksp(self) -> PETSc.KSP:
        return self._successor.ksp if self._successor else super().ksp

    def destroy(self) -> None:
        super().destroy()
        if self._successor:
            self._successor.destroy()

    def _as_placed(self) -> Self:
        """The problem for where its shapes are now. A move changes the spaces, so it is new."""
        now = self._successor or self
        if not self._destroyed and now._shapes_moved():
            moved = self._remake()
            now._drop_solver()
            now.assembler.destroy()
            now = self._successor = moved
        return now

    def _shapes_moved(self) -> bool:
        shape = shape_of(self._forms.body_space.mesh)
        return shape is not None and shape.cut.is_stale()

    def _sharp_assembler(self, resistance: Value | None) -> Assembler:
        forms, on_body, table = self._forms, self._model.on_body, self._model.resistances
        if resistance is not None:
            read = table.outward if table else lambda: resistance
            forms.resistance = on_body.following(read, "contact_resistance", [()])
        if table:
            forms.contacts = table.contacts(on_body)
            if forms.multiplier_space is not forms.body_space:
                forms.multiplier_space = table.split(forms.multiplier_space)
        return self._make_sharp(self._forms, self._stopwatch)

    def _refresh(self) -> None:
        self._model.refresh()

    def _side_flux(self, reactions: Reactions, values: Parts[NDArray]) -> SideFlux:
        solution = np.append(values.background, values.body)
        if_held = partial(self._reactions_if_held, values)
        return self._conditions.side_flux(reactions, self.assembler.nodal_loads, solution, if_held)

    def _reactions_if_held(self, values: Parts[NDArray], nodes: NDArray) -> Reactions:
        """The reactions to a solution with these nodes held too; it takes another assembly."""
        forms, solved = copy.copy(self._forms), fem.Function(self._forms.space)
        set_owned(solved, values.background[: owned_size(solved.function_space)])
        forms.bcs = [*forms.bcs, fem.dirichletbc(solved, nodes.astype(np.int32))]
        with Owner() as own:
            assembler: Assembler = own(
                self._make_sharp(forms, self._stopwatch)
                if self._model.sharp
                else self._saddle_assembler(forms)
            )
            assembler.assemble(Changes(a=True, a2=True, background_mesh=True, body_mesh=True))
            return assembler.result(with_offset(values, -assembler.load().offset)).reactions

    def _sources(self) -> NDArray:
        space = self._model.spaces.body
        with self._conditions.left_out():
            loads = self.assembler.nodal_loads().reshape(-1, space.dofmap.index_map_bs)
        if not basis_of(space.element.basix_element).sums_to_one:
            # A bubble, the last function of its cell, is no part of a constant.
            bubbles, owned = space.dofmap.list[:, -1], space.dofmap.index_map.size_local
            loads[len(loads) - owned + bubbles[bubbles < owned]] = 0
        return global_sum(self._model.comm, loads.sum(axis=0)).reshape(space.value_shape)[()]

    def _background_share(self, u2: NDArray) -> NDArray | float:
        set_owned(self._on_body, u2)
        return assemble_vector(self._on_body.function_space, self._share)
