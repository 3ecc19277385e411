"""The periodic images of a body that is kept whole, wherever it lies."""

from __future__ import annotations

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fdal_dolfinx.geometry.locate import Finder
from fdal_dolfinx.geometry.search import BULGE
from fdal_dolfinx.geometry.surfaces import Surface
from fdal_dolfinx.meshes.cells import points_of
from fdal_dolfinx.meshes.periodic import PeriodicCell
from fdal_dolfinx.support.parallel import bounds


def images_in_cell(surface: Surface, cell: PeriodicCell) -> tuple[NDArray, NDArray]:
    """The facet and the steps of each image that may reach into the cell."""
    margin = BULGE * np.ptp(surface.nodes, axis=2).max(axis=1, keepdims=True)
    lower = surface.origins + surface.nodes.min(axis=2) - margin
    upper = surface.origins + surface.nodes.max(axis=2) + margin
    return cell.images(lower, upper, (cell.lower, cell.upper))


def reach_of(body: Mesh) -> tuple[NDArray, NDArray]:
    """The corners of a box that holds the body, bulges included. Collective."""
    x = points_of(body)[body.geometry.dofmaps[0]]
    margin = BULGE * np.ptp(x, axis=1).max(axis=1, keepdims=True)
    return bounds(body.comm, np.vstack([x.min(axis=1) - margin, x.max(axis=1) + margin]))


class ImageFinder:
    """Tells which image of the body holds a point."""

    def __init__(self, body: Mesh, cell: PeriodicCell) -> None:
        self._cell, self._finder, self._reach = cell, Finder(body), reach_of(body)

    def steps_to_mesh(self, points: NDArray) -> NDArray:
        """The steps that take each point into the body's mesh, or else the cell. Collective."""
        sources, steps = self._cell.images(points, points, self._reach)
        held = self._finder.holds(points[sources] + steps * self._cell.period)
        # A point on an upper face stays there.
        outside = (points < self._cell.lower) | (points > self._cell.upper)
        found = self._cell.steps_into(points) * outside
        found[sources[held]] = steps[held]
        return found
