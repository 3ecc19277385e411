"""Meshes the solids of STEP and STL files, in the child process."""

from __future__ import annotations

import pickle
from pathlib import Path
from typing import Any

import gmsh
import numpy as np
from gmsh_session import Fault, current_mesh, session
from gmsh_solids import Solid, fragment, import_step, solid_of_facets
from gmsh_triangles import enclosed_volume, mesh_inside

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
    try:
        entity = mesh_inside(*solid.facets, size)
    except Exception as error:
        raise Fault(
            f"{solid.file}: Gmsh cannot fill this surface ({error}); check that it does not cross "
            "itself, and that it encloses a volume"
        ) from None
    return {**current_mesh(), "dim": 3, "owners": {entity: solid.owner}}
