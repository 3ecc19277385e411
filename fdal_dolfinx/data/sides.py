"""Continues one side of a sharp solution across its interface, in the cells of another mesh.

A cell that the interface cuts needs the field of its own material throughout. Its nodes beyond the
interface would read the other side's.
"""

from __future__ import annotations

import basix
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from fdal_dolfinx.geometry.cut.pieces import Outline
from fdal_dolfinx.meshes.cells import CellMaps, dof_points
from fdal_dolfinx.results.field import Field
from fdal_dolfinx.support.records import rows

# Samples fill so many times a cell: first just less than itself, and more if its side was missed.
_SPREADS = (0.98, 1.5, 2.5)


def read_outer_side(field: Field, copy: fem.Function) -> None:
    """Correct a DG copy of `field.u` beside the body. Collective."""
    found = field.jets(dof_points(copy.function_space))
    known, by_node = np.isfinite(found.values[:, 0, 0]), _by_node(copy)
    by_node[known] = found.values[known, :, 0]
    beyond = found.in_body[copy.function_space.dofmap.list].any(axis=1)
    continue_side(field, copy, np.flatnonzero(beyond), in_body=False)


def continue_side(field: Field, copy: fem.Function, cells: NDArray, in_body: bool) -> None:
    """In some cells of a DG function, take the mean tangent plane of one side. Collective.

    Cells far from that side stay as they are.
    """
    space, mesh = copy.function_space, copy.function_space.mesh
    lattice = basix.create_lattice(mesh.basix_cell(), 2, basix.LatticeType.equispaced, True)
    places, maps, dim = dof_points(space), CellMaps(mesh), mesh.geometry.dim
    cells = cells[cells < len(maps.nodes)]
    for spread in _SPREADS:
        x = maps.push_forward(cells, lattice)[0]
        x += (spread - 1) * (x - x.mean(axis=1, keepdims=True))
        found = field.jets(x.reshape(-1, dim))
        usable = (found.in_body == in_body) & np.isfinite(found.values[:, 0, 0])
        usable, jets = usable.reshape(x.shape[:2]), np.nan_to_num(found.values)
        jets, met = jets.reshape(*usable.shape, *jets.shape[1:]), usable.any(axis=1)
        weights = usable[met] / usable[met].sum(axis=1, keepdims=True)
        centres, means = (np.einsum("cp,cp...->c...", weights, v[met]) for v in (x, jets))
        nodes = space.dofmap.list[cells[met]]
        _by_node(copy)[nodes] = _on_tangents(means, places[nodes] - centres[:, None])
        cells = cells[~met]
    copy.x.scatter_forward()


def excess_in_pieces(field: Field, copy: fem.Function, outline: Outline) -> NDArray:
    """What a DG copy lacks of the tangent plane in each piece of a cut. Collective."""
    space, cut = copy.function_space, outline.cut
    found, reference = outline.points_in_pieces()
    points = rows(cut.maps, found).push_forward(reference[:, :, None])[..., 0]
    jets = field.jets(points)
    # Where the two bodies' facets differ, a point may lie on the wrong side.
    usable = np.isfinite(jets.values[:, 0, 0]) & ~jets.in_body
    nodes = space.dofmap.list[cut.cells]
    excess, own = np.zeros((*nodes.shape, space.dofmap.index_map_bs)), nodes[found[usable]]
    steps = dof_points(space)[own] - points[usable, None]
    excess[found[usable]] = _on_tangents(jets.values[usable], steps) - _by_node(copy)[own]
    return excess


def _on_tangents(jets: NDArray, steps: NDArray) -> NDArray:
    """From jets (cell, component, slot), the values after some steps (cell, node, axis)."""
    return jets[:, None, :, 0] + steps @ jets[:, :, 1:].mT


def _by_node(function: fem.Function) -> NDArray:
    return function.x.array.reshape(-1, function.function_space.dofmap.index_map_bs)
