"""The named parts of a mesh's boundary: the faces of its bounding box, and its facet groups."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.geometry.facets import exterior_facets
from fdal_dolfinx.meshes.borders import (
    facets_of_cells,
    marked_on_any_rank,
    nodes_on_sides,
    side_corners,
)
from fdal_dolfinx.meshes.cells import owned_cell_nodes, points_of
from fdal_dolfinx.meshes.grid import find_grid
from fdal_dolfinx.meshes.origin import groups_of
from fdal_dolfinx.support.parallel import bounds


class NamedFacets:
    """Facets with names that may overlap. A *zone* is all facets that have the same names."""

    def __init__(self, mesh: Mesh, pairs: NDArray, masks: Mapping[str, NDArray]) -> None:
        """Each mask chooses among the pairs of an owned cell and one of its sides. Collective."""
        self.mesh, self.pairs = mesh, pairs
        packed = np.packbits(np.column_stack(list(masks.values())), axis=1)
        keys = np.ascontiguousarray(packed).view(f"V{packed.shape[1]}")[:, 0]
        zones = np.unique(np.concatenate(mesh.comm.allgather(np.unique(keys))))
        self.count = len(zones)
        self.zone_of = np.searchsorted(zones, keys)
        """For each facet."""
        bits = np.unpackbits(zones.view(np.uint8).reshape(self.count, -1), axis=1)
        self.zones: dict[str, NDArray] = dict(zip(masks, bits.T.astype(bool), strict=False))
        """For each name, a mask of the zones; the same on every rank."""

    def nodes(self, space: fem.FunctionSpace) -> NDArray:
        """The nodes of a Lagrange space on each facet."""
        return nodes_on_sides(space.element.basix_element, space.dofmap.list, self.pairs)

    def nodes_on(self, space: fem.FunctionSpace, zones: NDArray) -> NDArray:
        """The owned and ghost nodes on the zones that a mask chooses. Collective."""
        nodes = self.nodes(space)[zones[self.zone_of]]
        return np.flatnonzero(marked_on_any_rank(space.dofmap.index_map, nodes))

    def partition(self, first: Sequence[str]) -> dict[str, NDArray]:
        """Masks that hold each zone once; `first` are the names with the first claim, in order.

        What remains of a name whose other zones are taken is called "rest of" it, and what
        remains of "all" is called "other".
        """
        taken, parts = np.zeros(self.count, bool), {}
        for name in dict.fromkeys([*first, *self.zones]):
            own = self.zones[name] & ~taken
            if own.any():
                whole = np.array_equal(own, self.zones[name])
                rest = "other" if name == "all" else f"rest of {name}"
                parts[name] = (name if whole else rest), own
            taken |= own
        return dict(parts[name] for name in self.zones if name in parts)


class Boundary(NamedFacets):
    """The background's boundary, with its groups, the faces "xmin", "xmax", ..., and "all"."""

    def __init__(self, mesh: Mesh, facet_tags: MeshTags | None = None) -> None:
        """Take the groups from these tags, or else from the mesh's file. Collective."""
        self._groups = groups_of(mesh, facet_tags)
        # A grid's sides are found without numbering its facets; a crack in it is none of them.
        pairs = _in_faces(mesh) if find_grid(mesh) and not self._groups else exterior_facets(mesh)
        masks = {}
        if self._groups:
            facets = facets_of_cells(mesh)[tuple(pairs.T)]
            masks = {group.name: np.isin(facets, group.facets) for group in self._groups}
        # A group of the same name replaces a face.
        self._faces = {name: on for name, on in _faces(mesh, pairs).items() if name not in masks}
        masks = {**masks, **self._faces}
        masks.setdefault("all", np.ones(len(pairs), bool))
        super().__init__(mesh, pairs, masks)

    def name_of(self, side: Any) -> Any:
        """The name of the group that has this number, or else the side itself."""
        numbered = (group.name for group in self._groups if str(group.number) == str(side))
        return side if side in self.zones else next(numbered, side)

    def require_facets(self, name: str) -> None:
        """Raise unless a known side can carry a condition."""
        if any(group.name == name and not group.on_boundary for group in self._groups):
            raise InputError(
                f"The group {name} has facets that are not on the background's boundary. "
                "Conditions act on the boundary only; put those facets in a group of their own."
            )
        if not self.zones[name].any():
            others = ", ".join(side for side, on in self.zones.items() if on.any())
            raise InputError(
                f"The side {name} matches no facet: the background has no flat face there. "
                f"Choose from: {others}; or name the facets in the mesh file."
            )

    def require_unmoved(self, names: Iterable[str]) -> None:
        """Raise if other facets have come to lie in one of these faces. Collective."""
        watched = [name for name in names if name in self._faces]
        now = _faces(self.mesh, self.pairs) if watched else {}
        for name in watched:
            if not self.mesh.comm.allreduce(np.array_equal(now[name], self._faces[name]), MPI.LAND):
                raise InputError(
                    f"The background has moved so that other nodes lie on its side {name}. Create "
                    "a new problem, or pass DirichletBC objects, which keep their nodes."
                )


def _face_bits(mesh: Mesh) -> NDArray:
    """For each geometry node, a bit for each face of the bounding box in which it lies."""
    points = points_of(mesh)
    lower, upper = bounds(mesh.comm, points)
    tolerance = 1e-9 * (upper - lower) + 8 * np.spacing(np.maximum(np.abs(lower), np.abs(upper)))
    bits = np.zeros(len(points), np.uint8)
    for axis, along in enumerate(points.T):
        bits[along <= lower[axis] + tolerance[axis]] |= 1 << 2 * axis
        bits[along >= upper[axis] - tolerance[axis]] |= 2 << 2 * axis
    return bits


def _in_faces(mesh: Mesh) -> NDArray:
    """The pairs of a cell and a side that lie in a face of the bounding box."""
    bits = _face_bits(mesh)[owned_cell_nodes(mesh)]
    near = np.flatnonzero(bits.any(axis=1))
    cells, sides = np.nonzero(np.bitwise_and.reduce(bits[near][:, side_corners(mesh)], axis=2))
    return np.column_stack([near[cells], sides]).astype(np.int32)


def _faces(mesh: Mesh, pairs: NDArray) -> dict[str, NDArray]:
    """For each face of the bounding box, which of the facets lie in it."""
    corners = owned_cell_nodes(mesh)[pairs[:, :1], side_corners(mesh)[pairs[:, 1]]]
    bits = np.bitwise_and.reduce(_face_bits(mesh)[corners], axis=1)
    names = [axis + end for axis in "xyz"[: mesh.geometry.dim] for end in ("min", "max")]
    return {name: bits & (1 << bit) > 0 for bit, name in enumerate(names)}
