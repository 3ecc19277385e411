"""Turns what a body adds to users' own forms into the body's whole material."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fdal_dolfinx.data.copies import Copies
from fdal_dolfinx.errors import InputError
from fdal_dolfinx.forms.given import Forms
from fdal_dolfinx.forms.subdomains import Subdomain


def make_whole(forms: Forms, copies: Copies, resistance: Any) -> None:
    """Give the body's forms the outer material too, and a contact resistance unless it is None."""
    forms.a2 = whole_form(forms.a, forms.a2, forms.body_space, copies, "The form a")
    forms.L2 = whole_form(forms.L, forms.L2, forms.body_space, copies, "The form L")
    set_resistance(forms, copies, resistance)


def set_resistance(forms: Forms, copies: Copies, resistance: Any) -> None:
    """Give the forms the user's contact resistance, unless it is None."""
    if resistance is not None:
        if not isinstance(resistance, ufl.core.expr.Expr):
            resistance = fem.Constant(forms.body_space.mesh, _number(resistance))
        forms.resistance = copies.moved_here(resistance, "contact_resistance")


def _number(resistance: Any) -> float:
    try:
        return float(resistance)
    except (TypeError, ValueError):
        raise InputError(
            "With forms of your own, contact_resistance must be a number or a UFL expression; "
            f"got {resistance!r}."
        ) from None


def whole_form(
    outer: ufl.Form | None,
    added: ufl.Form | None,
    space: fem.FunctionSpace,
    copies: Copies,
    name: str,
    unknowns: Mapping[fem.Function, fem.Function] | None = None,
) -> ufl.Form | None:
    """A form on the body: the cell integrals of the background's, plus what the body adds.

    `unknowns` maps those of a nonlinear form to the body's.
    """
    if outer is None or not outer.integrals_by_type("cell"):
        return added
    stand_ins = {argument: fem.Function(space) for argument in outer.arguments()}
    arguments = {
        function: ufl.Argument(space, argument.number()) for argument, function in stand_ins.items()
    }
    # One rule for both parts lets them cancel in a hole.
    own = added.integrals_by_type("cell") if added is not None else ()
    measure = ufl.dx(space.mesh, metadata=own[0].metadata() if own else None)
    whole, on_body = added, {**stand_ins, **(unknowns or {})}
    for integral in outer.integrals_by_type("cell"):
        integrand = ufl.replace(integral.integrand(), on_body) * _indicator(integral, outer)
        term = ufl.replace(copies.moved_here(integrand, name), arguments) * measure
        whole = term if whole is None else whole + term
    return whole


def _indicator(integral: ufl.Integral, form: ufl.Form) -> Any:
    """One in the subdomain of an integral, and zero elsewhere."""
    region = Subdomain.of(integral)
    if region.entities is None:
        return 1
    mesh = form.arguments()[0].ufl_function_space().mesh
    indicator = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    indicator.x.array[np.ravel(indicator.function_space.dofmap.list[region.entities])] = 1
    indicator.x.scatter_forward()
    return indicator
