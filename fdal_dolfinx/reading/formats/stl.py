"""STL files, ASCII or binary, as the closed surfaces of solids."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.meshes.components import components
from fdal_dolfinx.reading.cleaning import representatives
from fdal_dolfinx.reading.contents import Block, distinct_rows
from fdal_dolfinx.reading.formats.text import decode, unix_lines

_HEADER = 84
_RECORD = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])
_SOLID = re.compile(r"^\s*solid\b[ \t]*([^\n]*)\n(.*?)^\s*endsolid", re.I | re.M | re.S)
_VERTEX = re.compile(r"vertex\s+(\S+)\s+(\S+)\s+(\S+)", re.I)
# ASCII files commonly have seven digits, like binary ones.
_PRECISION = 5e-7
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
    """The solids of a file. A surface that lies inside another of its `solid` is a cavity."""
    solids = []
    for name, corners in _sections(data):
        if not np.isfinite(corners).all():
            raise InputError("a vertex has a NaN or infinite coordinate")
        if len(corners):
            points, triangles = _joined(corners)
            nests = _nested(points, _shells(points, triangles))
            solids += [Solid(name, points, shells) for shells in nests]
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


def _joined(corners: NDArray) -> tuple[NDArray, NDArray]:
    """Points and triangles, with the corners that coincide as one point."""
    first, numbers = distinct_rows(corners.reshape(-1, 3) + 0.0)
    points, triangles = corners.reshape(-1, 3)[first], numbers.reshape(-1, 3)
    triangles = representatives(points, [Block.of(2, triangles)], _PRECISION)[triangles]
    return points, triangles[(triangles != np.roll(triangles, 1, axis=1)).all(axis=1)]


def _shells(points: NDArray, triangles: NDArray) -> list[NDArray]:
    """The connected surfaces, in the order of the file. Raises unless they are closed."""
    edges = np.sort(triangles[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2), axis=1)
    first, edge_of = distinct_rows(edges)
    loose = first[np.bincount(edge_of) % 2 == 1]
    if len(loose):
        place = ", ".join(f"{x:.6g}" for x in points[edges[loose[0]]].mean(axis=0))
        raise InputError(
            f"the surface is not closed: {len(loose)} edges have a triangle on one side only, the "
            f"first at ({place}); export a watertight solid, or fill the gaps"
        )
    # Where solids touch, an edge has four triangles. Those of one solid are listed together.
    neighbours = (np.argsort(edge_of, kind="stable") // 3).reshape(-1, 2).T
    count, shell_of = components(len(triangles), *neighbours)
    return [triangles[shell_of == shell] for shell in range(count)]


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
