"""Conditions that give what enters through a surface, and the integrals that they add to forms."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from fdal_dolfinx.geometry.boundary import NamedFacets
from fdal_dolfinx.physics.values.coefficients import Value
from fdal_dolfinx.support.parallel import global_sum

# So large that the probe's load stands clear of the rounding of all the others.
PROBE = 2.0**100
_EPSILON = np.finfo(float).eps


@dataclass
class Flux:
    """Heat that enters through a surface, per area: β ∂u/∂n = value."""

    value: Value


@dataclass
class Convection:
    """Exchange with a fluid: h (ambient - u) enters through a surface, per area."""

    h: Value
    ambient: Value


@dataclass
class Radiation:
    """Exchange with far surroundings: ε σ (ambient⁴ - u⁴) enters, in W/m² for u in kelvin."""

    emissivity: Value
    ambient: Value


@dataclass
class Traction:
    """A force per area on a surface: a vector, a pressure, or their sum.

    A pressure pushes into the background's material, from outside or from within a hole.
    """

    value: Value | None = None
    pressure: Value | None = None


SurfaceLoad = Flux | Convection | Radiation | Traction


@dataclass
class Inflow:
    """What enters per area is supply - transfer × u; for a vector u, transfer is a matrix."""

    supply: Any
    transfer: Any | None


class SurfaceTerms:
    """The terms on some zones of a boundary, and the total that enters through each."""

    def __init__(
        self, space: fem.FunctionSpace, facets: NamedFacets, inflows: dict[int, Inflow]
    ) -> None:
        """Write the forms for the zones that have an inflow."""
        self._space, self._count, self._inflows = space, facets.count, inflows
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        domains = [(zone, facets.pairs[facets.zone_of == zone].ravel()) for zone in inflows]
        ds = ufl.ds(space.mesh, subdomain_data=domains)
        # Only `totals` and `left_out` turn a zone off, or add a probe to its ambient value.
        self._switches = {zone: fem.Constant(space.mesh, 1.0) for zone in inflows}
        self._probe = fem.Constant(space.mesh, np.zeros(space.value_shape))
        self.a: list[ufl.Form] = []
        self.L: list[ufl.Form] = []
        for zone, inflow in inflows.items():
            switch, supply = self._switches[zone], inflow.supply
            if inflow.transfer is not None:
                supply += inflow.transfer * self._probe
                self.a.append(switch * ufl.inner(inflow.transfer * u, v) * ds(zone))
            self.L.append(switch * ufl.inner(supply, v) * ds(zone))

    def totals(self, nodal_loads: Callable[[], NDArray], solution: NDArray) -> NDArray:
        """What enters through each zone, and its error: (2, zone, component). Collective.

        The integrals are read off the problem's own load vector. So they leave out holes, take the
        body's field where it lies in a side, and balance the reactions to the solver's tolerance.
        The error is that of rounding a difference of two terms that grow with the transfer.

        Args:
            nodal_loads: Assembles the loads on the owned unknowns of both meshes.
            solution: The values of those unknowns.
        """
        size = self._space.dofmap.index_map_bs
        totals, errors = sums = np.zeros((2, self._count, size))
        if not self._inflows:
            return sums
        with self.left_out():
            others = nodal_loads()
            for zone, switch in self._switches.items():
                switch.value = 1.0
                supplied = nodal_loads()
                totals[zone] = (supplied - others).reshape(-1, size).sum(axis=0)
                if self._inflows[zone].transfer is not None:
                    # The terms are symmetric, so the load of a probe weighs the solution.
                    for component, probe in enumerate(PROBE * np.eye(size)):
                        self._probe.value.flat = probe
                        weights = (nodal_loads() - supplied) / PROBE
                        totals[zone, component] -= weights @ solution
                        errors[zone, component] = _EPSILON * (np.abs(weights) @ np.abs(solution))
                switch.value = self._probe.value = 0.0
        return global_sum(self._space.mesh.comm, sums)

    @contextmanager
    def left_out(self, zones: NDArray | None = None) -> Iterator[None]:
        """Take these terms out of the forms for a block: all, or those that a mask chooses."""
        try:
            for zone, switch in self._switches.items():
                switch.value = 0.0 if zones is None or zones[zone] else 1.0
            yield
        finally:
            self._probe.value = 0.0
            for switch in self._switches.values():
                switch.value = 1.0
