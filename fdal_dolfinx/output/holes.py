"""Gives the background's cells the physical field: the body's inside it, and none in a hole."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.geometry.search import least_of_each
from fdal_dolfinx.output.lattice import Piece
from fdal_dolfinx.results.field import Field

_BISECTIONS = 12


def physical_piece(piece: Piece, field: Field) -> Piece:
    """Drop the cells in holes, and pull the vertices left in them to their walls. Collective."""
    values, points = piece.point_data["u"].copy(), piece.points.copy()
    found = field.in_body(points)
    values[found.in_body] = found.values[found.in_body]
    void = np.isnan(values[:, 0])
    if not field.u.function_space.mesh.comm.allreduce(int(void.sum())):
        return Piece(points, piece.cells, {"u": values}, {})

    cells = piece.cells[~void[piece.cells].all(axis=1)]
    rim = cells[void[cells].any(axis=1)]
    cell, inner, outer = np.nonzero(void[rim][:, :, None] & ~void[rim][:, None])
    inner, outer = np.unique(np.column_stack([rim[cell, inner], rim[cell, outer]]), axis=0).T
    on_wall = _last_before_hole(field, points[outer], points[inner])
    nearest = least_of_each(inner, np.linalg.norm(on_wall - points[inner], axis=1))
    points[inner[nearest]] = on_wall[nearest]
    values[inner[nearest]] = field.values(on_wall[nearest]).values

    used, cells = np.unique(cells, return_inverse=True)
    return Piece(points[used], cells.reshape(-1, piece.cells.shape[1]), {"u": values[used]}, {})


def _last_before_hole(field: Field, outside: NDArray, inside: NDArray) -> NDArray:
    for _ in range(_BISECTIONS):
        middle = (outside + inside) / 2
        found = field.in_body(middle)
        void = (found.in_body & np.isnan(found.values[:, 0]))[:, None]
        outside, inside = np.where(void, outside, middle), np.where(void, middle, inside)
    return outside
