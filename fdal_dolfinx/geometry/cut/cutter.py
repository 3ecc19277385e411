"""What a background must offer to be cut."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fdal_dolfinx.geometry.cut.fragments import Fragments
from fdal_dolfinx.geometry.cut.patches import Patches
from fdal_dolfinx.geometry.cut.tiles import Tiles
from fdal_dolfinx.meshes.cells import points_of
from fdal_dolfinx.support.parallel import bounds

# By dimension, how much the flat tiles that stand for curved facets may change u. A periodic cell's
# tensor is an energy, which feels that change only to second order.
_TILE_ERROR, _PERIODIC_TILE_ERROR = {2: 1e-10, 3: 4e-6}, {2: 1e-10, 3: 4e-4}


class Cover(NamedTuple):
    """What the body hides of the cells of one rank."""

    moments: NDArray
    """For each cut cell, the integrals of `inner_basis` over its part in the body, in the units
    of the reference cell."""
    covered: NDArray
    """Which owned cells lie wholly in the body; meaningless for the cut ones."""


class Cutter:
    """Splits tiles along the cells of a background, and measures what they enclose."""

    def __init__(self, mesh: Mesh, least_width: float, periodic: bool = False) -> None:
        self.mesh, self.periodic = mesh, periodic
        self.lower, self.upper = bounds(mesh.comm, points_of(mesh))
        self.extent = float(np.max(self.upper - self.lower))
        rounding = 64 * float(np.spacing(np.abs([self.lower, self.upper]).max()))
        self.nudge = 3.1e-10 * least_width + rounding
        """Tiles are cut as if they lay this much further out. So one that lies in a side of a
        cell belongs to the cell on its outer side, and to that alone."""
        self.touching = min(2.1e-7 * self.extent, 1e-4 * least_width) + 4 * self.nudge
        """A tile this near the outer boundary lies in it; single precision gets no nearer."""
        self.resolution = 1e-6 * least_width + 10 * rounding
        """Points of the surface this near each other are one, so thinner layers have no sides."""

    def allowed_gaps(self, widths: NDArray, degree: int) -> NDArray:
        """How far tiles may lie from their facets, in cells of these widths and this degree.

        A distance δ changes u by δ²/(hL), for cells h and a domain L: the integrals follow the
        true facet, but the tile decides which cell a point belongs to.
        """
        error = (_PERIODIC_TILE_ERROR if self.periodic else _TILE_ERROR)[len(self.lower)]
        return np.minimum(np.sqrt(error * widths * self.extent) / degree, 0.02 * widths)

    def widths(self, points: NDArray) -> NDArray:
        """The size of the cells at this rank's points. Collective."""
        raise NotImplementedError

    def volumes(self, cells: NDArray) -> NDArray:
        """The volumes of some owned cells."""
        raise NotImplementedError

    def split(self, tiles: Tiles) -> tuple[Fragments, Fragments]:
        """The fragments in this rank's cells: those of the interface, and those in the boundary."""
        raise NotImplementedError

    def cover(
        self, interface: Patches, closing: Patches, cut: NDArray, degree: int, own: Tiles
    ) -> Cover:
        """What the tiles enclose of the `cut` cells, and which others they do. Collective.

        The `closing` patches lie in the boundary or are joined, and close the interface.
        The ranks' `own` tiles are the whole surface, each tile once.
        """
        raise NotImplementedError
