"""The finite elements: the paper's stable triples, and the sharp method's pairs."""

from __future__ import annotations

from typing import NamedTuple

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


def spaces_for(
    element: str, background: Mesh, body: Mesh, shape: tuple[int, ...]
) -> Parts[fem.FunctionSpace]:
    """The background, body and multiplier spaces of a named element family."""
    degree, bubble, multiplier_degree = element_family(element)
    cell, dim = body.basix_cell(), body.topology.dim
    scalar = basix.ufl.element("Lagrange", cell, degree)
    if bubble:
        order = dim + 1 if is_simplex(body) else 2
        scalar = basix.ufl.enriched_element([scalar, basix.ufl.element("Bubble", cell, order)])
    inner = fem.functionspace(body, basix.ufl.blocked_element(scalar, shape) if shape else scalar)
    multiplier = inner if multiplier_degree else fem.functionspace(body, ("DG", 0, shape))
    return Parts(fem.functionspace(background, ("Lagrange", degree, shape)), inner, multiplier)


def sharp_spaces(
    degree: int, background: Mesh, body: Mesh, shape: tuple[int, ...]
) -> Parts[fem.FunctionSpace]:
    """Lagrange spaces of a degree; a curved body's has at least that of its cells."""
    if not isinstance(degree, int | np.integer) or degree not in (1, 2):
        raise InputError(f"degree must be 1 or 2; got {degree!r}.")
    # A lower degree would hold no linear field there, and no rigid rotation.
    body_degree = max(int(degree), body.geometry.cmaps[0].degree)
    inner = fem.functionspace(body, ("Lagrange", body_degree, shape))
    return Parts(fem.functionspace(background, ("Lagrange", int(degree), shape)), inner, inner)
