"""Measures how well a solution balances its heat or forces.

A small residual does not ensure that: in good conductors on both sides of a poor one, the load is
far larger than the heat that flows.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.solvers.scaled import ROUNDING, ScaledSystem
from fdal_dolfinx.support.parallel import global_max, global_sum

# The transfer that pins an unknown, over the usual diagonal entry of the matrix.
_PINNING = 1e3


class Balance(NamedTuple):
    """Totals of heat or force, the same on every rank."""

    missing: float
    """What the residual creates or destroys."""
    flux: float
    """What passes through the domain: half of all that enters and leaves."""
    rounding: float
    """How much may be missing by rounding alone."""

    @property
    def share(self) -> float:
        """The missing part of the flux."""
        return self.missing / max(self.flux, self.missing) if self.missing else 0.0

    def warnings(self, allowed: float, remedy: str) -> list[str]:
        """A warning, if more is missing than rounding explains, and than the allowed share."""
        if self.missing <= self.rounding or self.share <= allowed:
            return []
        return [
            f"The heat or forces do not balance: {self.missing:.2g} is missing from a flux of "
            f"{self.flux:.2g}, so the fluxes and the field may be wrong. The solver stopped too "
            f"early for this contrast of materials or these boundary values. {remedy}"
        ]


class Scales:
    """Weighs the solutions of one system.

    For the matrix K and a translation t of the free unknowns, unknown i takes tᵢbᵢ - (Kt)ᵢxᵢ
    from outside: its load, less what it loses to a fixed value, to convection or to a reaction.
    These terms add up to the residual's total, tᵀ(b - Kx).

    An unknown is *pinned* if a huge transfer coefficient all but fixes it. Its load and its loss
    then dwarf their difference, so its flux is taken at its neighbours, like a fixed value's.
    """

    def __init__(self, scaled: ScaledSystem) -> None:
        system = scaled.system
        self._scaled, self._size, self._comm = scaled, system.block_size, system.comm
        self._count = len(system.modes.background) + len(system.modes.body)
        self._modes = scaled.scaled_motions(np.eye(system.modes.body.shape[1]))
        translations = self._modes[: self._size]
        self._losses = [self._forces(translation) for translation in translations]
        self._pinned = self._find_pinned()
        if self._pinned is not None:
            self._losses = [self._forces(self._part(t, ~self._pinned)) for t in translations]
        self._gram = global_sum(self._comm, self._modes @ self._modes.T)
        self._mode_norm = max(self._norm(mode) for mode in self._modes)

    def residual(self, b: NDArray, y: NDArray) -> NDArray:
        """The scaled residual, without the rounding errors of pinned unknowns. Collective."""
        residual = b - self._scaled.times(y)
        if self._pinned is not None:
            peak = global_max(self._comm, np.abs(self._scaled.unscale_solution(y)[: self._count]))
            residual[self._pinned & (np.abs(residual) * self._scaled.scale <= ROUNDING * peak)] = 0
        return residual

    def rounding(self, y: NDArray) -> float:
        """The norm that rounding leaves of that residual. Collective."""
        return ROUNDING * self._norm(y)

    def weigh(self, b: NDArray, y: NDArray, residual: NDArray) -> Balance:
        """The balance of a scaled solution, from the scaled load and residual. Collective."""
        size, count = self._size, self._count
        x, load = self._scaled.unscale_solution(y)[:count], np.empty_like(b)
        self._scaled.unscale_residual(b, load)
        if self._pinned is not None:
            load -= self._forces(self._part(y, self._pinned))
        gross = 0.0
        for component, losses in enumerate(self._losses):
            lost = (self._unpinned(losses)[:count] * x).reshape(-1, size).sum(axis=1)
            gross += np.abs(self._unpinned(load)[component:count:size] - lost).sum()
        # Errors of opposite sign at a hot and a cold side cancel in the net, but not in the work
        # that the residual does on the field's shape.
        shape = self._without_motion(y)
        shape /= global_max(self._comm, np.abs(self._scaled.unscale_solution(shape)[:count])) or 1
        sums = np.array([gross, shape @ residual, *(self._modes @ residual)])
        gross, *nets = global_sum(self._comm, sums)
        rounding = self.rounding(y) * max(self._mode_norm, self._norm(shape))
        return Balance(float(np.abs(nets).max()), float(gross / 2), rounding)

    def is_even(self, y: NDArray, rtol: float) -> bool:
        """Whether a scaled solution is a constant or a rigid motion, to a tolerance. Collective."""
        fields = y * (np.arange(len(y)) < self._count)
        return self._norm(self._without_motion(fields)) <= rtol * self._norm(fields)

    def _without_motion(self, y: NDArray) -> NDArray:
        amounts = np.linalg.lstsq(self._gram, global_sum(self._comm, self._modes @ y))[0]
        return y - amounts @ self._modes

    def _norm(self, values: NDArray) -> float:
        values = self._unpinned(values)
        return self._comm.allreduce(float(values @ values)) ** 0.5

    def _find_pinned(self) -> NDArray | None:
        """The unknowns whose loss is much of their diagonal, and far above the usual diagonal."""
        compliance, translation = self._scaled.scale**2, self._modes[: self._size].sum(axis=0)
        losing = np.abs(self._losses).max(axis=0) * compliance > 0.1
        losing[self._count :] = False
        others = compliance[~losing & (translation != 0)]
        total, number = global_sum(self._comm, np.array([np.log(others).sum(), len(others)]))
        stiff = compliance < (np.exp(total / number) / _PINNING if number else 0)
        stiff[self._count :] = False
        if not self._comm.allreduce(int((stiff & losing).sum())):
            return None
        # The vertices of quadratic triangles lose nothing, but are tied to the nodes that do.
        ties = np.abs(self._forces(self._part(translation, stiff & losing))) * compliance
        return stiff & (losing | (ties > 0.1))

    def _unpinned(self, values: NDArray) -> NDArray:
        return values if self._pinned is None else values * ~self._pinned

    def _part(self, y: NDArray, chosen: NDArray) -> NDArray:
        """The scaled field that is y on the chosen unknowns, and zero elsewhere."""
        return self._scaled.scale_solution(self._scaled.unscale_solution(y) * chosen)

    def _forces(self, y: NDArray) -> NDArray:
        """The physical forces of a scaled field."""
        forces = self._scaled.times(y)
        self._scaled.unscale_residual(forces, forces)
        return forces
