"""Exact solves with the saddle point matrix: all of it for `direct`, a part for `al-factor`."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.methods.dlm.default.cycle import TiedCycle
from fdal_dolfinx.solvers.base import Context
from fdal_dolfinx.solvers.factor import Factor
from fdal_dolfinx.solvers.krylov import Exact
from fdal_dolfinx.support import linalg

_REMEDY = (
    "Mesh the body no finer than the background and use the preconditioner 'al-smooth', which "
    "factors nothing, or run with more memory."
)


def factor_saddle_point(
    context: Context, region: NDArray, prefix: str, remedy: str, body_factor: float = 1.0
) -> Factor:
    """Factor [[A, 0, Cᵀ], [0, A₂, -C₂ᵀ], [C, -C₂, -W/γ]] with u = 0 outside the region.

    This solves with the augmented block without forming its wide stencil. γ is so large that the
    constraint holds even for multipliers that the background cannot see.

    Args:
        context: The system and the options.
        region: Which of the owned background unknowns take part.
        prefix: The solver's prefix.
        remedy: What the user can change if it does not fit.
        body_factor: A factor on A₂.
    """
    system, scaling = context.scaled.system, context.scaled.scaling
    # The factors' rounding errors grow like γ; the outer iteration removes them.
    gamma = min(max(100 * scaling.jump, 1e8), 2e12)
    with linalg.Owner() as own:
        chosen = own(linalg.selection(system.A, region))
        A = own(linalg.submatrix(system.A, chosen, chosen))
        if system.singular:
            linalg.shift_off_null_space(A)
        lower = [
            [A],
            [None, own(linalg.scaled(system.A2, body_factor))],
            [
                own(linalg.submatrix(system.C, None, chosen)),
                own(linalg.scaled(system.C2, -1.0)),
                own(linalg.diagonal_matrix(system.M, -1 / (gamma * scaling.multiplier**2))),
            ],
        ]
        # On a fine, stiff body most multipliers have pivots near 1/γ, and delaying them would fill
        # the factors. But the vanishing pivot of a body's rigid motion must be delayed. With the
        # background scaled by 1/√γ, one threshold lets the first kind pass and stops the second.
        balance = gamma**-0.5
        scales = balance * scaling.background[region], scaling.body, scaling.multiplier
        tuning = {"mat_mumps_icntl_8": 0, "mat_mumps_cntl_1": balance / 10}
        scale = np.concatenate(scales)
        return Factor(lower, scale, context.options, prefix, remedy, tuning, system.symmetric)


def factor_whole(context: Context, own: linalg.Owner) -> Exact:
    """The factors of the whole saddle point system."""
    everything = np.ones_like(context.scaled.scaling.under_body)
    symmetric = context.scaled.system.symmetric
    remedy = "Use the preconditioner 'auto'." if symmetric else "Use method='sharp'."
    return Exact(own(factor_saddle_point(context, everything, "direct_", remedy)))


class LocalFactor:
    """`al-factor`: multigrid away from the body, an exact solve on and under it.

    It is block triangular, and the cycle stands in for the Schur complement on the outer unknowns.
    Since the local ones are solved for exactly, neither the jump nor the mesh ratio nor the rank
    of C matters.
    """

    def __init__(self, context: Context, cycle: TiedCycle, own: linalg.Owner) -> None:
        system = context.scaled.system
        region = context.scaled.scaling.near_body(1)
        self.cycle, self._region = cycle, np.flatnonzero(region)
        self._factor = own(factor_saddle_point(context, region, "local_", _REMEDY))
        with linalg.Owner() as scratch:
            rows = scratch(linalg.selection(system.A, region))
            self._rows = own(linalg.submatrix(system.A, rows, None))
        self._pull = own(self._rows.createVecLeft())
        self.solvers = [cycle.ksp, self._factor.ksp]

    def apply(self, residual: linalg.BlockVector, correction: linalg.BlockVector) -> None:
        """Write the correction; the residual is overwritten."""
        region, (outer, body, _) = self._region, residual.parts
        local = np.concatenate([outer[region], *residual.parts[1:]])
        outer[region], body[:] = 0, 0
        self.cycle.apply(residual.parts, correction.parts)
        correction.background[region] = 0
        self._rows.mult(correction.blocks[0], self._pull)
        local[: len(region)] -= self._pull.array_r
        local = self._factor.solve(local)
        correction.background[region] = local[: len(region)]
        correction.array[len(outer) :] = local[len(region) :]
