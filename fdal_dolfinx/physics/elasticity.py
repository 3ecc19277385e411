"""Linear elasticity as an interface problem."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import Unpack

import numpy as np
import ufl
from dolfinx.mesh import Mesh, MeshTags

from fdal_dolfinx.errors import InputError, Locking
from fdal_dolfinx.physics.model import Body, ByMaterial, Expression, Integrands, Model
from fdal_dolfinx.physics.model_problem import Conditions, ModelProblem
from fdal_dolfinx.physics.values.coefficients import Value
from fdal_dolfinx.problem import InterfaceProblem, ProblemOptions
from fdal_dolfinx.support.parallel import global_max

# Up to these Poisson's ratios, on 32² cells around stiff disks, locking adds about 2% to the force
# and half to the peak stress with degree 1, and a seventh to the peak with degree 2. From there,
# both errors grow like 1 / (1 - 2ν).
_HIGHEST_RATIO = {1: 0.45, 2: 0.49}


def elasticity(
    background: Mesh,
    body: Body,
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
    temperature: Value | None = None,
    expansion: Value | None = None,
    expansion2: Value | None = None,
    reference_temperature: Value = 0.0,
    bcs: Conditions = None,
    tags: MeshTags | None = None,
    background_tags: MeshTags | None = None,
    facet_tags: MeshTags | None = None,
    element: str = "Q1-Q1-Q1",
    method: str | None = None,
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
        temperature: Such as a `Solution` of `diffusion`, on these meshes or on others. It adds the
            thermal strain expansion × (temperature - reference_temperature).
        expansion: The coefficient α of thermal expansion outside the body.
        expansion2: The same in the body.
        reference_temperature: That at which the materials are free of stress.
        bcs: A condition is a displacement, in which None leaves a component free, a `Traction`, or
            a list of one of each.
    """
    model = Model(locals(), elastic=True)
    dim = background.geometry.dim
    if plane_stress and dim != 2:
        raise InputError("Plane stress is for 2D problems. Leave it out in 3D.")
    by_lame, by_young = (
        any(value is not None for value in family)
        for family in ((mu, lmbda, mu2, lmbda2), (E, nu, E2, nu2))
    )
    if mu is not None and lmbda is not None and not by_young:
        shear, lame = model.coefficient("mu", mu, mu2), model.coefficient("lmbda", lmbda, lmbda2)
        _check_lame(model, shear, lame, 3 if plane_stress else dim)
    elif E is not None and nu is not None and not by_lame:
        shear, lame = _lame(model, model.coefficient("E", E, E2), model.coefficient("nu", nu, nu2))
    else:
        raise InputError(
            "Give the materials either by mu and lmbda, with mu2 and lmbda2 for the body, or by E "
            "and nu, with E2 and nu2."
        )
    if plane_stress:
        lame = ByMaterial(*map(_in_plane, shear, lame))
    integrands = Integrands(
        background=_work(shear.outside, lame.outside, model.u, model.v),
        body=_work(model.modulus_in_body(shear), model.modulus_in_body(lame), model.u2, model.v2),
    )

    swelling = None
    if strain := _thermal_strain(model, degree or 1):
        # In plane strain the third direction is held too, and its stress adds to the others.
        held = 2 if plane_stress else 3
        pressure = ByMaterial(
            *((held * k + 2 * m) * e for k, m, e in zip(lame, shear, strain, strict=True))
        )
        swelling = Integrands(
            pressure.outside * ufl.div(model.v), model.in_body(pressure) * ufl.div(model.v2)
        )
    load = model.load(np.zeros(dim) if f is None else f, f2)
    locking = _locking_check(model, shear, lame)
    return ModelProblem(
        elasticity, model, integrands, load=load, on_gradients=swelling, doubts=locking
    )


def _thermal_strain(model: Model, degree: int) -> ByMaterial | None:
    """What is given as such, plus what a temperature causes."""
    given, strains = model.arguments, []
    outer, inner = given["thermal_strain"], given["thermal_strain2"]
    if outer is not None or inner is not None:
        outer = 0.0 if outer is None else outer
        strains.append(model.coefficient("thermal_strain", outer, inner, degree=degree))
    outer, inner, temperature = given["expansion"], given["expansion2"], given["temperature"]
    if temperature is not None or outer is not None or inner is not None:
        if temperature is None or outer is None:
            raise InputError(
                "temperature and expansion go together, with expansion2 for the body. If only the "
                "body expands, give expansion=0."
            )
        now, before = (
            model.coefficient(name, given[name], None, degree=degree)
            for name in ("temperature", "reference_temperature")
        )
        rise = ByMaterial(*(one - other for one, other in zip(now, before, strict=True)))
        strains.append(model.coefficient("expansion", outer, inner).times(rise))
    return reduce(ByMaterial.plus, strains) if strains else None


def _check_lame(model: Model, shear: ByMaterial, lame: ByMaterial, dim: int) -> None:
    bulk = ByMaterial(*(k + 2 / dim * m for k, m in zip(lame, shear, strict=True)))
    model.require_positive(shear, "mu", "mu2")
    model.require_positive(
        bulk, f"The bulk modulus lmbda + 2 mu / {dim}", f"The bulk modulus lmbda2 + 2 mu2 / {dim}"
    )
    if model.sharp:
        model.require(
            model.on_body.sampler(ufl.as_vector([shear.inside, bulk.inside])),
            lambda moduli: (moduli[:, 0] == 0) == (moduli[:, 1] == 0),
            "A hole needs both mu2=0 and lmbda2=0, and a solid two positive moduli.",
        )
    if model.shapes:
        model.require(
            model.on_background.sampler(ufl.as_vector([shear.outside, bulk.outside])),
            lambda moduli: (moduli[:, 0] == 0) == (moduli[:, 1] == 0),
            "A void needs both mu=0 and lmbda=0, and a solid two positive moduli.",
        )


def _lame(model: Model, young: ByMaterial, poisson: ByMaterial) -> tuple[ByMaterial, ByMaterial]:
    """μ and λ, from moduli that are checked."""
    model.require_positive(young, "E", "E2")
    outside = model.on_background.sampler(poisson.outside)
    for name, sample in (("nu", outside), ("nu2", model.on_body.sampler(poisson.inside))):
        refusal = f"{name} must lie strictly between -1 and 0.5."
        model.require(sample, lambda nu: (nu > -1) & (nu < 0.5), refusal)
    shear = ByMaterial(*(E / (2 * (1 + nu)) for E, nu in zip(young, poisson, strict=True)))
    return shear, ByMaterial(
        *(2 * mu * nu / (1 - 2 * nu) for mu, nu in zip(shear, poisson, strict=True))
    )


def _in_plane(mu: Expression, lmbda: Expression) -> Expression:
    """The λ of a plate that is free to change its thickness; zero in a hole."""
    return 2 * mu * lmbda / ufl.conditional(ufl.gt(mu, 0), lmbda + 2 * mu, 1)


def _work(mu: Expression, lmbda: Expression, u: Expression, v: Expression) -> Expression:
    """The stress of u times the strain of v."""
    shearing = 2 * mu * ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v)))
    return shearing + lmbda * ufl.div(u) * ufl.div(v)


def _locking_check(model: Model, shear: ByMaterial, lame: ByMaterial) -> Callable[[], list[str]]:
    """What warns of the first material that is now so nearly incompressible that it locks."""
    outside = model.on_background.sampler(ufl.as_vector([shear.outside, lame.outside]))
    inside = model.on_body.sampler(ufl.as_vector([shear.inside, lame.inside]))

    def warnings() -> list[str]:
        for name, space, sample in (
            ("outer material", model.spaces.background, outside),
            ("body", model.spaces.body, inside),
        ):
            values, degree = sample(), min(space.ufl_element().embedded_superdegree, 2)
            mu, lmbda = values[values[:, 0] > 0].T
            ratio = global_max(model.comm, lmbda / (2 * (lmbda + mu)))
            # A ratio that was given as just the limit must not depend on rounding.
            if ratio > _HIGHEST_RATIO[degree] + 1e-9:
                return [_locking(name, ratio, degree, model.sharp)]
        return []

    return warnings


def _locking(name: str, ratio: float, degree: int, sharp: bool) -> Locking:
    if degree == 1:
        method = "" if sharp else 'method="sharp" (--method sharp) with '
        effect = "forces may be far too large, and the peak stress several times so"
        remedy = f"Use {method}degree=2 (--degree 2), which helps far more than finer cells"
    else:
        effect = "the peak stress may be several times too large; forces suffer far less"
        remedy = "Halve the cells until the stress settles"
    return Locking(
        f"The {name} is nearly incompressible (Poisson's ratio {ratio:.6g}), and elements of "
        f"degree {degree} lock: {effect}. {remedy}. Unless the material is confined, lowering "
        f"the ratio to {_HIGHEST_RATIO[2]} changes the true result by only a few percent, and "
        "degree 2 takes that well."
    )
