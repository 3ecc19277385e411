"""A picture of a solution with the borders of its materials, made from samples on a raster."""

from __future__ import annotations

import io
import math
from contextlib import nullcontext
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.meshes.cells import points_of
from fdal_dolfinx.methods.sharp.periodic.field import PeriodicField
from fdal_dolfinx.output.files import StrPath, check_file, replace_file
from fdal_dolfinx.output.quantities import Quantity, fluxes_at, quantity_named
from fdal_dolfinx.output.section import Plane, cutting_plane, image_outlines, outline
from fdal_dolfinx.results.field import Description
from fdal_dolfinx.results.solution import Solution, as_solved, values_at, with_materials
from fdal_dolfinx.support.parallel import bounds, fail_together, global_max

_FORMATS = (".png", ".pdf", ".svg")
_SAMPLES = 385
# By default the largest displacement is drawn as about this share of the domain.
_DEFORMATION = 0.08
_BANDS = 24
# A longer domain is drawn stretched, or nothing in it could be seen.
_LONGEST_ASPECT = 6.0


def plot(
    solution: Solution,
    path: StrPath,
    *,
    title: str | None = None,
    plane: tuple[str, float] | None = None,
    field: str = "u",
    deformed: bool | float = False,
) -> None:
    """Draw a field with the borders between the materials. Collective; needs no display.

    Args:
        solution: What to draw.
        path: A .png, .pdf or .svg file.
        title: A heading for the picture.
        plane: In 3D, the slice, such as ("z", 0.25); by default one that cuts a body.
        field: "u", "heat_flux" or "von_mises", or a component such as "u_x", "heat_flux_y" or
            "stress_xy". A vector is drawn by its length.
        deformed: In elasticity, move each point by this many times u; True chooses the factor.
    """
    path, background = Path(path), solution.u.function_space.mesh
    comm, dim = background.comm, background.geometry.dim
    with fail_together(comm):
        if comm.rank == 0:
            check_picture(path)
    quantity = quantity_named(field, solution.u.ufl_shape, dim)
    check_deformation(deformed, solution.u.ufl_shape, dim)
    # A flux exists only where the materials lay, with either method.
    restored = with_materials(solution).snapshot.restored() if quantity.derived else nullcontext()
    with as_solved(solution), restored:
        drawing, remarks = _drawing(solution, quantity, plane, deformed)
    with fail_together(comm):
        if drawing is not None:
            heading = ", ".join([title, *remarks] if title else remarks)
            replace_file(path, drawing.rendered(heading, path.suffix[1:].lower()))


def check_picture(path: Path) -> None:
    """Raise unless `plot` can write this file."""
    check_file(path)
    if path.suffix.lower() not in _FORMATS:
        raise InputError(f"Cannot draw {path}: the name must end in one of {', '.join(_FORMATS)}.")


def check_deformation(deformed: bool | float, shape: tuple[int, ...], dim: int) -> None:
    """Raise unless a field of this shape can be drawn deformed in this way."""
    if not isinstance(deformed, Real | np.bool_) or not math.isfinite(deformed):
        raise InputError(f"deformed must be True, False or a finite factor; got {deformed!r}.")
    if deformed and shape != (dim,):
        raise InputError("Only a displacement has a deformed shape. Draw this field undeformed.")


def _checked_plane(plane: tuple[str, float], lower: NDArray, upper: NDArray) -> Plane:
    """The user's plane, if it cuts the box between these corners."""
    if len(lower) == 3 and len(plane) == 2 and plane[0] in ("x", "y", "z"):
        axis = "xyz".index(plane[0])
        if lower[axis] <= plane[1] <= upper[axis]:
            return Plane(axis, float(plane[1]))
    raise InputError(f"plane must cut a 3D background, as ('z', 0.25) might; got {plane!r}.")


def _drawing(
    solution: Solution, quantity: Quantity, plane: tuple[str, float] | None, deformed: bool | float
) -> tuple[Drawing | None, list[str]]:
    """The drawing, on the first rank alone, and what its heading must say."""
    background = solution.u.function_space.mesh
    comm, remarks = background.comm, []
    lower, upper = bounds(comm, points_of(background))
    cut = None
    if plane is not None:
        cut = _checked_plane(plane, lower, upper)
    elif len(lower) == 3:
        cut = cutting_plane(solution.u2.function_space.mesh)
    if cut:
        # Rounding must not turn the plane z = 0 into z = 1e-17.
        shown = cut.position if abs(cut.position) > 1e-9 * (upper - lower).max() else 0
        remarks.append(f"slice at {'xyz'[cut.axis]} = {shown:.4g}")
    axes = [axis for axis in range(len(lower)) if cut is None or axis != cut.axis]
    raster = np.stack(np.meshgrid(*np.linspace(lower[axes], upper[axes], _SAMPLES).T), axis=2)
    points = np.array_split(raster.reshape(-1, 2), comm.size)[comm.rank]
    points = np.insert(points, cut.axis, cut.position, axis=1) if cut else points

    u = values_at(solution, points)[0] if deformed or not quantity.derived else np.empty(0)
    source = fluxes_at(with_materials(solution), points) if quantity.derived else u
    values, borders = _gathered(comm, quantity.pick(source)), _borders(solution, cut)
    if deformed:
        factor = _factor(comm, deformed, u[:, axes], (upper - lower)[axes])
        remarks.append(f"displacement × {factor:g}")
        shifts = _gathered(comm, factor * u[:, axes])
        boundary = _gathered(comm, outline(background, cut))
    if comm.rank != 0:
        return None, remarks
    labels = [*("xyz"[axis] for axis in axes), quantity.label]
    drawing = Drawing(raster, values.reshape(_SAMPLES, -1), borders, labels, not quantity.derived)
    if deformed:
        drawing = drawing.deformed(shifts.reshape(raster.shape), boundary)
    return drawing, remarks


def _borders(solution: Solution, cut: Plane | None) -> NDArray:
    """The body's outline, and the lines between the tags of either mesh."""
    background, body = solution.u.function_space.mesh, solution.u2.function_space.mesh
    described = solution.physical.description if solution.physical else Description()
    segments = [outline(body, cut, described.body_tags)]
    if isinstance(solution.physical, PeriodicField):
        segments = [image_outlines(solution.physical, cut)]
    if described.background_tags is not None:
        segments.append(outline(background, cut, described.background_tags, boundary=False))
    return _gathered(body.comm, np.concatenate(segments))


def _factor(comm: MPI.Comm, deformed: bool | float, u: NDArray, extent: NDArray) -> float:
    """The user's factor, or a round one that makes the deformation plain to see."""
    if not isinstance(deformed, bool | np.bool_):
        return float(deformed)
    largest = global_max(comm, np.nan_to_num(np.linalg.norm(u, axis=1)))
    return float(f"{_DEFORMATION * np.sqrt(extent.prod()) / largest:.1g}") if largest > 0 else 1.0


def _gathered(comm: MPI.Comm, rows: NDArray) -> NDArray:
    """The rows of all ranks on the first, and none on the others."""
    return np.concatenate(comm.gather(rows) or [rows[:0]])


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
    undeformed: NDArray | None = None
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
        if self.undeformed is not None:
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
    # The solver's noise around a round extreme, such as a side's value, must not add a band.
    noise = 1e-5 * (most - least)
    locator = MaxNLocator(_BANDS, steps=[1, 2, 2.5, 5])
    return np.asarray(locator.tick_values(least + noise, most - noise))
