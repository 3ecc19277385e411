"""The arrays that pass from one stage of reading to the next."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.reading.cells import SHAPES, Shape

# Outside the range of tags, which are 32-bit integers.
UNTAGGED = np.iinfo(np.int64).min


@dataclass
class Block:
    """Cells of one type, as rows of point indices in VTK's order, and a tag for each."""

    dim: int
    nodes: NDArray
    tags: NDArray

    @classmethod
    def of(cls, dim: int, nodes: NDArray, tags: NDArray | int = UNTAGGED) -> Block:
        """A block of 64-bit integers; a single tag goes to every cell."""
        values = np.broadcast_to(np.asarray(tags, dtype=np.int64), len(nodes))
        return cls(dim, np.asarray(nodes, dtype=np.int64), values)

    def select(self, rows: NDArray) -> Block:
        """Some of the cells, by index or by mask."""
        return Block(self.dim, self.nodes[rows], self.tags[rows])

    @property
    def shape(self) -> Shape:
        """The reference cell."""
        return SHAPES[self.dim, self.nodes.shape[1]]

    @property
    def corners(self) -> NDArray:
        """The columns of `nodes` that are corners."""
        return self.nodes[:, : len(self.shape.corners)]

    @property
    def degree(self) -> int:
        """The order of the geometry."""
        return 1 if self.nodes.shape[1] == len(self.shape.corners) else 2


@dataclass
class Contents:
    """A whole mesh on one rank. Until it is cleaned, a cell appears once for each of its groups."""

    points: NDArray
    blocks: list[Block]
    names: dict[str, int] = field(default_factory=dict)
    face_groups: dict[int, str] = field(default_factory=dict)
    """The name of each tag that marks faces, or lines in 2D; cleaning drops them."""


def merge(blocks: list[Block]) -> list[Block]:
    """One block for each cell type."""
    alike: dict[tuple[int, int], list[Block]] = {}
    for block in blocks:
        alike.setdefault((block.dim, block.nodes.shape[1]), []).append(block)
    return [
        Block(dim, np.vstack([b.nodes for b in group]), np.concatenate([b.tags for b in group]))
        for (dim, _), group in alike.items()
    ]


def told_apart(names: list[str]) -> list[str]:
    """The names, with those that repeat as "name.1", "name.2", ..."""
    return [
        f"{name}.{names[: index + 1].count(name)}" if names.count(name) > 1 else name
        for index, name in enumerate(names)
    ]


def distinct_rows(rows: NDArray) -> tuple[NDArray, NDArray]:
    """Where each distinct row first occurs, and which of them each row is.

    Several times faster than `numpy.unique` along an axis.
    """
    order = np.lexsort(rows.T)
    ordered = rows[order]
    new = np.ones(len(rows), dtype=bool)
    new[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    labels = np.empty(len(rows), dtype=np.int64)
    labels[order] = np.cumsum(new) - 1
    return order[new], labels
