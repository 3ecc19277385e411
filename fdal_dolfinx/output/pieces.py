"""Each rank's cells of both meshes, with the fields that ParaView shows on them."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.meshes.borders import NO_TAG, tag_of_each_cell
from fdal_dolfinx.output.holes import physical_piece
from fdal_dolfinx.output.lattice import Piece, straight_piece
from fdal_dolfinx.output.quantities import fluxes_at, has_fluxes, named_arrays
from fdal_dolfinx.results.field import Field
from fdal_dolfinx.results.solution import Solution, as_solved, sharp_field


def pieces_of(solution: Solution) -> dict[str, Piece]:
    """This rank's part of the background and of the body. Collective."""
    field, comm = solution.physical, solution.u.function_space.mesh.comm
    pieces = solved = _with_solved_fields(solution)
    if field is None:
        return pieces
    _add_tags(pieces["body"], field)
    if has_fluxes(field):
        # FD-DLM's fields are drawn where the meshes are now, but its materials lay elsewhere.
        if field.solid is None and comm.allreduce(field.snapshot.edited):
            with field.snapshot.restored():
                solved = _with_solved_fields(solution)
        for name, piece in pieces.items():
            piece.cell_data |= named_arrays(_fluxes_in_cells(solved[name], field))
    return pieces


def _with_solved_fields(solution: Solution) -> dict[str, Piece]:
    field = sharp_field(solution)
    with as_solved(solution):
        background = straight_piece({"u": solution.u})
        on_body = {"u2": solution.u2, "multiplier": solution.multiplier}
        return {
            "background": physical_piece(background, field) if field else background,
            "body": straight_piece(on_body, field.solid if field else None),
        }


def _add_tags(piece: Piece, field: Field) -> None:
    if field.description.body_tags is not None:
        tags = tag_of_each_cell(field.u2.function_space.mesh, field.description.body_tags)
        tags = np.where(tags == NO_TAG, -1.0, tags)[... if field.solid is None else field.solid]
        piece.cell_data["tag"] = np.repeat(tags, len(piece.cells) // max(len(tags), 1))[:, None]


def _fluxes_in_cells(piece: Piece, field: Field) -> NDArray:
    """At each cell's centre, where a gradient is best; at a vertex if that lies in a hole."""
    comm = field.u.function_space.mesh.comm
    fluxes = fluxes_at(field, piece.points[piece.cells].mean(axis=1))
    for vertices in piece.cells.T:
        void = np.isnan(fluxes).any(axis=tuple(range(1, fluxes.ndim)))
        if not comm.allreduce(int(void.sum())):
            break
        fluxes[void] = fluxes_at(field, piece.points[vertices[void]], rims=True)
    return fluxes
