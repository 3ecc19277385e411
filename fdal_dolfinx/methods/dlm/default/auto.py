"""`auto`: picks a local solver and a multigrid from what can be measured."""

from __future__ import annotations

import math

from fdal_dolfinx.methods.dlm.default.al_smooth import LocalSmoother
from fdal_dolfinx.methods.dlm.default.cycle import AlgebraicCycle, GeometricCycle, TiedCycle
from fdal_dolfinx.methods.dlm.default.local import LocalFactor, factor_whole
from fdal_dolfinx.solvers.base import Context
from fdal_dolfinx.solvers.krylov import Attempt, Method, ScaledSolver
from fdal_dolfinx.solvers.multigrid import (
    SMALL_JUMP,
    choose_multigrid,
)
from fdal_dolfinx.support.linalg import Owner
from fdal_dolfinx.support.machine import GIB, available_memory
from fdal_dolfinx.support.parallel import global_max, global_min

# Factors of this many entries take under a second.
_CHEAP_ENTRIES = 4e6
_BYTES_PER_ENTRY = 14
# Below this mesh ratio C has so many tiny singular values that a large jump defeats the smoother.
_FINEST_SMOOTHED = 0.95
# The smoother is still worth a try at this mesh ratio if the factors take minutes...
_FINEST_IF_COSTLY, _COSTLY_ENTRIES = 0.75, 2e8
# ...and at this one if the jump is small.
_FINEST_IF_SMALL_JUMP = 0.4
# Dirichlet, corner and higher-order unknowns alone spread a diagonal by up to this factor.
_EVEN_DIAGONAL = 200.0


class Auto(ScaledSolver):
    """Starts with the fastest method that should work, and falls back on the most robust."""

    def __init__(self, context: Context, method: str | None = None) -> None:
        super().__init__(context)
        self._method_name = method

    def attempts(self) -> list[Attempt]:
        if not self.system.symmetric:
            return [Attempt("direct", None, "the forms are not symmetric")]
        multigrid, why_multigrid, amg = choose_multigrid(
            self.system, self.options, self._objection()
        )
        if self._method_name:
            method, why, fallback = self._method_name, "requested", self._method_name
        else:
            method, why, fallback = self._choose_method()
        attempts = [Attempt(method, multigrid, f"{why}; {why_multigrid}")]
        if (fallback, amg) != (method, multigrid):
            attempts.append(Attempt(fallback, amg, f"went on with {fallback} and {amg}"))
        return attempts

    def build(self, attempt: Attempt, own: Owner) -> Method:
        if attempt.name == "direct":
            return factor_whole(self.context, own)
        cycle: TiedCycle
        if attempt.multigrid == "geometric":
            cycle = GeometricCycle(self.context, own)
        else:
            cycle = AlgebraicCycle(self.context, own, str(attempt.multigrid))
        local = LocalFactor if attempt.name == "al-factor" else LocalSmoother
        return local(self.context, cycle, own)

    def _choose_method(self) -> tuple[str, str, str]:
        """The first method, why, and the method to fall back on."""
        system, jump = self.system, self.scaled.scaling.jump
        entries = self._factor_entries()
        needed, free = _BYTES_PER_ENTRY * entries, available_memory(system.comm)
        facts = f"mesh ratio {system.mesh_ratio:.2f}, jump about {system.material_jump:.3g}"
        fallback = "al-factor" if needed < free else "al-smooth"
        if entries <= max(_CHEAP_ENTRIES, system.A.getInfo()["nz_used"]) and needed < free:
            return fallback, f"the body is cheap to factor ({facts})", fallback
        if system.mesh_ratio >= _FINEST_SMOOTHED:
            why = f"the body covers many cells and is no finer than the background ({facts})"
        elif jump <= SMALL_JUMP and system.mesh_ratio >= _FINEST_IF_SMALL_JUMP:
            why = f"the body is large and the jump small ({facts})"
        elif entries > _COSTLY_ENTRIES and system.mesh_ratio >= _FINEST_IF_COSTLY:
            why = f"the body is very large and only a little finer than the background ({facts})"
        elif needed < free:
            return fallback, f"the body is finer than the background ({facts})", fallback
        else:
            why = (
                f"factoring the body needs about {needed / GIB:.0f} GiB and {free / GIB:.0f} are "
                f"free ({facts})"
            )
        return "al-smooth", why, fallback

    def _factor_entries(self) -> float:
        """Nested dissection's fill for compact bodies of equal size; constants are fitted."""
        system, size = self.system, self.system.block_size
        under = system.comm.allreduce(int(self.scaled.scaling.under_body.sum()))
        nodes = max(under, system.sizes[1]) / size
        each = max(nodes / system.modes.bodies, 2)
        per_node = 18 * math.log2(each) if system.dimension == 2 else 100 * each ** (1 / 3)
        return nodes * per_node * size**2

    def _objection(self) -> str | None:
        """What speaks against geometric multigrid."""
        system, scaling = self.system, self.scaled.scaling
        diagonal = scaling.background_diagonal
        if global_max(system.comm, diagonal) > _EVEN_DIAGONAL * global_min(system.comm, diagonal):
            return "the background's material varies strongly"
        if system.modes.bodies > 1 and scaling.jump > SMALL_JUMP:
            return f"coarse grids would merge the {system.modes.bodies} stiff bodies"
        return None
