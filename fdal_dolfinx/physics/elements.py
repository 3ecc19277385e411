"""The finite elements: the paper's stable triples, and the sharp method's pairs."""

from __future__ import annotations

from typing import Any, NamedTuple

import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from fdal_dolfinx.assembly.system import Parts
from fdal_dolfinx.errors import InputError
from fdal_dolfinx.meshes.cells import is_simplex


class Family(NamedTuple):
    """One of FD-DLM's triples of elements."""

    degree: int
    bubble: bool
    multiplier_degree: int


def element_family(element: str) -> Family:
    """The triple of this name, in any of its spellings."""
    families = {"q1-q1-q1": (1, False, 1), "q1-q1b-q0": (1, True, 0), "q2-q2-q0": (2, False, 0)}
    key = str(element).lower().replace("p", "q").replace("(q1+b)", "q1b").replace("q1+b", "q1b")
    if key not in families:
        raise InputError(
            f"Unknown element {element!r}. Choose Q1-Q1-Q1, Q1-Q1B-Q0 or Q2-Q2-Q0; on simplices "
            "they mean P1-P1-P1, P1-P1B-P0 and P2-P2-P0."
        )
    return Family(*families[key])


def sharp_space(background: Mesh, shape: tuple, element: str, degree: Any) -> fem.FunctionSpace:
    """The sharp method's space on the background, for fields of this shape."""
    if element != "Q1-Q1-Q1":
        raise InputError("element belongs to method='dlm'. The sharp method takes degree.")
    degree = 1 if degree is None else degree
    if not isinstance(degree, int | np.integer) or degree not in (1, 2):
        raise InputError(f"degree must be 1 or 2; got {degree!r}.")
    return fem.functionspace(background, ("Lagrange", int(degree), shape))


def spaces_for(
    background: Mesh, body: Mesh, shape: tuple, method: str, *, element: str, degree: Any = None
) -> Parts[fem.FunctionSpace]:
    """The background, body and multiplier spaces of the user's choice, for fields of this shape."""
    if method == "sharp":
        outer = sharp_space(background, shape, element, degree)
        # With a lower degree than its cells', a body holds no linear field, and no rigid rotation.
        body_degree = max(outer.ufl_element().degree, body.geometry.cmaps[0].degree)
        inner = fem.functionspace(body, ("Lagrange", body_degree, shape))
        return Parts(outer, inner, inner)
    if method == "dlm" and degree not in (None, 1):
        raise InputError("degree belongs to method='sharp'. FD-DLM takes element='Q2-Q2-Q0'.")
    degree, bubble, multiplier_degree = element_family(element)
    cell, dim = body.basix_cell(), body.topology.dim
    scalar = basix.ufl.element("Lagrange", cell, degree)
    if bubble:
        order = dim + 1 if is_simplex(body) else 2
        scalar = basix.ufl.enriched_element([scalar, basix.ufl.element("Bubble", cell, order)])
    inner = fem.functionspace(body, basix.ufl.blocked_element(scalar, shape) if shape else scalar)
    multiplier = inner if multiplier_degree else fem.functionspace(body, ("DG", 0, shape))
    return Parts(fem.functionspace(background, ("Lagrange", degree, shape)), inner, multiplier)
