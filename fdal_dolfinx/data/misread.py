"""Warns where a solution of the sharp method serves as data, but its true field is not read."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from ufl.algorithms.analysis import extract_coefficients
from ufl.classes import Expr

from fdal_dolfinx.data.history import Series, inner_field
from fdal_dolfinx.data.pieces import PiecewiseFunction
from fdal_dolfinx.forms.given import Forms
from fdal_dolfinx.forms.spaces import has_plain_basis
from fdal_dolfinx.geometry.facets import Facets, exterior_facets
from fdal_dolfinx.geometry.locate import Finder
from fdal_dolfinx.geometry.points import evaluate
from fdal_dolfinx.geometry.shapes.body import ShapeBody, shape_of
from fdal_dolfinx.meshes.basis import basis_of, inner_nodes
from fdal_dolfinx.meshes.cells import geometry_element, points_of
from fdal_dolfinx.meshes.grid import find_grid
from fdal_dolfinx.support.parallel import bounds, global_max, global_sum

UNRECOGNISED = (
    "{name} holds a Function that bends sharply just inside the body, like a sharp solution's u, "
    "whose cut cells hold the outer field. It is no linear combination of recent solutions, so it "
    "is read as it stands. If it comes from a solution, make the body's data from solution.u2, or "
    "write the formula in UFL on solution.u. If not, refine its mesh."
)
UNDEFINED = (
    "{name} holds a solution that has no known field in part of the body: it had a hole there, or "
    "it is a sum of solutions between which the body moved. Give the body data of its own, or keep "
    "each solution in its own Function and add them in UFL."
)
_IN_CELLS = (
    "A sharp solution is data on the background where its body was. Its cut cells hold the outer "
    "field, which is off there by up to {share:.0%} of its range. Use method='sharp' with that "
    "body in that place, or give the true values, from solution.at, as a callable."
)
_ON_SIDES = (
    "A sharp solution is data in a boundary condition, and its body reaches that boundary. Its cut "
    "cells hold the outer field, which is off there by up to {share:.0%} of its range. If the "
    "condition acts there, refine the background of that solution."
)
# A smaller error in the data, as a share of their range, is left to the error estimate.
_NOTICEABLE = 0.02
_MOST_LINES = 300


def inner_points(mesh: Mesh, degree: int) -> NDArray:
    """The points inside each cell, ghosts too, that fix a polynomial; a row for each."""
    table = basis_of(geometry_element(mesh)).values(inner_nodes(mesh.basix_cell(), degree).T)
    return (table.T @ points_of(mesh)[mesh.geometry.dofmaps[0]]).reshape(-1, mesh.geometry.dim)


def anchors(shape: ShapeBody, degree: int) -> NDArray:
    """The `inner_points` of a shape's mesh, with those that lie outside the shape moved into it."""
    cells, nodes = np.arange(len(shape.hosts)), inner_nodes(shape.cut.mesh.basix_cell(), degree)
    points = shape.maps(cells).push_forward(shape.points_in_body(cells, nodes))
    return points.mT.reshape(-1, nodes.shape[1])


def _surface_points(body: Mesh) -> tuple[NDArray, NDArray]:
    """Some points on a body's surface, and vectors along its normals. Collective."""
    if shape := shape_of(body):
        points, normals = shape.cut.patches.spread_points(1)
        step = len(points) // _MOST_LINES + 1
        return points[::step, 0], normals[::step, 0]
    pairs = exterior_facets(body)
    facets = Facets.of(body, pairs[:: len(pairs) // _MOST_LINES + 1])
    mapped = facets.map(facets.in_cell(inner_nodes(facets.shape.cell, 0).T))
    return mapped.x[..., 0], mapped.area[..., 0]


def bends_inside(function: fem.Function, body: Mesh) -> bool:
    """Whether a Function is smooth up to the body's surface, and rough just behind. Collective.

    Along a line, a resolved function's differences shrink with their order, and a kink's grow.
    """
    mesh, degree = function.function_space.mesh, function.ufl_element().embedded_superdegree
    if degree == 0:
        return False
    centres, normals = _surface_points(body)
    # A step goes from one node to the next, however the cells are stretched.
    in_cells = np.einsum("pij,pj->pi", Finder(mesh, find_grid(mesh)).metrics(centres), normals)
    lengths = min(degree, 2) * np.linalg.norm(in_cells, axis=1, keepdims=True)
    steps = normals / np.where(lengths > 0, lengths, np.inf)
    points = centres[:, None] + np.arange(-4, 5)[:, None] * steps[:, None]
    values = evaluate(function, points.reshape(-1, points.shape[-1]))
    lines = values.reshape(len(centres), 9, function.function_space.value_size)

    def size(part: NDArray, order: int) -> float:
        squares = np.diff(part, order, axis=1) ** 2
        total, count = global_sum(body.comm, np.array([np.nansum(squares), (squares >= 0).sum()]))
        return float(np.sqrt(total / max(count, 1)))

    inward, outward = lines[:, :7], lines[:, 4:]
    floor = 0.1 * size(lines, 1) + 1e-10 * size(lines, 0)
    return size(inward, 4) > max(1.5 * size(inward, 2), 4 * size(outward, 4), floor)


def misreadings(forms: Forms, body_reads: bool, conditions: Any) -> list[str]:
    """Warnings if the background reads a solution inside that solution's body. Collective.

    Args:
        forms: The problem's forms.
        body_reads: Whether the problem's own body takes the true field, wherever that body lies.
        conditions: The fixed values, as the user gave them; None if they are not known.
    """
    body, background = forms.body_space.mesh, forms.space.mesh
    integrals = [i for form in (forms.a, forms.L) if form is not None for i in form.integrals()]
    in_cells = _functions_in([i.integrand() for i in integrals if i.integral_type() == "cell"])
    on_sides = _functions_in([i.integrand() for i in integrals if i.integral_type() != "cell"])
    on_sides |= _functions_in(conditions)

    def under_old_body(series: Series) -> NDArray:
        unchanged = series.space.mesh is body and not series.position.edited
        if body.comm.allreduce(unchanged and body_reads, MPI.LAND):
            return np.empty((0, body.geometry.dim))
        with series.position.restored():
            shape = shape_of(series.space.mesh)
            points = anchors(shape, 2) if shape else inner_points(series.space.mesh, 2)
        return points[~Finder(body, find_grid(body)).holds(points)] if body_reads else points

    def on_boundary(_: Series) -> NDArray:
        facets = Facets.of(background, exterior_facets(background))
        points = facets.positions(facets.in_cell(inner_nodes(facets.shape.cell, 2).T))
        return points.mT.reshape(-1, background.geometry.dim)

    warnings = []
    for text, functions, places in (
        (_IN_CELLS, in_cells, under_old_body),
        (_ON_SIDES, on_sides, on_boundary),
    ):
        errors = [_error(f, places) for f in sorted(functions, key=lambda f: f.count())]
        if max(errors, default=0) > _NOTICEABLE:
            warnings.append(text.format(share=max(errors)))
    return warnings


def _functions_in(value: Any) -> set[fem.Function]:
    value = getattr(value, "u", value)  # A Solution stands for its u.
    if isinstance(value, Expr):
        given = [f for f in extract_coefficients(value) if not isinstance(f, PiecewiseFunction)]
        return {f for f in given if has_plain_basis(f.function_space)}
    entries = list(value.values()) if isinstance(value, Mapping) else value
    return set().union(*map(_functions_in, entries)) if isinstance(entries, list | tuple) else set()


def _error(function: fem.Function, places: Callable[[Series], NDArray]) -> float:
    """How far a Function is from its true field at some points, as a share of its range."""
    comm, inner = function.function_space.mesh.comm, inner_field(function)
    if inner is None:
        return 0.0
    points = np.vstack([places(series) for series, _ in inner.parts])
    if not comm.allreduce(len(points)):
        return 0.0
    true = inner.in_body(points).values
    errors = np.nan_to_num(np.abs(evaluate(function, points).reshape(true.shape) - true))
    lower, upper = bounds(comm, function.x.array.reshape(-1, true.shape[1]))
    return global_max(comm, errors) / float(np.max(upper - lower))
