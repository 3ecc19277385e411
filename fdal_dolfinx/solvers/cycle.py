"""A released import path of `solvers.saddle.cycle`."""

from fdal_dolfinx.solvers.saddle.cycle import PREFIX, Cycle

__all__ = ["PREFIX", "Cycle"]
