"""Refuses discrete problems that have no meaningful solution."""

from __future__ import annotations

import numpy as np

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.methods.dlm.default.local import factor_saddle_point
from fdal_dolfinx.solvers.base import Context
from fdal_dolfinx.solvers.factor import Factor
from fdal_dolfinx.support import linalg
from fdal_dolfinx.support.parallel import global_min

# The problem must stay definite with A₂ this much larger; at the very limit u is unbounded.
_MARGIN = 1.01
_PREFIX = "stability_"
_REMEDY = "A softer body is checked for stability by this factorisation; coarsen its mesh."
_SAFE_SOFTNESS = 0.5
_UNCHECKED = (
    "The body takes over half of the background's stiffness away. FD-DLM can then be unstable, "
    "which cannot be checked for forms that are not symmetric. Use method='sharp'."
)


def check_operator(context: Context) -> None:
    """Raise `InputError` unless the energy is positive on all fields that meet the constraint."""
    system, scaling = context.scaled.system, context.scaled.scaling
    _, body, multiplier = system.sizes
    if multiplier > body:
        raise InputError(
            f"The multiplier space has more unknowns ({multiplier:,}) than the body's ({body:,}), "
            "so the problem is unstable. Use the element Q1-Q1-Q1, Q1-Q1B-Q0 or Q2-Q2-Q0."
        )
    if multiplier < body and global_min(system.comm, np.abs(scaling.body_diagonal)) == 0:
        raise InputError(
            "a2 vanishes on part of the body, where a smaller multiplier space leaves u2 "
            "undetermined. Use the body's space for the multiplier, or add 1e-8 of a to a2."
        )
    if not system.symmetric:
        # Only a symmetric matrix shows its negative modes in its factors.
        if global_min(system.comm, scaling.body_diagonal / scaling.body_share) < -_SAFE_SOFTNESS:
            system.warnings += [_UNCHECKED] * (_UNCHECKED not in system.warnings)
        return
    if not _softens(context):
        return

    # Eliminating u₂ and λ leaves A plus the body's effect. By Sylvester's law that is definite
    # if it adds no negative eigenvalue. Unstable modes are rough, so a region is enough.
    context.options.suggest(_PREFIX, {"mat_mumps_icntl_13": 1})
    with linalg.Owner() as own:
        expected = multiplier
        if multiplier < body:
            scale = np.concatenate([scaling.body, scaling.multiplier])
            lower = [[system.A2], [system.C2, own(linalg.diagonal_matrix(system.M, 0.0))]]
            expected = own(
                Factor(lower, scale, context.options, _PREFIX, _REMEDY)
            ).negative_eigenvalues
        whole = own(factor_saddle_point(context, scaling.near_body(3), _PREFIX, _REMEDY, _MARGIN))
        unstable = whole.negative_eigenvalues - expected
    if unstable:
        raise InputError(
            f"The body is too soft for these meshes: {abs(unstable):,} modes have negative energy, "
            "so the field would be meaningless. The method subtracts the body's softness from the "
            "background's stiffness, which is stable only down to a ratio β₂/β of 0.02 to 0.4. "
            "Raise the body's coefficient, or mesh the body more finely than the background."
        )


def _softens(context: Context) -> bool:
    """Whether A₂ has negative eigenvalues that matter beside A."""
    system, scaling = context.scaled.system, context.scaled.scaling
    if global_min(system.comm, scaling.body_diagonal * scaling.body**2) < -1e-6:
        return True
    # A tensor may be softer in one direction only, and then the diagonal can be positive.
    return linalg.jacobi_spectrum(system.A2, scaling.body**-2, 20)[0] < -1e-6
