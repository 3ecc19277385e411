"""Meshes the solids of STEP and STL files, in the child process.

Those of STEP files, and STL solids that touch others, are meshed together in Gmsh's OpenCASCADE
kernel. Any other STL solid is filled with tetrahedra in a model of its own.
"""

from __future__ import annotations

import pickle
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import gmsh
import numpy as np
from numpy.typing import NDArray
from read_with_gmsh import current_mesh, session

# By dimension, the default cells are as large as the squares or cubes of which so many fill the
# solids. Straight cells must be finer than curved ones.
_CURVED_CUBES, _STRAIGHT_CUBES = {2: 400, 3: 300}, 2000
# Curved cells around a full circle, at the default size.
_AROUND = 12
# Gmsh would take many minutes and gigabytes for more of those cubes.
_MOST_CUBES = 2e6
# OpenCASCADE is slow with a face for each of more triangles than this.
_MOST_FACES = 4000
# Curved cells whose Jacobian varies by more than this ratio are straightened.
_LEAST_JACOBIAN = 0.05
occ = gmsh.model.occ
_TRIANGLE, _TETRAHEDRON = 2, 4
# A new surface mesh keeps the edges at which the triangles bend by more than this.
_CREASE = np.radians(40)
# It may cut off this share of the volume.
_VOLUME_ERROR = 0.005


def main(path: Path) -> dict[str, Any]:
    """The meshes, and the labels of each shape's solids; or the fault that prevents them."""
    job = pickle.loads(path.read_bytes())
    with session():
        try:
            return _mesh(job["shapes"], job["size"], job["join"], path.parent)
        except Fault as fault:
            return {"fault": str(fault)}


def _mesh(shapes: list[dict], size: float | None, join: bool, folder: Path) -> dict[str, Any]:
    # OpenCASCADE's tolerances are absolute, and suit the coordinates of a file.
    unit, origin = shapes[0]["scale"], shapes[0]["position"]
    solids = []
    for index, shape in enumerate(shapes):
        scale, shift = shape["scale"] / unit, (shape["position"] - origin) / unit
        if "step" in shape:
            solids += import_step(shape, index, scale, shift, folder)
        for number, given in enumerate(shape.get("solids", [])):
            points, shells = scale * given["points"] + shift, given["shells"]
            corners = points[shells[0]].reshape(-1, 3)
            box = np.array([corners.min(axis=0), corners.max(axis=0)])
            measure = enclosed_volume(points, shells)
            solids.append(Solid(shape["file"], (index, number), given["name"], 3, box, measure))
            solids[-1].facets = points, shells
    dim = solids[0].dim
    if other := next((solid for solid in solids if solid.dim != dim), None):
        raise Fault(f"{solids[0].file} is {dim}D, but {other.file} is {other.dim}D")

    curved, measure = any("step" in shape for shape in shapes), sum(s.measure for s in solids)
    default = (measure / (_CURVED_CUBES[dim] if curved else _STRAIGHT_CUBES)) ** (1 / dim)
    size = default if size is None else size / unit
    if measure > _MOST_CUBES * size**dim:
        raise Fault(
            f"a mesh size of {size * unit:.3g} would make over {_MOST_CUBES:.0e} nodes; the "
            f"default here is {default * unit:.3g}, and sizes count after scaling"
        )
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)

    for solid in _faceted_neighbours(solids) if join else []:
        solid.entity = solid_of_facets(*solid.facets)
    exact = [solid for solid in solids if solid.entity]
    meshes = [_mesh_together(exact, size, default, curved, join)] if exact else []
    meshes += [_mesh_alone(solid, size) for solid in solids if not solid.entity]
    for mesh in meshes:
        mesh["points"] = unit * mesh["points"] + origin
    labels = [[s.label for s in solids if s.owner[0] == index] for index in range(len(shapes))]
    return {"meshes": meshes, "labels": labels}


def _faceted_neighbours(solids: list[Solid]) -> list[Solid]:
    """The STL solids that may touch another solid, if they are simple enough to be joined."""
    lower, upper = np.transpose([solid.box for solid in solids], (1, 0, 2))
    slack = 1e-6 * (upper - lower).max()
    meet = ((lower[:, None] <= upper + slack) & (upper[:, None] >= lower - slack)).all(axis=2)
    near = [s for s, row in zip(solids, meet, strict=True) if s.facets and row.sum() > 1]
    faces = sum(len(shell) for solid in near for shell in solid.facets[1])
    return near if faces <= _MOST_FACES else []


def _mesh_together(
    solids: list[Solid], size: float, default: float, curved: bool, join: bool
) -> dict[str, Any]:
    dim, files = solids[0].dim, ", ".join(dict.fromkeys(solid.file for solid in solids))
    owners = fragment(solids) if join else {solid.entity: solid.owner for solid in solids}
    gmsh.model.occ.synchronize()
    gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", _AROUND * max(default / size, 1))
    gmsh.option.setNumber("Mesh.MeshSizeMin", size / 10)
    try:
        gmsh.model.mesh.generate(dim)
        if curved:
            gmsh.model.mesh.setOrder(2)
            _untangle(dim)
    except Exception as error:
        raise Fault(
            f"{files}: Gmsh cannot mesh this ({error}); try a smaller mesh size, or repair the part"
        ) from None
    mesh = current_mesh()
    if owners.keys() - {cells["entity"] for cells in mesh["cells"] if cells["dim"] == dim}:
        raise Fault(f"{files}: Gmsh left a solid empty; try a smaller mesh size, or repair it")
    return {**mesh, "dim": dim, "owners": owners}


def _untangle(dim: int) -> None:
    """Cells that are large against the curvature of a hollow fold over when they are curved."""
    cells = np.concatenate(gmsh.model.mesh.getElements(dim)[1])
    if gmsh.model.mesh.getElementQualities(cells, "minSJ").min() < _LEAST_JACOBIAN:
        gmsh.model.mesh.optimize("HighOrder")


def _mesh_alone(solid: Solid, size: float) -> dict[str, Any]:
    points, shells = solid.facets
    try:
        entity = mesh_inside(points, shells, size)
    except Exception as error:
        raise Fault(
            f"{solid.file}: Gmsh cannot fill this surface ({error}); check that it does not cross "
            "itself, and that it encloses a volume"
        ) from None
    return {**current_mesh(), "dim": 3, "owners": {entity: solid.owner}}


class Fault(Exception):
    """A fault of the user's input, in words for the user."""


@dataclass
class Solid:
    """One solid of a file, or one face of a flat drawing."""

    file: str
    owner: tuple[int, int]
    """The index of its file, and its own in that file."""
    label: str
    dim: int
    box: NDArray
    measure: float
    entity: int = 0
    """Its tag in the kernel, if it is there."""
    facets: Any = None
    """Its points and shells of triangles, if it is from an STL file."""

    def __str__(self) -> str:
        return f"solid {self.owner[1] + 1} of {self.file}"


def import_step(shape: dict, index: int, scale: float, shift: NDArray, folder: Path) -> list[Solid]:
    """Put the solids of a STEP file in their place. A file of flat faces is a 2D part."""
    file, copy = shape["file"], folder / "part.step"
    copy.write_bytes(shape["step"])
    before = set(occ.getEntities())
    gmsh.option.setNumber("Geometry.OCCScaling", scale)
    try:
        occ.importShapes(str(copy), highestDimOnly=False)
    except Exception:
        raise Fault(f"{file}: OpenCASCADE cannot read this STEP file; export it again") from None
    occ.synchronize()
    new = sorted(set(occ.getEntities()) - before)
    volumes = [entity for entity in new if entity[0] == 3]
    loose = [e for e in new if e[0] == 2 and not len(gmsh.model.getAdjacencies(*e)[0])]
    if not volumes and not loose:
        raise Fault(f"{file}: the file holds no solid and no face; export it again, as a solid")
    corners = np.reshape([occ.getBoundingBox(*face) for face in loose], (-1, 3))
    if loose and (volumes or np.ptp(corners[:, 2]) > 1e-6 * max(np.ptp(corners, axis=0).max(), 1)):
        raise Fault(
            f"{file}: a surface is not closed, or is no solid: {len(loose)} faces bound nothing; "
            "export only solids, or a 2D part in the xy plane"
        )
    entities = volumes or loose
    labels = [gmsh.model.getEntityName(*entity).rpartition("/")[2].strip() for entity in entities]
    if shift.any():
        occ.translate(entities, *shift)
    return [
        Solid(
            file,
            (index, number),
            label,
            dim,
            np.reshape(occ.getBoundingBox(dim, tag), (2, 3)),
            abs(occ.getMass(dim, tag)),
            tag,
        )
        for number, ((dim, tag), label) in enumerate(zip(entities, labels, strict=True))
    ]


def solid_of_facets(points: NDArray, shells: list[NDArray]) -> int:
    """A solid with a flat face for each triangle."""
    vertices = {int(node): occ.addPoint(*points[node]) for node in np.unique(np.vstack(shells))}
    lines: dict[frozenset[int], int] = {}

    def face(triangle: list[int]) -> int:
        edges = [frozenset(ends) for ends in pairwise([*triangle, triangle[0]])]
        for edge in edges:
            if edge not in lines:
                lines[edge] = occ.addLine(*(vertices[node] for node in edge))
        return int(occ.addPlaneSurface([occ.addCurveLoop([lines[edge] for edge in edges])]))

    return int(occ.addVolume([occ.addSurfaceLoop(list(map(face, s.tolist()))) for s in shells]))


def fragment(solids: list[Solid]) -> dict[int, tuple[int, int]]:
    """Make the solids share the faces where they touch; returns the owner of each new entity."""
    if len(solids) == 1:
        return {solids[0].entity: solids[0].owner}
    if any(solid.facets for solid in solids):
        # STL's coordinates have seven digits.
        reach = max(np.abs(solid.box).max() for solid in solids)
        gmsh.option.setNumber("Geometry.ToleranceBoolean", 1e-6 * reach)
    entities = [(solid.dim, solid.entity) for solid in solids]
    holders: dict[int, Solid] = {}
    for solid, pieces in zip(solids, occ.fragment(entities[:1], entities[1:])[1], strict=True):
        for dim, tag in pieces:
            if tag in holders:
                raise Fault(
                    f"{holders[tag]} and {solid} overlap, or one lies inside the other, so the "
                    f"material of {occ.getMass(dim, tag) / solid.measure:.2%} of the second is "
                    "undecided; move them apart, or cut one out of the other"
                )
            holders[tag] = solid
    return {tag: solid.owner for tag, solid in holders.items()}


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
