"""Takes a constant or a rigid motion out of the data, so that only the rest is solved for.

Left in, an offset such as 293 K would fill the load's norm, against which the residual is measured,
and its rounding errors would act as sources.
"""

from __future__ import annotations

from mpi4py import MPI

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from fdal_dolfinx.assembly.body_forces import Force, Forces
from fdal_dolfinx.assembly.system import Parts, System
from fdal_dolfinx.support.linalg import diagonal, times
from fdal_dolfinx.support.parallel import global_max, global_sum

# A product this small, relative to the matrix's row and to the field, is rounding error.
_ROUNDING = 2e-14


def find_offset(
    system: System, given: NDArray, stiffness: NDArray, loads: NDArray, resistance: Force
) -> NDArray | None:
    """The constant or rigid motion that the data suggest; None if that is zero. Collective.

    It is the one nearest the given values. What those leave open is chosen to balance the loads,
    which finds an ambient value, or the level of the last time step. All arrays cover the rank's
    unknowns of both meshes.

    Args:
        system: The system.
        given: The Dirichlet values.
        stiffness: The matrix's diagonal where a value is given, and zero elsewhere.
        loads: The loads before any Dirichlet condition.
        resistance: The matrix, with its Dirichlet rows and columns, times a rigid motion.
    """
    comm, modes = system.comm, np.vstack([system.modes.background, system.modes.body])
    held = np.flatnonzero(stiffness)
    weighted = modes[held].T * stiffness[held]
    # Offsets of the null space are never needed.
    candidates = scipy.linalg.null_space(system.null_modes.T)
    gram = candidates.T @ global_sum(comm, weighted @ modes[held]) @ candidates
    sizes, directions = np.linalg.eigh(gram)
    is_held = sizes > 1e-12 * sizes.max(initial=0)
    fitted, loose = candidates @ directions[:, is_held], candidates @ directions[:, ~is_held]
    amounts = fitted @ (fitted.T @ global_sum(comm, weighted @ given[held]) / sizes[is_held])
    if loose.size:
        motions = modes @ loose
        responses = np.column_stack([resistance(motion) for motion in motions.T])
        net = global_sum(comm, motions.T @ loads - responses.T @ (modes @ amounts))
        amounts += loose @ np.linalg.lstsq(global_sum(comm, motions.T @ responses), net)[0]
    return modes @ amounts if amounts.any() else None


def with_offset(values: Parts[NDArray], offset: NDArray | float) -> Parts[NDArray]:
    """The fields with the offset put back."""
    both = np.append(values.background, values.body) + offset
    background, body = np.split(both, [len(values.background)])
    return values._replace(background=background, body=body)


def beyond_rounding(
    comm: MPI.Comm, product: NDArray, row_sizes: NDArray, motion: NDArray
) -> NDArray:
    """A matrix's product with a rigid motion, with exact zeros in the rows that do not resist."""
    noise = _ROUNDING * global_max(comm, np.abs(motion)) * np.abs(row_sizes)
    return product * (np.abs(product) > noise)


def body_resistance(system: System, forces: Forces, motion: NDArray) -> NDArray:
    """A₂ times a rigid motion, with exact zeros if the body does not resist it."""
    comm = system.comm
    by_matrix = beyond_rounding(comm, times(system.A2, motion), diagonal(system.A2), motion)
    if not forces.by_form:
        return by_matrix
    # In so stiff a body a reaction may lie below the matrix's rounding. The form's errors are in
    # balance, so they do no work, whereas a reaction does.
    by_form = forces.on_modes(motion)
    sums = [motion @ by_form, np.abs(motion) @ np.abs(by_form), np.count_nonzero(by_matrix)]
    work, gross, resisting = global_sum(comm, np.array(sums))
    return by_form if resisting or abs(work) > 1e-10 * gross else by_matrix
