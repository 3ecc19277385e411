"""Linear elasticity as an interface problem."""

from __future__ import annotations

from typing import Unpack

import numpy as np
import ufl
from dolfinx.mesh import Mesh, MeshTags

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.physics.locking import LockingCheck
from fdal_dolfinx.physics.model import (
    Discretisation,
    Expression,
    Integrands,
    Model,
    Sides,
)
from fdal_dolfinx.physics.model_problem import Conditions, ModelProblem
from fdal_dolfinx.physics.values.coefficients import Value
from fdal_dolfinx.problem import InterfaceProblem, ProblemOptions
from fdal_dolfinx.results.solution import Solution
from fdal_dolfinx.studies.accuracy.control import with_error_control


class _ElasticProblem(ModelProblem):
    """Adds the warning of locking to each solve's report."""

    locking: LockingCheck

    def _solve_once(self, reuse_operator: bool) -> Solution:
        solution = super()._solve_once(reuse_operator)
        solution.report["warnings"] += self.locking.warnings()
        return solution


@with_error_control
def elasticity(
    background: Mesh,
    body: Mesh,
    mu: Value | None = None,
    lmbda: Value | None = None,
    mu2: Value | None = None,
    lmbda2: Value | None = None,
    f: Value | None = None,
    f2: Value | None = None,
    *,
    E: Value | None = None,
    nu: Value | None = None,
    E2: Value | None = None,
    nu2: Value | None = None,
    plane_stress: bool = False,
    thermal_strain: Value | None = None,
    thermal_strain2: Value | None = None,
    bcs: Conditions = None,
    tags: MeshTags | None = None,
    background_tags: MeshTags | None = None,
    facet_tags: MeshTags | None = None,
    element: str = "Q1-Q1-Q1",
    method: str = "dlm",
    degree: int | None = None,
    **options: Unpack[ProblemOptions],
) -> InterfaceProblem:
    """The problem -∇·σ = f with σ = 2μ ε(u) + λ ∇·u I, and μ₂, λ₂ and f₂ in the body.

    Give the materials by Lamé's constants, or by E and nu. The shear and bulk moduli must be
    positive, and f is zero by default. With the sharp method, μ₂ = λ₂ = 0 or E₂ = 0 makes a hole,
    and `contact_resistance` is a compliance: the jump of u over the traction. The arguments that
    are not listed are as in `diffusion`. A Poisson's ratio above 0.45, or 0.49 with degree 2, draws
    a warning: the elements lock.

    Args:
        E: Young's modulus outside the body.
        nu: Poisson's ratio outside the body.
        E2: Young's modulus in the body.
        nu2: Poisson's ratio in the body.
        plane_stress: Whether a 2D problem is a thin plate; by default it is in plane strain.
        thermal_strain: α ΔT, by which the material would grow in every direction if it were free.
        thermal_strain2: The same in the body.
        bcs: A condition is a displacement, in which None leaves a component free, a `Traction`, or
            a list of one of each.
    """
    dim = background.geometry.dim
    if plane_stress and dim != 2:
        raise InputError("Plane stress is for 2D problems. Leave it out in 3D.")
    choice = Discretisation(method, element, degree)
    model = Model(background, body, (dim,), tags, choice, background_tags, facet_tags)
    by_lame, by_young = (
        any(value is not None for value in family)
        for family in ((mu, lmbda, mu2, lmbda2), (E, nu, E2, nu2))
    )
    if mu is not None and lmbda is not None and not by_young:
        shear, lame = model.sides("mu", mu, mu2, [()]), model.sides("lmbda", lmbda, lmbda2, [()])
        _check_lame(model, shear, lame, 3 if plane_stress else dim)
    elif E is not None and nu is not None and not by_lame:
        shear, lame = _lame(model, model.sides("E", E, E2, [()]), model.sides("nu", nu, nu2, [()]))
    else:
        raise InputError(
            "Give the materials either by mu and lmbda, with mu2 and lmbda2 for the body, or by E "
            "and nu, with E2 and nu2."
        )
    if plane_stress:
        lame = Sides(*map(_in_plane, shear, lame))
        model.description = model.description._replace(plane_stress=True)
    integrands = Integrands(
        background=_work(shear.outside, lame.outside, model.u, model.v),
        body=_work(model.modulus_in_body(shear), model.modulus_in_body(lame), model.u2, model.v2),
    )

    swelling = None
    if thermal_strain is not None or thermal_strain2 is not None:
        outer = 0.0 if thermal_strain is None else thermal_strain
        strain = model.sides("thermal_strain", outer, thermal_strain2, [()], degree or 1)
        # In plane strain the third direction is held too, and its stress adds to the others.
        held = 2 if plane_stress else 3
        pressure = Sides(
            *((held * k + 2 * m) * e for k, m, e in zip(lame, shear, strain, strict=True))
        )
        swelling = Integrands(
            pressure.outside * ufl.div(model.v), model.in_body(pressure) * ufl.div(model.v2)
        )
    load = np.zeros(dim) if f is None else f
    problem = _ElasticProblem(model, integrands, load, f2, None, bcs, options, swelling)
    problem.locking = LockingCheck(model, shear, lame)
    return problem


def _check_lame(model: Model, shear: Sides, lame: Sides, dim: int) -> None:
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


def _lame(model: Model, young: Sides, poisson: Sides) -> tuple[Sides, Sides]:
    """μ and λ, from moduli that are checked."""
    model.require_positive(young, "E", "E2")
    model.require_between(poisson, "nu", -1, 0.5)
    shear = Sides(*(E / (2 * (1 + nu)) for E, nu in zip(young, poisson, strict=True)))
    return shear, Sides(
        *(2 * mu * nu / (1 - 2 * nu) for mu, nu in zip(shear, poisson, strict=True))
    )


def _in_plane(mu: Expression, lmbda: Expression) -> Expression:
    """The λ of a plate that is free to change its thickness; zero in a hole."""
    return 2 * mu * lmbda / ufl.conditional(ufl.gt(mu, 0), lmbda + 2 * mu, 1)


def _work(mu: Expression, lmbda: Expression, u: Expression, v: Expression) -> Expression:
    """The stress of u times the strain of v."""
    shearing = 2 * mu * ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v)))
    return shearing + lmbda * ufl.div(u) * ufl.div(v)
