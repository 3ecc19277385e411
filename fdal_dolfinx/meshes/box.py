"""Structured box meshes, of which each rank builds its own block."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx.mesh import CellType, Mesh
from numpy.typing import ArrayLike, NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.meshes.numbered import Numbered, numbered_mesh
from fdal_dolfinx.meshes.origin import timed


@timed
def box_mesh(
    comm: MPI.Comm,
    lower: ArrayLike,
    upper: ArrayLike,
    cells: int | Sequence[int],
    *,
    simplex: bool = False,
) -> Mesh:
    """Mesh a rectangle or a box uniformly.

    Args:
        comm: The communicator to distribute the mesh over.
        lower: The lower corner, with two or three coordinates.
        upper: The upper corner.
        cells: The number of cells along every axis, or along each.
        simplex: Split each quadrilateral into 2 triangles, each hexahedron into 6 tetrahedra.
    """
    start, end, counts = _checked(lower, upper, cells)
    dim = len(counts)
    pieces = simplex_split(dim) if simplex else np.arange(2**dim)[None]
    cell_type = cell_type_of(dim, simplex)

    cuts = _block_cuts(counts, comm.size)
    block = np.unravel_index(comm.rank, [len(c) - 1 for c in cuts])
    owned = [(c[b], c[b + 1]) for c, b in zip(cuts, block, strict=True)]
    # One layer of ghost cells, so that interior facet integrals work.
    ranges = [
        np.arange(max(a - 1, 0), min(b + 1, n)) for (a, b), n in zip(owned, counts, strict=True)
    ]
    node_ranges = [np.append(r, r[-1] + 1) for r in ranges]
    if any(a == b for a, b in owned):
        ranges = node_ranges = [np.arange(0)] * dim
    node_cuts = [np.where(c == c[-1], c + 1, c) for c in cuts]
    node_map, nodes, node_position = _numbered(comm, node_ranges, node_cuts, 1)
    cell_map, boxes, _ = _numbered(comm, ranges, cuts, len(pieces))

    shape = [len(r) for r in node_ranges]
    strides = np.append(np.cumprod(shape[:0:-1])[::-1], 1)
    first = sum((boxes[a] - ranges[a][:1]) * strides[a] for a in range(dim))
    vertices = node_position[np.add.outer(first, (tensor_corners(dim) @ strides)[pieces])]
    vertices = vertices.reshape(-1, pieces.shape[1])
    original = np.ravel_multi_index(boxes, counts)[:, None] * len(pieces) + np.arange(len(pieces))

    x = np.column_stack(
        [np.linspace(start[a], end[a], counts[a] + 1)[nodes[a]] for a in range(dim)]
    )
    points = Numbered(node_map, x, np.ravel_multi_index(nodes, counts + 1))
    return numbered_mesh(comm, cell_type, Numbered(cell_map, vertices, original.ravel()), points)


def tensor_corners(dim: int) -> NDArray:
    """The corners of the unit square or cube in DOLFINx's order, x fastest."""
    return np.array(list(itertools.product((0, 1), repeat=dim)))[:, ::-1]


def simplex_split(dim: int) -> NDArray:
    """The corners of the simplices around the main diagonal of a square or cube."""
    steps = itertools.permutations([2**axis for axis in range(dim)])
    return np.array([np.cumsum((0, *step)) for step in steps])


def subcells(dim: int, simplex: bool, parts: int) -> NDArray:
    """The reference cell with each edge cut in equal parts, as (subcell, vertex, axis)."""
    boxes = np.indices((parts,) * dim).reshape(dim, -1).T[:, None] + tensor_corners(dim)
    if not simplex:
        return boxes / parts
    # The simplices of the cube with x ≥ y ≥ z tile one large simplex, which is then sheared.
    sheared = -np.diff(boxes[:, simplex_split(dim)].reshape(-1, dim + 1, dim), append=0)
    return sheared[(sheared >= 0).all(axis=(1, 2))] / parts


def cell_type_of(dim: int, simplex: bool) -> CellType:
    """The simplex or the tensor-product cell of this dimension."""
    if simplex:
        return CellType.triangle if dim == 2 else CellType.tetrahedron
    return CellType.quadrilateral if dim == 2 else CellType.hexahedron


def _checked(
    lower: ArrayLike, upper: ArrayLike, cells: int | Sequence[int]
) -> tuple[NDArray, NDArray, NDArray]:
    start, end, counts = np.asarray(lower, float), np.asarray(upper, float), np.asarray(cells)
    if start.shape not in ((2,), (3,)) or end.shape != start.shape:
        raise InputError(f"A box needs corners of 2 or 3 coordinates; got {lower!r}, {upper!r}.")
    if not (np.isfinite([start, end]).all() and (start < end).all()):
        raise InputError(f"A box needs finite corners, lower < upper; got {lower!r}, {upper!r}.")
    if counts.shape not in ((), start.shape) or counts.dtype.kind not in "iu" or counts.min() < 1:
        raise InputError(f"cells must be a positive integer, or one for each axis; got {cells}.")
    return start, end, np.broadcast_to(counts, start.shape).astype(np.int64)


def _block_cuts(counts: NDArray, ranks: int) -> list[NDArray]:
    """Where the blocks start along each axis; each prime factor cuts the longest side."""
    factors, factor = [], 2
    while ranks > 1:
        if ranks % factor:
            factor += 1
        else:
            factors.append(factor)
            ranks //= factor
    blocks = np.ones_like(counts)
    for factor in reversed(factors):
        blocks[np.argmax(counts / blocks)] *= factor
    return [np.arange(b + 1) * n // b for n, b in zip(counts, blocks, strict=True)]


def _numbered(
    comm: MPI.Comm, ranges: list[NDArray], cuts: list[NDArray], multiplicity: int
) -> tuple[dolfinx.common.IndexMap, tuple[NDArray, ...], NDArray]:
    """Number a patch of a lattice that is cut into blocks, owned points first.

    Returns:
        The index map, with `multiplicity` indices a point; the points' lattice indices by axis,
        in local order; and the local position of each point of the patch, in C order.
    """
    points = [g.ravel() for g in np.meshgrid(*ranges, indexing="ij")]
    blocks = [np.searchsorted(c, r, side="right") - 1 for c, r in zip(cuts, ranges, strict=True)]
    grid = [len(c) - 1 for c in cuts]
    owner = np.ravel_multi_index(np.ix_(*blocks), grid).ravel()
    ghosts = np.flatnonzero(owner != comm.rank)
    order = np.concatenate([np.flatnonzero(owner == comm.rank), ghosts])

    widths = [np.diff(c) for c in cuts]
    sizes = np.prod(np.meshgrid(*widths, indexing="ij"), axis=0).ravel()
    within = np.zeros(len(ghosts), np.int64)
    for axis, block in enumerate(np.unravel_index(owner[ghosts], grid)):
        within = within * widths[axis][block] + points[axis][ghosts] - cuts[axis][block]
    numbers = (np.cumsum(sizes) - sizes)[owner[ghosts]] + within
    index_map = dolfinx.common.IndexMap(
        comm,
        int(sizes[comm.rank]) * multiplicity,
        np.add.outer(numbers * multiplicity, np.arange(multiplicity)).ravel(),
        np.repeat(owner[ghosts], multiplicity).astype(np.int32),
        1,
    )
    position = np.empty(len(order), np.int32)
    position[order] = np.arange(len(order))
    return index_map, tuple(p[order] for p in points), position
