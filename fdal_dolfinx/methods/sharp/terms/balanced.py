"""A stiffness that resists no rigid motion of some groups of nodes, applied without net forces."""

from __future__ import annotations

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from fdal_dolfinx.assembly.modes import centred_motions
from fdal_dolfinx.meshes.components import Bodies
from fdal_dolfinx.methods.sharp.geometry import Geometry
from fdal_dolfinx.methods.sharp.numbering import Block
from fdal_dolfinx.methods.sharp.shapes.geometry import ShapeGeometry
from fdal_dolfinx.support.linalg import Owner, submatrix, times
from fdal_dolfinx.support.parallel import global_sum


class BalancedStiffness:
    """Rounding would give a stiff particle's joins, or a stiff grain's cells, net forces."""

    def __init__(
        self, block: Block, geometry: Geometry | ShapeGeometry, groups: Bodies, solid: NDArray
    ) -> None:
        """Take the body's part of a block, whose forces are balanced in place. Collective.

        `solid` tells which of the body's unknowns have material.
        """
        self._comm = comm = geometry.space.mesh.comm
        count, size = len(solid), geometry.space.dofmap.index_map_bs
        with Owner() as own:
            first = block.matrix.getOwnershipRange()[1] - count
            on_body = own(PETSc.IS().createStride(count, first, 1, comm))
            on_body.setBlockSize(size)
            self.matrix = submatrix(block.matrix, on_body, on_body)

        particles, labels = groups
        labels = labels[: count // size]
        motions = centred_motions(comm, geometry.body_points, labels, particles, size)
        labels = np.repeat(labels, size)
        motions[~solid] = 0
        spans = geometry.particles.spanning[geometry.particles.bodies.labels[: count // size]]
        motions[np.repeat(spans, size), size:] = 0
        self._modes = modes = motions.shape[1]
        columns = np.add.outer(labels * modes, np.arange(modes)).ravel()
        entries = motions.ravel(), columns, np.arange(count + 1) * modes
        self._motions = sp.csr_array(entries, (count, particles * modes))
        grams = global_sum(comm, self._motions.T @ motions).reshape(-1, modes, modes)
        self._inverse_grams = np.linalg.pinv(grams, hermitian=True)
        for forces in block.forces[:, block.forces.shape[1] - count :]:
            forces[:] = self._deformation(forces)

    def force(self, values: NDArray) -> NDArray:
        """The matrix times a field of the body."""
        return self._deformation(times(self.matrix, self._deformation(values)))

    def _deformation(self, values: NDArray) -> NDArray:
        """A field less the rigid motions of the groups."""
        loads = global_sum(self._comm, self._motions.T @ values).reshape(-1, self._modes, 1)
        return values - self._motions @ (self._inverse_grams @ loads).ravel()

    def destroy(self) -> None:
        """Free the matrix."""
        self.matrix.destroy()
