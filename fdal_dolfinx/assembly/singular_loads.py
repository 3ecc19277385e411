"""Refuses a load that a singular problem cannot carry."""

from __future__ import annotations

import numpy as np

from fdal_dolfinx.assembly.system import Load, System
from fdal_dolfinx.errors import InputError
from fdal_dolfinx.support.parallel import global_sum

# Quadrature leaves a balanced load unbalanced by less than this.
_IMBALANCE = 1e-4


def check_balance(system: System, load: Load) -> None:
    """Raise `InputError` if the problem is singular and the load is not in balance."""
    if not system.singular:
        return
    forces = np.concatenate([load.forces.background, load.forces.body]) + load.offset_forces
    null = np.vstack([system.modes.background, system.modes.body]) @ system.null_modes
    net, gross = global_sum(system.comm, np.array([forces @ null, np.abs(forces) @ np.abs(null)]))
    if np.abs(net).max() > _IMBALANCE * gross.max():
        kind = "total" if system.block_size == 1 else "net force and torque"
        raise InputError(
            f"No boundary condition or reaction term holds the field, so the load must have zero "
            f"{kind}, but {np.abs(net).max() / gross.max():.2%} of it is unbalanced. Balance the "
            "load, the body's included, or add a Dirichlet condition."
        )
