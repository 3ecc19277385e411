"""Brings a closed surface's own triangles to a size, where Gmsh cannot mesh it anew."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

# Only an edge that bends by less than this is swapped, so that the shape stays.
_FLAT = np.cos(np.radians(2))
_FOLDED = np.cos(np.radians(179.99))
_MOST_SWAPPING_ROUNDS = 50


def refined(points: NDArray, triangles: NDArray, longest: float) -> tuple[NDArray, NDArray]:
    """The given points with more after them, and triangles whose edges were halved to a length."""
    # Swaps in between keep a fan of thin triangles from becoming many more thin ones.
    for factor in (8, 4, 2, 1):
        points, triangles = _split(points, _swapped(points, triangles), factor * longest)
    return points, _swapped(points, triangles)


def _corner(triangles: NDArray, sides: NDArray, step: int) -> NDArray:
    """The corner so many steps after the start of each side; a triangle has three in a row."""
    return np.asarray(triangles[sides // 3, (sides + step) % 3])


def _names(one: NDArray, other: NDArray) -> NDArray:
    """A number for the edge between two points."""
    return np.asarray(np.minimum(one, other).astype(np.int64) << 32 | np.maximum(one, other))


def _edges(triangles: NDArray) -> tuple[NDArray, NDArray]:
    """The edges' names, and which of them each side is."""
    names = _names(triangles.ravel(), np.roll(triangles, -1, axis=1).ravel())
    return np.unique(names, return_inverse=True)


def _split(points: NDArray, triangles: NDArray, longest: float) -> tuple[NDArray, NDArray]:
    """Halve, round after round, each long edge that is the longest of all its triangles."""
    while True:
        names, edge_of = _edges(triangles)
        start, end = points[names >> 32], points[names & 0xFFFFFFFF]
        lengths = np.linalg.norm(end - start, axis=1)
        # Ranks settle ties in the same way for both triangles.
        ranks = np.argsort(np.argsort(lengths))[edge_of].reshape(-1, 3)
        sides = 3 * np.arange(len(triangles)) + ranks.argmax(axis=1)
        votes = np.bincount(edge_of[sides], minlength=len(names))
        is_split = (votes == np.bincount(edge_of)) & (lengths > longest)
        if not is_split.any():
            return points, triangles
        sides = sides[is_split[edge_of[sides]]]
        middles = len(points) + np.cumsum(is_split)[edge_of[sides]] - 1
        a, b, c = (_corner(triangles, sides, step) for step in range(3))
        halves = np.column_stack([a, middles, c]), np.column_stack([middles, b, c])
        points = np.vstack([points, (start + end)[is_split] / 2])
        triangles = np.vstack([np.delete(triangles, sides // 3, axis=0), *halves])


def _swapped(points: NDArray, triangles: NDArray) -> NDArray:
    """With the other diagonal in flat pairs of triangles, where Delaunay's rule prefers it.

    A pair that an exporter has folded onto itself gets it too, if that unfolds the pair.
    """

    def normals(a: NDArray, b: NDArray, c: NDArray) -> NDArray:
        return _unit(np.cross(points[b] - points[a], points[c] - points[a]))

    def cosines(a: NDArray, b: NDArray, apex: NDArray) -> NDArray:
        return _dot(_unit(points[a] - points[apex]), _unit(points[b] - points[apex]))

    triangles = triangles.copy()
    for _ in range(_MOST_SWAPPING_ROUNDS):
        names, edge_of = _edges(triangles)
        order = np.argsort(edge_of, kind="stable")
        one, other = order[np.bincount(edge_of)[edge_of[order]] == 2].reshape(-1, 2).T
        a, b, c = (_corner(triangles, one, step) for step in range(3))
        d = _corner(triangles, other, 2)
        faces = normals(*triangles.T)
        bends = _dot(faces[one // 3], faces[other // 3])
        # The two angles across the edge add up to over 180 degrees.
        is_wide = cosines(a, b, c) + cosines(a, b, d) < -1e-6
        found = np.flatnonzero((is_wide & (bends > _FLAT)) | (bends < _FOLDED))
        found = found[np.unique(_names(c, d)[found], return_index=True)[1]]
        a, b, c, d = a[found], b[found], c[found], d[found]
        pairs, new = np.array([one, other])[:, found] // 3, normals(a, d, c)
        is_flat = _dot(new, normals(d, b, c)) > _FLAT
        chosen = np.flatnonzero(is_flat & ~np.isin(_names(c, d), names))
        if not len(chosen):
            break
        # A triangle takes part in one swap a round. A scrambled order lets many go at once.
        turns, first = (
            np.random.default_rng(0).permutation(len(chosen)),
            np.full(len(triangles), -1),
        )
        np.maximum.at(first, pairs[:, chosen].ravel(), np.tile(turns, 2))
        chosen = chosen[(first[pairs[:, chosen]] == turns).all(axis=0)]
        triangles[pairs[0, chosen]] = np.column_stack([a, d, c])[chosen]
        triangles[pairs[1, chosen]] = np.column_stack([d, b, c])[chosen]
    return triangles


def _unit(vectors: NDArray) -> NDArray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-300)


def _dot(one: NDArray, other: NDArray) -> NDArray:
    return np.asarray(np.einsum("pa,pa->p", one, other))
