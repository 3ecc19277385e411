"""Solids in Gmsh's OpenCASCADE kernel, in the child process."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import gmsh
import numpy as np
from gmsh_session import Fault
from numpy.typing import NDArray

occ = gmsh.model.occ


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
