"""The solvers by the names that users give them."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from fdal_dolfinx.solvers.base import Context, Solver
from fdal_dolfinx.solvers.published.al import Augmented, IdealAugmented
from fdal_dolfinx.solvers.published.block_triangular import BlockTriangular
from fdal_dolfinx.solvers.published.mal import IdealModified, Modified
from fdal_dolfinx.solvers.saddle.auto import Auto
from fdal_dolfinx.solvers.saddle.direct import Direct

SOLVERS: dict[str, Callable[[Context], Solver]] = {
    "auto": Auto,
    "al-factor": partial(Auto, method="al-factor"),
    "al-smooth": partial(Auto, method="al-smooth"),
    "al-ideal": IdealAugmented,
    "al": Augmented,
    "mal-ideal": IdealModified,
    "mal": Modified,
    "block-triangular": BlockTriangular,
    "direct": Direct,
}
