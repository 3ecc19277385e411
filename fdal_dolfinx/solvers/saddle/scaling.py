"""The system in variables without units, where a small residual means a right field."""

from __future__ import annotations

import functools

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from fdal_dolfinx.support.linalg import (
    BlockVector,
    Owner,
    diagonal,
    entrywise,
    jacobi_spectrum,
    shell_matrix,
    times,
    weakly,
)
from fdal_dolfinx.support.parallel import global_max, global_sum, orthonormalised
from fdal_dolfinx.system.dlm.blocks import System


class Scaling:
    """Diagonal scalings that make A, A₂ and the constraint's Schur complement of order one."""

    def __init__(self, system: System) -> None:
        self.background_diagonal = diagonal(system.A)
        self.body_diagonal = diagonal(system.A2)
        self.unit = float(
            system.comm.allreduce(self.background_diagonal.sum()) / system.A.getSize()[0]
        )
        """A typical diagonal entry of A."""
        with Owner() as own:
            weights = own(entrywise(np.abs, system.interpolation))
            reach = times(weights, np.ones(len(self.background_diagonal)))
            crowd = times(weights, np.ones(len(reach)), transpose=True)
            share = times(weights, self.background_diagonal / np.maximum(crowd, 1))
            self.body_share = np.where(reach > 0, share / np.where(reach > 0, reach, 1), self.unit)
            """For each body unknown, its share of A's diagonal where it lies."""
            self.background = self.background_diagonal**-0.5
            self.body = np.maximum(np.abs(self.body_diagonal), self.body_share) ** -0.5
            squares = own(entrywise(np.square, system.C))
            schur = times(squares, self.background**2)
            schur += times(own(entrywise(np.square, system.C2)), self.body**2)
            self.multiplier = schur**-0.5
            self.under_body = crowd + times(squares, 1 / schur, transpose=True) > 0
            """Which background unknowns the body touches."""
        self.all = np.concatenate([self.background, self.body, self.multiplier])
        self.jump = max(global_max(system.comm, self.body_diagonal / self.body_share), 0) + 1
        """About β₂/β where the body is stiffest."""
        self._A = system.A

    @functools.cached_property
    def background_bound(self) -> float:
        """An upper estimate of the eigenvalues of A over its diagonal."""
        return 1.1 * jacobi_spectrum(self._A, self.background_diagonal, 6)[1]

    def near_body(self, layers: int) -> NDArray:
        """Which background unknowns are within some layers of cells of the body."""
        near = self.under_body
        # Random weights keep a row's entries from cancelling.
        weights = np.random.default_rng(0).uniform(1, 2, len(near))
        for _ in range(layers):
            near = times(self._A, weights * near) != 0
        return near


class ScaledSystem:
    """The operator (ST)ᵀ K (ST), for the system's matrix K and the diagonal scaling S.

    S shrinks the rows of a stiff body, and with them its balance of forces, which does not depend
    on its stiffness. T stretches each body's rigid modes back to order one.
    """

    def __init__(self, system: System) -> None:
        self.system, self.scaling, self._own = system, Scaling(system), Owner()
        self._x, self._y = self.block_vector(), self.block_vector()
        self._separate_rigid_modes()
        sizes = self._x.sizes
        self.operator = self._own(
            shell_matrix((sizes, sizes), weakly(self._mult), system.A.getComm())
        )

        rigid, combinations = system.modes, system.null_modes
        self._null = np.empty((sizes[0], combinations.shape[1]))
        for k, combination in enumerate(combinations.T):
            parts = [rigid.background @ combination, rigid.body @ combination, 0 * self._x.parts[2]]
            self._null[:, k] = self.scale_solution(np.concatenate(parts))
        self._null = orthonormalised(system.comm, self._null)

    def block_vector(self) -> BlockVector:
        """Zeros for the three blocks, destroyed with this object."""
        return self._own(BlockVector([self.system.A, self.system.A2, self.system.M]))

    def _separate_rigid_modes(self) -> None:
        rigid, scale = self.system.modes, self.scaling.body
        rows, count = rigid.centred.shape
        columns = np.add.outer(rigid.labels * count, np.arange(count)).ravel()

        def by_body(values: NDArray) -> sp.csr_array:
            starts = np.arange(rows + 1) * count
            return sp.csr_array((values.ravel(), columns, starts), (rows, rigid.bodies * count))

        def grams(left: NDArray, right: NDArray) -> NDArray:
            return global_sum(self.system.comm, by_body(left).T @ right).reshape(-1, count, count)

        modes = rigid.centred / scale[:, None]
        inverse = np.linalg.inv(np.linalg.cholesky(grams(modes, modes)))
        change = inverse.transpose(0, 2, 1).reshape(-1, count)
        modes = by_body(modes) @ change
        response = by_body(scale[:, None] * rigid.response) @ change
        self._modes, self._response = by_body(modes), by_body(response)
        self._mode_stiffness = grams(modes, response)
        held = grams(modes, (self.scaling.body_share * scale**2)[:, None] * modes)
        stiffness = np.einsum("bkk->bk", held + np.abs(self._mode_stiffness)).ravel()
        self._stretch = np.maximum(stiffness**-0.5, 1)

    def _amounts(self, body: NDArray) -> NDArray:
        return global_sum(self.system.comm, self._modes.T @ body)

    def _stretched(self, values: NDArray, power: int) -> NDArray:
        """Apply T or its inverse in place."""
        body = self._x.split(values)[1]
        amounts = self._amounts(body)
        body -= self._modes @ amounts
        # One pass leaves rounding errors of the large part, which may outweigh the small one.
        body += self._modes @ (self._stretch**power * amounts - self._amounts(body))
        return values

    def scale_solution(self, x: NDArray, out: NDArray | None = None) -> NDArray:
        """From physical unknowns to scaled ones."""
        return self._stretched(np.divide(x, self.scaling.all, out=out), -1)

    def unscale_solution(self, y: NDArray) -> NDArray:
        """From scaled unknowns to physical ones."""
        return self._stretched(y.copy(), 1) * self.scaling.all

    def scale_residual(self, r: NDArray) -> NDArray:
        """From a physical right-hand side to a scaled one."""
        return self._stretched(r * self.scaling.all, 1)

    def unscale_residual(self, r: NDArray, out: NDArray) -> None:
        """From a scaled right-hand side to a physical one."""
        out[:] = r
        np.divide(self._stretched(out, -1), self.scaling.all, out=out)

    def move_rigidly(self, residual: NDArray) -> NDArray:
        """How the bodies give way to the net force of a residual, with the background held."""
        amounts = self._stretch**2 * self._amounts(self.scaling.body * residual)
        return self.scaling.body * (self._modes @ amounts)

    def remove_null_space(self, values: NDArray) -> None:
        """Project a scaled vector in place."""
        if self._null.shape[1]:
            values -= self._null @ global_sum(self.system.comm, self._null.T @ values)

    def residual(self, b: PETSc.Vec, y: PETSc.Vec) -> float:
        """The true residual of a scaled solution, relative to the scaled right-hand side."""
        with Owner() as own:
            difference = own(b.duplicate())
            self.operator.mult(y, difference)
            difference.axpy(-1, b)
            return difference.norm() / (b.norm() or 1)

    def _mult(self, source: PETSc.Vec, target: PETSc.Vec) -> None:
        system, x, y, scale = self.system, self._x, self._y, self.scaling.body
        np.multiply(source.array_r, self.scaling.all, out=x.array)
        body = x.split(source.array_r)[1]
        amounts = self._amounts(body)
        deformation, motion = body - self._modes @ amounts, self._stretch * amounts
        x.parts[1][:] = scale * (deformation + self._modes @ motion)

        system.A.mult(x.blocks[0], y.blocks[0])
        system.C.multTransposeAdd(x.blocks[2], y.blocks[0], y.blocks[0])
        system.C2.mult(x.blocks[1], y.blocks[2])
        y.blocks[2].scale(-1)
        system.C.multAdd(x.blocks[0], y.blocks[2], y.blocks[2])
        system.C2.multTranspose(x.blocks[2], y.blocks[1])
        result = np.multiply(y.array, self.scaling.all, out=target.array)

        # A₂ never meets the rigid part, which would drown the deformation in rounding errors.
        reaction = -scale * y.parts[1]
        force = scale * system.body_force(scale * deformation) + self._response @ motion + reaction
        net = global_sum(system.comm, self._response.T @ deformation + self._modes.T @ reaction)
        count = self._mode_stiffness.shape[1]
        net += (self._mode_stiffness @ motion.reshape(-1, count, 1)).ravel()
        x.split(result)[1][:] = force + self._modes @ (self._stretch * net - self._amounts(force))

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self._own.destroy()
