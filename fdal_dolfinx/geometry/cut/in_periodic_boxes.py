"""Cuts a periodic cell along the images of a body."""

from __future__ import annotations

from typing import ClassVar

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fdal_dolfinx.geometry.cut.cutter import Cover
from fdal_dolfinx.geometry.cut.fragments import Fragments
from fdal_dolfinx.geometry.cut.in_boxes import BoxCutter
from fdal_dolfinx.geometry.cut.patches import Patches
from fdal_dolfinx.geometry.cut.tiles import Tiles
from fdal_dolfinx.meshes.periodic import PeriodicCell
from fdal_dolfinx.support.records import rows


class PeriodicCutter(BoxCutter):
    """Drops what lies outside the box, since another image brings it back in."""

    # A cell's tensor is an energy, which feels a change of u only to second order.
    tile_error: ClassVar[dict[int, float]] = {2: 1e-10, 3: 4e-4}
    has_boundary = False

    def __init__(self, mesh: Mesh, cell: PeriodicCell) -> None:
        super().__init__(mesh, cell.lines)

    def split(self, tiles: Tiles) -> tuple[Fragments, Fragments]:
        fragments = self._fragments(tiles, np.arange(len(tiles)), overhang=0.0)
        return fragments, rows(fragments, slice(0))

    def cover(
        self, interface: Patches, boundary: Patches, cut: NDArray, degree: int, own: Tiles
    ) -> Cover:
        """A row's running sum starts from the body's section at the upper face across x.

        A closed surface has no net projection along x. So that section is the sum of those of the
        row's patches, each as often as it has been moved down along x.
        """
        dim, count = len(self._steps), degree + 1
        touched = np.union1d(interface.cells, boundary.cells)
        sums = np.zeros((len(touched), count + 1, count ** (dim - 1)))
        sections = np.zeros_like(sums[:, count])
        for patches in (interface, boundary):
            steps = patches.surface.steps[patches.facet_numbers, 0]
            for step in np.unique(steps):
                integrals = self._surface_integrals(patches, touched, degree, steps == step)
                sums += integrals
                sections -= step * integrals[:, count]

        def far_sides(projections: NDArray, starts: NDArray, asking: NDArray) -> NDArray:
            whole_rows = self._sums_beyond(touched, starts, asking, whole_row=True)
            return self._sums_beyond(touched, projections, asking) + whole_rows

        projections, everywhere = sums[:, count], np.arange(self._lines.boxes.shape[1])
        totals = [values.sum(axis=1, keepdims=True) for values in (projections, sections)]
        shares = far_sides(totals[0], totals[1], everywhere)[:, 0]
        # Rounding may leave a crack between joined facets, right at a cell's far side.
        shares[touched] += sums[:, :count].sum(axis=(1, 2))
        in_cut = sums[np.searchsorted(touched, cut), :count]
        return Cover(
            self._moments(in_cut, far_sides(projections, sections, cut), cut), shares > 0.5
        )
