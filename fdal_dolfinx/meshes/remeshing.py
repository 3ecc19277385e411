"""Remembers how a mesh was made from CAD files, so that a finer one can be made from them too."""

from __future__ import annotations

import warnings
import weakref
from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.meshes.borders import tag_of_each_cell
from fdal_dolfinx.meshes.cells import CellMaps, determinant

# The mesher's default cells are about as large as the squares or cubes of which so many fill it.
_DEFAULT_CUBES = {2: 400, 3: 300}

Reader = Callable[..., tuple[Mesh, MeshTags | None]]
"""Reads the files again, with the argument `mesh_size`."""


@dataclass(frozen=True)
class _Origin:
    read: Reader
    mesh_size: float | None
    points: NDArray
    tags: NDArray


_origins: weakref.WeakKeyDictionary[Mesh, _Origin] = weakref.WeakKeyDictionary()


def remember_files(
    mesh: Mesh, tags: MeshTags | None, read: Reader, mesh_size: float | None
) -> None:
    """Note that `read` made this mesh and its tags, from files that hold the true shape."""
    _origins[mesh] = _Origin(read, mesh_size, mesh.geometry.x.copy(), tag_of_each_cell(mesh, tags))


def remeshed(mesh: Mesh, tags: MeshTags | None) -> tuple[Mesh, MeshTags | None] | None:
    """The mesh's files at half the size, unless it has none or differs from them. Collective."""
    if (origin := _origins.get(mesh)) is None:
        return None
    same = np.array_equal(origin.points, mesh.geometry.x) and (
        tags is None or np.array_equal(origin.tags, tag_of_each_cell(mesh, tags))
    )
    if not mesh.comm.allreduce(same, MPI.LAND):
        return None
    # Above the default size, curvature sets the cells, and halving the size would not refine them.
    size = min(origin.mesh_size or np.inf, _default_size(mesh))
    try:
        # The first reading has given its warnings.
        with warnings.catch_warnings(action="ignore"):
            fine, fine_tags = origin.read(mesh_size=size / 2)
    except InputError:
        return None
    return fine, None if tags is None else fine_tags


def _default_size(mesh: Mesh) -> float:
    maps, dim = CellMaps(mesh), mesh.geometry.dim
    jacobians = maps.push_forward(np.arange(len(maps.nodes)), maps.midpoint)[1][:, 0]
    measure = np.abs(determinant(jacobians)).sum() * basix.cell.volume(mesh.basix_cell())
    return float((mesh.comm.allreduce(measure) / _DEFAULT_CUBES[dim]) ** (1 / dim))
