"""The quantities that files and pictures show, by name."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.results.field import Field
from fdal_dolfinx.results.stress import von_mises

_TENSOR_ORDER = ("xx", "yy", "zz", "xy", "yz", "xz")
"""The order in which ParaView reads a symmetric tensor."""
_OTHER_NAMES = {"flux": "heat_flux", "stress": "von_mises", "displacement": "u", "temperature": "u"}


class Quantity(NamedTuple):
    """One number at each point."""

    label: str
    derived: bool
    """Whether it comes from the flux or the stress, and not from u itself."""
    pick: Callable[[NDArray], NDArray]
    """From `values_at`, or if derived from `fluxes_at`, a number for each row."""


def quantity_named(name: str, shape: tuple[int, ...], dim: int) -> Quantity:
    """What a picture shows under this name, for a field u of this shape."""
    choices = _choices(shape, dim)
    key = str(name).lower().replace("-", "_").replace(" ", "_")
    key = _OTHER_NAMES.get(key, f"heat_{key}" if key.startswith("flux_") else key)
    if key not in choices:
        raise InputError(f"This problem has no field {name!r}. Choose from: {', '.join(choices)}.")
    return choices[key]


def fluxes_at(field: Field, points: NDArray, rims: bool = False) -> NDArray:
    """The heat flux as (point, axis), or the stress as (point, 3, 3). Collective."""
    if field.u.ufl_shape:
        return field.stresses(points, rims).values
    return -field.fluxes(points, rims).values[:, 0]


def has_fluxes(field: Field) -> bool:
    """Whether the forms give a heat flux or a stress at a point. Collective."""
    if field.u.ufl_shape in ((), (field.u.function_space.mesh.geometry.dim,)):
        # FD-DLM takes forms of any kind, and UFL refuses those in many ways, on every rank.
        with suppress(Exception):
            return bool(field.materials())
    return False


def named_arrays(fluxes: NDArray) -> dict[str, NDArray]:
    """ParaView's arrays, a row for each point, from the result of `fluxes_at`."""
    if fluxes.ndim == 2:
        return {"heat_flux": fluxes}
    entries = np.column_stack([_entry(*axes)(fluxes) for axes in _TENSOR_ORDER])
    return {"stress": entries, "von_mises": von_mises(fluxes)[:, None]}


def _choices(shape: tuple[int, ...], dim: int) -> dict[str, Quantity]:
    axes = "xyz"[:dim]
    if not shape:
        return {
            "u": Quantity("u", False, _entry("x")),
            "heat_flux": Quantity("|heat flux|", True, _length),
            **{f"heat_flux_{a}": Quantity(f"heat flux along {a}", True, _entry(a)) for a in axes},
        }
    choices = {"u": Quantity("|u|", False, _length)}
    if shape == (dim,):
        choices |= {f"u_{a}": Quantity(f"u along {a}", False, _entry(a)) for a in axes}
        choices["von_mises"] = Quantity("von Mises stress", True, von_mises)
        for pair in _TENSOR_ORDER[: 2 * dim]:
            choices[f"stress_{pair}"] = Quantity(f"stress {pair}", True, _entry(*pair))
    return choices


def _entry(*axes: str) -> Callable[[NDArray], NDArray]:
    index = tuple(map("xyz".index, axes))
    return lambda values: np.moveaxis(values, 0, -1)[index]


def _length(values: NDArray) -> NDArray:
    return np.linalg.norm(values, axis=1)
