"""What is known of a composite once its cell has been solved."""

from __future__ import annotations

from dataclasses import dataclass, field

from numpy.typing import NDArray

from fdal_dolfinx.results.solution import Solution


@dataclass(frozen=True, eq=False)
class EffectiveProperties:
    """The result of `effective_conductivity` or `effective_stiffness`, the same on every rank.

    Attributes:
        tensor: The conductivity, or the stiffness in Voigt's order.
        error_estimate: For the error of any entry (i, j), over the geometric mean of the entries
            (i, i) and (j, j); None if it was not asked for.
        volume_fractions: Those of "matrix" and of "body", or of each tag by its name or number.
        voigt: The upper bound on the tensor: the mean of the materials.
        reuss: The lower bound: their harmonic mean, with any contact resistance in series.
        hashin_shtrikman: The lower and upper bounds on the entries "conductivity", or "bulk" and
            "shear", of `constants`. Empty unless the phases are isotropic and in perfect contact.
        constants: The engineering constants by name.
        solutions: The fields under each unit mean gradient: "x", "y", ..., or "xx", "yy", ...
        warnings: Why the tensor may be less accurate, and what to change.
    """

    tensor: NDArray
    error_estimate: float | None
    volume_fractions: dict[str, float]
    voigt: NDArray = field(repr=False)
    reuss: NDArray = field(repr=False)
    hashin_shtrikman: dict[str, tuple[float, float]] = field(repr=False)
    constants: dict[str, float] = field(repr=False)
    solutions: dict[str, Solution] = field(repr=False)
    warnings: list[str]
