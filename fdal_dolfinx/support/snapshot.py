"""Keeps the values that some arrays had, so that later work can see those."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from numpy.typing import NDArray


class Snapshot:
    """Copies of arrays that their owners may edit: coefficients, or a mesh's coordinates."""

    def __init__(self, arrays: Iterable[NDArray]) -> None:
        self._pairs = [(array, array.copy()) for array in arrays]

    @contextmanager
    def restored(self) -> Iterator[None]:
        """Put the old values back for the length of a block."""
        current = [array.copy() for array, _ in self._pairs]
        try:
            for array, old in self._pairs:
                array[...] = old
            yield
        finally:
            for (array, _), values in zip(self._pairs, current, strict=True):
                array[...] = values
