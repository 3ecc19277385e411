"""The pieces of the cells that shapes cut, as simplices that fill them exactly."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from fdal_dolfinx.geometry.shapes.cut import ShapeCut
from fdal_dolfinx.meshes.basis import basis_of
from fdal_dolfinx.meshes.cells import determinant
from fdal_dolfinx.support.records import batches

# Simplices with less of the reference cell are not drawn.
_LEAST_VOLUME = 1e-9


class Filling(NamedTuple):
    """Simplices, each in one piece."""

    pieces: NDArray
    corners: NDArray
    """In the reference cell, as (simplex, corner, axis)."""

    def values(self, space: fem.FunctionSpace, coefficients: NDArray, rows: NDArray) -> NDArray:
        """A row for each corner, of fields given as (row, node, component); `rows` go by piece."""
        basis = basis_of(space.element.basix_element)
        values = np.empty((*self.corners.shape[:2], coefficients.shape[2]))
        for batch in batches(len(values), 4 * basis.size):
            own = coefficients[rows[self.pieces[batch]]]
            values[batch] = basis.values(self.corners[batch].mT).mT @ own
        return values.reshape(-1, coefficients.shape[2])


def filling(cut: ShapeCut, chosen: NDArray) -> Filling:
    """That of the pieces that a mask chooses. Each leaf is a fan from one of its corners."""
    dim, cells = cut.mesh.geometry.dim, np.unique(cut.pieces.cells[chosen])
    found = [Filling(np.arange(0), np.empty((0, dim + 1, dim)))]
    for batch in batches(len(cells), 200):
        walls, pieces = cut.walls_of(cells[batch])
        inner = np.flatnonzero(walls.ahead >= 0)
        faces, leaves = (
            np.append(np.arange(len(walls.behind)), inner),
            np.append(walls.behind, walls.ahead[inner]),
        )
        apexes = np.zeros((len(pieces), dim))
        apexes[leaves] = walls.corners[walls.starts[faces]]
        wanted = chosen[pieces[leaves]]
        face, bases, _ = walls.simplices(faces[wanted])
        leaf = leaves[wanted][face]
        corners = np.concatenate([apexes[leaf, None], bases], axis=1)
        kept = np.abs(determinant(bases - apexes[leaf, None])) > _LEAST_VOLUME
        found.append(Filling(pieces[leaf[kept]], corners[kept]))
    return Filling(*map(np.concatenate, zip(*found, strict=True)))
