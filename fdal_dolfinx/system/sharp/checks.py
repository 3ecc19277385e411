"""What the sharp method asks of forms and of Dirichlet conditions."""

from __future__ import annotations

import numpy as np
from dolfinx.fem import FunctionSpace
from numpy.typing import NDArray

from fdal_dolfinx.coupling.cut.background import Cut
from fdal_dolfinx.coupling.overlap import place
from fdal_dolfinx.errors import SharpMethodError
from fdal_dolfinx.support.parallel import first_row
from fdal_dolfinx.system.densities import CELLS, FACETS
from fdal_dolfinx.system.forms import Forms
from fdal_dolfinx.system.vectors import nodes_of, owned_points


def check_forms(forms: Forms) -> None:
    """Raise unless the sharp method can take these forms and their spaces."""
    for name in ("a", "a2", "L", "L2"):
        form = getattr(forms, name)
        kinds = {integral.integral_type() for integral in form.integrals()} if form else set()
        if others := sorted(kinds - {CELLS, FACETS}):
            raise SharpMethodError(
                f"The sharp method takes integrals over cells (dx) and over the boundary (ds), but "
                f"{name} has some of type {others[0]}",
                "Use method='dlm' for this form.",
            )
    element = forms.space.ufl_element()
    if not element.embedded_subdegree == element.embedded_superdegree <= 2:
        raise SharpMethodError(
            f"The sharp method takes Lagrange elements of degree 1 or 2 on the background, not "
            f"{element}",
            "Use one of those, or method='dlm'.",
        )
    order = forms.body_space.mesh.geometry.cmaps[0].degree
    if forms.body_space.value_shape and forms.body_space.ufl_element().embedded_subdegree < order:
        raise SharpMethodError(
            f"The body's cells are curved, of order {order}, so elements of a lower degree cannot "
            "turn rigidly, and a stiff body would lock",
            f"Use degree {order} on the body.",
        )


def refuse_hidden_conditions(space: FunctionSpace, cut: Cut, not_given: NDArray) -> None:
    """A Dirichlet value under the body reaches it only through the outer boundary. Collective."""
    seen = np.concatenate([cut.cells, cut.boundary.cells])
    hidden = np.setdiff1d(np.flatnonzero(~cut.uncut), seen)
    given = ~not_given.reshape(-1, space.dofmap.index_map_bs).all(axis=1)
    lost = given & nodes_of(space, hidden) & ~nodes_of(space, seen)
    if space.mesh.comm.allreduce(int(lost.sum())):
        point = np.asarray(first_row(space.mesh.comm, owned_points(space)[lost]))
        raise SharpMethodError(
            f"A Dirichlet condition holds the background at {place(point)}, inside the body, "
            "where the sharp method has no background",
            "Hold the boundary, or use method='dlm'.",
        )
