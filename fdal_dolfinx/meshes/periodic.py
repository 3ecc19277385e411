"""A box that repeats in all directions, and the images of what lies in or near it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.meshes.cells import is_simplex
from fdal_dolfinx.meshes.grid import Grid, find_grid


@dataclass(frozen=True)
class PeriodicCell:
    """A box of grid lines. *Steps* are whole numbers of its periods along each axis."""

    lines: Grid
    lower: NDArray
    upper: NDArray

    @classmethod
    def of(cls, mesh: Mesh) -> PeriodicCell:
        """The cell that a background fills. Collective."""
        lines = find_grid(mesh, graded=True)
        if lines is None or is_simplex(mesh):
            raise InputError(
                "A periodic cell needs a background of rectangles or boxes between grid lines "
                "along the axes, uniform or graded. Make it with box_mesh, without simplex=True."
            )
        return cls(lines, *np.array([planes[[0, -1]] for planes in lines.planes]).T)

    @property
    def period(self) -> NDArray:
        """The lengths of the sides."""
        return self.upper - self.lower

    @property
    def volume(self) -> float:
        """The area in 2D."""
        return float(self.period.prod())

    def steps_into(self, points: NDArray) -> NDArray:
        """The steps that take each point into the cell."""
        return -np.floor((points - self.lower) / self.period).astype(np.int64)

    def images(
        self, lower: NDArray, upper: NDArray, target: tuple[NDArray, NDArray]
    ) -> tuple[NDArray, NDArray]:
        """The images of some boxes that meet a target box: the box of each, and its steps."""
        first = np.ceil((target[0] - upper) / self.period).astype(np.int64)
        last = np.floor((target[1] - lower) / self.period).astype(np.int64)
        spans = np.maximum(last - first + 1, 0)
        counts = spans.prod(axis=1)
        sources = np.repeat(np.arange(len(counts)), counts)
        rest = np.arange(len(sources)) - (np.cumsum(counts) - counts)[sources]
        steps = first[sources]
        for axis in range(len(self.lower)):
            rest, along = np.divmod(rest, spans[sources, axis])
            steps[:, axis] += along
        return sources, steps

    def identify(self, nodes: NDArray) -> tuple[NDArray, NDArray]:
        """For vertices and midpoints of the grid, keys that opposite faces share.

        Returns:
            The keys, and the steps to each node from its like on the lower faces.
        """
        index = [
            np.rint(2 * np.interp(along, planes, np.arange(len(planes)))).astype(np.int64)
            for along, planes in zip(nodes.T, self.lines.planes, strict=True)
        ]
        shape = 2 * self.lines.counts
        steps, within = np.divmod(np.column_stack(index), shape)
        return np.ravel_multi_index(tuple(within.T), tuple(shape)), steps
