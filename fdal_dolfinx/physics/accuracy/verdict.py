"""Writes into a report what comparing two solves has shown, and what follows from it."""

from __future__ import annotations

from fdal_dolfinx.solution import Solution

# A peak that two solves give within this share counts as converged.
_SETTLED = 0.05


def record_estimate(
    solution: Solution,
    mesh_error: float,
    facet_error: float,
    basis: str,
    other: Solution,
    other_is_finer: bool = True,
) -> None:
    """Record the two parts of the error, and compare the peak stresses. Collective."""
    report, notes = solution.report, []
    if facet_error > mesh_error:
        notes.append(
            f"The body's facets limit the accuracy. If they stand for a curved surface, they cause "
            f"an error of about {facet_error:.1e}, and the cells' size one of {mesh_error:.1e}. "
            "Mesh the body more finely from its true shape, or with curved cells."
        )
    own, theirs = solution.peak_stress, other.peak_stress
    if own and theirs:
        coarse, fine = (own, theirs) if other_is_finer else (theirs, own)
        change = abs(fine.von_mises - coarse.von_mises)
        report["peak_stress_converged"] = change <= _SETTLED * fine.von_mises
        if not report["peak_stress_converged"]:
            notes.append(_unsettled(coarse.von_mises, fine.von_mises))
    report["error_estimate"], report["facet_error"] = mesh_error + facet_error, facet_error
    report["estimate_basis"], report["notes"] = basis, notes


def _unsettled(coarse: float, fine: float) -> str:
    text = f"The peak stress has not converged: refining takes it from {coarse:.4g} to {fine:.4g}."
    if fine < coarse:
        return f"{text} Refine further before you rely on it."
    return (
        f"{text} At a sharp corner, or where a held side ends, it grows without bound: round the "
        "corner, or read the stress some way off. Elsewhere, refine further."
    )
