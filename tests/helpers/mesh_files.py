"""Small mesh and CAD files, and measures of what is read from them."""

import itertools
import struct

import basix
import dolfinx
import meshio
import numpy as np
import pytest

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.reading import read_mesh

# Cells in the unit square or cube, in VTK's node order. A digit is twice a coordinate.
QUAD = "00 20 22 02 10 21 12 01 11"
HEX = (
    "000 200 220 020 002 202 222 022 100 210 120 010 102 212 122 012 001 201 221 021 "
    "011 211 101 121 110 112 111"
)
TRIANGLE = "00 20 02 10 11 01"
TET = "000 200 020 002 100 110 010 001 101 011"
WEDGE = "000 200 020 002 202 022 100 110 010 102 112 012 001 201 021 101 111 011"

# Two unit squares side by side, each of two triangles.
POINTS = np.array([[0, 0, 0], [1, 0, 0], [2, 0, 0], [0, 1, 0], [1, 1, 0], [2, 1, 0]], dtype=float)
TRIANGLES = np.array([[0, 1, 4], [0, 4, 3], [1, 2, 5], [1, 5, 4]])

# The same, with the tags 1 on one triangle and 2 on the rest. The Gmsh and Abaqus files add an
# overlapping group, a boundary line, an unused node, sparse numbers and a clockwise cell.
TEXTS = {
    "v22.msh": """$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
3
2 1 "Stahl ü"
2 2 "rest"
1 7 "rest"
$EndPhysicalNames
$Nodes
7
1 0 0 5
2 1 0 5
3 2 0 5
4 0 1 5
5 1 1 5
60 2 1 5
70 9 9 9
$EndNodes
$Elements
6
1 1 2 7 1 1 2
2 2 2 2 1 1 2 5
3 2 2 1 1 1 2 5
4 2 2 2 2 1 4 5
5 2 2 2 2 2 3 60
6 2 2 2 2 2 60 5
$EndElements
""",
    "v41.msh": """$MeshFormat
4.1 0 8
$EndMeshFormat
$PhysicalNames
2
2 1 "Stahl ü"
2 2 "rest"
$EndPhysicalNames
$Entities
0 1 2 0
1 0 0 0 1 0 0 0 0
1 0 0 0 1 1 0 2 2 1 0
2 0 0 0 2 1 0 1 2 0
$EndEntities
$Nodes
1 7 1 70
2 1 0 7
1
2
3
4
5
60
70
0 0 0
1 0 0
2 0 0
0 1 0
1 1 0
2 1 0
9 9 9
$EndNodes
$Elements
3 5 1 5
1 1 1 1
1 1 2
2 1 2 1
2 1 2 5
2 2 2 3
3 1 4 5
4 2 3 60
5 2 60 5
$EndElements
""",
    "deck.inp": """*Heading
*Part, name=Plate
*Node
1, 0., 0.
2, 1., 0., 0.
** A comment among the data
3, 2.D0, 0.,
*NODE
4, 0., 1.
5, 1., 1.
60, 2., 1.
70, 9., 9.
*Element, type=T2D2, elset=edge
9, 1, 2
*Element, type=CPE3, elset="Stahl ü"
1, 1, 2, 5
*element, type=cps3
2, 1, 4, 5
3, 2, 3,
60
4, 2, 60, 5
*Elset, elset=rest, generate
1, 4
*Elset, elset=_Surf-1_S1, internal
3,
*End Part
""",
    "medit.mesh": """MeshVersionFormatted 1
# A comment
Dimension
2
Vertices 6
0 0 0
1 0 0
2 0 0
0 1 0
1 1 0
2 1 0
RequiredEdges
1
1
Triangles
4
1 2 5 1
1 5 4 2
2 3 6 2
2 6 5 2
End
""",
    "legacy.vtk": """# vtk DataFile Version 2.0
A title
ASCII
DATASET UNSTRUCTURED_GRID
POINTS 6 double
0 0 0 1 0 0 2 0 0 0 1 0 1 1 0 2 1 0
CELLS 4 16
3 0 1 4
3 0 4 3
3 1 2 5
3 1 5 4
CELL_TYPES 4
5 5 5 5
CELL_DATA 4
SCALARS mat_id int 1
LOOKUP_TABLE default
1 2 2 2
""",
    "grid.vtu": """<?xml version="1.0" encoding="UTF-8"?>
<VTKFile type="UnstructuredGrid" version="2.2"><UnstructuredGrid>
<Piece NumberOfPoints="6" NumberOfCells="4">
<Points><DataArray type="Float64" NumberOfComponents="3">
0 0 0 1 0 0 2 0 0 0 1 0 1 1 0 2 1 0</DataArray></Points>
<Cells><DataArray type="Int32" Name="connectivity">0 1 4 0 4 3 1 2 5 1 5 4</DataArray>
<DataArray type="Int32" Name="offsets">3 6 9 12</DataArray>
<DataArray type="Int8" Name="types">69 69 69 69</DataArray></Cells>
<CellData><DataArray type="Int32" Name="vtkOriginalCellIds">0 1 2 3</DataArray>
<DataArray type="Int32" Name="phase">1 2 2 2</DataArray></CellData>
</Piece></UnstructuredGrid></VTKFile>
""",
    "bare.xmf": """<?xml version="1.0" encoding="UTF-8"?>
<Xdmf><Domain><DataItem Name="x" Dimensions="6 2">0 0 1 0 2 0 0 1 1 1 2 1</DataItem>
<Grid><Topology TopologyType="Triangle" BaseOffset="1">
<DataItem Dimensions="4 3">1 2 5 1 5 4 2 3 6 2 6 5</DataItem></Topology>
<Geometry GeometryType="XY">
<DataItem Reference="XML">/Xdmf/Domain/DataItem[@Name="x"]</DataItem></Geometry>
<Attribute Name="region" Center="Cell"><DataItem Dimensions="4">1 2 2 2</DataItem></Attribute>
</Grid></Domain></Xdmf>
""",
}


def nodes_of(text, count):
    return np.array([[int(digit) / 2 for digit in word] for word in text.split()[:count]])


def glued(*cells, move=lambda x: x):
    """A meshio mesh of (type, node coordinates) pairs, tagged 1, 2, ...; equal points merge."""
    points, index = np.unique(np.vstack([x for _, x in cells]), axis=0, return_inverse=True)
    rows = np.split(index.ravel(), np.cumsum([len(x) for _, x in cells])[:-1])
    points = np.pad(move(points.astype(float)), ((0, 0), (0, 3 - points.shape[1])))
    blocks = [(kind, row[None]) for (kind, _), row in zip(cells, rows, strict=True)]
    tags = [np.array([i + 1]) for i in range(len(cells))]
    return meshio.Mesh(points, blocks, cell_data={"cell_tags": tags})


def volumes(mesh):
    """The exact measure of each owned cell, whose Jacobian must be positive."""
    dim = mesh.topology.dim
    assert mesh.geometry.dim == dim
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    points, weights = basix.make_quadrature(element.cell_type, 6)
    x = mesh.geometry.x[mesh.geometry.dofmaps[0][: mesh.topology.index_map(dim).size_local]]
    gradients = element.tabulate(1, points)[1:, :, :, 0]
    determinants = np.linalg.det(np.einsum("kpn,cnd->cpkd", gradients, (x - x[:, :1])[..., :dim]))
    assert (determinants > 0).all()
    return determinants @ weights


def measure(mesh):
    return mesh.comm.allreduce(volumes(mesh).sum())


def measures(mesh, tags):
    """The measure of each tag."""
    sizes = volumes(mesh)
    values = sorted(set(itertools.chain(*mesh.comm.allgather(tags.values.tolist()))))
    cells = {value: tags.find(value) for value in values}
    return {v: mesh.comm.allreduce(sizes[c[c < len(sizes)]].sum()) for v, c in cells.items()}


def boundary_facets(mesh):
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    return mesh.comm.allreduce(len(dolfinx.mesh.exterior_facet_indices(mesh.topology)))


def assert_refused(path, cause):
    with pytest.raises(InputError, match=cause) as caught:
        read_mesh(path)
    assert str(caught.value).startswith(f"{path}: ")
    assert "\n" not in str(caught.value)


def bend(x):
    """A quadratic map whose Jacobian determinant is 1 + x/2."""
    return np.column_stack([x[:, :-1], x[:, -1] * (1 + x[:, 0] / 2) + x[:, 0] ** 2 / 4])


def mesh_bar(gmsh, cell, order=1, incomplete=False):
    """Mesh [0, 3] × [0, 1]², with the group 5 where x < 1 and 7 elsewhere; return their sizes."""
    geometry, dim = gmsh.model.occ, 2 if cell in ("triangle", "quad") else 3
    geometry.addRectangle(0, 0, 0, 1, 1)
    geometry.addRectangle(1, 0, 0, 2, 1)
    geometry.removeAllDuplicates()
    if dim == 3:
        geometry.extrude([(2, 1), (2, 2)], 0, 0, 1, [1], recombine=cell != "tetrahedron")
    geometry.synchronize()
    for _, curve in gmsh.model.getEntities(1):
        gmsh.model.mesh.setTransfiniteCurve(curve, 3)
    for surface in (1, 2):
        gmsh.model.mesh.setTransfiniteSurface(surface)
        if cell in ("quad", "brick"):
            gmsh.model.mesh.setRecombine(2, surface)
    gmsh.model.addPhysicalGroup(dim, [1], 5, "core")
    gmsh.model.addPhysicalGroup(dim, [2], 7, "steel")
    gmsh.model.addPhysicalGroup(dim - 1, [1], 9, "side")
    gmsh.option.setNumber("Mesh.SecondOrderIncomplete", incomplete)
    gmsh.model.mesh.generate(dim)
    gmsh.model.mesh.setOrder(order)
    if order == 1:
        return {5: 1, 7: 2}
    numbers, points, _ = gmsh.model.mesh.getNodes()
    points = points.reshape(-1, 3)
    points[:, :dim] = bend(points[:, :dim])
    for number, point in zip(numbers, points, strict=True):
        gmsh.model.mesh.setNode(number, point, [])
    return {5: 5 / 4, 7: 4}


def write_binary(path, *solids):
    triangles = np.vstack(solids)
    records = b"".join(struct.pack("<12fH", 0, 0, 0, *t.ravel(), 0) for t in triangles)
    path.write_bytes(b"solid, but binary".ljust(80) + struct.pack("<I", len(triangles)) + records)
    return path


def write_step(gmsh, path, build):
    gmsh.clear()
    build(gmsh.model.occ)
    gmsh.model.occ.synchronize()
    gmsh.write(str(path))
    return path
