"""A picture of the solution with the body's outline, made from samples on a raster."""

from __future__ import annotations

import io
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.coupling.points import evaluate
from fdal_dolfinx.errors import InputError
from fdal_dolfinx.meshes.cells import points_of
from fdal_dolfinx.output.files import StrPath, check_file, replace_file
from fdal_dolfinx.output.section import Plane, cutting_plane, outline
from fdal_dolfinx.solution import Solution, as_solved, sharp_field
from fdal_dolfinx.support.parallel import bounds, fail_together

_FORMATS = (".png", ".pdf", ".svg")
_SAMPLES = 385
_BANDS = 24
# A longer domain is drawn stretched, or nothing in it could be seen.
_LONGEST_ASPECT = 6.0


def plot(
    solution: Solution,
    path: StrPath,
    *,
    title: str | None = None,
    plane: tuple[str, float] | None = None,
) -> None:
    """Draw u, or |u| for a vector, with the body's outline. Collective; needs no display.

    Args:
        solution: What to draw.
        path: A .png, .pdf or .svg file.
        title: A heading for the picture.
        plane: In 3D, the slice, such as ("z", 0.25); by default one that cuts a body.
    """
    with as_solved(solution):
        _plot(solution, Path(path), title, plane)


def _plot(
    solution: Solution, path: Path, title: str | None, plane: tuple[str, float] | None
) -> None:
    background = solution.u.function_space.mesh
    comm, body = background.comm, solution.u2.function_space.mesh
    with fail_together(comm):
        if comm.rank == 0:
            check_picture(path)
    lower, upper = bounds(comm, points_of(background))
    cut = None
    if plane is not None:
        cut = _checked(plane, lower, upper)
    elif len(lower) == 3:
        cut = cutting_plane(body)
    axes = [axis for axis in range(len(lower)) if cut is None or axis != cut.axis]
    x, y = (np.linspace(lower[axis], upper[axis], _SAMPLES) for axis in axes)
    values = comm.gather(_sample(solution, x, y, cut))
    segments = comm.gather(outline(body, cut))

    headings = [title] if title else []
    if cut:
        # Rounding must not turn the plane z = 0 into z = 1e-17.
        shown = cut.position if abs(cut.position) > 1e-9 * (upper - lower).max() else 0
        headings.append(f"slice at {'xyz'[cut.axis]} = {shown:.4g}")
    labels = [*("xyz"[axis] for axis in axes), "|u|" if solution.u.ufl_shape else "u"]
    with fail_together(comm):
        if values is not None and segments is not None:
            raster = np.concatenate(values).reshape(len(y), len(x))
            lines, heading = np.concatenate(segments), ", ".join(headings)
            replace_file(path, _draw(x, y, raster, lines, labels, heading, path.suffix[1:].lower()))


def check_picture(path: Path) -> None:
    """Raise unless `plot` can write this file."""
    check_file(path)
    if path.suffix.lower() not in _FORMATS:
        raise InputError(f"Cannot draw {path}: the name must end in one of {', '.join(_FORMATS)}.")


def _checked(plane: tuple[str, float], lower: NDArray, upper: NDArray) -> Plane:
    if len(lower) == 3 and len(plane) == 2 and plane[0] in ("x", "y", "z"):
        axis = "xyz".index(plane[0])
        if lower[axis] <= plane[1] <= upper[axis]:
            return Plane(axis, float(plane[1]))
    raise InputError(f"plane must cut a 3D background, as ('z', 0.25) might; got {plane!r}.")


def _sample(solution: Solution, x: NDArray, y: NDArray, cut: Plane | None) -> NDArray:
    """This rank's share of the raster, row by row; NaN outside the background and in holes."""
    u, field = solution.u, sharp_field(solution)
    comm = u.function_space.mesh.comm
    raster = np.stack(np.meshgrid(x, y), axis=2).reshape(-1, 2)
    points = np.array_split(raster, comm.size)[comm.rank]
    points = np.insert(points, cut.axis, cut.position, axis=1) if cut else points
    values = field.values(points, rims=False).values if field else evaluate(u, points)
    return np.linalg.norm(values, axis=1) if u.ufl_shape else values.ravel()


def _draw(
    x: NDArray,
    y: NDArray,
    values: NDArray,
    segments: NDArray,
    labels: list[str],
    title: str,
    file_format: str,
) -> bytes:
    # Only one rank pays for this import; without pyplot, no display is looked for.
    from matplotlib.collections import LineCollection
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    shape = float(np.clip(np.ptp(y) / np.ptp(x), 1 / _LONGEST_ASPECT, _LONGEST_ASPECT))
    width, height = np.array([1, shape]) * min(5 / np.sqrt(shape), 8 / max(shape, 1))
    figure = Figure((width + 2, height + 1), dpi=120)
    axes = figure.add_axes((0.1, 0.1, width / (width + 2), height / (height + 1)))
    axes.set(xlabel=labels[0], ylabel=labels[1])
    axes.set_title(title, parse_math=False)

    field = np.ma.masked_invalid(values)
    least, most = (field.min(), field.max()) if field.count() else (0.0, 0.0)
    if most - least <= 1e-9 * abs(most):
        least, most = least - (abs(least) or 1), most + (abs(most) or 1)
    levels = np.asarray(MaxNLocator(_BANDS, steps=[1, 2, 2.5, 5]).tick_values(least, most))
    # Values that rounding puts just beyond the outer levels would be left blank.
    field = np.ma.masked_invalid(values.clip(levels[0], levels[-1]))
    bands = axes.contourf(x, y, field, levels, cmap="viridis")
    axes.contour(x, y, field, levels[1:-1], colors="k", linewidths=0.3, linestyles="-", alpha=0.35)
    thickness = 1.4 if len(segments) < 3000 else 0.6
    for colour, line_width in (("black", 1.9 * thickness), ("white", thickness)):
        lines = LineCollection(list(segments), colors=colour, linewidths=line_width, zorder=3)
        lines.set_capstyle("round")
        axes.add_collection(lines, autolim=False)
    axes.locator_params(nbins=5)
    bar = figure.colorbar(bands, cax=axes.inset_axes((1 + 0.2 / width, 0, 0.2 / width, 1)))
    bar.set_label(labels[2], rotation=0, labelpad=12)
    bar.set_ticks(levels[:: max(round(len(levels) / (1.5 * height + 1)), 1)].tolist())

    content = io.BytesIO()
    figure.savefig(content, format=file_format, bbox_inches="tight")
    return content.getvalue()
