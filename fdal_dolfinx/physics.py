"""Diffusion and linear elasticity as interface problems."""

from __future__ import annotations

from typing import Any

import numpy as np
import ufl
from dolfinx.mesh import Mesh, MeshTags

from fdal_dolfinx.coefficients import Value
from fdal_dolfinx.model import Conditions, Model, ModelProblem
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


def elasticity(
    background: Mesh,
    body: Mesh,
    mu: Value,
    lmbda: Value,
    mu2: Value | None = None,
    lmbda2: Value | None = None,
    f: Value | None = None,
    f2: Value | None = None,
    *,
    bcs: Conditions = None,
    tags: MeshTags | None = None,
    element: str = "Q1-Q1-Q1",
    **options: Any,
) -> InterfaceProblem:
    """The problem -∇·(2μ ε(u) + λ ∇·u I) = f, with μ₂, λ₂ and f₂ in the body; plane strain in 2D.

    The shear and bulk moduli must be positive, and f is zero by default. In {side: value}, None
    leaves a component free. Everything else is as in `diffusion`.
    """
    dim = background.geometry.dim
    model = Model(background, body, (dim,), tags, element)
    shear, lame = model.sides("mu", mu, mu2, [()]), model.sides("lmbda", lmbda, lmbda2, [()])
    model.require_positive(shear[0], shear[2], ("mu", "mu2"))
    names = tuple(f"The bulk modulus lmbda{n} + 2 mu{n} / {dim}" for n in ("", "2"))
    model.require_positive(lame[0] + 2 / dim * shear[0], lame[2] + 2 / dim * shear[2], names)
    moduli = (shear[0], lame[0]), (model.jump(*shear[:0:-1]), model.jump(*lame[:0:-1]))
    terms = [
        2 * m * ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v))) + k * ufl.div(u) * ufl.div(v)
        for (m, k), (u, v) in zip(moduli, model.arguments, strict=True)
    ]
    return ModelProblem(model, terms, np.zeros(dim) if f is None else f, f2, None, bcs, options)
