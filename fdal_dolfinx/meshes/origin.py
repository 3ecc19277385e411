"""What is known of a mesh beyond its cells: how it was made, and what it stands for.

Users hold plain DOLFINx meshes, so `origin_of` finds the record from the mesh. That look-up is the
only state that the package keeps about a mesh.
"""

from __future__ import annotations

import functools
import time
import weakref
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ParamSpec, TypeVar

from petsc4py import PETSc

import dolfinx
import numpy as np
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError

_P = ParamSpec("_P")
_R = TypeVar("_R")


@dataclass(frozen=True)
class FacetGroup:
    """Some facets of a mesh. Groups may overlap."""

    name: str
    number: int
    facets: NDArray
    """This rank's owned facets of the group that lie on the boundary."""
    on_boundary: bool
    """Whether all of the group's facets do."""


@dataclass(frozen=True)
class CadSource:
    """The STEP files that hold a mesh's true shape."""

    read: Callable[..., tuple[Mesh, MeshTags | None]]
    """Reads them again, with the argument `mesh_size`."""
    mesh_size: float | None
    points: NDArray
    tags: NDArray
    """The nodes and the cells' tags as read, which tell whether the user has changed them."""


@dataclass
class Origin:
    """Filled in by the function that makes a mesh. A mesh made elsewhere has the defaults."""

    seconds: float = 0.0
    """How long it took to make, for the run report."""
    facet_groups: list[FacetGroup] = field(default_factory=list)
    """Those of its file, or of the mesh that it refines."""
    spheres: tuple[NDArray, NDArray] | None = None
    """The centres and radii of the circles or spheres that its boundary stands for."""
    cad: CadSource | None = None
    stl_shifts: NDArray | float = 0.0
    """Moves of its nodes from an STL file's triangles to the smooth surface behind them."""
    shape: Any = None
    """The `ShapeBody` that it stands for, if its cells are copies of a background's."""


_origins: weakref.WeakKeyDictionary[Mesh, Origin] = weakref.WeakKeyDictionary()


def origin_of(mesh: Mesh) -> Origin:
    """The mesh's record, which lives as long as the mesh."""
    return _origins.setdefault(mesh, Origin())


def groups_of(mesh: Mesh, tags: MeshTags | None = None) -> list[FacetGroup]:
    """A group for each of these facet tags, or else those of the mesh's file. Collective."""
    if tags is None:
        return origin_of(mesh).facet_groups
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


def timed(make: Callable[_P, _R]) -> Callable[_P, _R]:
    """Time a function that returns a mesh, alone or first in a tuple."""

    @functools.wraps(make)
    def wrapper(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        start = time.perf_counter()
        with PETSc.Log.Stage("fdal mesh"):
            made = make(*args, **kwargs)
        mesh: Any = made[0] if isinstance(made, tuple) else made
        origin_of(mesh).seconds = time.perf_counter() - start
        return made

    return wrapper
