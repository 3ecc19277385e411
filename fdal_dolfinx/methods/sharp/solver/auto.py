"""`auto` and `direct` for the sharp method."""

from __future__ import annotations

import numpy as np

from fdal_dolfinx.methods.sharp.solver.band import Band, factor_definite, fills_volume
from fdal_dolfinx.methods.sharp.solver.scaling import ScaledSharp
from fdal_dolfinx.solvers.base import Context
from fdal_dolfinx.solvers.krylov import Attempt, Exact, Method, ScaledSolver
from fdal_dolfinx.solvers.multigrid import (
    SMALL_JUMP,
    amg_kind,
    choose_multigrid,
    requested_multigrid,
)
from fdal_dolfinx.support.linalg import Owner, selection, submatrix

# Coarse grids leave the errors between their cells and those of a finer body to the smoother.
_FINEST_BODY = {2: 0.45, 3: 0.3}
# Coarse grids bridge the holes that they are too coarse for, but a few do no harm.
_FEW_HOLES = 64
# One in so many packed particles seldom meets another of its group.
_GROUPS = 8
# Up to these sizes, factoring takes about half the time of the iteration.
_FEW_UNKNOWNS, _FEW_AROUND_SHEETS = 12_000, 600_000
# In 3D, the same for factoring only the linear elements beneath those of degree 2.
_FEW_ABOVE_LINEAR = 150_000


class Auto(ScaledSolver[ScaledSharp]):
    """Takes geometric multigrid where it should work, and falls back on AMG."""

    def attempts(self) -> list[Attempt]:
        multigrid, why, fallback = choose_multigrid(
            self.scaled.system, self.options, self._objection()
        )
        if self.scaled.system.periodic and requested_multigrid(self.options) == "auto":
            why = "the cell is periodic"
        elif self.scaled.system.has_copies and requested_multigrid(self.options) == "auto":
            why = "coarse grids would weld the sides of a thin body"
        attempts = [Attempt("band", multigrid, why)]
        if self._can_sweep():
            attempts.insert(0, Attempt("sweeps", multigrid, why, least_gain=2.0))
        elif self._is_cheap_to_factor_linear():
            attempts.insert(0, Attempt("band", "two-level", "AMG is slow to bend a stiff sheet"))
        if self._is_cheap_to_factor():
            attempts.insert(0, Attempt("direct", None, "the system is small"))
        if fallback != multigrid:
            attempts.append(Attempt("band", fallback, f"went on with {fallback}"))
        if not self.scaled.system.symmetric:
            attempts.append(Attempt("direct", None, "went on with the factors"))
        return attempts

    def build(self, attempt: Attempt, own: Owner) -> Method:
        if attempt.name == "direct":
            return factor_whole(self.context, own)
        groups = 0 if attempt.name == "sweeps" else self._groups()
        return Band(self.context, str(attempt.multigrid), own, groups)

    def _can_sweep(self) -> bool:
        """Around shapes in 3D, sweeps replace the band's factors unless those are tuned."""
        system = self.scaled.system
        return bool(system.cut_cells) and system.dimension == 3 and not self.options.has(("band_",))

    def _is_cheap_to_factor(self) -> bool:
        """With degree 2 in 3D, the band is so much of a small system that the rest comes free."""
        system = self.scaled.system
        if system.dimension == 3:
            return bool(system.to_linear) and self._is_untuned_within(_FEW_UNKNOWNS)
        return self._has_slow_sheet() and self._is_untuned_within(_FEW_AROUND_SHEETS)

    def _is_cheap_to_factor_linear(self) -> bool:
        system = self.scaled.system
        suits = system.dimension == system.block_size == 3 and system.to_linear and system.symmetric
        return bool(suits) and self._has_slow_sheet() and self._is_untuned_within(_FEW_ABOVE_LINEAR)

    def _has_slow_sheet(self) -> bool:
        """A stiff elastic sheet bends at almost no cost, which multigrid is slow to find.

        GAMG is slow around a conducting sheet too.
        """
        system = self.scaled.system
        is_slow = system.block_size > 1 or amg_kind(self.options) == "gamg"
        return system.has_copies and system.jumps[1] > SMALL_JUMP and is_slow

    def _is_untuned_within(self, unknowns: int) -> bool:
        system = self.scaled.system
        tuned = requested_multigrid(self.options) != "auto" or self.options.has(("cycle_", "band_"))
        return system.comm.allreduce(int(system.free.sum())) <= unknowns and not tuned

    def _groups(self) -> int:
        system = self.scaled.system
        return min(_GROUPS, system.modes.bodies) if fills_volume(system, system.band) else 1

    def _objection(self) -> str | None:
        """What speaks against geometric multigrid."""
        system = self.scaled.system
        softest, stiffest = system.jumps
        if not system.symmetric:
            return "the forms are not symmetric"
        if system.outer_contrast > SMALL_JUMP:
            return "the background's material varies strongly"
        if system.modes.bodies > 1 and stiffest > SMALL_JUMP:
            return f"coarse grids would merge the {system.modes.bodies} stiff bodies"
        if system.modes.bodies > _FEW_HOLES and softest < 1 / SMALL_JUMP:
            return f"coarse grids would bridge the {system.modes.bodies} holes or soft bodies"
        if system.has_cores:
            return "a body's material varies strongly"
        if system.has_resistance:
            return "coarse grids know no contact resistance"
        if stiffest > 0 and system.mesh_ratio < _FINEST_BODY[system.dimension]:
            return f"the body is finer than the background (mesh ratio {system.mesh_ratio:.2f})"
        return None


def factor_whole(context: Context[ScaledSharp], own: Owner) -> Exact:
    """The factors of the matrix on its free unknowns."""
    system, remedy = context.scaled.system, "Use the preconditioner 'auto'."
    with Owner() as scratch:
        chosen = scratch(selection(system.matrix, system.free))
        matrix = scratch(submatrix(system.matrix, chosen, chosen))
        factor = own(factor_definite(matrix, context, "direct_", remedy))
    return Exact(factor, np.flatnonzero(system.free), system.unit)
