"""Measures the parts of a convex cell by the shadows of the fragments in it.

A lamp shines from near the cell's centre. Behind each fragment, what is in the body and what is not
changes places. So the body's part is the sum of the shadows that begin it, less those that end it,
plus the whole cell if the lamp is in the body. The same holds on each side of the cell.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass

import basix
import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.geometry.cut.fragments import Fragments
from fdal_dolfinx.geometry.cut.patches import simplex_rule
from fdal_dolfinx.geometry.cut.tiles import Tiles
from fdal_dolfinx.geometry.facets import reference_facets
from fdal_dolfinx.meshes.basis import inner_basis, inner_nodes
from fdal_dolfinx.meshes.cells import AffineCells, determinant
from fdal_dolfinx.support.records import batches, joined

# Weights of a cell's vertices, for a point that no round number puts on an interface.
_LAMP = np.sqrt([1.13, 0.97, 1.07, 0.89, 1.31, 0.73, 1.19, 1.01])


def lamp_in(shape: basix.CellType) -> NDArray:
    """The lamp's place in a reference cell, as (axis, 1)."""
    vertices = basix.geometry(shape)
    return np.average(vertices, axis=0, weights=_LAMP[: len(vertices)])[:, None]


@dataclass
class Shadows:
    """Truncated cones, each behind part of one fragment and ending on one side of its cell."""

    shape: basix.CellType
    fragments: NDArray
    sides: NDArray
    signs: NDArray
    """1 where the body begins behind the fragment, and -1 where it ends."""
    near: NDArray
    """From the lamp to the corners on the fragment, as (shadow, reference axis, corner)."""
    far: NDArray
    """The same to the corners on the side."""

    @classmethod
    def of(
        cls, shape: basix.CellType, tiles: Tiles, fragments: Fragments, maps: AffineCells
    ) -> Shadows:
        """The shadows of some fragments; `maps` are those of their cells, a row for each."""
        lamp, facets = lamp_in(shape), reference_facets(shape)
        corners = tiles.corners[fragments.tiles] @ fragments.corners.mT
        to_lamp = (maps.push_forward(lamp) - corners[:, :, :1])[..., 0]
        signs = np.sign(np.einsum("fa,fa->f", to_lamp, tiles.area[fragments.tiles]))
        rays = maps.pull_back(corners) - lamp
        # The share of the way to each side's plane; a ray leaves where that is greatest.
        heights = np.sum(facets.normals * (facets.origins - lamp.T), axis=1)
        progress, found = facets.normals / heights[:, None] @ rays, []
        for side in range(len(heights)):
            leads = np.delete(progress[:, side, None] - progress, side, axis=1)
            parts = Fragments.above(leads, np.arange(len(signs)), fragments.cells)
            source, mixes = parts.tiles, parts.corners.mT
            near = rays[source] @ mixes
            far = near / (progress[source, side, None] @ mixes)
            found.append(cls(shape, source, np.full(len(source), side), signs[source], near, far))
        return joined(found)

    def add_moments(self, degree: int, rows: NDArray, totals: NDArray) -> None:
        """Add the signed integrals of `inner_basis` to the row that `rows` gives each fragment."""
        monomials, to_basis = (
            inner_basis(self.shape, degree).monomials,
            _about_lamp(self.shape, degree),
        )
        dim, degrees = self.near.shape[1], monomials.powers.sum(axis=1)
        rule = simplex_rule(dim, int(degrees.max()))
        # Over a cone, a monomial about its apex has a fixed share of its mean over the base.
        shares = 1 / ((degrees + dim) * (dim - 1))

        def cones(rays: NDArray) -> NDArray:
            means = monomials.values(rays @ rule.barycentric + 0.5) @ rule.weights
            return np.abs(determinant(rays))[:, None] * means

        for batch in batches(len(self.signs), monomials.count * rule.count):
            moments = self.signs[batch, None] * (cones(self.far[batch]) - cones(self.near[batch]))
            np.add.at(totals, rows[self.fragments[batch]], (moments * shares) @ to_basis)


@functools.cache
def _about_lamp(shape: basix.CellType, degree: int) -> NDArray:
    """`inner_basis` in monomials that vanish at the lamp, as (monomial, function)."""
    centred = inner_nodes(shape, degree).T - lamp_in(shape) + 0.5
    return np.linalg.inv(inner_basis(shape, degree).monomials.values(centred)).T
