"""Finds records of varying length in a stream of numbers, without a loop over them."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray


def record_starts(lengths: NDArray) -> NDArray | None:
    """Where the records begin, or None if the last one does not end with the stream.

    Args:
        lengths: For each entry, the length of a record that began there; 0 if none can.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import breadth_first_order

    end = len(lengths)
    (possible,) = np.nonzero((lengths > 0) & (lengths <= end - np.arange(end)))
    successors = possible + lengths[possible]
    steps = coo_array((np.ones(len(possible)), (possible, successors)), shape=(end + 1, end + 1))
    visited = breadth_first_order(steps, 0, return_predecessors=False)
    return visited[:-1] if visited[-1] == end else None
