"""Predicts the memory of a solve from its size."""

from __future__ import annotations

import math

# Peak bytes for each unknown of first degree, by dimension and components; measured with `auto`.
_BYTES = {(2, 1): 1800, (2, 2): 2500, (3, 1): 1600, (3, 3): 2800}
_SECOND_DEGREE = {2: 1.3, 3: 2.2}
_FACTORING = ("direct", "al-ideal", "mal-ideal")


def peak_bytes(
    unknowns: float, dim: int, degree: int, components: int, preconditioner: str
) -> float:
    """About the peak bytes of a solve, on all ranks together."""
    each = _BYTES[dim, components] * _SECOND_DEGREE[dim] ** (degree - 1)
    if preconditioner in _FACTORING:
        nodes = unknowns / components
        each += components * (60 * math.log2(nodes) if dim == 2 else 230 * nodes ** (1 / 3))
    return each * unknowns
