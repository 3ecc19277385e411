"""The interface problem of a model: its forms, with their loads and boundary conditions."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.algorithms.analysis import extract_coefficients, extract_type

from fdal_dolfinx.assembly.offset import with_offset
from fdal_dolfinx.assembly.system import Parts
from fdal_dolfinx.assembly.vectors import assemble_vector, set_owned
from fdal_dolfinx.data.copies import Copies
from fdal_dolfinx.forms.given import Changes
from fdal_dolfinx.geometry.boundary import Boundary
from fdal_dolfinx.meshes.cells import is_simplex
from fdal_dolfinx.methods.base import Assembler
from fdal_dolfinx.methods.sharp.assembler import SharpAssembler
from fdal_dolfinx.physics.conditions.named import NamedConditions
from fdal_dolfinx.physics.conditions.sources import total_source
from fdal_dolfinx.physics.model import Expression, Integrands, Model, Sides
from fdal_dolfinx.physics.values.coefficients import Value
from fdal_dolfinx.problem import InterfaceProblem, ProblemOptions
from fdal_dolfinx.results.reactions import Reactions, SideFlux
from fdal_dolfinx.support.linalg import Owner

Conditions = Sequence[fem.DirichletBC] | Mapping[Any, Any] | None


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
        self._given_conditions = bcs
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

    def _body_copies(self) -> Copies:
        return self._model.on_body.copies

    def _refresh(self) -> None:
        self._model.refresh()

    def _side_flux(self, reactions: Reactions, values: Parts[NDArray]) -> SideFlux:
        if self._conditions is None:
            return super()._side_flux(reactions, values)
        solution = np.append(values.background, values.body)
        if_held = partial(self._reactions_if_held, values)
        return self._conditions.side_flux(reactions, self._assembler.nodal_loads, solution, if_held)

    def _reactions_if_held(self, values: Parts[NDArray], nodes: NDArray) -> Reactions:
        """The reactions to a solution with these nodes held too; it takes another assembly."""
        forms, solved = copy.copy(self._forms), fem.Function(self._forms.space)
        set_owned(solved, values.background)
        forms.bcs = [*forms.bcs, fem.dirichletbc(solved, nodes.astype(np.int32))]
        with Owner() as own:
            assembler: Assembler = own(
                SharpAssembler(forms, self._stopwatch, summed=False)
                if self._model.sharp
                else self._saddle_assembler(forms)
            )
            assembler.assemble(Changes(a=True, a2=True, background_mesh=True, body_mesh=True))
            return assembler.result(with_offset(values, -assembler.load().offset)).reactions

    def _sources(self) -> NDArray:
        return total_source(self._model.spaces, self._conditions, self._assembler.nodal_loads)

    def _background_share(self, u2: NDArray) -> NDArray | float:
        set_owned(self._on_body, u2)
        return assemble_vector(self._on_body.function_space, self._share)
