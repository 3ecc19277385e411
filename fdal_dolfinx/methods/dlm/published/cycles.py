"""The AMG cycles that precondition CG on the two augmented diagonal blocks."""

from __future__ import annotations

from fdal_dolfinx.methods.dlm.system import SaddleSystem
from fdal_dolfinx.solvers.multigrid import amg_defaults
from fdal_dolfinx.support import linalg

_LANCZOS_STEPS = 10


def body_cycle(kind: str, system: SaddleSystem) -> dict[str, object]:
    """The options for A₂ + γ₂C₂ᵀW⁻¹C₂."""
    defaults = amg_defaults(kind, system.dimension, system.block_size)
    if kind == "gamg":
        # As the paper's ML: its threshold, large aggregates and Chebyshev-Jacobi smoothing.
        defaults["pc_gamg_threshold"] = 1e-3
        defaults["pc_gamg_aggressive_coarsening"] = 1
        defaults["mg_levels_pc_type"] = "jacobi"
    return defaults


def background_cycle(kind: str, system: SaddleSystem) -> dict[str, object]:
    """The options for A + γ₁CᵀW⁻¹C, where nearly all of a solve's time goes.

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
