"""Cells that are affine images of the reference cell: boxes and straight simplices."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fdal_dolfinx.meshes.cells import determinant, inverse, is_simplex, points_of


@dataclass
class AffineCells:
    """The maps x = origin + jacobian X of some cells. Points are (cell, axis, point)."""

    origin: NDArray
    jacobian: NDArray
    inverse: NDArray

    @classmethod
    def of(cls, mesh: Mesh, cells: NDArray) -> AffineCells:
        """The maps of some cells of a mesh."""
        dim = mesh.geometry.dim
        along_axes = range(1, dim + 1) if is_simplex(mesh) else 2 ** np.arange(dim)
        x = points_of(mesh)[mesh.geometry.dofmaps[0][cells][:, [0, *along_axes]]]
        jacobian = np.ascontiguousarray((x[:, 1:] - x[:, :1]).mT)
        return cls(x[:, 0], jacobian, inverse(jacobian))

    @property
    def scales(self) -> NDArray:
        """Each cell's volume over that of the reference cell."""
        return np.abs(determinant(self.jacobian))

    @property
    def widths(self) -> NDArray:
        """About the least height of each cell."""
        return 1 / np.linalg.norm(self.inverse, axis=2).max(axis=1)

    def push_forward(self, reference: NDArray) -> NDArray:
        """Where reference points lie."""
        return self.origin[:, :, None] + self.jacobian @ reference

    def pull_back(self, points: NDArray) -> NDArray:
        """The reference coordinates of points, inside the cell or not."""
        return self.inverse @ (points - self.origin[:, :, None])
