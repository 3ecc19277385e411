"""Dataclasses of arrays that have a row for each item."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

_R = TypeVar("_R")


def mapped(function: Callable[..., NDArray], record: _R, *others: _R) -> _R:
    """A record of the same kind, with a function applied to each array, nested ones included."""
    source: Any = record
    if isinstance(source, np.ndarray):
        return cast(_R, function(source, *others))
    # A frozen dataclass holds what all the items share.
    parameters = getattr(source, "__dataclass_params__", None)
    if parameters is None or parameters.frozen:
        return record
    fields = {
        name: mapped(function, *(getattr(r, name) for r in (record, *others)))
        for name in source.__dataclass_fields__
    }
    return type(source)(**fields)


def rows(record: _R, chosen: NDArray | slice) -> _R:
    """Some of the items."""
    return mapped(lambda array: array[chosen], record)


def joined(records: list[_R]) -> _R:
    """The items of several records, one after the other."""
    return mapped(lambda *arrays: np.concatenate(arrays), *records)


def batches(count: int, numbers_each: int) -> Iterator[slice]:
    """Slices of items whose temporary arrays, of so many numbers each, stay near the cache."""
    step = max(400_000 // numbers_each, 1)
    return (slice(start, start + step) for start in range(0, count, step))


def ranges(starts: NDArray, ends: NDArray) -> tuple[NDArray, NDArray]:
    """All the numbers in some ranges: the range of each, and the number itself."""
    counts = ends - starts
    sources = np.repeat(np.arange(len(counts)), counts)
    return sources, np.arange(len(sources)) + (ends - np.cumsum(counts))[sources]


def hashed(*columns: NDArray) -> NDArray:
    """One integer for each combination of some, which two combinations share once in 2⁶⁴."""
    mixed = np.zeros(np.broadcast_shapes(*(column.shape for column in columns)), np.uint64)
    for column in columns:
        mixed = (mixed + column.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(29)
    return mixed.view(np.int64)
