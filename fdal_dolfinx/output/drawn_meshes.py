"""Each rank's cells of both meshes, with the fields that ParaView shows on them.

Cells of any order are split into straight ones, which every viewer can draw.
"""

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
from fdal_dolfinx.geometry.search import least_of_each
from fdal_dolfinx.geometry.shapes.base import OUTSIDE
from fdal_dolfinx.geometry.shapes.body import ShapeBody, shape_of
from fdal_dolfinx.meshes.borders import NO_TAG, tag_of_each_cell
from fdal_dolfinx.meshes.box import subcells
from fdal_dolfinx.meshes.cells import (
    determinant,
    geometry_element,
    is_simplex,
    owned_cell_nodes,
    points_of,
)
from fdal_dolfinx.output.drawn_pieces import simplices_of_pieces
from fdal_dolfinx.output.drawn_shapes import filling
from fdal_dolfinx.output.quantities import fluxes_at, has_fluxes, named_arrays
from fdal_dolfinx.results.field import Field
from fdal_dolfinx.results.solution import Solution, as_solved, sharp_field
from fdal_dolfinx.support.records import rows

_BISECTIONS = 12
# A file holds one kind of cell, so among boxes a simplex is a box with repeated vertices.
_SIMPLEX_AS_BOX = {2: [0, 1, 2, 2], 3: [0, 1, 2, 2, 3, 3, 3, 3]}


@dataclass
class DrawnMesh:
    """A rank's cells and fields. Cells have DOLFINx's vertex order and a positive volume."""

    points: NDArray
    cells: NDArray
    point_data: dict[str, NDArray]
    cell_data: dict[str, NDArray]


def drawn_meshes(solution: Solution) -> dict[str, DrawnMesh]:
    """This rank's part of the background and of the body. Collective."""
    field, comm = solution.physical, solution.u.function_space.mesh.comm
    meshes = solved = _with_solved_fields(solution)
    if field is None:
        return meshes
    if not shape_of(field.u2.function_space.mesh):
        _add_tags(meshes["body"], field)
    if has_fluxes(field):
        # FD-DLM's fields are drawn where the meshes are now, but its materials lay elsewhere.
        if field.solid is None and comm.allreduce(field.snapshot.edited):
            with field.snapshot.restored():
                solved = _with_solved_fields(solution)
        for name, drawn in meshes.items():
            drawn.cell_data |= named_arrays(_fluxes_in_cells(solved[name], field))
    return meshes


def _with_solved_fields(solution: Solution) -> dict[str, DrawnMesh]:
    field = sharp_field(solution)
    with as_solved(solution):
        on_body = {"u2": solution.u2, "multiplier": solution.multiplier}
        if field and (shape := shape_of(field.u2.function_space.mesh)):
            body = _inside_shapes(shape, field, on_body)
            as_u = DrawnMesh(body.points, body.cells, {"u": body.point_data["u2"]}, {})
            return {"background": _joined(_outside_shapes(shape, field), as_u), "body": body}
        return {
            "background": _sharp_background(field) if field else _straightened({"u": solution.u}),
            "body": _straightened(on_body, field.solid if field else None),
        }


def _sharp_background(field: Field) -> DrawnMesh:
    """Cells that a thin body divides are drawn piece by piece, so that u can jump in them."""
    mesh, pieces = field.u.function_space.mesh, field.pieces
    whole = np.ones(len(owned_cell_nodes(mesh)), bool)
    whole[pieces.cells if pieces else []] = False
    drawn = _with_physical_field(_straightened({"u": field.u}, whole), field)
    if pieces is None:
        return drawn
    corners, values = simplices_of_pieces(field.u, pieces)
    return _joined(drawn, _of_simplices(mesh, corners, {"u": values.reshape(-1, values.shape[2])}))


def _inside_shapes(shape: ShapeBody, field: Field, fields: Mapping[str, fem.Function]) -> DrawnMesh:
    """The solid cells of a shape's mesh, of which the cut ones are drawn up to its surface."""
    assert field.solid is not None
    mesh, count = field.u2.function_space.mesh, len(shape.pieces)
    chosen, whole = np.zeros(len(shape.rows), bool), field.solid.copy()
    chosen[shape.pieces], whole[:count] = field.solid[:count], False
    parts, drawn = filling(shape.cut, chosen), _straightened(fields, whole)
    cells = shape.rows[parts.pieces]
    values = {
        name: parts.values(f.function_space, _in_cells(f, np.arange(count)), shape.rows)
        for name, f in fields.items()
    }
    each = len(drawn.cells) // max(whole.sum(), 1)
    corners = shape.maps(cells).push_forward(parts.corners.mT).mT
    drawn = _joined(drawn, _of_simplices(mesh, corners, values))
    if field.description.body_tags is not None:
        cells = np.append(np.repeat(np.flatnonzero(whole), each), cells)
        drawn.cell_data["tag"] = _drawn_tags(field)[cells, None]
    return drawn


def _outside_shapes(shape: ShapeBody, field: Field) -> DrawnMesh:
    """The outer material's whole cells and pieces."""
    cut, is_solid = shape.cut, not field.void_outside
    parts = filling(cut, (cut.pieces.labels == OUTSIDE) & is_solid)
    coefficients = _in_cells(field.u, cut.pieces.cells[shape.outer_pieces])
    coefficients += field.pieces.excess if field.pieces else 0
    values = parts.values(field.u.function_space, coefficients, shape.rows)
    corners = rows(cut.maps, cut.pieces.cells[parts.pieces]).push_forward(parts.corners.mT).mT
    drawn = _straightened({"u": field.u}, (cut.labels == OUTSIDE) & is_solid)
    return _joined(drawn, _of_simplices(cut.mesh, corners, {"u": values}))


def _in_cells(function: fem.Function, cells: NDArray | slice) -> NDArray:
    dofmap = function.function_space.dofmap
    return function.x.array.reshape(-1, dofmap.index_map_bs)[dofmap.list[cells]]


def _of_simplices(mesh: Mesh, corners: NDArray, values: dict[str, NDArray]) -> DrawnMesh:
    """Loose simplices, (simplex, corner, axis), as cells of the mesh's kind."""
    points, dim = corners.reshape(-1, corners.shape[2]), corners.shape[2]
    cells = _oriented(points, np.arange(len(points)).reshape(-1, dim + 1), simplex=True)
    return DrawnMesh(
        points, cells if is_simplex(mesh) else cells[:, _SIMPLEX_AS_BOX[dim]], values, {}
    )


def _joined(first: DrawnMesh, second: DrawnMesh) -> DrawnMesh:
    return DrawnMesh(
        np.vstack([first.points, second.points]),
        np.vstack([first.cells, len(first.points) + second.cells]),
        {name: np.vstack([v, second.point_data[name]]) for name, v in first.point_data.items()},
        {},
    )


def _drawn_tags(field: Field) -> NDArray:
    tags = tag_of_each_cell(field.u2.function_space.mesh, field.description.body_tags)
    return np.where(tags == NO_TAG, -1.0, tags)


def _add_tags(drawn: DrawnMesh, field: Field) -> None:
    if field.description.body_tags is not None:
        tags = _drawn_tags(field)[... if field.solid is None else field.solid]
        drawn.cell_data["tag"] = np.repeat(tags, len(drawn.cells) // max(len(tags), 1))[:, None]


def _fluxes_in_cells(drawn: DrawnMesh, field: Field) -> NDArray:
    """At each cell's centre, where a gradient is best; at a vertex if that lies in a hole."""
    comm = field.u.function_space.mesh.comm
    fluxes = fluxes_at(field, drawn.points[drawn.cells].mean(axis=1))
    for vertices in drawn.cells.T:
        void = np.isnan(fluxes).any(axis=tuple(range(1, fluxes.ndim)))
        if not comm.allreduce(int(void.sum())):
            break
        fluxes[void] = fluxes_at(field, drawn.points[vertices[void]], rims=True)
    return fluxes


def _straightened(fields: Mapping[str, fem.Function], chosen: NDArray | None = None) -> DrawnMesh:
    """Sample functions of one mesh at the nodes of the highest degree among them. Collective.

    A mask may choose some of the owned cells.
    """
    mesh = next(iter(fields.values())).function_space.mesh
    dim, simplex = mesh.topology.dim, is_simplex(mesh)
    shown = slice(len(owned_cell_nodes(mesh))) if chosen is None else np.flatnonzero(chosen)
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
    nodes = fem.functionspace(mesh, element).dofmap.list[shown]
    used, numbers = np.unique(nodes, return_inverse=True)
    nodes = numbers.reshape(nodes.shape)

    def at_nodes(by_cell: NDArray) -> NDArray:
        values = np.empty((len(used), by_cell.shape[2]))
        values[nodes] = by_cell
        return values

    corners = subcells(dim, simplex, degree)
    local = np.abs(corners[:, :, None] - reference).sum(axis=3).argmin(axis=2)
    table = geometry_element(mesh).tabulate(0, reference)[0, :, :, 0]
    points = at_nodes(table @ points_of(mesh)[owned_cell_nodes(mesh)[shown]])
    cells = _oriented(points, nodes[:, local].reshape(-1, local.shape[1]), simplex)
    drawn = DrawnMesh(points, cells, {}, {})
    for name, field in fields.items():
        space, coefficients = field.function_space, _in_cells(field, shown)
        if name in nodal:
            drawn.point_data[name] = at_nodes(tabulate(space, reference) @ coefficients)
        else:
            drawn.cell_data[name] = np.repeat(coefficients[:, 0], len(local), axis=0)
    return drawn


def _jumps(space: fem.FunctionSpace) -> bool:
    """Whether a function of this space can have several values at a vertex. Collective."""
    corners = len(basix.geometry(space.mesh.basix_cell()))
    if not space.element.basix_element.entity_dofs[0][0]:
        return True
    # A contact resistance splits the body's space between parts that share nodes.
    vertices, nodes = space.mesh.geometry.dofmaps[0][:, :corners], space.dofmap.list[:, :corners]
    node_at = np.empty(len(space.mesh.geometry.x), nodes.dtype)
    node_at[vertices] = nodes
    return bool(space.mesh.comm.allreduce(int((node_at[vertices] != nodes).any())))


def _oriented(points: NDArray, cells: NDArray, simplex: bool) -> NDArray:
    """Mirror the inverted cells, which ParaView would integrate with the wrong sign."""
    dim, order = points.shape[1], np.arange(cells.shape[1])
    neighbours = order[1:] if simplex else 2 ** np.arange(dim)
    inverted = determinant(points[cells[:, neighbours]] - points[cells[:, :1]]) < 0
    cells[inverted] = cells[inverted][:, [1, 0, *order[2:]] if simplex else order ^ 1]
    return cells


def _with_physical_field(drawn: DrawnMesh, field: Field) -> DrawnMesh:
    """The background with the body's field inside the body, and no cells in holes. Collective.

    The vertices that are left in a hole move to its wall.
    """
    values, points = drawn.point_data["u"].copy(), drawn.points.copy()
    found = field.in_body(points)
    values[found.in_body] = found.values[found.in_body]
    void = np.isnan(values[:, 0])
    if not field.u.function_space.mesh.comm.allreduce(int(void.sum())):
        return DrawnMesh(points, drawn.cells, {"u": values}, {})

    cells = drawn.cells[~void[drawn.cells].all(axis=1)]
    rim = cells[void[cells].any(axis=1)]
    cell, inner, outer = np.nonzero(void[rim][:, :, None] & ~void[rim][:, None])
    inner, outer = np.unique(np.column_stack([rim[cell, inner], rim[cell, outer]]), axis=0).T
    on_wall = _last_before_hole(field, points[outer], points[inner])
    nearest = least_of_each(inner, np.linalg.norm(on_wall - points[inner], axis=1))
    points[inner[nearest]] = on_wall[nearest]
    values[inner[nearest]] = field.values(on_wall[nearest]).values

    used, cells = np.unique(cells, return_inverse=True)
    return DrawnMesh(points[used], cells.reshape(-1, drawn.cells.shape[1]), {"u": values[used]}, {})


def _last_before_hole(field: Field, outside: NDArray, inside: NDArray) -> NDArray:
    for _ in range(_BISECTIONS):
        middle = (outside + inside) / 2
        found = field.in_body(middle)
        void = (found.in_body & np.isnan(found.values[:, 0]))[:, None]
        outside, inside = np.where(void, outside, middle), np.where(void, middle, inside)
    return outside
