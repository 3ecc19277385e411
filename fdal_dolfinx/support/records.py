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


def sum_by(groups: NDArray, values: NDArray, totals: NDArray) -> None:
    """Add each row of `values` to the row of `totals` that `groups` names; they are sorted."""
    starts = np.flatnonzero(np.diff(groups, prepend=-1))
    totals[groups[starts]] += np.add.reduceat(values, starts)
