"""Gmsh's meshes for differential.py, in the unit of the box's length."""

from contextlib import contextmanager
from typing import NamedTuple

from mpi4py import MPI

import basix.ufl
import dolfinx
import gmsh
import numpy as np
from dolfinx.io.gmsh import cell_perm_array


class Cells(NamedTuple):
    """A mesh as arrays, with the nodes of each cell in Basix's order."""

    x: np.ndarray
    nodes: np.ndarray
    tags: np.ndarray
    cell: str
    order: int

    def mesh(self):
        """The DOLFINx mesh; its `original_cell_index` leads back to these rows."""
        used, nodes = np.unique(self.nodes, return_inverse=True)
        variant = basix.LagrangeVariant.equispaced
        element = basix.ufl.element(
            "Lagrange", self.cell, self.order, variant, shape=self.x.shape[1:]
        )
        nodes = nodes.reshape(self.nodes.shape).astype(np.int64)
        return dolfinx.mesh.create_mesh(MPI.COMM_SELF, nodes, element, self.x[used])


class Fineness(NamedTuple):
    """Of a fitted mesh."""

    size: float
    at_corners: float
    """The size at corners in 2D, and along edges in 3D, where the solution may be singular."""
    growth: float
    """The size gained over the distance from there."""
    around_circle: int


def fitted_cells(problem, fineness):
    """One mesh of all materials, curved with order 2 and with order 3."""
    with _model(problem.extent, problem.shapes) as tags:
        dim, field = problem.dim, gmsh.model.mesh.field
        distance, sizes = field.add("Distance"), field.add("Threshold")
        if dim == 2:
            field.setNumbers(distance, "PointsList", [tag for _, tag in gmsh.model.getEntities(0)])
        else:
            faces = gmsh.model.getBoundary([(3, v) for v in tags if tags[v]], False, False)
            edges = gmsh.model.getBoundary(faces, False, False)
            field.setNumbers(distance, "CurvesList", sorted({tag for _, tag in edges}))
            field.setNumber(distance, "Sampling", 40)
        for name, value in {
            "InField": distance,
            "SizeMin": fineness.at_corners,
            "SizeMax": fineness.size,
            "DistMin": 0,
            "DistMax": fineness.size / fineness.growth,
        }.items():
            field.setNumber(sizes, name, value)
        field.setAsBackgroundMesh(sizes)
        _set(MeshSizeFromCurvature=fineness.around_circle, MeshSizeExtendFromBoundary=0)
        gmsh.model.mesh.generate(dim)
        return [_cells(tags, dim, order) for order in (2, 3)]


def cells_apart(problem, size, simplex, order, halvings):
    """The same as `body_cells`, but each tag has a mesh of its own, of another size."""
    present = sorted({shape.tag for shape in problem.shapes})
    sizes = {tag: size * 0.75 ** (tag % 2) for tag in present}
    parts = [body_cells(problem, sizes[tag], simplex, order, halvings, tag) for tag in present]
    parts = [part for part in parts if part]
    starts = np.cumsum([0, *(len(part.x) for part in parts)])
    return parts[0]._replace(
        x=np.vstack([part.x for part in parts]),
        nodes=np.vstack([part.nodes + start for part, start in zip(parts, starts, strict=False)]),
        tags=np.concatenate([part.tags for part in parts]),
    )


def body_cells(problem, size, simplex, order, halvings, only=None):
    """The bodies alone, or `only` one tag, as a user would mesh them; in 3D with tetrahedra."""
    with _model(problem.extent, problem.shapes) as tags:
        dim = problem.dim
        kept = {part: tag for part, tag in tags.items() if tag and only in (None, tag)}
        if not kept:
            return None
        gmsh.model.occ.remove([(dim, part) for part in tags if part not in kept], recursive=True)
        gmsh.model.occ.synchronize()
        if simplex or dim == 3:
            _set(MeshSizeMax=size, MeshSizeFromCurvature=(12 if dim == 2 else 10) << halvings)
        else:
            # Splitting every cell once leaves no triangle.
            _set(MeshSizeMax=2 * size, MeshSizeFromCurvature=7 << halvings, SubdivisionAlgorithm=1)
        gmsh.model.mesh.generate(dim)
        return _cells(kept, dim, order)


def unstructured_box(extent, size):
    with _model(extent, []) as tags:
        _set(MeshSizeMax=size)
        gmsh.model.mesh.generate(len(extent))
        return _cells(tags, len(extent), 1)


def _set(**options):
    for name, value in options.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)


@contextmanager
def _model(extent, shapes):
    """The box, divided by the shapes; gives the material's tag of each part."""
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        _set(MeshSizeFromPoints=0)
        occ, dim = gmsh.model.occ, len(extent)
        box = occ.addRectangle(0, 0, 0, *extent) if dim == 2 else occ.addBox(0, 0, 0, *extent)
        tags = {box: 0}
        if shapes:
            parts, origins = occ.fragment([(dim, box)], [_solid(shape) for shape in shapes])
            tags = {part: 0 for _, part in origins[0]}
            for shape, own in zip(shapes, origins[1:], strict=True):
                tags |= {part: shape.tag for _, part in own if part in tags}
            occ.remove([(dim, part) for _, part in parts if part not in tags], recursive=True)
        occ.synchronize()
        yield tags
    finally:
        gmsh.finalize()


def _solid(shape):
    occ, half, dim = gmsh.model.occ, shape.half, len(shape.half)
    match shape.kind, dim:
        case "block", 2:
            solid = occ.addRectangle(*-half, 0, *2 * half)
        case "block", 3:
            solid = occ.addBox(*-half, *2 * half)
        case "round", 2:
            longest = [*np.eye(3)[half.argmax()]]
            solid = occ.addDisk(0, 0, 0, half.max(), half.min(), zAxis=[0, 0, 1], xAxis=longest)
        case "round", 3:
            solid = occ.addSphere(0, 0, 0, half[0])
        case "cylinder", 3:
            solid = occ.addCylinder(0, 0, -half[2], 0, 0, 2 * half[2], half[0])
        case "wedge", 2:
            points = [occ.addPoint(*half * corner, 0) for corner in ([-1, -1], [1, 0], [-1, 1])]
            lines = [occ.addLine(points[k - 1], points[k]) for k in range(3)]
            solid = occ.addPlaneSurface([occ.addCurveLoop(lines)])
    if shape.turn.any():
        occ.rotate([(dim, solid)], 0, 0, 0, *shape.turn, np.linalg.norm(shape.turn))
    occ.translate([(dim, solid)], *np.append(shape.centre, 0)[:3])
    return dim, solid


def _cells(tags, dim, order):
    gmsh.model.mesh.setOrder(order)
    numbers, coordinates, _ = gmsh.model.mesh.getNodes()
    x = np.zeros((int(numbers.max()) + 1, dim))
    x[numbers] = coordinates.reshape(-1, 3)[:, :dim]
    (kind,) = gmsh.model.mesh.getElementTypes(dim)
    name, _, _, count, *_ = gmsh.model.mesh.getElementProperties(kind)
    cell = name.split()[0].lower()
    blocks = [gmsh.model.mesh.getElementsByType(kind, part)[1].reshape(-1, count) for part in tags]
    nodes = np.vstack(blocks).astype(np.int64)
    nodes = nodes[:, cell_perm_array(dolfinx.mesh.to_type(cell), count)]
    return Cells(x, nodes, np.repeat(list(tags.values()), [len(b) for b in blocks]), cell, order)
