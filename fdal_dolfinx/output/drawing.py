"""Turns a raster of values and some lines into the bytes of a picture, on one rank."""

from __future__ import annotations

import io
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

_BANDS = 24
# A longer domain is drawn stretched, or nothing in it could be seen.
_LONGEST_ASPECT = 6.0


@dataclass(frozen=True)
class Drawing:
    """What a picture shows, in the coordinates of its plane."""

    points: NDArray
    """The raster, as (row, column, axis)."""
    values: NDArray
    """NaN where there is no material."""
    borders: NDArray
    """Segments, as (segment, end, axis)."""
    labels: list[str]
    """Of the two axes and the colours."""
    contour_lines: bool
    undeformed: NDArray = field(default_factory=lambda: np.empty((0, 2, 2)))
    """Segments that show where a deformed shape lay."""

    def deformed(self, shifts: NDArray, boundary: NDArray) -> Drawing:
        """The same with each point of the raster shifted, over its old `boundary`."""
        from scipy import ndimage

        void = np.isnan(shifts[..., 0])
        if void.all():
            return self
        # The wall of a hole moves with the nearest material.
        shifts = shifts[*ndimage.distance_transform_edt(void, None, False, True)]
        first, step = self.points[0, 0], self.points[1, 1] - self.points[0, 0]
        indices = ((self.borders - first) / step).reshape(-1, 2).T[::-1]
        at_ends = [
            ndimage.map_coordinates(shifts[..., axis], indices, order=1, mode="nearest")
            for axis in range(2)
        ]
        borders = self.borders + np.column_stack(at_ends).reshape(-1, 2, 2)
        return replace(self, points=self.points + shifts, borders=borders, undeformed=boundary)

    def rendered(self, title: str, file_format: str) -> bytes:
        """The content of a PNG, PDF or SVG file."""
        # Only one rank pays for this import; without pyplot, no display is looked for.
        from matplotlib.collections import LineCollection
        from matplotlib.figure import Figure

        x, y = np.moveaxis(self.points, 2, 0)
        shape = float(np.clip(np.ptp(y) / np.ptp(x), 1 / _LONGEST_ASPECT, _LONGEST_ASPECT))
        width, height = np.array([1, shape]) * min(5 / np.sqrt(shape), 8 / max(shape, 1))
        figure = Figure((width + 2, height + 1), dpi=120)
        axes = figure.add_axes((0.1, 0.1, width / (width + 2), height / (height + 1)))
        axes.set(xlabel=self.labels[0], ylabel=self.labels[1])
        axes.set_title(title, parse_math=False)

        levels = _levels(self.values)
        # Values that rounding puts just beyond the outer levels would be left blank.
        values = np.ma.masked_invalid(self.values.clip(levels[0], levels[-1]))
        bands = axes.contourf(x, y, values, levels, cmap="viridis")
        if self.contour_lines:
            axes.contour(
                x, y, values, levels[1:-1], colors="k", linewidths=0.3, linestyles="-", alpha=0.35
            )
        thickness = 1.4 if len(self.borders) < 3000 else 0.6
        for colour, line_width in (("black", 1.9 * thickness), ("white", thickness)):
            lines = LineCollection(list(self.borders), colors=colour, lw=line_width, zorder=3)
            lines.set_capstyle("round")
            axes.add_collection(lines, autolim=False)
        if len(self.undeformed):
            axes.add_collection(LineCollection(list(self.undeformed), colors="0.55", lw=0.8))
            axes.use_sticky_edges = False
            axes.margins(0.03)
        axes.locator_params(nbins=5)
        bar = figure.colorbar(bands, cax=axes.inset_axes((1 + 0.2 / width, 0, 0.2 / width, 1)))
        bar.set_label(self.labels[2], rotation=90 * (len(self.labels[2]) > 3), labelpad=12)
        bar.set_ticks(levels[:: max(round(len(levels) / (1.5 * height + 1)), 1)].tolist())

        content = io.BytesIO()
        label = [bar.ax.yaxis.label]
        figure.savefig(content, format=file_format, bbox_inches="tight", bbox_extra_artists=label)
        return content.getvalue()


def _levels(values: NDArray) -> NDArray:
    from matplotlib.ticker import MaxNLocator

    known = values[np.isfinite(values)]
    least, most = (known.min(), known.max()) if len(known) else (0.0, 0.0)
    if most - least <= 1e-9 * abs(most):
        least, most = least - (abs(least) or 1), most + (abs(most) or 1)
    # The solver's noise around a round extreme, such as a wall's value, must not add a band.
    noise = 1e-5 * (most - least)
    locator = MaxNLocator(_BANDS, steps=[1, 2, 2.5, 5])
    return np.asarray(locator.tick_values(least + noise, most - noise))
