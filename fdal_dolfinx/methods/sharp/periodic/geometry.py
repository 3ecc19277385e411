"""Where a body and its images lie in a periodic cell."""

from __future__ import annotations

from functools import partial

import numpy as np

from fdal_dolfinx.assembly.vectors import nodes_of, owned_points
from fdal_dolfinx.errors import InputError
from fdal_dolfinx.forms.given import Forms
from fdal_dolfinx.geometry.cut.cutter import Cutter
from fdal_dolfinx.geometry.overlap import place, refuse_periodic_overlap
from fdal_dolfinx.geometry.periodic_images import ImageFinder
from fdal_dolfinx.meshes.cells import points_of
from fdal_dolfinx.meshes.components import Bodies
from fdal_dolfinx.meshes.periodic import PeriodicCell
from fdal_dolfinx.methods.sharp.geometry import Geometry, UnderBody, checked_geometry
from fdal_dolfinx.support.parallel import bounds

# A body that is longer than so many cells has another unit of length.
_MOST_PERIODS = 8


def place_in_cell(cell: PeriodicCell, forms: Forms, parts: Bodies, cutter: Cutter) -> Geometry:
    """The body's mesh stays whole; the background is cut along its images. Collective."""
    space, body_space, body = forms.space, forms.body_space, forms.body_space.mesh
    lower, upper = bounds(forms.comm, points_of(body))
    if (upper - lower > _MOST_PERIODS * cell.period).any():
        raise InputError(
            f"The body spans {place(lower)} to {place(upper)}, over {_MOST_PERIODS} times the "
            f"cell from {place(cell.lower)} to {place(cell.upper)}. Check that both use the "
            "same unit of length, or move the particles into the cell."
        )
    geometry = checked_geometry(
        partial(Geometry, forms, parts, cutter, cell),
        partial(refuse_periodic_overlap, body_space, parts, cell),
    )

    # Only the nodes that have no field of their own are looked up, since that is slow.
    covered = ~nodes_of(space, np.append(np.flatnonzero(geometry.cut.uncut), geometry.cut.cells))
    shifts = np.zeros((len(covered), len(cell.period)))
    shifts[covered] = ImageFinder(body, cell).steps_to_mesh(owned_points(space)[covered])
    geometry.under_body = UnderBody(space, body_space, covered, shifts * cell.period)
    return geometry
