"""The field of a periodic cell at any point, in the body's images and in other cells too."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.geometry.periodic_images import ImageFinder, reach_of
from fdal_dolfinx.geometry.shapes.body import shape_of
from fdal_dolfinx.meshes.periodic import PeriodicCell
from fdal_dolfinx.results.field import Field, Located


@dataclass(frozen=True, eq=False, kw_only=True)
class PeriodicField(Field):
    """Takes each point to where the meshes are, and adds the mean gradient's rise on the way."""

    cell: PeriodicCell
    mean: NDArray
    """The mean gradient, as (component, axis)."""

    @classmethod
    def of(cls, field: Field, cell: PeriodicCell, mean: NDArray) -> PeriodicField:
        """Extend a field that knows only the body's own mesh."""
        own = {item.name: getattr(field, item.name) for item in fields(field)}
        return cls(**own, cell=cell, mean=mean)

    def values(self, points: NDArray, rims: bool = True) -> Located:
        shifts = self._shifts(points)
        return self._moved_back(super().values(points + shifts, rims), shifts)

    def in_body(self, points: NDArray, targets: NDArray | None = None) -> Located:
        shifts = self._shifts(points)
        targets = None if targets is None else targets + shifts
        return self._moved_back(super().in_body(points + shifts, targets), shifts)

    def image_shifts(self) -> NDArray:
        """The shifts of the body's images that may reach into the cell. Collective."""
        lower, upper = reach_of(self.u2.function_space.mesh)
        steps = self.cell.images(lower[None], upper[None], (self.cell.lower, self.cell.upper))[1]
        return np.asarray(steps * self.cell.period)

    def _responses(self, points: NDArray, respond: Callable, rims: bool) -> Located:
        return super()._responses(points + self._shifts(points), respond, rims)

    @cached_property
    def _images(self) -> ImageFinder:
        return ImageFinder(self.u2.function_space.mesh, self.cell)

    def _shifts(self, points: NDArray) -> NDArray:
        if shape_of(self.u2.function_space.mesh):
            return self.cell.steps_into(points) * self.cell.period
        with self.snapshot.restored():
            return self._images.steps_to_mesh(points) * self.cell.period

    def _moved_back(self, found: Located, shifts: NDArray) -> Located:
        return found._replace(values=found.values - shifts @ self.mean.T)
