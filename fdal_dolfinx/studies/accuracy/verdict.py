"""Writes into a report what comparing two solves has shown, and what follows from it."""

from __future__ import annotations

import numpy as np

from fdal_dolfinx.errors import Locking
from fdal_dolfinx.results.solution import Solution
from fdal_dolfinx.studies.accuracy.distance import Samples

# A peak or a total that two solves give within this share counts as converged.
_SETTLED = 0.05
# From here on the field is of little use, and the second solve may be as far from the truth.
_UNRELIABLE = 0.1
# Two fields that are closer differ by the solver's error alone, and so may totals of zero.
_EXACT = 1e-6


def record_estimate(
    solution: Solution,
    mesh_error: float,
    facet_error: float,
    basis: str,
    other: Solution,
    samples: Samples,
    other_is_finer: bool = True,
) -> None:
    """Record the two parts of the error, and compare peak stresses and totals. Collective."""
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
        settled = change <= _SETTLED * fine.von_mises
        locks = any(isinstance(text, Locking) for text in report["warnings"])
        report["peak_stress_converged"] = settled and not locks
        if not settled:
            notes.append(_unsettled(coarse.von_mises, fine.von_mises))
    report["error_estimate"], report["facet_error"] = mesh_error + facet_error, facet_error
    report["estimate_basis"], report["notes"] = basis, notes
    if mesh_error + facet_error >= _UNRELIABLE:
        report["warnings"].append(_unreliable(mesh_error, facet_error))
    elif mesh_error > _EXACT:
        pair = (solution, other) if other_is_finer else (other, solution)
        report["warnings"] += _unsettled_totals(*pair, samples)


def _unsettled_totals(coarse: Solution, fine: Solution, samples: Samples) -> list[str]:
    """A warning of the side whose total changes most, if that matters beside the largest."""
    before, after = coarse.side_flux, fine.side_flux
    changes = {side: np.linalg.norm(after[side] - before[side]) for side in before if side in after}
    if not changes:
        return []
    side = max(changes, key=lambda name: float(changes[name]))
    largest = max(np.linalg.norm(total) for total in after.values())
    # All totals may be zero, as under a thermal strain alone.
    significant = changes[side] / _SETTLED
    if significant <= largest or significant <= samples.typical_total(fine):
        return []
    old, new = (np.array2string(np.array(t[side]), precision=3) for t in (before, after))
    return [
        f"side_flux[{side!r}] has not converged: refining takes it from {old} to {new}. Where two "
        "sides meet that hold u at different values, by a large h too, use only the sum of their "
        "totals. Otherwise refine the background, most of all where a body reaches a corner."
    ]


def _unreliable(mesh_error: float, facet_error: float) -> str:
    text = (
        f"The estimated error of u is {mesh_error + facet_error:.0%}, and the true one may be "
        "larger: do not rely on this solution."
    )
    if facet_error > mesh_error:
        return f"{text} Mesh the body more finely from its true shape, or with curved cells."
    return (
        f"{text} Refine both meshes until several cells span the thinnest part or gap, or let "
        "solve(tolerance=0.01) or --tolerance 0.01 do it. The sharp method of degree 2 needs the "
        "fewest cells."
    )


def _unsettled(coarse: float, fine: float) -> str:
    text = f"The peak stress has not converged: refining takes it from {coarse:.4g} to {fine:.4g}."
    if fine < coarse:
        return f"{text} Refine further before you rely on it."
    return (
        f"{text} At a sharp corner, or where a held side ends, it grows without bound: round the "
        "corner, or read the stress some way off. Elsewhere, refine further."
    )
