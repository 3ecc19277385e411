"""A solution's true values on the outer boundary and on the walls of holes, as DG Functions.

A condition that depends on u needs them. `u` has other values where the body lies in the boundary,
and `u2` has none in a hole.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from fdal_dolfinx.geometry.facets import Facets
from fdal_dolfinx.geometry.points import evaluate
from fdal_dolfinx.geometry.shapes.base import OUTSIDE
from fdal_dolfinx.geometry.shapes.body import ShapeBody, shape_of
from fdal_dolfinx.meshes.basis import inner_nodes
from fdal_dolfinx.meshes.cells import dof_points
from fdal_dolfinx.results.field import Field
from fdal_dolfinx.support.parallel import global_sum

# Samples lie this share of a cell off a shape's wall, so that their side is certain.
_OFF_WALL = 1e-6


class Reading(NamedTuple):
    """How a Function was filled."""

    replaced: NDArray
    """The cells that do not hold their own mesh's field."""
    misfit: float = 0.0
    """The mean error on the surface, which one polynomial for each cell leaves."""


def read_sides(field: Field, target: fem.Function, pairs: NDArray) -> Reading:
    """On some boundary facets, take the field of the material that has most of each cell's."""
    mesh = target.function_space.mesh
    target.interpolate(field.u)
    if field.solid is None:
        return Reading(np.arange(0))
    shape = shape_of(field.u2.function_space.mesh)
    if shape and field.void_outside:
        inner = field.u2.x.array[field.u2.function_space.dofmap.list[field.solid]]
        target.x.array[target.function_space.dofmap.list[shape.hosts[field.solid]]] = inner
    facets = Facets.of(mesh, pairs)
    points = facets.positions(facets.in_cell(inner_nodes(facets.shape.cell, 3).T)).mT
    cells, points = np.repeat(pairs[:, 0], points.shape[1]), points.reshape(-1, points.shape[2])
    found = field.jets(points)
    solid = np.isfinite(found.values[:, 0, 0])
    votes = np.bincount(cells, solid * np.where(found.in_body, 1, -1))
    covered = solid & (votes[cells] > 0)
    errors = _fit(
        target, cells[covered], points[covered], found.values[covered, 0], found.in_body[covered]
    )
    return Reading(np.unique(cells[covered]), _mean(target, errors, solid.sum()))


def read_walls(field: Field, target: fem.Function, pairs: NDArray) -> Reading:
    """On some facets of the body, take its own field, or in a hole that beyond the wall."""
    space = target.function_space
    target.interpolate(field.u2)
    if field.solid is None or not space.mesh.comm.allreduce(int((~field.solid).sum())):
        return Reading(np.arange(0))
    holes = np.unique(pairs[~field.solid[pairs[:, 0]], 0])
    if shape := shape_of(space.mesh):
        cells, points = _beyond_walls(shape)
        jets = field.jets(points).values[:, 0]
        usable = np.isin(cells, holes) & np.isfinite(jets[:, 0])
        errors = _fit(target, cells[usable], points[usable], jets[usable], usable[usable])
        return Reading(holes, _mean(target, errors, len(errors)))
    nodes = space.dofmap.list[holes].ravel()
    points = dof_points(space)[nodes]
    values = field.values(points).values[:, 0]
    target.x.array[nodes] = np.where(np.isnan(values), evaluate(field.u, points), values)
    return Reading(holes)


def _beyond_walls(shape: ShapeBody) -> tuple[NDArray, NDArray]:
    """Cells of a shape's mesh, and points just across the patches that bound them."""
    patches = shape.cut.patches
    points, normals = (values.reshape(-1, patches.dim) for values in patches.spread_points(2))
    pieces = np.repeat(np.append(patches.facet_numbers, patches.backs), 2)
    inside = shape.cut.pieces.labels[pieces] != OUTSIDE
    cells, normals = shape.rows[pieces[inside]], np.vstack([normals, -normals])[inside]
    steps = _OFF_WALL * shape.maps(cells).widths[:, None] * normals
    return cells, np.vstack([points, points])[inside] + steps


def _fit(
    target: fem.Function, cells: NDArray, points: NDArray, jets: NDArray, trusted: NDArray
) -> NDArray:
    """Give each cell the mean tangent plane of its trusted samples; returns the error at all."""
    space, dim = target.function_space, points.shape[1]
    distinct, place = np.unique(cells, return_inverse=True)
    sums = np.zeros((len(distinct), 2 * dim + 2))
    np.add.at(sums, place[trusted], np.column_stack([np.ones(len(cells)), jets, points])[trusted])
    levels, slopes, centres = np.split(sums[:, 1:] / sums[:, :1], [1, 1 + dim], axis=1)
    nodes = space.dofmap.list[distinct]
    steps = dof_points(space)[nodes] - centres[:, None]
    target.x.array[nodes] = levels + np.einsum("cna,ca->cn", steps, slopes)
    fitted = levels[place, 0] + np.einsum("pa,pa->p", points - centres[place], slopes[place])
    return np.abs(fitted - jets[:, 0])


def _mean(target: fem.Function, errors: NDArray, count: int) -> float:
    total, count = global_sum(target.function_space.mesh.comm, np.array([errors.sum(), count]))
    return float(total / max(count, 1))
