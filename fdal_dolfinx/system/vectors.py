"""Between DOLFINx's ghosted vectors and arrays of owned entries."""

from __future__ import annotations

import numpy as np
from dolfinx import fem, la
from numpy.typing import NDArray


def owned_size(space: fem.FunctionSpace) -> int:
    """The number of unknowns that this rank owns."""
    return space.dofmap.index_map.size_local * space.dofmap.index_map_bs


def set_owned(function: fem.Function, values: NDArray) -> None:
    """Set a function's owned coefficients and update its ghosts."""
    function.x.array[: len(values)] = values
    function.x.scatter_forward()


def assemble_vector(space: fem.FunctionSpace, form: fem.Form | None) -> NDArray:
    """The owned entries of a linear form; zeros for None."""
    if form is None:
        return np.zeros(owned_size(space))
    vector = fem.assemble_vector(form)
    vector.scatter_reverse(la.InsertMode.add)
    return vector.array[: owned_size(space)].copy()
