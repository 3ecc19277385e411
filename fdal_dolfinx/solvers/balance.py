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
    """

    def __init__(self, scaled: ScaledSystem) -> None:
        self._scaled, self._size = scaled, scaled.system.block_size
        self._modes = scaled.scaled_motions(np.eye(scaled.system.modes.body.shape[1]))
        self._lengths = global_sum(scaled.system.comm, np.square(self._modes).sum(axis=1)) ** 0.5
        self._losses = [self._physical(scaled.times(mode)) for mode in self._modes[: self._size]]

    def weigh(self, b: NDArray, y: NDArray, residual: NDArray) -> Balance:
        """The balance of a scaled solution, from the scaled load and residual. Collective."""
        scaled, size, comm = self._scaled, self._size, self._scaled.system.comm
        x, load = scaled.unscale_solution(y), self._physical(b)
        count = sum(
            len(part) for part in (scaled.system.modes.background, scaled.system.modes.body)
        )
        gross = 0.0
        for component, losses in enumerate(self._losses):
            lost = (losses[:count] * x[:count]).reshape(-1, size).sum(axis=1)
            gross += np.abs(load[component:count:size] - lost).sum()
        local = [gross, y @ y, y @ residual, *(self._modes @ residual)]
        gross, square, work, *nets = global_sum(comm, np.array(local))
        # Errors of opposite sign at a hot and a cold side cancel in the net, but not in the work.
        peak = global_max(comm, np.abs(x[:count])) or 1.0
        missing = max(np.abs(nets).max(), abs(work) / peak)
        rounding = ROUNDING * square**0.5 * max(self._lengths.max(), square**0.5 / peak)
        return Balance(float(missing), float(gross / 2), float(rounding))

    def unevenness(self, y: NDArray) -> float:
        """The share of a scaled solution that is no constant or rigid motion. Collective."""
        comm, modes = self._scaled.system.comm, self._modes
        amounts = np.linalg.lstsq(global_sum(comm, modes @ modes.T), global_sum(comm, modes @ y))[0]
        rest = y - amounts @ modes
        left, whole = global_sum(comm, np.array([rest @ rest, y @ y]))
        return float((left / whole) ** 0.5) if whole else 0.0

    def _physical(self, forces: NDArray) -> NDArray:
        physical = np.empty_like(forces)
        self._scaled.unscale_residual(forces, physical)
        return physical
