"""Linear elasticity as an interface problem."""

from __future__ import annotations

from typing import Unpack

import numpy as np
import ufl
from dolfinx.mesh import Mesh, MeshTags

from fdal_dolfinx.physics.coefficients import Value
from fdal_dolfinx.physics.model import (
    Conditions,
    Discretisation,
    Expression,
    Integrands,
    Model,
    ModelProblem,
    Sides,
)
from fdal_dolfinx.problem import InterfaceProblem, ProblemOptions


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
    method: str = "dlm",
    degree: int | None = None,
    **options: Unpack[ProblemOptions],
) -> InterfaceProblem:
    """The problem -∇·(2μ ε(u) + λ ∇·u I) = f, with μ₂, λ₂ and f₂ in the body; plane strain in 2D.

    The shear and bulk moduli must be positive, and f is zero by default. In {side: value}, None
    leaves a component free. With the sharp method, μ₂ = λ₂ = 0 makes a hole, and
    `contact_resistance` is a compliance: the jump of u over the traction.
    Everything else is as in `diffusion`.
    """
    dim = background.geometry.dim
    model = Model(background, body, (dim,), tags, Discretisation(method, element, degree))
    shear = model.sides("mu", mu, mu2, [()])
    lame = model.sides("lmbda", lmbda, lmbda2, [()])
    bulk = Sides(*(k + 2 / dim * m for k, m in zip(lame, shear, strict=True)))
    model.require_positive(shear, "mu", "mu2")
    model.require_positive(
        bulk, f"The bulk modulus lmbda + 2 mu / {dim}", f"The bulk modulus lmbda2 + 2 mu2 / {dim}"
    )
    if model.sharp:
        model.require_holes_together(
            shear,
            bulk,
            "A hole needs both mu2=0 and lmbda2=0, and a solid two positive moduli.",
        )
    integrands = Integrands(
        background=_work(shear.outside, lame.outside, model.u, model.v),
        body=_work(model.modulus_in_body(shear), model.modulus_in_body(lame), model.u2, model.v2),
    )
    load = np.zeros(dim) if f is None else f
    return ModelProblem(model, integrands, load, f2, None, bcs, options)


def _work(mu: Expression, lmbda: Expression, u: Expression, v: Expression) -> Expression:
    """The stress of u times the strain of v."""
    shearing = 2 * mu * ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v)))
    return shearing + lmbda * ufl.div(u) * ufl.div(v)
