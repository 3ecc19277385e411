"""Diffusion as an interface problem."""

from __future__ import annotations

from typing import Unpack

import numpy as np
import ufl
from dolfinx.mesh import Mesh, MeshTags

from fdal_dolfinx.physics.heat.flow import Flow
from fdal_dolfinx.physics.heat.nonlinear import tangent_terms
from fdal_dolfinx.physics.heat.problem import HeatProblem
from fdal_dolfinx.physics.heat.storage import Storage
from fdal_dolfinx.physics.model import Body, ByMaterial, Expression, Integrands, Model
from fdal_dolfinx.physics.model_problem import Conditions
from fdal_dolfinx.physics.values.coefficients import Value
from fdal_dolfinx.problem import ProblemOptions


def diffusion(
    background: Mesh,
    body: Body,
    beta: Value = 1.0,
    beta2: Value | None = None,
    f: Value = 0.0,
    f2: Value | None = None,
    *,
    reaction: Value | None = None,
    reaction2: Value | None = None,
    capacity: Value | None = None,
    capacity2: Value | None = None,
    velocity: Value | None = None,
    velocity2: Value | None = None,
    bcs: Conditions = None,
    tags: MeshTags | None = None,
    background_tags: MeshTags | None = None,
    facet_tags: MeshTags | None = None,
    element: str = "Q1-Q1-Q1",
    method: str | None = None,
    degree: int | None = None,
    **options: Unpack[ProblemOptions],
) -> HeatProblem:
    """The problem -∇·(β∇u) + c u = f, with β₂, c₂ and f₂ in the body.

    Its `march` adds capacity × ∂u/∂t on the left, and steps in time.

    Each coefficient or load is a number or array, a Constant, Function or UFL expression, or a
    callable of x, or a dict of these by cell tag. The body's default to the background's.
    A `Nonlinear` one depends on u.

    Args:
        background: A mesh of the whole domain.
        body: A mesh of one or more bodies inside it; or a shape, or a list of shapes of which the
            later ones win.
        beta: The conductivity outside the body: positive, or a positive definite tensor.
            Around shapes, 0 leaves them alone in a void.
        beta2: The conductivity in the body. With the sharp method, 0 makes a hole.
        f: The source outside the body.
        f2: The source in the body.
        reaction: The coefficient c outside the body, not negative.
        reaction2: The coefficient c in the body.
        capacity: The heat per volume and degree outside the body, for `march`; 1 by default.
        capacity2: The same in the body.
        velocity: That of a flow outside the body. It adds capacity × velocity·∇u on the left.
        velocity2: The same in the body. Like all else it defaults to the outer one, so give zeros
            for a solid in a flow.
        bcs: Dirichlet conditions, or {side: condition}. A side is "xmin", "xmax", ..., "all", a
            facet group of the background, or the surface of "body" or of a named part of it. A
            condition is a value of u, a `Flux`, `Convection` or `Radiation`, or a list of those.
            By default u = 0 on the whole boundary; no flux crosses a side that is not named.
        tags: The body's cell tags, for values given by tag.
        background_tags: The same for the background.
        facet_tags: Facet groups of the background, in place of those from its file.
        element: FD-DLM's "Q1-Q1-Q1", "Q1-Q1B-Q0" or "Q2-Q2-Q0", or their likes on simplices.
        method: "dlm", the paper's, or "sharp", which is far more accurate. The default is "dlm"
            for a mesh, and "sharp" for shapes.
        degree: The sharp method's elements: 1, the default, or 2.
        **options: The solver's arguments of `InterfaceProblem`, and `contact_resistance`, which
            may here be given in any of the ways above, and between two parts as {(a, b): R}.
    """
    model = Model(locals(), elastic=False)
    dim = background.geometry.dim
    conductivity = model.coefficient("beta", beta, beta2, shapes=[(), (dim, dim)])
    model.require_positive(conductivity, "beta", "beta2")
    if conductivity.under.ufl_shape != conductivity.inside.ufl_shape:
        conductivity = conductivity._replace(
            under=_as_tensor(conductivity.under, dim), inside=_as_tensor(conductivity.inside, dim)
        )
    on_background = _conduction(conductivity.outside, model.u, model.v)
    on_body = _conduction(model.modulus_in_body(conductivity), model.u2, model.v2)

    rate = _optional(model, "reaction", reaction, reaction2, default=0.0)
    load, storage, tangents = model.load(f, f2), None, model.dial(1.0)
    if any(map(model.iterate.enters, [*load, *(rate or ())])):
        slope, offset = tangent_terms(model, load, rate, tangents)
        rate, load = rate.plus(slope) if rate else slope, load.plus(offset)
    if heat_capacity := _optional(model, "capacity", capacity, capacity2, default=1.0):
        storage = Storage(model, heat_capacity)
        rate = rate.plus(storage.reaction) if rate else storage.reaction
        load = load.plus(storage.load)
    if rate:
        on_background += rate.outside * model.u * model.v
        on_body += model.in_body(rate) * model.u2 * model.v2
    flow = None
    if velocity is not None or velocity2 is not None:
        outer = np.zeros(dim) if velocity is None else velocity
        carried = model.coefficient("velocity", outer, velocity2, shapes=[(dim,)], degree=1)
        flow = Flow(model, heat_capacity.times(carried) if heat_capacity else carried, conductivity)
        advection = flow.bilinear(rate)
        on_background, on_body = on_background + advection.background, on_body + advection.body
    integrands = Integrands(on_background, on_body)
    return HeatProblem(
        diffusion, model, integrands, storage, tangents, flow, load=load, reaction=rate
    )


def _optional(
    model: Model, name: str, outer: Value | None, inner: Value | None, default: float
) -> ByMaterial | None:
    """A coefficient that must not be negative, unless it is given in neither material."""
    if outer is None and inner is None:
        return None
    coefficient = model.coefficient(name, default if outer is None else outer, inner)
    model.require_positive(coefficient, name, f"{name}2", or_zero=True)
    return coefficient


def _conduction(beta: Expression, u: Expression, v: Expression) -> Expression:
    return ufl.inner(beta * ufl.grad(u), ufl.grad(v))


def _as_tensor(beta: Expression, dim: int) -> Expression:
    return beta if beta.ufl_shape else beta * ufl.Identity(dim)
