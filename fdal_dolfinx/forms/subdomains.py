"""The cells or facets that a form's integrals cover, and forms narrowed to some cells."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.forms import get_integration_domains
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fdal_dolfinx.forms.expressions import compiled_form
from fdal_dolfinx.geometry.facets import exterior_facets
from fdal_dolfinx.meshes.cells import owned_cell_nodes

# More than any cell has.
_SIDES = 8


@dataclass(frozen=True)
class Subdomain:
    """Where an integral is taken."""

    kind: fem.IntegralType
    entities: NDArray | None = None
    """The owned cells, or pairs of a cell and an exterior side; None stands for all."""

    @classmethod
    def everywhere(cls) -> Subdomain:
        """All cells."""
        return cls(fem.IntegralType.cell)

    @classmethod
    def of(cls, integral: ufl.Integral) -> Subdomain:
        """The subdomain of an integral. Collective."""
        kind, tags = fem.IntegralType[integral.integral_type()], integral.subdomain_id()
        if tags in ("everywhere", "otherwise"):
            return cls(kind)
        wanted = [int(tag) for tag in np.ravel(tags)]
        domains = get_integration_domains(kind, integral.subdomain_data(), wanted)
        found = [np.ravel(entities) for tag, entities in domains if tag in wanted]
        entities = np.concatenate([np.arange(0), *found])
        return cls(kind, entities if kind == fem.IntegralType.cell else entities.reshape(-1, 2))

    def holds(self, entities: NDArray) -> NDArray:
        """Which of some entities of this kind belong to the region."""
        if self.entities is None:
            return np.ones(len(entities), bool)
        if entities.ndim == 1:
            return np.isin(entities, self.entities)
        return np.isin(entities @ [_SIDES, 1], self.entities @ [_SIDES, 1])

    def within(self, mesh: Mesh, cells: NDArray) -> NDArray:
        """The entities whose cell a mask chooses. Collective."""
        if self.kind == fem.IntegralType.cell:
            chosen = np.flatnonzero(cells)
        else:
            chosen = exterior_facets(mesh)
            chosen = chosen[cells[chosen[:, 0]]]
        return chosen[self.holds(chosen)].astype(np.int32)


def cell_integrals(form: ufl.Form | None) -> ufl.Form | None:
    """A form without its integrals over facets; None if nothing is left."""
    integrals = () if form is None else form.integrals_by_type("cell")
    return ufl.Form(integrals) if integrals else None


def _by_region(form: ufl.Form | None) -> list[list[ufl.Integral]]:
    groups: dict[Any, list[ufl.Integral]] = {}
    for integral in () if form is None else form.integrals():
        groups.setdefault((integral.integral_type(), integral.subdomain_id()), []).append(integral)
    return list(groups.values())


def integrands_by_region(form: ufl.Form | None, kind: str) -> Iterator[tuple[Subdomain, Any]]:
    """The sum of a form's integrands of one kind on each of its subdomains."""
    for first, *others in _by_region(form):
        if first.integral_type() == kind:
            yield (
                Subdomain.of(first),
                sum((other.integrand() for other in others), first.integrand()),
            )


class NarrowedForm:
    """A form that is compiled on first use, and then assembled on ever other cells."""

    def __init__(self, form: ufl.Form | None) -> None:
        self.form: Any = form
        groups = _by_region(form)
        self._regions = [Subdomain.of(group[0]) for group in groups]
        arguments = () if form is None else form.arguments()
        self._spaces = [argument.ufl_function_space() for argument in arguments]
        self._numbered = [
            integral.reconstruct(subdomain_id=number, subdomain_data=[])
            for number, group in enumerate(groups)
            for integral in group
        ]

    @cached_property
    def _compiled(self) -> Any:
        return compiled_form(self._spaces[0].mesh.comm, ufl.Form(self._numbered))

    def everywhere(self) -> fem.Form | None:
        """The whole form; quicker than `dolfinx.fem.form` once one like it has been compiled."""
        if not self._regions:
            return None
        cells = np.ones(len(owned_cell_nodes(self._spaces[0].mesh)), bool)
        return self.on(cells, cells)

    def on(self, cells: NDArray, cells_of_facets: NDArray) -> fem.Form | None:
        """The form on the cells that one mask chooses, and on the sides of those of another."""
        if not self._regions:
            return None
        mesh, form = self._spaces[0].mesh, self._compiled.ufl_form
        subdomains: dict[Any, list[tuple[int, NDArray]]] = {}
        for number, region in enumerate(self._regions):
            mask = cells if region.kind == fem.IntegralType.cell else cells_of_facets
            entities = region.within(mesh, mask).ravel()
            subdomains.setdefault(region.kind, []).append((number, entities))
        functions = {function: function for function in form.coefficients()}
        constants = {constant: constant for constant in form.constants()}
        return fem.create_form(self._compiled, self._spaces, mesh, subdomains, functions, constants)
