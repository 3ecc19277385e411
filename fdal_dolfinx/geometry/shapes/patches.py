"""Quadrature on a shape's surface. A patch is all that lies between two pieces of one cell."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.geometry.cut.patches import Simplices, simplex_rule, with_margins
from fdal_dolfinx.meshes.cells import AffineCells
from fdal_dolfinx.support.records import batches, mapped, ranges, rows


class _InSpace(NamedTuple):
    x: NDArray
    area: NDArray
    inverse: NDArray


class FlatPoints(NamedTuple):
    """As `Points`, but a place on the surface is its reference point and then its normal."""

    patches: NDArray
    facets: NDArray
    reference: NDArray
    on_facets: NDArray
    true: _InSpace


@dataclass
class FlatPatches:
    """Ranges of segments or triangles, which serve `Interface` as `Patches` do."""

    corners: NDArray
    """As (simplex, axis, corner)."""
    area: NDArray
    """Each simplex's area times the normal that leaves the front."""
    starts: NDArray
    ends: NDArray
    facet_numbers: NDArray
    """The piece in front of each patch."""
    backs: NDArray

    @classmethod
    def joined(cls, several: Sequence[FlatPatches]) -> FlatPatches:
        """All in one."""
        firsts = np.cumsum([0, *(len(patches.area) for patches in several)])
        moved = [
            (
                own.corners,
                own.area,
                own.starts + first,
                own.ends + first,
                own.facet_numbers,
                own.backs,
            )
            for own, first in zip(several, firsts, strict=False)
        ]
        return cls(*map(np.concatenate, zip(*moved, strict=True)))

    def __len__(self) -> int:
        return len(self.starts)

    @property
    def dim(self) -> int:
        """That of the cells."""
        return self.area.shape[1]

    def chosen(self, among: NDArray) -> FlatPatches:
        """Some of the patches."""
        return dataclasses.replace(
            self,
            starts=self.starts[among],
            ends=self.ends[among],
            facet_numbers=self.facet_numbers[among],
            backs=self.backs[among],
        )

    def renumbered(self, numbers: NDArray) -> FlatPatches:
        """The same with new numbers for the pieces."""
        fronts, backs = numbers[self.facet_numbers], numbers[self.backs]
        return dataclasses.replace(self, facet_numbers=fronts, backs=backs)

    def turned(self) -> FlatPatches:
        """The same seen from behind."""
        patch, simplex = ranges(self.starts, self.ends)
        starts = np.searchsorted(patch, np.arange(len(self) + 1))
        corners, area = self.corners[simplex], -self.area[simplex]
        return FlatPatches(corners, area, starts[:-1], starts[1:], self.backs, self.facet_numbers)

    def simplices(self) -> Iterator[Simplices]:
        """All of them in batches, in the order of the patches."""
        patch, simplex = ranges(self.starts, self.ends)
        for batch in batches(len(patch), 20):
            yield Simplices(patch[batch], self.corners[simplex[batch]], self.area[simplex[batch]])

    def spread_points(self, count: int) -> tuple[NDArray, NDArray]:
        """The middles and normals of so many simplices of each patch, as (patch, point, axis)."""
        shares = (np.arange(count) + 0.5) / count
        chosen = self.starts[:, None] + np.outer(self.ends - self.starts, shares).astype(np.int64)
        vectors = self.area[chosen]
        normals = vectors / np.linalg.norm(vectors, axis=2, keepdims=True)
        return self.corners[chosen].mean(axis=3), normals

    @cached_property
    def areas(self) -> tuple[NDArray, NDArray]:
        """Each patch's normal times its area, and that area."""
        sums = np.zeros((len(self), self.area.shape[1] + 1))
        patch, simplex = ranges(self.starts, self.ends)
        vectors = self.area[simplex]
        for column, along in zip(
            sums.T, (*vectors.T, np.linalg.norm(vectors, axis=1)), strict=True
        ):
            column[:] = np.bincount(patch, along, len(self))
        return sums[:, :-1], sums[:, -1]

    def bending(self, groups: NDArray) -> NDArray:
        """As that of `Patches`; a patch may also be in the group of the piece behind it."""
        vectors, areas = self.areas
        signs = np.where(groups == self.facet_numbers, 1, -1)
        net = np.linalg.norm([np.bincount(groups, signs * along) for along in vectors.T], axis=0)
        return 1 - net / np.bincount(groups, areas)

    def quadrature(
        self, degree: int, rows: NDArray, maps: AffineCells, among: NDArray | slice = slice(None)
    ) -> dict[str, object]:
        """The kernels' `Quadrature`, as that of `Patches`."""
        dim, starts = self.area.shape[1], self.starts[among]
        return {
            "dim": dim,
            "count": len(starts),
            "starts": starts,
            "ends": self.ends[among],
            "facets": self.facet_numbers[among],
            "cells": rows[among],
            "tiles": {
                "corners": self.corners,
                "area": self.area,
                "reference": None,
                "reference_area": None,
            },
            "fragments": dict.fromkeys(["tiles", "corners", "shares"]),
            "rule": mapped(with_margins, simplex_rule(dim, degree)),
            "maps": maps,
        }

    def points(self, maps: AffineCells, degree: int, work: int) -> Iterator[FlatPoints]:
        """Batches of points, for the maps of the patches' cells and so many numbers at each."""
        rule, counts = simplex_rule(self.area.shape[1], degree), self.ends - self.starts
        padded = 2 ** np.ceil(np.log2(counts)).astype(int)
        for count in np.unique(padded):
            alike = np.flatnonzero(padded == count)
            for batch in batches(len(alike), work * count * rule.count):
                chosen = alike[batch]
                simplices = self.starts[chosen, None] + np.arange(count)
                present = simplices < self.ends[chosen, None]
                simplices = np.where(present, simplices, simplices[:, :1])
                shape = len(chosen), self.area.shape[1], -1
                x = (self.corners[simplices].swapaxes(1, 2) @ rule.barycentric).reshape(shape)
                vectors = self.area[simplices].mT[..., None]
                normals = np.repeat(
                    vectors / np.linalg.norm(vectors, axis=1, keepdims=True), rule.count, 3
                )
                area = (vectors * present[:, None, :, None] * rule.weights).reshape(shape)
                own = rows(maps, chosen)
                reference = own.pull_back(x)
                places = np.hstack([reference, normals.reshape(shape)])
                yield FlatPoints(
                    chosen,
                    self.facet_numbers[chosen],
                    reference,
                    places,
                    _InSpace(x, area, own.inverse),
                )
