"""Meshes the solids of STEP and STL files, in the child process.

Those of STEP files, and STL solids that touch others, are meshed together in Gmsh's OpenCASCADE
kernel. Any other STL solid is filled with tetrahedra in a model of its own.
"""

from __future__ import annotations

import pickle
import re
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import gmsh
import numpy as np
from attempts import Failure, TooSlow, allow, announce, attempt
from numpy.typing import NDArray
from read_with_gmsh import current_mesh, session
from refine_triangles import refined

# By dimension, the default cells are as large as the squares or cubes of which so many fill the
# solids. Straight cells must be finer than curved ones.
_CURVED_CUBES, _STRAIGHT_CUBES = {2: 400, 3: 300}, 2000
# Curved cells around a full circle, at the default size.
_AROUND = 12
# Gmsh would take many minutes and gigabytes for more of those cubes.
_MOST_CUBES = 2e6
# OpenCASCADE is slow with a face for each of more triangles than this.
_MOST_FACES = 4000
# Gmsh's numbers of two algorithms for faces.
_ADAPTIVE, _FRONTAL = 1, 6
# The attempts on solids in the kernel: by how much their round faces are refined, the gap that
# joining closes as a share of the default size, and the algorithm for faces.
_ATTEMPTS = [(1, 0.0, _FRONTAL), (2, 0.0, _ADAPTIVE), (1, 1e-3, _FRONTAL), (2, 1e-2, _ADAPTIVE)]
# Joining may change this share of a solid's volume.
_JOINING_ERROR = 0.01
# A cell is flat if it has less than this share of the square or cube on its longest edge.
_FLAT = 1e-15
# Below this share of the cube on its shortest edge, it is optimised further before it is curved.
_SLIVER = 1e-6
_TRIANGLE, _TETRAHEDRON = 2, 4
# A new surface mesh keeps the edges at which the triangles bend by more than this.
_CREASE = np.radians(40)
# It may cut off this share of the volume.
_VOLUME_ERROR = 0.005
# An attempt's seconds, and those added for each triangle and each square or cube of the size.
_SECONDS, _SECONDS_EACH = 10.0, 1e-3
# The share of them for splitting the surface into patches.
_PATCHING_SHARE = 0.25
# Refined triangles have edges of up to so many sizes.
_LONGEST = 2

occ = gmsh.model.occ

Owner = tuple[int, int]
"""The index of a solid's file, and its own in that file."""
Overlaps = dict[tuple[Owner, Owner], float]
"""By a solid and a larger one, the volume that the first takes from the second."""


def main(path: Path) -> dict[str, Any]:
    """The meshes, the labels of each shape's solids and their overlaps; or a fault."""
    job = pickle.loads(path.read_bytes())
    with session():
        # The parent reads the progress from it.
        gmsh.option.setNumber("General.Terminal", 1)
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
            announce(f"Importing {shape['file']}")
            solids += import_step(shape, index, scale, shift, folder)
        for number, given in enumerate(shape.get("solids", [])):
            points, shells = scale * given["points"] + shift, given["shells"]
            corners = points[shells[0]].reshape(-1, 3)
            box = np.array([corners.min(axis=0), corners.max(axis=0)])
            measure = enclosed_volume(points, shells)
            solids.append(Solid(shape["file"], (index, number), given["name"], 3, box, measure))
            solids[-1].facets = points, shells
    if empty := next((solid for solid in solids if not solid.measure > 0), None):
        raise Fault(f"{empty} encloses no volume; remove it, or give it a thickness")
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
        solid.entities = [solid_of_facets(*solid.facets)]
    meshes, remarks = [], []
    if exact := [solid for solid in solids if solid.entities]:
        join = join and len(exact) > 1
        try:
            meshes.append(_mesh_together(exact, size, default, curved, join))
        except Fault:
            if not join:
                raise
            remarks.append(
                "Gmsh cannot join the solids, so each is meshed alone and any overlap stays; the "
                "sharp method joins those that touch, and refuses those that overlap"
            )
            for solid in filter(lambda solid: solid.facets, exact):
                occ.remove([(3, solid.entities.pop())], recursive=True)
            if exact := [solid for solid in exact if solid.entities]:
                meshes.append(_mesh_together(exact, size, default, curved, join=False))
    meshes += [_mesh_alone(solid, size) for solid in solids if not solid.entities]
    for mesh in meshes:
        mesh["points"] = unit * mesh["points"] + origin
        if mesh.get("gap"):
            remarks.append(
                f"to be meshed, solids within {mesh['gap'] * unit:.2g} of each other were joined"
            )
    overlaps = meshes[0].get("overlaps", {})
    return {
        "meshes": meshes,
        "warnings": remarks + [mesh["warning"] for mesh in meshes if "warning" in mesh],
        "labels": [[s.label for s in solids if s.owner[0] == k] for k in range(len(shapes))],
        "measures": {solid.owner: solid.measure * unit**dim for solid in solids},
        "overlaps": {pair: shared * unit**dim for pair, shared in overlaps.items()},
    }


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
    # STL's coordinates have seven digits.
    rounding = 1e-6 * max(np.abs(s.box).max() for s in solids) * any(s.facets for s in solids)

    def work(overlaps: Overlaps | None, again: str) -> dict[str, Any]:
        """Unless it is given the overlaps to cut out, it stops at finding some."""
        owners = {entity: solid.owner for solid in solids for entity in solid.entities}
        if join:
            announce(f"Joining {len(solids)} solids{again}")
            cut_out(solids, overlaps or {})
            owners, found = fragment(solids)
            if found and overlaps is None:
                return {"overlaps": found}
        occ.synchronize()
        _generate(dim, f"Meshing{again}", curved)
        if curved:
            gmsh.model.mesh.setOrder(2)
        mesh = current_mesh()
        if owners.keys() - {cells["entity"] for cells in mesh["cells"] if cells["dim"] == dim}:
            raise ValueError("it leaves a solid empty")
        return {**mesh, "dim": dim, "owners": owners, "overlaps": overlaps or {}}

    causes: list[Failure] = []
    for finer, gap, algorithm in _ATTEMPTS:
        if gap and not join:
            continue
        gmsh.option.setNumber("Geometry.ToleranceBoolean", max(gap * default, rounding))
        gmsh.option.setNumber("Mesh.Algorithm", algorithm)
        around = finer * _AROUND * max(default / size, 1)
        gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", around)
        gmsh.option.setNumber("Mesh.MeshSizeMin", size / 10 / finer)
        again = f", attempt {len(causes) + 1}" * bool(causes)
        try:
            mesh = attempt(partial(work, None, again))
            if "cells" not in mesh:
                mesh = attempt(partial(work, mesh["overlaps"], again))
            return {**mesh, "gap": gap * default}
        except Failure as failure:
            causes.append(failure)
    raise Fault(
        f"{files}: Gmsh cannot mesh this ({causes[0]}); try a smaller mesh size, or repair the part"
    )


def _generate(dim: int, stage: str, curved: bool = False) -> None:
    """Make straight cells, and raise if one is flat or folded over its neighbour."""
    announce(stage)
    gmsh.model.mesh.generate(dim)
    if curved and dim == 3 and _flatness(dim, "minEdge") < _SLIVER:
        gmsh.model.mesh.optimize("Netgen")
    if not _flatness(dim, "maxEdge") > _FLAT:
        raise ValueError("it makes a flat cell")
    if dim == 3:
        nodes = gmsh.model.mesh.getElementsByType(_TETRAHEDRON)[1]
        # Two cells on the same side of a face list it in the same turn.
        faces = nodes.reshape(-1, 4)[:, [[0, 2, 1], [0, 1, 3], [1, 2, 3], [0, 3, 2]]].reshape(-1, 3)
        faces = np.take_along_axis(faces, (faces.argmin(axis=1)[:, None] + np.arange(3)) % 3, 1)
        if not np.diff(faces[np.lexsort(faces.T)], axis=0).any(axis=1).all():
            raise ValueError("it folds a cell over its neighbour")


def _flatness(dim: int, edge: str) -> float:
    """The least ratio of a cell to the square or cube on its "minEdge" or its "maxEdge"."""
    cells = gmsh.model.mesh.getElementsByType(_TRIANGLE if dim == 2 else _TETRAHEDRON)[0]
    if not len(cells):
        raise ValueError("it makes no cell")
    volumes, edges = (gmsh.model.mesh.getElementQualities(cells, q) for q in ("volume", edge))
    return float((np.abs(volumes) / edges**dim).min())


def _mesh_alone(solid: Solid, size: float) -> dict[str, Any]:
    """Mesh an STL solid in a model of its own.

    CAD programs export long, thin triangles, which make poor cells. So the surface is meshed anew,
    unless that fails or loses volume. Then its own triangles are refined, or as a last resort kept.
    """
    points, shells = solid.facets
    announce(f"Meshing {solid}")

    def on_refined() -> dict[str, Any]:
        more, finer = points, []
        for shell in shells:
            more, triangles = refined(more, shell, _LONGEST * size)
            finer.append(triangles)
        return _fill(replace(solid, facets=(more, finer)), size, 3 * seconds, anew=False)

    corners = points[np.vstack(shells)]
    sides = corners - np.roll(corners, 1, axis=1)
    area = np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1).sum() / 2
    seconds = _SECONDS + _SECONDS_EACH * (len(corners) + solid.measure / size**3 + area / size**2)
    for finer in (1, 1.5):
        try:
            return attempt(partial(_fill, solid, size / finer, finer * seconds, anew=True))
        except TooSlow:
            break
        except Failure:
            continue
    with suppress(Failure):
        return attempt(on_refined)
    try:
        mesh = attempt(partial(_fill, solid, size, 10 * seconds, anew=False))
    except Failure as failure:
        raise Fault(
            f"{solid.file}: Gmsh cannot fill solid {solid.owner[1] + 1} ({failure}); its surface "
            "may cross itself, so repair it, or take it without cells by fdal.read_shape"
        ) from None
    if (ratio := np.linalg.norm(sides, axis=2).max() / size) > 2 * _LONGEST:
        mesh["warning"] = (
            f"{solid} keeps its own triangles, which are up to {ratio:.0f} times the mesh size; "
            "check the result's error estimate, or export finer triangles"
        )
    return mesh


class Fault(Exception):
    """A fault of the user's input, in words for the user."""


@dataclass
class Solid:
    """One solid of a file, or one face of a flat drawing."""

    file: str
    owner: Owner
    label: str
    dim: int
    box: NDArray
    measure: float
    entities: list[int] = field(default_factory=list)
    """The tags of its pieces in the kernel, if it is there."""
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
    labels = [_own_name(gmsh.model.getEntityName(*entity), shape["step"]) for entity in entities]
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
            [tag],
        )
        for number, ((dim, tag), label) in enumerate(zip(entities, labels, strict=True))
    ]


def _own_name(path: str, step: bytes) -> str:
    """The last of the names that Gmsh joins with slashes, which the file may hold too."""
    words = path.split("/")
    ends = ("/".join(words[start:]).strip() for start in range(1, len(words) - 1))
    text = re.sub(rb"[\r\n]", b"", step) if len(words) > 2 else b""
    return next((end for end in ends if f"'{end}'".encode() in text), words[-1].strip())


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


def fragment(solids: list[Solid]) -> tuple[dict[int, Owner], Overlaps]:
    """Make the solids share the faces where they touch.

    Returns:
        The owner of each new entity, which is the smallest solid that holds it; and the overlaps.
    """
    given = [(solid, (solid.dim, entity)) for solid in solids for entity in solid.entities]
    entities = [entity for _, entity in given]
    before = [abs(occ.getMass(*entity)) for entity in entities]
    results = occ.fragment(entities[:1], entities[1:])[1] if len(given) > 1 else [entities]
    holders: dict[tuple[int, int], list[Solid]] = {}
    for (solid, _), pieces in zip(given, results, strict=True):
        for piece in pieces:
            holders.setdefault(piece, []).append(solid)
    measures = {piece: abs(occ.getMass(*piece)) for piece in holders}
    for (solid, _), pieces, measure in zip(given, results, before, strict=True):
        if abs(sum(map(measures.__getitem__, pieces)) - measure) > _JOINING_ERROR * solid.measure:
            raise ValueError(f"joining changes the volume of {solid}")

    owners, overlaps = {}, Overlaps()
    for piece, sharing in holders.items():
        smallest, *others = (solid.owner for solid in sorted(sharing, key=_rank))
        owners[piece[1]] = smallest
        for other in others:
            overlaps[smallest, other] = overlaps.get((smallest, other), 0.0) + measures[piece]
    return owners, overlaps


def _rank(solid: Solid) -> tuple[float, Owner]:
    """Smaller solids come first, and of those that are equal but for rounding, the earlier."""
    return float(f"{solid.measure:.6g}"), solid.owner


def cut_out(solids: list[Solid], overlaps: Overlaps) -> None:
    """Cut each solid out of the larger ones that it overlaps.

    As a piece of its own, a thin overlap would need flat cells, which fold when they are curved.
    """
    for solid in sorted(solids, key=_rank, reverse=True):
        smaller = [s for s in solids if (s.owner, solid.owner) in overlaps]
        if tools := [(s.dim, entity) for s in smaller for entity in s.entities]:
            whole = [(solid.dim, entity) for entity in solid.entities]
            solid.entities = [tag for _, tag in occ.cut(whole, tools, removeTool=False)[0]]
            lost = sum(overlaps[s.owner, solid.owner] for s in smaller)
            left = sum(abs(occ.getMass(solid.dim, entity)) for entity in solid.entities)
            if abs(left + lost - solid.measure) > _JOINING_ERROR * solid.measure:
                raise ValueError(f"cutting changes the volume of {solid}")


def enclosed_volume(points: NDArray, shells: list[NDArray]) -> float:
    """The volume inside the first shell and outside the others, if each turns one way."""
    volumes = [abs(np.linalg.det(points[s] - points[s[0, 0]]).sum()) / 6 for s in shells]
    return float(volumes[0] - sum(volumes[1:]))


def _fill(solid: Solid, size: float, seconds: float, anew: bool) -> dict[str, Any]:
    model, (points, shells) = gmsh.model, solid.facets
    gmsh.clear()
    gmsh.option.setNumber("Mesh.Algorithm", _FRONTAL)
    gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMin", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    shell_of = np.empty(len(points), int)
    for index, shell in enumerate(shells):
        surface, used = model.addDiscreteEntity(2), np.unique(shell)
        model.mesh.addNodes(2, surface, used + 1, points[used].ravel())
        model.mesh.addElementsByType(surface, _TRIANGLE, [], shell.ravel() + 1)
        shell_of[used] = index
    if anew:
        # This is where Gmsh most often goes on for ever, and otherwise it is quick.
        allow(_PATCHING_SHARE * seconds)
        model.mesh.classifySurfaces(_CREASE, True, True, _CREASE)
        model.mesh.createGeometry()
    allow(seconds)
    loops: list[list[int]] = [[] for _ in shells]
    for _, surface in model.getEntities(2):
        node = model.mesh.getElementsByType(_TRIANGLE, surface)[1][0]
        loops[shell_of[int(node) - 1]].append(surface)
    entity = model.geo.addVolume([model.geo.addSurfaceLoop(loop) for loop in loops])
    model.geo.synchronize()
    _generate(3, f"Meshing {solid}" + ", on its own triangles" * (not anew))
    cells = model.mesh.getElementsByType(_TETRAHEDRON)[0]
    volume = np.abs(model.mesh.getElementQualities(cells, "volume")).sum()
    if abs(volume - solid.measure) > _VOLUME_ERROR * solid.measure:
        raise ValueError(f"its cells have {volume / solid.measure:.1%} of the volume")
    return {**current_mesh(), "dim": 3, "owners": {entity: solid.owner}}
