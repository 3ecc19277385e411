"""The integrals that fluxes, convection and tractions add to the forms of one mesh."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from fdal_dolfinx.geometry.boundary import NamedFacets
from fdal_dolfinx.support.parallel import global_sum

# So large that the probe's load stands clear of the rounding of all the others.
_PROBE = 2.0**100


@dataclass
class Inflow:
    """What enters per area is supply - transfer × u; for a vector u, transfer is a matrix."""

    supply: Any
    transfer: Any | None


class Totals(NamedTuple):
    """Each as (patch, component)."""

    inflow: NDArray
    rounding: NDArray
    """The error of the inflow, which is a difference of two terms that grow with the transfer."""


class SurfaceTerms:
    """The terms on some patches of a boundary, and the total that enters through each."""

    def __init__(
        self, space: fem.FunctionSpace, facets: NamedFacets, inflows: dict[int, Inflow]
    ) -> None:
        """Write the forms for the patches that have an inflow."""
        self._space, self._count, self._inflows = space, facets.count, inflows
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        domains = [(patch, facets.pairs[facets.zone_of == patch].ravel()) for patch in inflows]
        ds = ufl.ds(space.mesh, subdomain_data=domains)
        # Only `totals` and `left_out` turn a patch off, or add a probe to its ambient value.
        self._switches = {patch: fem.Constant(space.mesh, 1.0) for patch in inflows}
        self._probe = fem.Constant(space.mesh, np.zeros(space.value_shape))
        self.a: list[ufl.Form] = []
        self.L: list[ufl.Form] = []
        for patch, inflow in inflows.items():
            switch, supply = self._switches[patch], inflow.supply
            if inflow.transfer is not None:
                supply += inflow.transfer * self._probe
                self.a.append(switch * ufl.inner(inflow.transfer * u, v) * ds(patch))
            self.L.append(switch * ufl.inner(supply, v) * ds(patch))

    def totals(self, nodal_loads: Callable[[], NDArray], solution: NDArray) -> Totals:
        """What enters through each patch. Collective.

        The integrals are read off the problem's own load vector. So they leave out holes, take the
        body's field where it lies in a wall, and balance the reactions to the solver's tolerance.

        Args:
            nodal_loads: Assembles the loads on the owned unknowns of both meshes.
            solution: The values of those unknowns.
        """
        size = self._space.dofmap.index_map_bs
        totals, cancelled = sums = np.zeros((2, self._count, size))
        if not self._inflows:
            return Totals(totals, cancelled)
        with self.left_out():
            others = nodal_loads()
            for patch, switch in self._switches.items():
                switch.value = 1.0
                supplied = nodal_loads()
                totals[patch] = (supplied - others).reshape(-1, size).sum(axis=0)
                if self._inflows[patch].transfer is not None:
                    # The terms are symmetric, so the load of a probe weighs the solution.
                    for component, probe in enumerate(_PROBE * np.eye(size)):
                        self._probe.value.flat = probe
                        weights = (nodal_loads() - supplied) / _PROBE
                        totals[patch, component] -= weights @ solution
                        cancelled[patch, component] = np.abs(weights) @ np.abs(solution)
                switch.value = self._probe.value = 0.0
        totals, cancelled = global_sum(self._space.mesh.comm, sums)
        return Totals(totals, np.finfo(float).eps * cancelled)

    @contextmanager
    def left_out(self, patches: NDArray | None = None) -> Iterator[None]:
        """Take these terms out of the forms for a block: all, or those that a mask chooses."""
        try:
            for patch, switch in self._switches.items():
                switch.value = 0.0 if patches is None or patches[patch] else 1.0
            yield
        finally:
            self._probe.value = 0.0
            for switch in self._switches.values():
                switch.value = 1.0
