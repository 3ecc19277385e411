"""Figures from the paper named in `CITATION`, measured by its authors with deal.II and Trilinos ML.

Each tuple runs from level 0; None stands where the paper prints nothing. Dictionaries are by β₂,
or by the ratio of the Lamé constants.
"""

from __future__ import annotations

from dataclasses import dataclass

CITATION = (
    'M. Benzi, M. Feder, L. Heltai and F. Mugnaioni, "Augmented Lagrangian preconditioners for '
    'fictitious domain formulations of elliptic interface problems"'
)
NO_CONVERGENCE = "†"

Figures = tuple[float | str | None, ...]


@dataclass(frozen=True)
class ModifiedTable:
    """A table of the inexact modified preconditioner."""

    outer: dict[float, Figures]
    small_gamma2: Figures
    """Outer iterations at β₂ = 10 with γ₂ = 1e-3."""
    inner: Figures
    """Mean inner iterations on the background at β₂ = 1e7."""


IDEAL: dict[str, dict[float, Figures]] = {
    "square": {
        10: (8, 7, 6, 6, 5, 4, 4, 4),
        1e3: (8, 7, 7, 6, 5, 5, 4, 4),
        1e7: (8, 7, 7, 6, 5, 5, 4, 4),
    },
    "disk": {
        10: (4, 7, 7, 7, 6, 6, 5, 5),
        1e3: (3, 7, 7, 7, 6, 6, 5, 5),
        1e7: (3, 7, 7, 7, 6, 6, 5, 5),
    },
}

# By the ratio of the background's cell size to the body's.
MESH_RATIO: dict[float, Figures] = {
    0.46: (6, 8, 8, 8),
    0.70: (11, 13, 13, 13),
    1.25: (18, 19, 17, 16),
}

MODIFIED = {
    "square": ModifiedTable(
        {
            10: (16, 18, 19, 20, 22, 25, 39, 100),
            1e3: (17, 18, 19, 20, 22, 24, 25, 22),
            1e7: (17, 18, 19, 20, 22, 24, 25, 21),
        },
        (None, 17, 17, 16, 16, 18, 19, 28),
        (2, 2, 8, 8, 9, 9, 10, 11),
    ),
    "disk": ModifiedTable(
        {
            10: (5, 10, 16, 16, 19, 20, 23, 36),
            1e3: (5, 10, 16, 16, 18, 19, 21, 21),
            1e7: (6, 10, 16, 16, 18, 18, 21, 21),
        },
        (None, 11, 14, 13, 14, 14, 16, 17),
        (2, 2, 8, 8, 9, 9, 10, 11),
    ),
}

NEUMANN = ModifiedTable(
    {
        10: (4, 9, 15, 15, 16, 16, 19, 31),
        1e3: (5, 9, 15, 14, 16, 15, 15, 14),
        1e7: (4, 8, 15, 15, 16, 15, 15, 14),
    },
    (5, 8, 14, 13, 14, 13, 13, 14),
    (1, 1, 6, 6, 6, 7, 8, 9),
)

DISCONTINUOUS = {
    "square": ModifiedTable(
        {
            10: (13, 18, 19, 18, 19, 21, 23, 38),
            1e3: (14, 20, 19, 19, 19, 20, 22, 23),
            1e7: (10, 20, 19, 19, 19, 20, 22, 23),
        },
        (14, 18, 17, 16, 15, 15, 16, 18),
        (1, 1, 5, 6, 7, 7, 8, 8),
    ),
    "disk": ModifiedTable(
        {
            10: (6, 6, 15, 17, 19, 20, 23, 26),
            1e3: (5, 6, 15, 19, 19, 21, 23, 26),
            1e7: (5, 6, 15, 19, 19, 21, 23, 25),
        },
        (5, 6, 13, 15, 14, 15, 17, 18),
        (1, 1, 8, 8, 9, 10, 10, 11),
    ),
}

# The comparison on the disk; at β₂ = 10 the modified preconditioner has γ₂ = 1e-3.
BASELINE_MODIFIED: dict[float, Figures] = {
    10: (5, 11, 14, 13, 14, 14, 16),
    1e3: (5, 10, 16, 16, 18, 19, 21),
    1e5: (6, 10, 16, 16, 18, 18, 21),
    1e7: (6, 10, 16, 16, 18, 18, 21),
}
BASELINE: dict[float, Figures] = {
    10: (3, 8, 10, 9, 8, 7, 6),
    1e3: (4, 8, 13, 14, 13, 11, 10),
    1e5: (4, 8, 18, 24, 31, 50, 49),
    1e7: (8, 13, 20, 29, 37, NO_CONVERGENCE, NO_CONVERGENCE),
}

ELASTICITY: dict[float, Figures] = {
    10: (25, 19, 17, 15, 21),
    20: (26, 17, 16, 14, 17),
    100: (26, 17, 14, 13, 14),
}
ELASTICITY_INNER: Figures = (1, 11, 11, 11, 12)

# Seconds to solve at β₂ = 1e7 on an AMD Ryzen 9 PRO 7940HS. The paper plots its times; these are
# the unprinted time columns in the LaTeX source of its AL and MAL tables.
SECONDS: dict[str, dict[str, Figures]] = {
    "square": {
        "al": (0.1073, 0.09673, 0.171, 0.435, 1.68, 11.07, 57.47, 304.31),
        "mal": (0.0163, 0.0188, 0.040135, 0.1137, 0.568, 3.221, 14.54, 65.32),
    },
    "disk": {
        "al": (0.06, 0.072, 0.146, 0.526, 2.528, 11.723, 59.7, 304.98),
        "mal": (0.00659, 0.01059, 0.03439, 0.10339, 0.532, 2.6984, 14.6557, 66.0122),
    },
}

# The modified preconditioner's outlier at β₂ = 100, by (γ₁, γ₂).
OUTLIERS: dict[tuple[float, float], Figures] = {
    (1, 1e-1): (None,),
    (10, 1e-2): (6.7,),
    (100, 1e-3): (68.6,),
}

# The paper only plots the manufactured errors. These come from the authors' program, commit 462bfee
# of fdrmrc/fictitious_domain_AL_preconditioners, on deal.II 9.7.1.
L2_ERRORS: Figures = (1.40e-2, 3.67e-3, 1.69e-3, 7.17e-4, 1.93e-4)
H1_ERRORS: Figures = (0.249, 0.159, 0.109, 0.0760, 0.0528)
