"""Linear elasticity as an interface problem."""

from __future__ import annotations

from typing import Any

import numpy as np
import ufl
from dolfinx.mesh import Mesh, MeshTags

from fdal_dolfinx.physics.coefficients import Value
from fdal_dolfinx.physics.model import Conditions, Model, ModelProblem
from fdal_dolfinx.problem import InterfaceProblem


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
