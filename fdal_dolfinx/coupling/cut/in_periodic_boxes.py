"""Cuts a periodic cell along the images of a body."""

from __future__ import annotations

from typing import ClassVar

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fdal_dolfinx.coupling.cut.cutter import Cover, Inside
from fdal_dolfinx.coupling.cut.in_boxes import BoxCutter
from fdal_dolfinx.coupling.cut.patches import Patches, Pieces
from fdal_dolfinx.coupling.cut.tiles import Tiles
from fdal_dolfinx.coupling.images import Images
from fdal_dolfinx.meshes.periodic import PeriodicCell
from fdal_dolfinx.support.records import rows


class PeriodicCutter(BoxCutter):
    """Drops what lies outside the box, since another image brings it back in."""

    # A cell's tensor is an energy, which feels a change of u only to second order.
    tile_error: ClassVar[dict[int, float]] = {2: 1e-10, 3: 4e-4}

    def __init__(self, mesh: Mesh, cell: PeriodicCell) -> None:
        super().__init__(mesh, cell.lines)

    def split(self, tiles: Tiles) -> tuple[Pieces, Pieces]:
        pieces = self._pieces(tiles, np.arange(len(tiles)), overhang=0.0)
        return pieces, rows(pieces, slice(0))

    def cover(
        self, interface: Patches, boundary: Patches, cut: NDArray, degree: int, inside: Inside
    ) -> Cover:
        """A row's running sum starts from the body's section at the upper face across x.

        A closed surface casts no net shadow, so that section is the sum of the shadows of the
        row's patches, each as often as it has been moved down along x.
        """
        dim, count = len(self._steps), degree + 1
        touched = np.union1d(interface.cells, boundary.cells)
        own = np.zeros((len(touched), count + 1, count ** (dim - 1)))
        sections = np.zeros_like(own[:, count])
        for patches in (interface, boundary):
            assert isinstance(patches.facets, Images)
            steps = patches.facets.steps[patches.facet_numbers, 0]
            for step in np.unique(steps):
                integrals = self._surface_integrals(patches, touched, degree, steps == step)
                own += integrals
                sections -= step * integrals[:, count]

        def far_sides(shadows: NDArray, starts: NDArray, asking: NDArray) -> NDArray:
            whole_rows = self._sums_beyond(touched, starts, asking, whole_row=True)
            return self._sums_beyond(touched, shadows, asking) + whole_rows

        shadows, everywhere = own[:, count], np.arange(self._lines.boxes.shape[1])
        totals = [values.sum(axis=1, keepdims=True) for values in (shadows, sections)]
        shares = far_sides(totals[0], totals[1], everywhere)[:, 0]
        # Rounding may leave a crack between joined facets, right at a cell's far side.
        shares[touched] += own[:, :count].sum(axis=(1, 2))
        in_cut = own[np.searchsorted(touched, cut), :count]
        return Cover(self._moments(in_cut, far_sides(shadows, sections, cut), cut), shares > 0.5)
