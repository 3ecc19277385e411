"""Measures how well a solution balances its heat or forces.

A small residual does not ensure that: in good conductors on both sides of a poor one, the load is
far larger than the heat that flows.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.solvers.scaled import ROUNDING, ScaledSystem
from fdal_dolfinx.support.parallel import global_max, global_norm, global_sum

# The transfer that pins an unknown, over the usual diagonal entry of the matrix.
_PINNING = 1e3
BALANCED = 1e-6
"""The share of the flux that may be missing from a closed balance."""


class Balance(NamedTuple):
    """Totals of heat or force, the same on every rank."""

    missing: float
    """What the residual creates or destroys."""
    flux: float
    """What passes through the domain: half of all that enters and leaves. Components that
    a closed balance does not need are left out."""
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
            f"The heat or forces do not balance: the error is up to {self.missing:.2g} in a flux "
            f"of {self.flux:.2g}, so the field may be wrong too. The solver stopped too early for "
            f"this contrast of materials or these boundary values. {remedy}"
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
        self._pinned: NDArray | None = None
        self._find_pinned()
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
        # Errors of opposite sign at a hot and a cold side cancel in the net, but not in the work
        # that the residual does on the field's shape.
        scaled, size, count = self._scaled, self._size, self._count
        shape = y - self._fit(self._modes, self._gram, y)
        shape /= global_max(self._comm, np.abs(scaled.unscale_solution(shape)[:count])) or 1
        nets = global_sum(self._comm, np.append(self._modes @ residual, shape @ residual))
        missing, flux = float(np.abs(nets).max()), 0.0

        x, load = scaled.unscale_solution(y)[:count], np.empty_like(b)
        scaled.unscale_residual(b, load)
        if self._pinned is not None:
            load -= self._forces(self._part(y, self._pinned))
        for component in range(size):
            lost = (self._unpinned(self._losses(component))[:count] * x).reshape(-1, size)
            taken = self._unpinned(load)[component:count:size] - lost.sum(axis=1)
            flux += self._comm.allreduce(float(np.abs(taken).sum())) / 2
            if missing <= BALANCED * flux:
                break
        return Balance(missing, flux, self.rounding(y) * max(self._mode_norm, self._norm(shape)))

    def drives_nothing(self, b: NDArray) -> bool:
        """Whether a scaled load's true solution is a constant or a rigid motion. Collective."""
        loads = np.array([self._scaled.times(mode) for mode in self._modes])
        rest = b - self._fit(loads, global_sum(self._comm, loads @ loads.T), b)
        return self._norm(rest) <= 1e-11 * self._norm(b)

    def _fit(self, rows: NDArray, gram: NDArray, values: NDArray) -> NDArray:
        """The combination of the rows that is nearest the values."""
        return np.linalg.lstsq(gram, global_sum(self._comm, rows @ values))[0] @ rows

    def _losses(self, component: int) -> NDArray:
        """Kt, for a translation of the unknowns that are neither given nor pinned."""
        moved = self._modes[component]
        return self._forces(moved if self._pinned is None else self._part(moved, ~self._pinned))

    def _norm(self, values: NDArray) -> float:
        return global_norm(self._comm, self._unpinned(values))

    def _find_pinned(self) -> None:
        """Mark the unknowns whose diagonal entry is far above the usual, and largely loss."""
        compliance, translation = self._scaled.scale**2, self._modes[: self._size].sum(axis=0)
        moving = translation != 0
        logarithms = np.log(compliance[moving])
        total, number = global_sum(self._comm, np.array([logarithms.sum(), len(logarithms)]))
        stiff = moving & (compliance < np.exp(total / number) / _PINNING)
        if not self._comm.allreduce(int(stiff.sum())):
            return
        losses = self._forces(translation)
        losing = stiff & (np.abs(losses) * compliance > 0.1)
        if self._comm.allreduce(int(losing.sum())):
            # The vertices of quadratic triangles lose nothing, but are tied to the nodes that do.
            ties = np.abs(self._forces(self._part(translation, losing))) * compliance
            self._pinned = losing | (stiff & (ties > 0.1))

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
