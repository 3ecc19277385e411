"""Makes a surface of loose triangles: joins their corners, drops repeats, and turns them one way.

`triangles` holds three numbers of points in each row. Its normal follows the right-hand rule.

Example:
    >>> points, triangles = welded(corners)
    >>> triangles = without_repeats(triangles)
    >>> triangles, is_turned = oriented(points, triangles)
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from fdal_dolfinx.meshes.components import components

# Of the largest coordinate: a few roundings in single precision, or to seven digits.
ROUNDING = 1e-6
# Triangles on one side of an edge lie on each other if the cosine between them exceeds this.
_FOLDED = 0.9


def welded(corners: NDArray, rounding: float = ROUNDING) -> tuple[NDArray, NDArray]:
    """Points and triangles, for corners given as (triangle, corner, axis).

    Equal corners become one point. Along open edges, so do those that differ by rounding; a closed
    surface thus stays as it is. Triangles that have one point twice are dropped.
    """
    points = corners.reshape(-1, 3)
    first, numbers = _distinct_rows(points)
    points, triangles = points[first], without_collapsed(numbers.reshape(-1, 3))

    edge_of = edge_numbers(triangles)
    loose = np.unique(edges_of(triangles)[np.bincount(edge_of)[edge_of] % 2 == 1])
    reach = rounding * np.abs(points).max(initial=0)
    pairs = loose[KDTree(points[loose]).query_pairs(reach, output_type="ndarray")]
    cluster = components(len(points), *pairs.T)[1]
    lowest = np.unique(cluster, return_index=True)[1][cluster]
    used, triangles = np.unique(without_collapsed(lowest[triangles]), return_inverse=True)
    return points[used], triangles.reshape(-1, 3)


def without_collapsed(triangles: NDArray) -> NDArray:
    """Those that have three different points."""
    return triangles[(triangles != np.roll(triangles, 1, axis=1)).all(axis=1)]


def without_repeats(triangles: NDArray) -> NDArray:
    """Each triangle once, in the given order. A wall that two solids share stays once for each."""
    first, copy_of = _distinct_rows(np.sort(triangles, axis=1))
    if len(first) == len(triangles):
        return triangles
    last = np.zeros(len(first), np.int64)
    np.maximum.at(last, copy_of, np.arange(len(triangles)))
    edge_of = edge_numbers(triangles[first]).reshape(-1, 3)
    is_odd = np.bincount(edge_of.ravel()) % 2 == 1

    # A patch of repeated triangles is such a wall if its second copy closes most of its rim.
    repeated = np.flatnonzero(last > first)
    edges, triangle = edge_of[repeated].ravel(), np.repeat(np.arange(len(repeated)), 3)
    patch = components(len(repeated) + len(is_odd), triangle, len(repeated) + edges)[1]
    on_rim = np.bincount(edges)[edges] % 2 == 1
    votes = np.bincount(patch[triangle], on_rim * np.where(is_odd[edges], 1, -1))
    walls = repeated[votes[patch[: len(repeated)]] > 0]
    return triangles[np.sort(np.append(first, last[walls]))]


def oriented(points: NDArray, triangles: NDArray) -> tuple[NDArray, NDArray]:
    """Triangles that face the way that most of their shell's area does, and which were turned.

    Only edges with two triangles pass the direction on. A one-sided shell is left as it is.
    """
    count, edges, edge_of = len(triangles), edges_of(triangles), edge_numbers(triangles)
    order = np.argsort(edge_of, kind="stable")
    one, other = order[np.bincount(edge_of)[edge_of[order]] == 2].reshape(-1, 2).T
    clash, normals = edges[one, 0] == edges[other, 0], normals_of(points[triangles])
    # Two layers of a doubled surface meet along its rim. Turning one would cancel the other.
    is_doubled = clash & ((normals[one // 3] * normals[other // 3]).sum(axis=1) > _FOLDED)
    one, other, clash = one[~is_doubled], other[~is_doubled], clash[~is_doubled]
    # The graph has a node for either face of each triangle.
    ends = np.append(one // 3, one // 3 + count)
    other_ends = np.append(other // 3 + count * clash, other // 3 + count * ~clash)
    sides, side = components(2 * count, ends, other_ends)
    front, back = side[:count], side[count:]
    areas = np.bincount(front, areas_of(points[triangles]), sides)
    is_turned = (areas[back] > areas[front]) | ((areas[back] == areas[front]) & (back < front))
    return turned(triangles, is_turned), is_turned


def turned(triangles: NDArray, chosen: NDArray) -> NDArray:
    """With the normals of some reversed."""
    return np.where(chosen[:, None], triangles[:, ::-1], triangles)


def shells_of(triangles: NDArray) -> NDArray:
    """For each triangle, the number of the shell that it hangs in by its edges."""
    count, edge_of = len(triangles), edge_numbers(triangles)
    nodes = count + edge_of.max(initial=-1) + 1
    return components(nodes, np.repeat(np.arange(count), 3), count + edge_of)[1][:count]


def area_vectors(corners: NDArray) -> NDArray:
    """The normal times the area, for corners given as (triangle, corner, axis)."""
    return np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]) / 2


def areas_of(corners: NDArray) -> NDArray:
    """Those of the triangles."""
    return np.linalg.norm(area_vectors(corners), axis=1)


def normals_of(corners: NDArray) -> NDArray:
    """Of unit length, or zero for a triangle without area."""
    return area_vectors(corners) / areas_of(corners).clip(np.finfo(float).tiny)[:, None]


def edges_of(triangles: NDArray) -> NDArray:
    """The start and the end of each triangle's three edges, as rows."""
    return triangles[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)


def edge_numbers(triangles: NDArray) -> NDArray:
    """For each row of `edges_of`, a number that all edges between the same points share."""
    low, high = np.sort(edges_of(triangles), axis=1).astype(np.int64).T
    return np.unique(low << 32 | high, return_inverse=True)[1]


def _distinct_rows(rows: NDArray) -> tuple[NDArray, NDArray]:
    """Where each distinct row first occurs, and which of them each row is."""
    order = np.lexsort(rows.T)
    is_new = np.ones(len(rows), bool)
    is_new[1:] = (rows[order[1:]] != rows[order[:-1]]).any(axis=1)
    labels = np.empty(len(rows), np.int64)
    labels[order] = np.cumsum(is_new) - 1
    return order[is_new], labels
