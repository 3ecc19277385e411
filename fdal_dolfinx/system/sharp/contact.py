"""Where the two sides meet: their data there, and how Nitsche's terms weigh them.

The mean flux leans toward the side with the smaller trace constant, which also sets the penalty.
So a stiff body leaves both to the background, and on a hole they vanish.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.coupling.cut.background import Cut
from fdal_dolfinx.system.densities import Sampled
from fdal_dolfinx.system.sharp.cut_cells import CutCells
from fdal_dolfinx.system.sharp.surface import Surface
from fdal_dolfinx.system.side import Side

# The penalty over the least one that keeps the matrix definite. More makes the flux in a finely
# meshed stiff body noisier, and less the flux next to it.
_SAFETY = 2.5
# Where the interface bends this much within one cell, or crosses it twice, the cell's polynomials
# cannot follow it. A strong penalty would lock them, so it comes down to the lesser factor. Linear
# elements only lose accuracy by that.
_SHARP_BEND, _SAFETY_IN_BENDS = 0.05, 1.25
# A smaller share of the body in the mean flux is dropped, and with it two thirds of the couplings.
_LEAST_SHARE = 1e-3


class Weighting(NamedTuple):
    """The two sides' shares in the mean flux, and the penalty, as (patch, 1)."""

    outer_share: NDArray
    inner_share: NDArray
    penalty: NDArray


def weighting(outer: NDArray, inner: NDArray, outer_safety: NDArray | float = _SAFETY) -> Weighting:
    """From the two sides' trace constants.

    The usual shares follow the constants. Their squares keep the stiffer side's errors, which
    that would let through at full size, out of the softer side's flux.
    """
    outer, inner = outer[:, None], inner[:, None]
    length = np.hypot(outer, inner)
    one_sided = (outer / length) ** 2 < _LEAST_SHARE
    outer_share = np.where(one_sided, 1, (inner / length) ** 2)
    inner_share = np.where(one_sided, 0, (outer / length) ** 2)
    penalty = outer_safety * outer_share**2 * outer + _SAFETY * inner_share**2 * inner
    return Weighting(outer_share, inner_share, penalty)


class Contact:
    """The interface of one cut, with a weighting for each of its patches."""

    def __init__(
        self,
        outer: Side,
        inner: Side,
        resistance: Sampled,
        cut: Cut,
        cells: CutCells,
        outer_constants: NDArray,
        surface: Surface,
    ) -> None:
        """`outer_constants` go by cut cell, and `surface` by the facets that the rank received."""
        self.outer, self.inner, self.resistance = outer, inner, resistance
        self.cut, self.cells, self.surface = cut, cells, surface
        self.among_cut = np.searchsorted(cut.cells, cut.interface.cells)
        bending = cut.interface.bending() if outer.basis.degree > 1 else np.zeros(len(cut.cells))
        safety = np.interp(bending, [0, _SHARP_BEND], [_SAFETY, _SAFETY_IN_BENDS])
        constants = (
            np.maximum(outer_constants[self.among_cut], np.finfo(float).tiny),
            surface.trace_constants[cut.interface.facet_numbers],
        )
        self.weighting = weighting(*constants, safety[self.among_cut, None])
        self.jump_constants = np.add(*constants)
        """Bounds on the squared jump of the flux, by the energy on both sides."""
        # The body's integrands are not polynomials if it is curved, and in 2D points are cheap.
        extra = 4 if outer.basis.dim == 2 else 2
        self.degree = 2 * max(outer.basis.degree, inner.basis.degree) + extra
