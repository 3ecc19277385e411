"""The total of the sources, against which the flows through the sides must balance."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack

from dolfinx.fem import FunctionSpace
from numpy.typing import NDArray

from fdal_dolfinx.assembly.system import Parts
from fdal_dolfinx.meshes.basis import basis_of
from fdal_dolfinx.physics.conditions.named import NamedConditions
from fdal_dolfinx.support.parallel import global_sum


def total_source(
    spaces: Parts[FunctionSpace],
    conditions: NamedConditions | None,
    assemble: Callable[[], NDArray],
) -> NDArray:
    """The integral of f, from the nodal loads on both meshes without the surfaces'. Collective."""
    with ExitStack() as stack:
        for terms in (conditions.background, conditions.body) if conditions else ():
            if terms:
                stack.enter_context(terms.left_out())
        loads = assemble().reshape(-1, spaces.body.dofmap.index_map_bs)
    if not basis_of(spaces.body.element.basix_element).sums_to_one:
        # A bubble, the last function of its cell, is no part of a constant.
        bubbles, owned = spaces.body.dofmap.list[:, -1], spaces.body.dofmap.index_map.size_local
        loads[len(loads) - owned + bubbles[bubbles < owned]] = 0
    return global_sum(spaces.body.mesh.comm, loads.sum(axis=0)).reshape(spaces.body.value_shape)[()]
