"""Balls that touch, or overlap in a neck narrower than a cell.

The field crowds into such a neck more steeply than any polynomial. Its resistance is Holm's, 1/4βa
on each side of a circle of radius a. The cells give that of a neck of radius ρ, and as around a
wire the rest is the inverse of Nitsche's penalty.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.forms.material import moduli
from fdal_dolfinx.methods.sharp.shapes.geometry import ShapeGeometry
from fdal_dolfinx.support.parallel import global_max

# ρ over the distance between two nodes.
_SMALLEST_NECK = 0.5
# As a nears ρ the cells begin to resolve the neck, and the usual penalty takes over.
_LEAST_SHARE = 0.25
# Up to this contrast the outer material carries the flux around a contact.
_HARMLESS_CONTRAST = 30.0


def neck_penalties(geometry: ShapeGeometry, stiffness: NDArray) -> NDArray:
    """The least penalty on each patch of the joins; `stiffness` goes by piece of the body."""
    joins, radii = geometry.joins, geometry.neck_radii
    front, back = stiffness[joins.facet_numbers], stiffness[joins.backs]
    in_series = front * back / np.maximum(front + back, np.finfo(float).tiny)
    spacings = geometry.shape.maps(joins.backs).widths / geometry.shape.cut.degree
    ratios = np.minimum(radii / (_SMALLEST_NECK * spacings), 1)
    if joins.dim == 2:
        return np.pi / 2 * in_series / radii / np.maximum(-np.log(ratios), _LEAST_SHARE)
    return 4 / np.pi * in_series / radii / np.maximum(1 - ratios, _LEAST_SHARE)


def tight_contacts(
    geometry: ShapeGeometry, stiffness: NDArray, outer_laws: NDArray | None
) -> list[str]:
    """A warning if flux must pass through contacts that the cells do not resolve. Collective."""
    cut, comm = geometry.shape.cut, geometry.space.mesh.comm
    radii = cut.contacts.radii
    tight = radii < _SMALLEST_NECK * cut.width / cut.degree
    outside = 0.0 if outer_laws is None else global_max(comm, moduli(outer_laws))
    # In a void, balls that only touch exchange nothing, on any grid.
    count = comm.allreduce(int((tight & (radii > 0 if outer_laws is None else True)).sum()))
    if not count or global_max(comm, stiffness) <= _HARMLESS_CONTRAST * outside:
        return []
    return [
        "Stiff balls touch, or overlap in necks far narrower than a cell. What passes such a "
        "contact is only roughly right, and the error estimate hardly sees that. Where the "
        "result depends on those contacts, refine the background."
    ]
