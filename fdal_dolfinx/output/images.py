"""The outline of a body's periodic images."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.methods.sharp.periodic.field import PeriodicField
from fdal_dolfinx.output.section import Plane, outline


def image_outlines(field: PeriodicField, plane: Plane | None) -> NDArray:
    """This rank's segments of `outline` that lie in the cell, for all images. Collective."""
    body, cell = field.u2.function_space.mesh, field.cell
    axes = [axis for axis in range(len(cell.lower)) if plane is None or axis != plane.axis]
    shifts, found = field.image_shifts(), []
    across = shifts[:, plane.axis] if plane else np.zeros(len(shifts))
    for depth in np.unique(across):
        moved = plane._replace(position=plane.position - depth) if plane else None
        own = outline(body, moved, field.description.body_tags)
        found += [own + shift[axes] for shift in shifts[across == depth]]
    segments = np.concatenate(found)
    middles = segments.mean(axis=1)
    return segments[((middles > cell.lower[axes]) & (middles < cell.upper[axes])).all(axis=1)]
