"""A released import path of `solvers.saddle.local`."""

from fdal_dolfinx.solvers.saddle.local import factor_saddle_point

__all__ = ["factor_saddle_point"]
