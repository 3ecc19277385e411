"""What the paper's four augmented Lagrangian preconditioners share.

That is the matrix W of the augmentation γBᵀW⁻¹B, which is M² or its diagonal, and the inner solves.
"""

from __future__ import annotations

from typing import ClassVar, NamedTuple

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.methods.dlm.published.outer import PaperSolver, Split, exact_split
from fdal_dolfinx.methods.dlm.system import SaddleSystem
from fdal_dolfinx.solvers.base import Context
from fdal_dolfinx.solvers.factor import Factor
from fdal_dolfinx.solvers.multigrid import amg_defaults, attach_near_null_space
from fdal_dolfinx.support import linalg
from fdal_dolfinx.support.options import Options

# The paper's tolerance is absolute: FGMRES passes unit vectors.
INNER_CG = {
    "ksp_type": "cg",
    "ksp_atol": 1e-2,
    "ksp_rtol": 1e-20,
    "ksp_min_it": 1,
    "ksp_max_it": 2000,
    "ksp_norm_type": "unpreconditioned",
    "ksp_divtol": 1e30,
}
_REMEDY = "Use a coarser mesh, or an inexact preconditioner."

_LANCZOS_STEPS = 10


class DiagonalWeight:
    """W = diag(M²), which keeps the augmented blocks sparse."""

    def __init__(self, M: PETSc.Mat, own: linalg.Owner) -> None:
        self._own = own
        with linalg.Owner() as temporary:
            squares = temporary(linalg.entrywise(np.square, M))
            self.diagonal = linalg.times(squares, np.ones(M.getLocalSize()[0]))
        self.matrix = own(linalg.diagonal_matrix(M, self.diagonal))

    def solve(self, values: NDArray) -> NDArray:
        """Apply W⁻¹."""
        return values / self.diagonal

    def augmented(
        self, left: PETSc.Mat, gamma: float, right: PETSc.Mat, plus: PETSc.Mat | None = None
    ) -> PETSc.Mat:
        """The sparse matrix plus + γ leftᵀ W⁻¹ right."""
        with linalg.Owner() as own:
            back = own(linalg.transposed(own(linalg.scaled(left, gamma / self.diagonal))))
            product = back.matMult(right)
            return self._own(product if plus is None else linalg.added(plus, own(product)))


class FullWeight:
    """W = M², whose inverse is dense and is applied by two solves with M."""

    def __init__(self, M: PETSc.Mat, own: linalg.Owner, options: Options) -> None:
        self._own = own
        self.matrix = own(M.matMult(M))
        scale, remedy = linalg.diagonal(M) ** -0.5, "Use a coarser mesh, or weight='diagonal'."
        self._mass = own(Factor([[M]], scale, options, "mass_", remedy))

    def solve(self, values: NDArray) -> NDArray:
        """Apply W⁻¹."""
        return self._mass.solve(self._mass.solve(values))

    def augmented(
        self, left: PETSc.Mat, gamma: float, right: PETSc.Mat, plus: PETSc.Mat | None = None
    ) -> PETSc.Mat:
        """The matrix plus + γ leftᵀ W⁻¹ right, known by its action."""

        def action(x: PETSc.Vec, y: PETSc.Vec) -> None:
            weighted = gamma * self.solve(linalg.times(right, x.array_r))
            y.array[:] = linalg.times(left, weighted, transpose=True)
            if plus is not None:
                plus.multAdd(x, y, y)

        sizes = left.getSizes()[1], right.getSizes()[1]
        return self._own(linalg.shell_matrix(sizes, action, left.getComm()))


Weight = DiagonalWeight | FullWeight


class Equation(NamedTuple):
    """A row of blocks, whose diagonal one is plain + γ couplingᵀ W⁻¹ coupling."""

    name: str
    plain: PETSc.Mat
    coupling: PETSc.Mat
    gamma: float
    weight: Weight

    def augmented(self, right: PETSc.Mat, plus: PETSc.Mat | None = None) -> PETSc.Mat:
        """The matrix plus + γ couplingᵀ W⁻¹ right."""
        return self.weight.augmented(self.coupling, self.gamma, right, plus)


class AugmentedSolver(PaperSolver):
    """Adds γ₁CᵀW⁻¹ times the constraint to the first equation, and -γ₂C₂ᵀW⁻¹ to the second."""

    more_weights: ClassVar[tuple[str, ...]] = ()
    """Values of -fdal_weight besides "full" and "diagonal"."""

    def __init__(self, context: Context, ideal: bool = False) -> None:
        """The ideal form solves exactly, by default with W = M²; the other by CG and AMG."""
        super().__init__(context)
        self.ideal, self.name = ideal, f"{self.name}-ideal" if ideal else self.name

    def set_up_equations(self, gamma1: float, gamma2: float) -> None:
        """Prepare `first` for the background and `second` for the body, with -fdal_weight's W."""
        system = self.system
        choices = ("full", "diagonal") if self.ideal else ("diagonal", "full")
        choice = self.options.choice("fdal_weight", choices + self.more_weights)
        self.diagonal_weight = diagonal = DiagonalWeight(system.M, self.own)
        inner = diagonal if choice == "diagonal" else FullWeight(system.M, self.own, self.options)
        outer = inner if choice == "full" else diagonal
        minus_C2 = self.own(linalg.scaled(system.C2, -1.0))
        self.first = Equation("background", system.A, system.C, gamma1, outer)
        self.second = Equation("body", system.A2, minus_C2, gamma2, inner)

    def for_amg(self, equation: Equation, modes: NDArray) -> PETSc.Mat:
        """The diagonal block with W = diag(M²): AMG needs its entries."""
        _, plain, coupling, gamma, _ = equation
        block = self.diagonal_weight.augmented(coupling, gamma, coupling, plain)
        # Otherwise GAMG adds the transpose to each level's graph.
        block.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        attach_near_null_space(self.system.comm, block, modes)
        return block

    def exact_block(self, equation: Equation, scale: NDArray, singular: bool = False) -> Split:
        """Solve with plain + γBᵀW⁻¹B by factoring [[plain, Bᵀ], [B, -W/γ]], which is sparse."""
        name, plain, B, gamma, weight = equation
        with linalg.Owner() as own:
            regular = own(plain.copy())
            if singular:
                linalg.shift_off_null_space(regular)
            lower = [[regular], [B, own(linalg.scaled(weight.matrix, -1 / gamma))]]
            scale = np.concatenate([scale, self.diagonal_weight.diagonal**-0.5])
            factor = self.own(Factor(lower, scale, self.options, f"exact_{name}_", _REMEDY))
        return exact_split(name, equation.augmented(B, plain), factor.apply)

    def multiplier_split(self) -> Split:
        """The Schur complement's stand-in, -W/γ₁."""
        gamma, weight = self.first.gamma, self.first.weight
        matrix = self.own(linalg.scaled(weight.matrix, -1 / gamma))

        def solve(b: PETSc.Vec, x: PETSc.Vec) -> None:
            x.array[:] = -gamma * weight.solve(b.array_r)

        return exact_split("multiplier", matrix, solve)

    def count_cycles(self, ksp: PETSc.KSP) -> None:
        """Count a cycle for each iteration of an inner solver."""

        def count(_: PETSc.KSP, iteration: int, __: float) -> None:
            self.cycles += iteration > 0

        ksp.setMonitor(count)

    def augment(self, load: linalg.BlockVector) -> None:
        for part, equation in ((load.background, self.first), (load.body, self.second)):
            _, _, coupling, gamma, weight = equation
            part += gamma * linalg.times(coupling, weight.solve(load.multiplier), transpose=True)


def body_cycle(kind: str, system: SaddleSystem) -> dict[str, object]:
    """The options of the AMG cycle for A₂ + γ₂C₂ᵀW⁻¹C₂."""
    defaults = amg_defaults(kind, system.dimension, system.block_size)
    if kind == "gamg":
        # As the paper's ML: its threshold, large aggregates and Chebyshev-Jacobi smoothing.
        defaults["pc_gamg_threshold"] = 1e-3
        defaults["pc_gamg_aggressive_coarsening"] = 1
        defaults["mg_levels_pc_type"] = "jacobi"
    return defaults


def background_cycle(kind: str, system: SaddleSystem) -> dict[str, object]:
    """The same for A + γ₁CᵀW⁻¹C, where nearly all of a solve's time goes.

    The block is like a mass matrix under the body and like A around it. No point smoother suits
    both parts, but an incomplete factorisation does.
    """
    defaults = body_cycle(kind, system)
    if system.dimension == 3 or system.block_size > 1:
        # The factorisation is only trusted for a scalar in 2D. In 3D the augmentation outgrows A
        # under refinement, and CG then needs more iterations with it than with Jacobi.
        return defaults
    if kind == "boomeramg":
        return defaults | {
            "pc_hypre_boomeramg_smooth_type": "ILU",
            "pc_hypre_boomeramg_smooth_num_levels": 1,
            "pc_hypre_boomeramg_ilu_local_reordering": False,
            "pc_hypre_boomeramg_no_CF": True,
        }
    # GAMG would damp the smoothing of its prolongator by the spectrum under the body, which is
    # twice as wide as that of A. Only around the body does the coarse space matter.
    _, greatest = linalg.jacobi_spectrum(system.A, linalg.diagonal(system.A), _LANCZOS_STEPS)
    return defaults | {
        "pc_gamg_eigenvalues": f"{greatest / 10},{greatest}",
        "pc_gamg_use_sa_esteig": False,
        # Dropping the far couplings under the body keeps its aggregates small.
        "pc_gamg_threshold": 0.04,
        "mg_levels_pc_type": "bjacobi",
        "mg_levels_sub_pc_type": "icc",
        # One step of Chebyshev damps the factorisation just as much as it needs.
        "mg_levels_ksp_max_it": 1,
        "mg_levels_ksp_chebyshev_esteig": "0,0.6,0,1.1",
    }
