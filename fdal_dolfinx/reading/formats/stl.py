"""STL files, ASCII or binary, as the closed surfaces of solids."""

from __future__ import annotations

import re
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.meshes.components import components
from fdal_dolfinx.meshes.triangles import (
    ROUNDING,
    area_vectors,
    edge_numbers,
    edges_of,
    oriented,
    welded,
    without_repeats,
)
from fdal_dolfinx.reading.formats.text import decode, unix_lines

_HEADER = 84
_RECORD = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])
_SOLID = re.compile(r"^\s*solid\b[ \t]*([^\n]*)\n(.*?)^\s*endsolid", re.I | re.M | re.S)
_VERTEX = re.compile(r"vertex\s+(\S+)\s+(\S+)\s+(\S+)", re.I)
# Gaps of these shares of the largest coordinate are closed in turn: some files have six digits.
_ROUNDINGS = (ROUNDING, 10 * ROUNDING)
# Far from the origin, a point is on an edge only within this share of the edge's length.
_THIN = 1e-3
# Each round of splitting halves the points that are left on an edge, of so many candidates.
_MOST_ROUNDS, _CANDIDATES = 30, 32
# A ray in this direction is unlikely to graze an edge.
_RAY = np.array([0.5377, 0.3188, 0.7805])


@dataclass
class Solid:
    """A piece of material."""

    name: str
    points: NDArray
    shells: list[NDArray]
    """The triangles of its outer surface, and then of each cavity."""


def parse(data: bytes) -> list[Solid]:
    """The solids of a file. A surface that lies inside another of its `solid` is a cavity.

    Each `solid` that is not closed is a patch, and the patches together must be closed.
    """
    surfaces, patches = [], []
    for name, corners in _sections(data):
        if not np.isfinite(corners).all():
            raise InputError("a vertex has a NaN or infinite coordinate")
        if len(corners):
            points, triangles = _mended(corners)
            if len(_open_edges(triangles)):
                patches.append(corners)
            else:
                surfaces.append((name, points, triangles))
    if patches:
        surfaces.append(("", *_mended(np.vstack(patches))))
    solids = [
        Solid(name, points, shells)
        for name, points, triangles in surfaces
        if len(triangles)
        for shells in _nested(points, _shells(points, triangles))
    ]
    if not solids:
        raise InputError("the file holds no triangles")
    return solids


def _sections(data: bytes) -> list[tuple[str, NDArray]]:
    """The name of each `solid`, and its corners as (triangle, corner, axis)."""
    count = int.from_bytes(data[_HEADER - 4 : _HEADER], "little")
    # Some binary files also start with "solid".
    if b"\0" in data[:_HEADER] or len(data) == _HEADER + count * _RECORD.itemsize:
        if len(data) < _HEADER + count * _RECORD.itemsize:
            raise InputError(f"the file is truncated: it announces {count} triangles")
        return [("", np.frombuffer(data, _RECORD, count, _HEADER)["corners"].astype(float))]
    text = decode(unix_lines(data))
    sections, opened = _SOLID.findall(text), len(re.findall(r"^\s*solid\b", text, re.I | re.M))
    if not opened:
        raise InputError("this is not an STL file: it is text, and has no 'solid'")
    if len(sections) < opened:
        raise InputError("the file is truncated: a solid has no 'endsolid'")
    try:
        return [
            (name.strip(), np.array(_VERTEX.findall(body), float).reshape(-1, 3, 3))
            for name, body in sections
        ]
    except ValueError:
        raise InputError("a facet lacks three vertices of three numbers; export it again") from None


def _mended(corners: NDArray) -> tuple[NDArray, NDArray]:
    """Points and triangles that meet edge to edge, as far as rounding alone keeps them from it.

    Needles have no area, and only fill a seam between other triangles. So they are dropped, and
    the seam is closed like any other.
    """
    x = corners[~_are_needles(corners)]
    for given, rounding in product((x, corners), _ROUNDINGS):
        points, triangles = welded(given, rounding)
        if len(triangles):
            triangles = _stitched(points, without_repeats(triangles), rounding)
        if not len(_open_edges(triangles)):
            break
    return points, triangles


def _are_needles(corners: NDArray) -> NDArray:
    longest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
    height = np.minimum(ROUNDING * np.abs(corners).max(), _THIN * longest)
    return np.asarray(2 * np.linalg.norm(area_vectors(corners), axis=1) <= height * longest)


def _open_edges(triangles: NDArray) -> NDArray:
    """The rows of `edges_of` that an odd number of triangles share."""
    edge_of = edge_numbers(triangles)
    return np.flatnonzero(np.bincount(edge_of)[edge_of] % 2 == 1)


def _stitched(points: NDArray, triangles: NDArray, rounding: float) -> NDArray:
    """With each triangle split where the end of an open edge lies on an open edge of its own."""
    for _ in range(_MOST_ROUNDS):
        if not len(rows := _open_edges(triangles)):
            break
        ends = edges_of(triangles)[rows]
        loose, (start, end) = np.unique(ends), points[ends.T]
        nearest = KDTree(points[loose]).query((start + end) / 2, min(_CANDIDATES, len(loose)))[1]
        lengths = np.linalg.norm(end - start, axis=1, keepdims=True)
        offsets, along = points[loose[nearest]] - start[:, None], (end - start) / lengths
        ahead = np.einsum("eka,ea->ek", offsets, along)
        aside = np.linalg.norm(np.cross(offsets, along[:, None]), axis=2)
        reach = np.minimum(rounding * np.abs(points).max(), _THIN * lengths)
        is_own = (loose[nearest][..., None] == triangles[rows // 3, None]).any(axis=2)
        is_on = (aside <= reach) & (ahead > 0) & (ahead < lengths) & ~is_own
        if not len(hits := np.flatnonzero(is_on.any(axis=1))):
            break
        split, first = np.unique(rows[hits] // 3, return_index=True)
        hits = hits[first]
        middles = loose[nearest[hits, is_on[hits].argmax(axis=1)]]
        # The halves take the triangle's place in the list, which tells touching solids apart.
        halves, corner = triangles[split], rows[hits] % 3
        halves[np.arange(len(split)), corner] = middles
        triangles = triangles.copy()
        triangles[split, (corner + 1) % 3] = middles
        triangles = np.insert(triangles, split, halves, axis=0)
    return triangles


def _shells(points: NDArray, triangles: NDArray) -> list[NDArray]:
    """The connected surfaces in the file's order, each turning one way. Raises unless closed."""
    if len(loose := _open_edges(triangles)):
        place = ", ".join(f"{x:.6g}" for x in points[edges_of(triangles)[loose[0]]].mean(axis=0))
        raise InputError(
            f"the surface is not closed: {len(loose)} edges have a triangle on one side only, the "
            f"first at ({place}); export a watertight solid, or fill the gaps"
        )
    # Where solids touch, an edge has four triangles. Those of one solid are listed together.
    neighbours = (np.argsort(edge_numbers(triangles), kind="stable") // 3).reshape(-1, 2).T
    count, shell_of = components(len(triangles), *neighbours)
    return [oriented(points, triangles[shell_of == shell])[0] for shell in range(count)]


def _nested(points: NDArray, shells: list[NDArray]) -> list[list[NDArray]]:
    """Each outer surface with its cavities."""
    corners = [points[shell] for shell in shells]
    lower = np.array([x.min(axis=(0, 1)) for x in corners]).reshape(-1, 3)
    upper = np.array([x.max(axis=(0, 1)) for x in corners]).reshape(-1, 3)
    around = []
    for x, low, high in zip(corners, lower, upper, strict=True):
        samples = x[:: max(len(x) // 8, 1)].mean(axis=1)
        boxes = np.flatnonzero(((low > lower) & (high < upper)).all(axis=1)).tolist()
        around.append([k for k in boxes if all(_encloses(corners[k], p) for p in samples)])
    nests = {k: [shell] for k, shell in enumerate(shells) if len(around[k]) % 2 == 0}
    for shell, outers in zip(shells, around, strict=True):
        for outer in outers:
            if outer in nests and len(outers) == len(around[outer]) + 1:
                nests[outer].append(shell)
    return list(nests.values())


def _encloses(corners: NDArray, point: NDArray) -> bool:
    """Whether a ray from the point crosses an odd number of the triangles."""
    x = corners - point
    spans = np.cross(x, np.roll(x, -1, axis=1))
    turns = np.sign(spans @ _RAY)
    ahead = np.sign(np.einsum("ta,ta->t", spans[:, 0], x[:, 2]))
    return bool((turns == ahead[:, None]).all(axis=1)[ahead != 0].sum() % 2)
