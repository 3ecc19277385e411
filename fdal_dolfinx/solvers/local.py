"""The saddle point matrix on the body and on chosen background unknowns, factored."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx import linalg
from fdal_dolfinx.solvers.base import Context
from fdal_dolfinx.solvers.factor import Factor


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
    gamma = min(max(100 * scaling.jump, 1e8), 1e13)
    with linalg.Owner() as own:
        chosen = own(linalg.selection(system.A, region))
        A = own(linalg.submatrix(system.A, chosen, chosen))
        if system.singular:
            linalg.shift_off_null_space(A)
        A2 = own(linalg.scaled(system.A2, body_factor))
        # With no jump, A₂ would offer no pivots.
        shift = own(linalg.diagonal_matrix(A2, 1e-10 * scaling.body_share))
        lower = [
            [A],
            [None, own(linalg.added(A2, shift))],
            [
                own(linalg.submatrix(system.C, None, chosen)),
                own(linalg.scaled(system.C2, -1.0)),
                own(linalg.diagonal_matrix(system.M, -1 / (gamma * scaling.multiplier**2))),
            ],
        ]
        scale = np.concatenate([scaling.background[region], scaling.body, scaling.multiplier])
        # On a fine, stiff body most multipliers have pivots near 1/jump, and delaying them would
        # fill the factors. The matrix is quasi-definite, so any order of pivots will do.
        threshold = 0.01 if scaling.jump < 10 else 1e-16
        return Factor(lower, scale, context.options, prefix, remedy, threshold)
