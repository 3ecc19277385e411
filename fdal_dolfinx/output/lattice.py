"""Cuts cells of any order into straight ones, which every viewer can draw."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fdal_dolfinx.geometry.locate import tabulate
from fdal_dolfinx.meshes.box import subcells
from fdal_dolfinx.meshes.cells import (
    determinant,
    geometry_element,
    is_simplex,
    owned_cell_nodes,
    points_of,
)


@dataclass
class Piece:
    """A rank's cells and fields. Cells have DOLFINx's vertex order and a positive volume."""

    points: NDArray
    cells: NDArray
    point_data: dict[str, NDArray]
    cell_data: dict[str, NDArray]


def mapped(mesh: Mesh, cell_nodes: NDArray, reference: NDArray) -> NDArray:
    """The same reference points in each of some cells, as (cell, point, axis)."""
    table = geometry_element(mesh).tabulate(0, np.ascontiguousarray(reference))[0, :, :, 0]
    return table @ points_of(mesh)[cell_nodes]


def straight_piece(fields: Mapping[str, fem.Function], chosen: NDArray | None = None) -> Piece:
    """Sample functions of one mesh at the nodes of the highest degree among them. Collective.

    A mask may choose some of the owned cells.
    """
    mesh = next(iter(fields.values())).function_space.mesh
    dim, simplex = mesh.topology.dim, is_simplex(mesh)
    drawn = slice(len(owned_cell_nodes(mesh))) if chosen is None else np.flatnonzero(chosen)
    elements = {name: field.ufl_element() for name, field in fields.items()}
    nodal = {name: e for name, e in elements.items() if e.embedded_superdegree > 0}
    degree = max([mesh.geometry.cmaps[0].degree, *(e.embedded_superdegree for e in nodal.values())])
    element = basix.ufl.element(
        "Lagrange",
        mesh.basix_cell(),
        degree,
        basix.LagrangeVariant.equispaced,
        discontinuous=any(_jumps(fields[name].function_space) for name in nodal),
    )
    reference = element.basix_element.points
    nodes = fem.functionspace(mesh, element).dofmap.list[drawn]
    used, numbers = np.unique(nodes, return_inverse=True)
    nodes = numbers.reshape(nodes.shape)

    def at_nodes(by_cell: NDArray) -> NDArray:
        values = np.empty((len(used), by_cell.shape[2]))
        values[nodes] = by_cell
        return values

    corners = subcells(dim, simplex, degree)
    local = np.abs(corners[:, :, None] - reference).sum(axis=3).argmin(axis=2)
    points = at_nodes(mapped(mesh, owned_cell_nodes(mesh)[drawn], reference))
    cells = _oriented(points, nodes[:, local].reshape(-1, local.shape[1]), simplex)
    piece = Piece(points, cells, {}, {})
    for name, field in fields.items():
        space = field.function_space
        rows = field.x.array.reshape(-1, space.dofmap.index_map_bs)
        coefficients = rows[space.dofmap.list[drawn]]
        if name in nodal:
            piece.point_data[name] = at_nodes(tabulate(space, reference) @ coefficients)
        else:
            piece.cell_data[name] = np.repeat(coefficients[:, 0], len(local), axis=0)
    return piece


def _jumps(space: fem.FunctionSpace) -> bool:
    """Whether a function of this space can have several values at a vertex."""
    return not space.element.basix_element.entity_dofs[0][0]


def _oriented(points: NDArray, cells: NDArray, simplex: bool) -> NDArray:
    """Mirror the inverted cells, which ParaView would integrate with the wrong sign."""
    dim, order = points.shape[1], np.arange(cells.shape[1])
    neighbours = order[1:] if simplex else 2 ** np.arange(dim)
    inverted = determinant(points[cells[:, neighbours]] - points[cells[:, :1]]) < 0
    cells[inverted] = cells[inverted][:, [1, 0, *order[2:]] if simplex else order ^ 1]
    return cells
