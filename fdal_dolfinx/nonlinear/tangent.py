"""Turns a residual form F into the linear problem of one of Newton's steps.

Around a state w that is a = dF(w), and L = a(w, ·) - F(w), whose solution is the next iterate and
not a correction. The sharp method counts a load on ∇v as part of the flux, so Nitsche's terms see
the whole nonlinear flux, and not only the tangent's.
"""

from __future__ import annotations

from typing import Any

import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.analysis import extract_coefficients
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.classes import Grad
from ufl.corealg.multifunction import MultiFunction

from fdal_dolfinx.errors import InputError


class _WithoutVariables(MultiFunction):
    """Their labels would change the signatures, and so compile every problem anew."""

    expr = MultiFunction.reuse_if_untouched

    def variable(self, _: Any, expression: Any, label: Any) -> Any:
        return expression


def checked_residual(F: Any, u: fem.Function, other: fem.Function, name: str) -> ufl.Form:
    """A residual in u, with gradients of terminals as its only derivatives."""
    own, foreign = ("u", "u2") if name == "F" else ("u2", "u")
    arguments = F.arguments() if isinstance(F, ufl.Form) else ()
    if [argument.ufl_function_space() for argument in arguments] != [u.function_space]:
        raise InputError(
            f"{name} must be a UFL form with a test function from the space of {own}, and no "
            "trial function. The order is F, F2, u, u2."
        )
    if other in F.coefficients():
        raise InputError(f"{name} holds {foreign}. Write it in {own} alone.")
    return map_integrand_dags(_WithoutVariables(), expand_derivatives(F))


def linearised(
    F: ufl.Form | None, u: fem.Function, value: Any, gradient: Any
) -> tuple[ufl.Form, ufl.Form | None]:
    """a and L around a state, whose gradient need not be that of its value."""
    space = u.function_space
    trial = ufl.TrialFunction(space)
    # The body's form must have its arguments, even if the body adds nothing that depends on u.
    nothing = fem.Constant(space.mesh, 0.0) * ufl.inner(trial, ufl.TestFunction(space)) * ufl.dx
    if F is None or F.empty():
        return nothing, None
    F = _with_fixed_rules(F, least=2 * space.ufl_element().embedded_superdegree)
    a, state = _derivative(F, u), {u: value, Grad(u): gradient}
    if a.empty():
        return nothing, -F
    a = ufl.replace(a, state)
    return a, ufl.replace(a, {trial: value, Grad(trial): gradient}) - ufl.replace(F, state)


def nonlinear_on_facets(F: ufl.Form | None, u: fem.Function) -> list[ufl.Integral]:
    """The integrals over the boundary whose tangent depends on u."""
    integrals = () if F is None else F.integrals_by_type("exterior_facet")
    return [i for i in integrals if u in extract_coefficients(_derivative(ufl.Form([i]), u))]


def _derivative(F: ufl.Form, u: fem.Function) -> ufl.Form:
    return expand_derivatives(ufl.derivative(F, u, ufl.TrialFunction(u.function_space)))


def _with_fixed_rules(F: ufl.Form, least: int) -> ufl.Form:
    """The tangent cancels between a and L only if both take the same points."""
    degrees: dict[str, int] = {}
    for integral in F.integrals():
        kind, degree = integral.integral_type(), estimate_total_polynomial_degree(integral)
        degrees[kind] = max(degrees.get(kind, least), degree)
    return ufl.Form(
        [
            i.reconstruct(metadata={"quadrature_degree": degrees[i.integral_type()]} | i.metadata())
            for i in F.integrals()
        ]
    )
