"""Splits polygons and polyhedra into standard cells, as cones from their centres."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.reading.contents import Block, distinct_rows


@dataclass
class Lists:
    """Lists of indices, end to end: list `i` is `values[offsets[i]:offsets[i + 1]]`."""

    offsets: NDArray
    values: NDArray

    @property
    def lengths(self) -> NDArray:
        """The length of each list."""
        return np.diff(self.offsets)

    def rows(self, chosen: NDArray, length: int) -> NDArray:
        """Some lists of the same length, as the rows of an array."""
        return self.values[self.offsets[chosen, None] + np.arange(length)]

    def select(self, chosen: NDArray) -> Lists:
        """Some lists of any length."""
        lengths = self.lengths[chosen]
        offsets = np.concatenate([[0], np.cumsum(lengths)])
        shifts = np.repeat(self.offsets[chosen] - offsets[:-1], lengths)
        return Lists(offsets, self.values[shifts + np.arange(offsets[-1])])


def split_polygons(points: NDArray, rings: NDArray, tags: NDArray) -> tuple[NDArray, Block]:
    """The points with the centres added, and a triangle for each side of each polygon."""
    first, label = distinct_rows(np.sort(rings, axis=1))
    centres = np.broadcast_to(len(points) + label[:, None], rings.shape)
    triangles = np.stack([rings, np.roll(rings, -1, axis=1), centres], axis=-1).reshape(-1, 3)
    points = np.vstack([points, points[rings[first]].mean(axis=1, dtype=np.float64)])
    return points, Block.of(2, triangles, np.repeat(tags, rings.shape[1]))


def split_polyhedra(
    points: NDArray, nodes: Lists, faces: Lists, owners: NDArray, tags: NDArray
) -> tuple[NDArray, list[Block]]:
    """The points with the centres added, and tetrahedra or a pyramid on each face.

    Args:
        points: The points of the mesh.
        nodes: The nodes of each polyhedron.
        faces: The nodes round each face.
        owners: The polyhedron of each face.
        tags: The tag of each polyhedron.
    """
    sums = np.add.reduceat(points[nodes.values], nodes.offsets[:-1], dtype=np.float64)
    apexes = len(points) + np.arange(len(tags))
    points = np.vstack([points, sums / nodes.lengths[:, None]])
    blocks = []
    for length in np.unique(faces.lengths):
        chosen = np.flatnonzero(faces.lengths == length)
        bases, cells = faces.rows(chosen, length), owners[chosen]
        # Smaller faces stay whole, to match those of standard cells beside them.
        if length > 4:
            points, fans = split_polygons(points, bases, cells)
            bases, cells = fans.nodes, fans.tags
        blocks.append(Block.of(3, np.column_stack([bases, apexes[cells]]), tags[cells]))
    return points, blocks


def split_prisms(points: NDArray, nodes: NDArray, tags: NDArray) -> tuple[NDArray, list[Block]]:
    """Like `split_polyhedra`, for rows of the nodes round a bottom face and then round the top."""
    count, sides = len(nodes), nodes.shape[1] // 2
    bottom = np.arange(sides)
    walls = np.column_stack(
        [bottom, np.roll(bottom, -1), np.roll(bottom, -1) + sides, bottom + sides]
    )
    lengths = np.tile([sides, sides] + [4] * sides, count)
    faces = Lists(
        np.append(0, np.cumsum(lengths)), np.hstack([nodes, nodes[:, walls.ravel()]]).ravel()
    )
    corners = Lists(2 * sides * np.arange(count + 1), nodes.ravel())
    return split_polyhedra(points, corners, faces, np.repeat(np.arange(count), 2 + sides), tags)
