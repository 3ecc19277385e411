"""A picture of a solution with the borders of its materials, made from samples on a raster."""

from __future__ import annotations

import math
from contextlib import nullcontext
from numbers import Real
from pathlib import Path

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.meshes.cells import points_of
from fdal_dolfinx.methods.sharp.periodic.field import PeriodicField
from fdal_dolfinx.output.drawing import Drawing
from fdal_dolfinx.output.files import StrPath, check_file, replace_file
from fdal_dolfinx.output.images import image_outlines
from fdal_dolfinx.output.quantities import Quantity, fluxes_at, quantity_named, values_at
from fdal_dolfinx.output.section import Plane, cutting_plane, outline
from fdal_dolfinx.results.field import Description
from fdal_dolfinx.results.solution import Solution, as_solved, with_materials
from fdal_dolfinx.support.parallel import bounds, fail_together, global_max

_FORMATS = (".png", ".pdf", ".svg")
_SAMPLES = 385
# By default the largest displacement is drawn as about this share of the domain.
_DEFORMATION = 0.08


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

    u = values_at(solution, points) if deformed or not quantity.derived else np.empty(0)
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
