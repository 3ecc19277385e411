"""Keeps the values that some arrays had, so that later work can see those."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import NDArray


class Snapshot:
    """Copies of arrays that their owners may edit: coefficients, or a mesh's coordinates."""

    def __init__(self, arrays: Iterable[NDArray]) -> None:
        self._pairs = [(array, array.copy()) for array in arrays]

    @property
    def edited(self) -> bool:
        """Whether any array has changed on this rank."""
        return not all(np.array_equal(array, old) for array, old in self._pairs)

    @contextmanager
    def restored(self) -> Iterator[None]:
        """Put the old values back for the length of a block."""
        edited = [(a, old, a.copy()) for a, old in self._pairs if not np.array_equal(a, old)]
        try:
            for array, old, _ in edited:
                array[...] = old
            yield
        finally:
            for array, _, current in edited:
                array[...] = current
