"""`band`: one multigrid cycle between two exact solves on the unknowns around the interface."""

from __future__ import annotations

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from fdal_dolfinx.methods.sharp.solver.scaling import ScaledSharp, shift_clear_of_rounding
from fdal_dolfinx.methods.sharp.solver.sweeps import Sweeps
from fdal_dolfinx.methods.sharp.system import SharpSystem
from fdal_dolfinx.solvers.base import Context
from fdal_dolfinx.solvers.factor import MUMPS, Factor
from fdal_dolfinx.solvers.multigrid import (
    Cycle,
    amg_defaults,
    attach_near_null_space,
    multigrid_name,
)
from fdal_dolfinx.support import linalg
from fdal_dolfinx.support.linalg import Owner
from fdal_dolfinx.support.parallel import global_sum

_ANISOTROPIC = 30.0
_MANY_BODIES, _LARGEST_COARSE = 100, 20_000

# Multigrid finds the rigid motions of bodies up to this stiffness by itself.
_HARDLY_RIGID = 10.0
# From this many unknowns, the factors of a band that fills a volume cost more than all the rest.
_LARGE_BAND = 10_000
# MUMPS's number for the ordering by approximate minimum fill.
_MINIMUM_FILL = 2


class _Cycle(Cycle):
    """Geometric multigrid, or AMG; with elements of higher degree, AMG on the linear ones."""

    def __init__(self, context: Context[ScaledSharp], kind: str, own: Owner, packed: bool) -> None:
        """`packed` says that the band, which is solved exactly, fills most of the background."""
        super().__init__(context, own)
        self._kind, self._packed, system = kind, packed, context.scaled.system
        if kind == "geometric":
            self.ksp = self._named = self._above(self._grid_transfers(), {})
        elif kind == "two-level" and system.to_linear:
            self.ksp = self._named = self._above([system.to_linear()[0]], {})
        elif system.to_linear:
            transfer, modes = system.to_linear()
            coarse = {f"mg_coarse_{k}": v for k, v in self._amg_defaults(kind).items()}
            self.ksp = self._above([transfer], coarse)
            self._named = self.ksp.getPC().getMGCoarseSolve()
            attach_near_null_space(system.comm, self._named.getOperators()[0], modes)
        else:
            self.ksp = self._named = self._algebraic(system.matrix, self._amg_defaults(kind))
        self.ksp.setUp()

    @property
    def name(self) -> str:
        return self._kind if self._kind == "two-level" else multigrid_name(self._named.getPC())

    def apply(self, residual: PETSc.Vec, correction: PETSc.Vec) -> None:
        """Write the correction."""
        self.applications += 1
        self.ksp.solve(residual, correction)

    def _amg_defaults(self, kind: str) -> dict[str, object]:
        system = self._system
        defaults = amg_defaults(kind, system.dimension, system.block_size)
        if kind == "gamg" and system.dimension == 3 and not system.periodic:
            # Small aggregates fill the coarse matrices, which costs more than two or three cycles.
            # In packed periodic cells the gain is not measured.
            defaults["pc_gamg_aggressive_coarsening"] = 1
        if kind == "gamg" and system.dimension == 2 and system.anisotropy > _ANISOTROPIC:
            # Aggregates do not follow the stiff direction, so their functions must be smoother.
            defaults["pc_gamg_agg_nsmooths"] = 2
        many = system.modes.bodies > _MANY_BODIES
        if kind == "gamg" and many and system.block_size == 1 and not system.singular:
            # Coarser levels than this fill up, and their aggregates join the bodies.
            defaults["pc_gamg_coarse_eq_limit"] = min(10 * system.modes.bodies, _LARGEST_COARSE)
            defaults |= {f"mg_coarse_{name}": value for name, value in MUMPS.items()}
        if kind == "gamg" and system.block_size == 1 and system.comm.size > 1:
            # A stiff body on several ranks gives their local sweeps an eigenvalue near 2, which
            # Chebyshev's usual ten steps miss.
            defaults["mg_levels_esteig_ksp_max_it"] = 30
        return defaults

    def _above(self, transfers: list[PETSc.Mat], coarse: dict[str, object]) -> PETSc.KSP:
        system = self._system
        # A sweep does less for elasticity, above all near incompressibility.
        sweeps: dict[str, object] = {"mg_levels_ksp_max_it": 1 if system.block_size == 1 else 2}
        if self._packed and system.to_linear and system.block_size == 1:
            sweeps["mg_levels_pc_sor_local_forward"] = True
        return self._on_levels([system.matrix], transfers, shift_clear_of_rounding, sweeps | coarse)


def fills_volume(system: SharpSystem, band: NDArray) -> bool:
    """Whether some unknowns are many, and far more than a surface in 3D. Collective."""
    size, free = (system.comm.allreduce(int(mask.sum())) for mask in (band, system.free))
    return system.dimension == 3 and size > max(_LARGE_BAND, free / 4)


def factor_definite(
    matrix: PETSc.Mat, context: Context, prefix: str, remedy: str, thin: bool = False
) -> Factor:
    """Factor a positive definite matrix, which needs no scaling, nor pivoting if symmetric."""
    symmetric = context.scaled.system.symmetric
    tuning = {"mat_mumps_cntl_1": 0.0 if symmetric else 0.01, "mat_mumps_icntl_8": 0}
    if thin:
        # On a surface, nested dissection would take longer than it saves.
        tuning["mat_mumps_icntl_7"] = _MINIMUM_FILL
    scale = np.abs(linalg.diagonal(matrix)) ** -0.5
    return Factor([[matrix]], scale, context.options, prefix, remedy, tuning, symmetric)


class Band:
    """The band is a surface, so its factors stay small; in it lie all the irregular entries.

    The exact solves also move the inside of each stiff body rigidly. That leaves no net force on
    any body, and multigrid need not find motions that cost almost no energy.

    Among densely packed particles the band fills the volume. They are then dealt into `groups`,
    whose bands overlap but are surfaces again, and are solved in turn. Around shapes, sweeps over
    the cut cells stand in for the factors.
    """

    def __init__(
        self, context: Context[ScaledSharp], multigrid: str, own: linalg.Owner, groups: int = 1
    ) -> None:
        """No groups at all stand for `Sweeps`, with factors only along the borders of the ranks."""
        system = context.scaled.system
        self._unit, self._fixed = system.unit, np.flatnonzero(~system.free)
        self.cycle = _Cycle(context, multigrid, own, packed=groups != 1)
        self._parts: list[_Part | Sweeps] = []
        self.solvers = [self.cycle.ksp]

        def add_part(band: NDArray, bodies: NDArray, irregular: NDArray) -> None:
            fields = own(_band_fields(system, band, bodies, irregular))
            if fields.getSize()[1]:
                part = _Part(context, fields, not fills_volume(system, band), own)
                self._parts.append(part)
                self.solvers.append(part.factor.ksp)

        if not groups:
            sweeps = Sweeps(system)
            self._parts.append(sweeps)
            add_part(sweeps.left_out, np.ones(system.modes.bodies, bool), sweeps.left_out)
        # Bodies are numbered along x, so the groups are drawn at random.
        order = np.random.default_rng(0).permutation(system.modes.bodies)
        for group in range(groups):
            bodies = order % groups == group
            band = system.band & system.around_bodies(bodies) if groups > 1 else system.band
            if system.comm.allreduce(int(band.sum())):
                add_part(band, bodies, system.band)

    def apply(self, residual: linalg.BlockVector, correction: linalg.BlockVector) -> None:
        """Write the correction; the residual is overwritten."""
        residual.array /= self._unit
        loads = [part.load(residual.array) for part in self._parts]
        amounts = [part.relieve(residual.array) for part in self._parts]
        residual.mark_changed()
        self.cycle.apply(residual.whole, correction.whole)
        correction.array[self._fixed] = 0
        for part, own_amounts in zip(self._parts, amounts, strict=True):
            # The last part's second solve replaces its first, if both are exact.
            if part is not self._parts[-1] or not part.is_exact:
                part.add(own_amounts, correction.array)
        for part, load in zip(self._parts[::-1], loads[::-1], strict=True):
            part.complete(load, correction.array)


class _Part:
    """Exact solves in the span of some fields."""

    is_exact = True

    def __init__(
        self, context: Context[ScaledSharp], fields: PETSc.Mat, thin: bool, own: linalg.Owner
    ) -> None:
        system = context.scaled.system
        self._fields, self._forces = fields, own(system.matrix.matMult(fields))
        self._adjoint_forces = (
            self._forces if system.symmetric else own(system.matrix.transposeMatMult(fields))
        )
        with linalg.Owner() as scratch:
            matrix = scratch(scratch(linalg.transposed(self._fields)).matMult(self._forces))
            remedy = "Coarsen the meshes at the interface, or run with more memory."
            self.factor = own(factor_definite(matrix, context, "band_", remedy, thin))
        self._amounts, self._values = map(own, self._fields.createVecs())

    def load(self, residual: NDArray) -> NDArray:
        """The work of a residual on each field."""
        return self._work(self._fields, residual)

    def relieve(self, residual: NDArray) -> NDArray:
        """Take this part out of a residual, and return the amounts of the fields that do so."""
        amounts = self.factor.solve(self.load(residual))
        residual -= self._combined(self._forces, amounts)
        return amounts

    def add(self, amounts: NDArray, correction: NDArray) -> None:
        """Add so much of each field to a correction."""
        correction += self._combined(self._fields, amounts)

    def complete(self, load: NDArray, correction: NDArray) -> None:
        """Add to a correction what it leaves of a load."""
        self.add(self.factor.solve(load - self._work(self._adjoint_forces, correction)), correction)

    def _work(self, columns: PETSc.Mat, values: NDArray) -> NDArray:
        self._values.array[:] = values
        columns.multTranspose(self._values, self._amounts)
        return self._amounts.array_r.copy()

    def _combined(self, columns: PETSc.Mat, amounts: NDArray) -> NDArray:
        self._amounts.array[:] = amounts
        columns.mult(self._amounts, self._values)
        return self._values.array_r


def _band_fields(system: SharpSystem, chosen: NDArray, bodies: NDArray, band: NDArray) -> PETSc.Mat:
    """A column for each chosen unknown, and each rigid motion of a stiff body within the band."""
    comm, rigid = system.comm, system.modes
    background = len(system.free) - len(rigid.labels)
    stiff = np.bincount(
        rigid.labels, linalg.diagonal(system.A2) > _HARDLY_RIGID * system.unit, rigid.bodies
    )
    inside = (system.free & ~band)[background:] & (
        bodies & (global_sum(comm, stiff.astype(float)) > 0)
    )[rigid.labels]
    modes, labels = rigid.centred[inside], rigid.labels[inside]
    grams = np.zeros((rigid.bodies, modes.shape[1], modes.shape[1]))
    np.add.at(grams, labels, modes[:, :, None] * modes[:, None])
    # A body with few inner nodes has fewer independent motions.
    sizes, directions = np.linalg.eigh(global_sum(comm, grams))
    present = sizes > 1e-8 * sizes[:, -1:]
    modes = np.einsum("im,imk->ik", modes, directions[labels])

    # The last rank owns the motions.
    single = np.flatnonzero(chosen)
    counts = comm.allgather(len(single))
    row, mode = np.nonzero(present[labels])
    numbers = sum(counts) - 1 + np.cumsum(present).reshape(present.shape)
    rows = np.append(single, background + np.flatnonzero(inside)[row])
    columns = np.append(
        sum(counts[: comm.rank]) + np.arange(len(single)), numbers[labels[row], mode]
    )
    values = np.append(np.ones(len(single)), modes[row, mode])
    shape = len(system.free), sum(counts) + int(present.sum())
    csr = sp.csr_array((values, (rows, columns)), shape=shape)
    owned = len(single) + int(present.sum()) * (comm.rank == comm.size - 1)
    return PETSc.Mat().createAIJ(
        [(shape[0], PETSc.DETERMINE), (owned, shape[1])],
        csr=(csr.indptr.astype(PETSc.IntType), csr.indices.astype(PETSc.IntType), csr.data),
        comm=comm,
    )
