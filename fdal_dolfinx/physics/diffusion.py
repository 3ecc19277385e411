"""Diffusion as an interface problem."""

from __future__ import annotations

from typing import Any

import ufl
from dolfinx.mesh import Mesh, MeshTags

from fdal_dolfinx.physics.coefficients import Value
from fdal_dolfinx.physics.model import Conditions, Model, ModelProblem
from fdal_dolfinx.problem import InterfaceProblem


def diffusion(
    background: Mesh,
    body: Mesh,
    beta: Value = 1.0,
    beta2: Value | None = None,
    f: Value = 0.0,
    f2: Value | None = None,
    *,
    reaction: Value | None = None,
    reaction2: Value | None = None,
    bcs: Conditions = None,
    tags: MeshTags | None = None,
    element: str = "Q1-Q1-Q1",
    **options: Any,
) -> InterfaceProblem:
    """The problem -∇·(β∇u) + c u = f, with β₂, c₂ and f₂ in the body.

    Each coefficient or load is a number or array, a Constant, Function or UFL expression, or a
    callable of x. The body's may also be a dict by cell tag, and default to the background's.

    Args:
        background: A mesh of the whole domain.
        body: A mesh of one or more bodies inside it.
        beta: The conductivity outside the body: positive, or a positive definite tensor.
        beta2: The conductivity in the body.
        f: The source outside the body.
        f2: The source in the body.
        reaction: The coefficient c outside the body, not negative.
        reaction2: The coefficient c in the body.
        bcs: Dirichlet conditions, or {side: value} with sides "xmin", "xmax", ... and "all".
            By default u = 0 on the whole boundary; with `[]` no flux crosses it.
        tags: The body's cell tags, for values given by tag.
        element: "Q1-Q1-Q1", "Q1-Q1B-Q0" or "Q2-Q2-Q0"; on simplices, their counterparts.
        **options: The solver's arguments of `InterfaceProblem`.
    """
    model = Model(background, body, (), tags, element)
    dim = background.geometry.dim
    outer, under, inner = model.sides("beta", beta, beta2, [(), (dim, dim)])
    model.require_positive(outer, inner, ("beta", "beta2"))
    if under.ufl_shape != inner.ufl_shape:
        under, inner = (b if b.ufl_shape else b * ufl.Identity(dim) for b in (under, inner))
    terms = [
        ufl.inner(coefficient * ufl.grad(u), ufl.grad(v))
        for coefficient, (u, v) in zip(
            (outer, model.jump(inner, under)), model.arguments, strict=True
        )
    ]
    reaction_under = None
    if reaction is not None or reaction2 is not None:
        given = 0.0 if reaction is None else reaction
        outer, reaction_under, inner = model.sides("reaction", given, reaction2, [()])
        model.require_positive(outer, inner, ("reaction", "reaction2"), or_zero=True)
        for k, (u, v) in enumerate(model.arguments):
            terms[k] += (outer, inner - reaction_under)[k] * u * v
    return ModelProblem(model, terms, f, f2, reaction_under, bcs, options)
