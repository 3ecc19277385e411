"""Fills closed surfaces of triangles with tetrahedra, in the child process."""

from __future__ import annotations

from contextlib import suppress

import gmsh
import numpy as np
from numpy.typing import NDArray

_TRIANGLE, _TETRAHEDRON = 2, 4
# A new surface mesh keeps the edges at which the triangles bend by more than this.
_CREASE = np.radians(40)
# It may cut off this share of the volume.
_VOLUME_ERROR = 0.005


def enclosed_volume(points: NDArray, shells: list[NDArray]) -> float:
    """The volume inside the first shell and outside the others, if each turns one way."""
    volumes = [abs(np.linalg.det(points[s] - points[s[0, 0]]).sum()) / 6 for s in shells]
    return float(volumes[0] - sum(volumes[1:]))


def mesh_inside(points: NDArray, shells: list[NDArray], size: float) -> int:
    """Mesh a solid in a model of its own, and return its entity.

    CAD programs export long, thin triangles, which make poor cells. So the surface is meshed anew,
    unless that fails or loses volume.
    """
    gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMin", 0)
    volume = enclosed_volume(points, shells)
    for finer in (1, 1.5):
        gmsh.option.setNumber("Mesh.MeshSizeMax", size / finer)
        with suppress(Exception):
            entity = _fill(points, shells, anew=True)
            if abs(_meshed_volume() - volume) <= _VOLUME_ERROR * volume:
                return entity
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    entity = _fill(points, shells, anew=False)
    if not _meshed_volume() > 0:
        raise ValueError("no cell was made")
    return entity


def _fill(points: NDArray, shells: list[NDArray], anew: bool) -> int:
    model = gmsh.model
    gmsh.clear()
    shell_of = np.empty(len(points), int)
    for index, shell in enumerate(shells):
        surface, used = model.addDiscreteEntity(2), np.unique(shell)
        model.mesh.addNodes(2, surface, used + 1, points[used].ravel())
        model.mesh.addElementsByType(surface, _TRIANGLE, [], shell.ravel() + 1)
        shell_of[used] = index
    if anew:
        model.mesh.classifySurfaces(_CREASE, True, True, _CREASE)
        model.mesh.createGeometry()
    loops: list[list[int]] = [[] for _ in shells]
    for _, surface in model.getEntities(2):
        node = model.mesh.getElementsByType(_TRIANGLE, surface)[1][0]
        loops[shell_of[int(node) - 1]].append(surface)
    entity = model.geo.addVolume([model.geo.addSurfaceLoop(loop) for loop in loops])
    model.geo.synchronize()
    model.mesh.generate(3)
    return int(entity)


def _meshed_volume() -> float:
    cells = gmsh.model.mesh.getElementsByType(_TETRAHEDRON)[0]
    return float(np.abs(gmsh.model.mesh.getElementQualities(cells, "volume")).sum())
