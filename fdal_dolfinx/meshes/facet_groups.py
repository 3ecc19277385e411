"""Named groups of boundary facets, which stay with the mesh that was read from a file."""

from __future__ import annotations

import weakref
from dataclasses import dataclass

import dolfinx
import numpy as np
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError


@dataclass(frozen=True)
class FacetGroup:
    """Some facets of a mesh. Groups may overlap."""

    name: str
    number: int
    facets: NDArray
    """This rank's owned facets of the group that lie on the boundary."""
    on_boundary: bool
    """Whether all of the group's facets do."""


_groups: weakref.WeakKeyDictionary[Mesh, list[FacetGroup]] = weakref.WeakKeyDictionary()


def attach_groups(mesh: Mesh, groups: list[FacetGroup]) -> None:
    """Keep groups for as long as their mesh lives."""
    _groups[mesh] = groups


def groups_of(mesh: Mesh, tags: MeshTags | None = None) -> list[FacetGroup]:
    """A group for each of these facet tags, or else those of the mesh's file. Collective."""
    if tags is None:
        return _groups.get(mesh, [])
    topology, comm = mesh.topology, mesh.comm
    fits = isinstance(tags, MeshTags) and tags.topology is topology._cpp_object
    if not fits or tags.dim != topology.dim - 1:
        raise InputError("facet_tags must be DOLFINx's MeshTags of the background's facets.")
    topology.create_connectivity(tags.dim, topology.dim)
    exterior = np.isin(tags.indices, dolfinx.mesh.exterior_facet_indices(topology))
    interior = ~exterior & (tags.indices < topology.index_map(tags.dim).size_local)
    present, inside = (
        set().union(*comm.allgather(np.unique(values).tolist()))
        for values in (tags.values, tags.values[interior])
    )
    names = {number: name for name, number in getattr(tags, "names", {}).items()}
    return [
        FacetGroup(
            names.get(number, str(number)),
            number,
            tags.indices[exterior & (tags.values == number)],
            number not in inside,
        )
        for number in sorted(present)
    ]
