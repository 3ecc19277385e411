"""A system in variables without units, where a small residual means a right field."""

from __future__ import annotations

from typing import Generic, TypeVar

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from fdal_dolfinx.assembly.system import System
from fdal_dolfinx.support.linalg import BlockVector, Owner, shell_matrix, times, weakly
from fdal_dolfinx.support.parallel import global_sum, orthonormalised

SystemT = TypeVar("SystemT", bound=System)

ROUNDING = 16 * np.finfo(float).eps
"""The scaled operator has norm of order one, so rounding leaves this times the solution's norm."""
# A mode that is held by less than this is loose, and what holds it is rounding.
_UNHELD = 1e-24


class ScaledSystem(Generic[SystemT]):
    """The operator (ST)ᵀ K (ST), for the system's matrix K and the diagonal scaling S.

    S shrinks the rows of a stiff body, and with them its balance of forces, which does not depend
    on its stiffness. T stretches each body's rigid modes back to order one.
    """

    def __init__(
        self, system: SystemT, scale: NDArray, body_support: NDArray, free: NDArray
    ) -> None:
        """Scale a system.

        Args:
            system: The system.
            scale: The diagonal of S.
            body_support: For each body unknown, about the stiffness with which it is held.
            free: Which unknowns take part.
        """
        self.system, self.scale, self._own = system, scale, Owner()
        self._x, self._y = self.block_vector(), self.block_vector()
        self._body_scale = self._body_part(scale)
        self._separate_rigid_modes(body_support)
        sizes = self._x.sizes
        self.operator = self._own(
            shell_matrix((sizes, sizes), weakly(self._mult), system.A.getComm())
        )

        self._free = free
        self._null = orthonormalised(system.comm, self.scaled_motions(system.null_modes).T)

    def scaled_motions(self, combinations: NDArray) -> NDArray:
        """For each column that combines the modes, a row: that motion of the free unknowns."""
        rigid = self.system.modes
        motions = np.zeros((combinations.shape[1], len(self.scale)))
        for motion, combination in zip(motions, combinations.T, strict=True):
            background, body, *_ = self._x.split(motion)
            background[:], body[:] = rigid.background @ combination, rigid.body @ combination
            self.scale_solution(self._free * motion, out=motion)
        return motions

    def _multiply_without_body(self, x: BlockVector, y: BlockVector) -> None:
        """Set y to the system's matrix, less A₂, times x."""
        raise NotImplementedError

    def tightening(self, load: NDArray) -> float:
        """A factor on the tolerance, for a load whose norm overstates the field that it causes."""
        return 1.0

    def block_vector(self) -> BlockVector:
        """Zeros for all the fields, destroyed with this object."""
        return self._own(BlockVector(self.system.diagonal_blocks))

    def _body_part(self, values: NDArray) -> NDArray:
        return self._x.split(values)[1]

    def _separate_rigid_modes(self, body_support: NDArray) -> None:
        rigid, scale = self.system.modes, self._body_scale
        rows, count = rigid.centred.shape
        columns = np.add.outer(rigid.labels * count, np.arange(count)).ravel()

        def by_body(values: NDArray) -> sp.csr_array:
            starts = np.arange(rows + 1) * count
            return sp.csr_array((values.ravel(), columns, starts), (rows, rigid.bodies * count))

        def grams(left: NDArray, right: NDArray) -> NDArray:
            return global_sum(self.system.comm, by_body(left).T @ right).reshape(-1, count, count)

        modes = rigid.centred / scale[:, None]
        response = scale[:, None] * rigid.response
        held = grams(modes, (body_support * scale**2)[:, None] * modes)
        change = _orthonormal_change(grams(modes, modes), grams(modes, response), held)
        modes, response = (by_body(v) @ change.reshape(-1, count) for v in (modes, response))
        self._modes, self._response = by_body(modes), by_body(response)
        self._modes_T, self._response_T = self._modes.T, self._response.T
        self._mode_stiffness = grams(modes, response)
        support = np.einsum("bkk->bk", change.mT @ held @ change)
        stiffness = support + np.abs(np.einsum("bkk->bk", self._mode_stiffness))
        # A body that fills a periodic cell has no support, only the rounding errors of its joins.
        least = np.where((support == 0) & self.system.singular, ROUNDING, _UNHELD)
        self._stretch = np.where(stiffness > least, np.minimum(stiffness, 1), 1).ravel() ** -0.5

    def _amounts(self, body: NDArray) -> NDArray:
        return global_sum(self.system.comm, self._modes_T @ body)

    def _stretched(self, values: NDArray, power: int) -> NDArray:
        """Apply T or its inverse in place."""
        body = self._body_part(values)
        amounts = self._amounts(body)
        body -= self._modes @ amounts
        # One pass leaves rounding errors of the large part, which may outweigh the small one.
        body += self._modes @ (self._stretch**power * amounts - self._amounts(body))
        return values

    def scale_solution(self, x: NDArray, out: NDArray | None = None) -> NDArray:
        """From physical unknowns to scaled ones."""
        return self._stretched(np.divide(x, self.scale, out=out), -1)

    def unscale_solution(self, y: NDArray) -> NDArray:
        """From scaled unknowns to physical ones."""
        return self._stretched(y.copy(), 1) * self.scale

    def scale_residual(self, r: NDArray) -> NDArray:
        """From a physical right-hand side to a scaled one."""
        return self._stretched(r * self.scale, 1)

    def unscale_residual(self, r: NDArray, out: NDArray) -> None:
        """From a scaled right-hand side to a physical one."""
        out[:] = r
        np.divide(self._stretched(out, -1), self.scale, out=out)

    def move_rigidly(self, residual: NDArray) -> NDArray:
        """How the bodies give way to the net force of a residual, with the background held."""
        amounts = self._stretch**2 * self._amounts(self._body_scale * residual)
        return self._body_scale * (self._modes @ amounts)

    def remove_null_space(self, values: NDArray) -> None:
        """Project a scaled vector in place."""
        if self._null.shape[1]:
            values -= self._null @ global_sum(self.system.comm, self._null.T @ values)

    def times(self, y: NDArray) -> NDArray:
        """The operator times a scaled vector."""
        return times(self.operator, y)

    def _mult(self, source: PETSc.Vec, target: PETSc.Vec) -> None:
        system, x, y, scale = self.system, self._x, self._y, self._body_scale
        np.multiply(source.array_r, self.scale, out=x.array)
        body = self._body_part(source.array_r)
        amounts = self._amounts(body)
        deformation, motion = body - self._modes @ amounts, self._stretch * amounts
        x.body[:] = scale * (deformation + self._modes @ motion)

        self._multiply_without_body(x, y)
        result = np.multiply(y.array, self.scale, out=target.array)

        # A₂ never meets the rigid part, which would drown the deformation in rounding errors.
        reaction = scale * y.body
        resistance = scale * system.body_force(scale * deformation)
        force = resistance + self._response @ motion + reaction
        # By symmetry the net of that resistance is known without those errors too.
        own = (
            self._response_T @ deformation if system.body_symmetric else self._modes_T @ resistance
        )
        net = global_sum(system.comm, own + self._modes_T @ reaction)
        count = self._mode_stiffness.shape[1]
        net += (self._mode_stiffness @ motion.reshape(-1, count, 1)).ravel()
        self._body_part(result)[:] = force + self._modes @ (
            self._stretch * net - self._amounts(force)
        )

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self._own.destroy()


def _orthonormal_change(grams: NDArray, stiffness: NDArray, held: NDArray) -> NDArray:
    """For each body, the combinations of its modes that are orthonormal, and uncoupled.

    A hole has no modes, and a body that is held at a side may have few; the others become zero.
    """
    sizes, directions = np.linalg.eigh(grams)
    present = sizes > 1e-12 * sizes[:, -1:]
    change = directions * (present / np.sqrt(np.where(present, sizes, 1)))[:, None]
    coupled = change.mT @ (stiffness + held) @ change
    # The missing modes get an eigenvalue of their own, so that they mix with no other.
    apart = 2 * np.abs(coupled).sum(axis=(1, 2))[:, None] + 1e-300
    np.einsum("bkk->bk", coupled)[...] += apart * ~present
    return change @ np.linalg.eigh(coupled)[1]
