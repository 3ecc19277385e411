"""A released import path of `support.parallel`."""

from fdal_dolfinx.support.parallel import (
    Exchange,
    bounds,
    fail_together,
    global_max,
    global_min,
    global_sum,
    orthonormalised,
)

__all__ = [
    "Exchange",
    "bounds",
    "fail_together",
    "global_max",
    "global_min",
    "global_sum",
    "orthonormalised",
]
