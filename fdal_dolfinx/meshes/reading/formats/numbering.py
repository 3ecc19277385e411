"""Turns the numbers that a file gives its nodes into rows of its points."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError


class NodeNumbers:
    """The number of each point. Of several points with one number, the last holds."""

    def __init__(self, numbers: NDArray) -> None:
        self._numbers, from_end = np.unique(numbers[::-1], return_index=True)
        self._rows = len(numbers) - 1 - from_end

    def rows(self, numbers: NDArray) -> NDArray:
        """The row of each of these numbers."""
        places = np.searchsorted(self._numbers, numbers)
        if (places == len(self._numbers)).any() or (self._numbers[places] != numbers).any():
            raise InputError("a cell refers to a node that the file does not define")
        return self._rows[places]
