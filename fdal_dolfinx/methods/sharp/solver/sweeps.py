"""Exact solves on the unknowns of one cut cell after another.

The functions of a small piece are nearly dependent, which no sweep over single unknowns finds.
These sweeps do, at a cost in proportion to the cells, where the factors of a band would fill up.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.kernels import library
from fdal_dolfinx.methods.sharp.system import SharpSystem
from fdal_dolfinx.support.linalg import Owner, times
from fdal_dolfinx.support.parallel import Exchange


class Sweeps:
    """A part of the preconditioner `Band`, on the cut cells whose unknowns one rank owns."""

    is_exact = False

    def __init__(self, system: SharpSystem) -> None:
        """Collective."""
        assert system.cut_cells is not None
        self._matrix, size = system.matrix, system.block_size
        cells, nodes = system.cut_cells()
        unknowns = (size * nodes.astype(np.int64)[:, :, None] + np.arange(size)).reshape(
            len(nodes), nodes.shape[1] * size
        )
        first, end = self._matrix.getOwnershipRange()
        is_shared = np.isin(cells, cells[((unknowns < first) | (unknowns >= end)).any(axis=1)])

        shared = np.unique(unknowns[is_shared])
        exchange = Exchange(
            system.comm, np.searchsorted(self._matrix.getOwnershipRanges(), shared, "right") - 1
        )
        self.left_out = np.zeros(end - first, bool)
        """The free unknowns of the other cut cells, which lie along the borders between ranks."""
        self.left_out[exchange.send(shared) - first] = True
        self.left_out &= system.free

        count, own = max(end - first, 1), unknowns[~is_shared] - first
        keys = np.unique((cells[~is_shared, None] * count + own)[system.free[own]])
        blocks, members = np.divmod(keys, count)
        starts = np.append(np.flatnonzero(np.diff(blocks, prepend=-1)), len(keys))
        ends = np.cumsum(np.diff(starts) * (np.diff(starts) + 1) // 2)
        self._blocks = {
            "count": len(ends),
            "starts": starts,
            "members": members.astype(np.int32),
            "offsets": np.append(0, ends),
            "factors": np.zeros(ends[-1:].sum()),
        }
        with Owner() as scratch:
            local = scratch(self._matrix.getDiagonalBlock())
            self._rows = dict(
                zip(("starts", "columns", "values"), local.getValuesCSR(), strict=True)
            )
        library.call("factor_blocks", self._rows, end - first, self._blocks)

    def load(self, residual: NDArray) -> NDArray:
        """What `complete` needs of a residual."""
        return residual.copy()

    def relieve(self, residual: NDArray) -> NDArray:
        """Take a forward sweep out of a residual, and return it."""
        swept = self._sweep(residual, backward=False)
        residual -= times(self._matrix, swept)
        return swept

    def add(self, swept: NDArray, correction: NDArray) -> None:
        """Add that to a correction."""
        correction += swept

    def complete(self, load: NDArray, correction: NDArray) -> None:
        """Add to a correction a backward sweep on what it leaves of a load."""
        correction += self._sweep(load - times(self._matrix, correction), backward=True)

    def _sweep(self, load: NDArray, backward: bool) -> NDArray:
        swept = np.zeros(len(load))
        library.call("sweep_blocks", self._rows, self._blocks, backward, load, swept)
        return swept
