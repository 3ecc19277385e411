"""Disks and balls, alone or many to a mesh."""

from __future__ import annotations

from mpi4py import MPI

import basix.ufl
import numpy as np
import scipy.spatial
from dolfinx.mesh import GhostMode, Mesh
from numpy.typing import ArrayLike, NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.meshes.box import cell_type_of, simplex_split, tensor_corners
from fdal_dolfinx.meshes.numbered import partitioned_mesh
from fdal_dolfinx.meshes.origin import origin_of, timed
from fdal_dolfinx.support.machine import require_memory

# Making a mesh takes at least so many bytes for each node of each cell; measured.
_BYTES_PER_NODE = 75
# Beyond these, a length is lost in the rounding of coordinates, or its cube is no double.
_LEAST_SHARE, _SHORTEST, _LONGEST = 1e-12, 1e-100, 1e100


def disk_mesh(
    comm: MPI.Comm,
    centre: ArrayLike,
    radius: ArrayLike,
    refinements: int = 3,
    *,
    simplex: bool = False,
    order: int = 1,
) -> Mesh:
    """Mesh a disk as the paper does: five quadrilaterals, refined uniformly.

    Args:
        comm: The communicator to distribute the mesh over.
        centre: The centre, or an array with one row for each of several disjoint disks.
        radius: The radius, or one for each disk.
        refinements: Each one splits a cell in four: 8, 25, 89, 337, ... vertices a disk.
        simplex: Split each cell into two triangles.
        order: 1 for straight cells, or 2 for curved ones.
    """
    return _round_mesh(comm, 2, centre, radius, refinements, simplex, order)


def ball_mesh(
    comm: MPI.Comm,
    centre: ArrayLike,
    radius: ArrayLike,
    refinements: int = 2,
    *,
    simplex: bool = False,
    order: int = 1,
) -> Mesh:
    """Mesh a ball: seven hexahedra, refined uniformly. The arguments are those of `disk_mesh`."""
    return _round_mesh(comm, 3, centre, radius, refinements, simplex, order)


@timed
def _round_mesh(
    comm: MPI.Comm,
    dim: int,
    centre: ArrayLike,
    radius: ArrayLike,
    refinements: int,
    simplex: bool,
    order: int,
) -> Mesh:
    centres, radii = _checked(dim, centre, radius, refinements)
    if order not in (1, 2):
        raise InputError(f"order must be 1 or 2; got {order!r}.")
    cell_name = cell_type_of(dim, simplex).name
    element = basix.ufl.element("Lagrange", cell_name, int(order), shape=(dim,))
    count = len(centres) * cells_of_unit_ball(dim, refinements)
    count *= len(simplex_split(dim)) if simplex else 1
    needed = _BYTES_PER_NODE * element.basix_element.dim * count
    require_memory(comm, needed, f"A mesh of {count:.3g} cells", "Use fewer bodies or refinements.")
    x, cells = np.empty((0, dim)), np.empty((0, element.basix_element.dim), np.int64)
    if comm.rank == 0:
        x, cells = _unit_ball(dim, refinements + order - 1)
        cells = _cells_of_element(cells, element.basix_element.points, simplex, order)
        cells = np.add.outer(np.arange(len(centres)) * len(x), cells).reshape(-1, cells.shape[1])
        x = (radii[:, None, None] * x + centres[:, None]).reshape(-1, dim)
    mesh = partitioned_mesh(comm, cells, element, x, GhostMode.none)
    origin_of(mesh).spheres = centres.copy(), radii.copy()
    return mesh


def cells_of_unit_ball(dim: int, refinements: int) -> float:
    """The quadrilaterals of one disk, or the hexahedra of one ball."""
    return (2 * dim + 1) * 2.0 ** min(dim * refinements, 900)


def is_beyond_precision(lengths: NDArray, reach: NDArray) -> NDArray:
    """Which lengths cannot be computed with, among coordinates as large as `reach`."""
    return (lengths < np.maximum(_LEAST_SHARE * reach, _SHORTEST)) | (lengths > _LONGEST)


def close_pairs(
    centres: NDArray, radii: NDArray, period: NDArray | None = None
) -> tuple[NDArray, NDArray]:
    """Pairs of balls in ascending order, and their gaps over the sums of their radii.

    All pairs with a gap below 1% are among them. But if some ball reaches well into its nearest
    neighbour, only nearest neighbours are, since there may be too many others to list.
    With a period, the centres lie between zero and it.
    """

    def with_gaps(first: NDArray, second: NDArray) -> tuple[NDArray, NDArray]:
        pairs = np.unique(np.sort(np.column_stack([first, second])[first != second]), axis=0)
        offsets = centres[pairs[:, 1]] - centres[pairs[:, 0]]
        if period is not None:
            offsets -= np.rint(offsets / period) * period
        return pairs, np.linalg.norm(offsets, axis=1) / radii[pairs].sum(axis=1) - 1

    tree, balls = scipy.spatial.KDTree(centres, boxsize=period), np.arange(len(centres))
    # Where centres coincide, a ball need not be the first of its own two nearest.
    nearest = tree.query(centres, [1, min(2, len(centres))])[1]
    pairs, gaps = with_gaps(np.repeat(balls, 2), nearest.ravel())
    if (gaps < -0.5).any():
        return pairs, gaps
    # The larger ball of a pair finds the other, so that small ones need not look far.
    found = tree.query_ball_point(centres, 2.02 * radii)
    return with_gaps(np.repeat(balls, list(map(len, found))), np.concatenate(found))


def _cells_of_element(cells: NDArray, nodes: NDArray, simplex: bool, order: int) -> NDArray:
    """Cells with an element's reference nodes; for order 2, each joins the children of a cell."""
    dim = nodes.shape[1]
    corners = tensor_corners(dim)
    spans = corners[simplex_split(dim)] if simplex else corners[None, [0, *2 ** np.arange(dim)]]
    lattice = np.rint(order * nodes @ (spans[:, 1:] - spans[:, :1])).astype(int)
    # A node of the parent's lattice is the corner `lattice - child` of the child `lattice // 2`.
    child = lattice // 2
    strides = 2 ** np.arange(dim)
    columns = (child @ strides) * 2**dim + (lattice - child) @ strides
    return cells.reshape(-1, (2 * order) ** dim)[:, columns].reshape(-1, len(nodes))


def _checked(
    dim: int, centre: ArrayLike, radius: ArrayLike, refinements: int
) -> tuple[NDArray, NDArray]:
    centres, radii = np.atleast_2d(np.asarray(centre, float)), np.asarray(radius, float)
    if centres.shape[1:] != (dim,) or not len(centres) or not np.isfinite(centres).all():
        raise InputError(f"Each centre needs {dim} finite coordinates; got {centre!r}.")
    if radii.shape not in ((), (len(centres),)) or not (np.isfinite(radii) & (radii > 0)).all():
        raise InputError(f"Give one positive radius, or one for each centre; got {radius!r}.")
    if not isinstance(refinements, int | np.integer) or refinements < 0:
        raise InputError(f"refinements must be an integer from 0 up; got {refinements}.")
    radii = np.broadcast_to(radii, len(centres))
    if len(lost := np.flatnonzero(is_beyond_precision(radii, np.abs(centres).max(axis=1)))):
        raise InputError(
            f"A radius of {radii[lost[0]]:g} at {centres[lost[0]].tolist()} is beyond double "
            "precision. Correct it, or choose another unit or origin."
        )
    pairs, gaps = close_pairs(centres, radii)
    if len(overlaps := pairs[gaps < -1e-12]):
        raise InputError(
            f"Bodies {overlaps[0, 0]} and {overlaps[0, 1]} overlap, so their materials would add "
            "up there. Move them apart or shrink them."
        )
    return centres, radii


def _unit_ball(dim: int, refinements: int) -> tuple[NDArray, NDArray]:
    """A core cell and one shell cell on each of its facets, refined.

    Every cell's axes follow the coordinate axes or point outwards, so that `simplex_split`
    cuts a shared face along the same diagonal from both sides.
    """
    corners = tensor_corners(dim)
    outer = (2.0 * corners - 1) / np.sqrt(dim)
    x = np.vstack([outer / (1 + np.sqrt(dim)), outer])
    facets = [np.flatnonzero(corners[:, a] == side) for a in range(dim) for side in (0, 1)]
    cells = np.array([np.arange(2**dim), *(np.append(f, f + 2**dim) for f in facets)])
    on_sphere = np.arange(len(x)) >= 2**dim
    for _ in range(refinements):
        x, cells, on_sphere = _refined(x, cells, on_sphere)
    return x, cells


def _refined(x: NDArray, cells: NDArray, on_sphere: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Split each cell in 2^dim; new points are the transfinite centres of edges, faces, cells."""
    dim = x.shape[1]
    corners = tensor_corners(dim)
    # A node of the 3^dim lattice in a cell is the centre of the entity that spans its middle axes.
    lattice = np.indices((3,) * dim).reshape(dim, -1).T
    nodes = np.empty((len(cells), len(lattice)), np.int64)

    def column(index: NDArray) -> NDArray:
        return np.ravel_multi_index(np.moveaxis(index, -1, 0), (3,) * dim)

    nodes[:, column(2 * corners)] = cells
    for rank in range(1, dim + 1):
        entities = lattice[(lattice == 1).sum(axis=1) == rank]
        low, high = (nodes[:, column(np.where(entities == 1, end, entities))] for end in (0, 2))
        centres = np.zeros((*low.shape, dim))
        for k, entity in enumerate(entities):
            rim = lattice[((lattice == entity) | (entity == 1)).all(axis=1)]
            rim = rim[(rim != entity).any(axis=1)]
            weights = -((-0.5) ** (rim != entity).sum(axis=1))
            centres[:, k] = np.einsum("r,crd->cd", weights, x[nodes[:, column(rim)]])
        # The axes of neighbours agree, so the ends of the diagonal name an entity.
        _, first, number = np.unique(low * len(x) + high, return_index=True, return_inverse=True)
        centres = centres.reshape(-1, dim)[first]
        curved = (on_sphere[low] & on_sphere[high]).ravel()[first]
        centres[curved] /= np.linalg.norm(centres[curved], axis=1, keepdims=True)
        nodes[:, column(entities)] = len(x) + number.reshape(low.shape)
        x, on_sphere = np.vstack([x, centres]), np.append(on_sphere, curved)
    children = nodes[:, column(corners[:, None] + corners)]
    return x, children.reshape(-1, 2**dim), on_sphere
