"""read_mesh, on files that VTK writes. Most hold [0, 3] × [0, 1]², tagged 5 where x < 1, else 7."""

import importlib
import re
import sys

import dolfinx
import meshio
import numpy as np
import pytest

from fdal_dolfinx.reading import read_mesh
from helpers.mesh_files import TEXTS, assert_refused, bend, boundary_facets, measure, measures

EXACT = pytest.approx({5: 1, 7: 2}, rel=1e-13)


def require_vtk():
    pytest.importorskip("vtkmodules", reason="the extra fdal_dolfinx[vtk] is not installed")


def make(module, kind, source=None, **settings):
    """One of VTK's objects, with its input and its settings."""
    require_vtk()
    made = getattr(importlib.import_module(f"vtkmodules.vtk{module}"), f"vtk{kind}")()
    if source is not None and source.IsA("vtkAlgorithm"):
        made.SetInputConnection(source.GetOutputPort())
    elif source is not None:
        made.SetInputData(source)
    for name, value in settings.items():
        getattr(made, f"Set{name}")(value)
    return made


def output(module, kind, source=None, **settings):
    algorithm = make(module, kind, source, **settings)
    algorithm.Update()
    return algorithm.GetOutput()


def save(path, kind, source, module="IOXML", **settings):
    assert make(module, f"{kind}Writer", source, FileName=str(path), **settings).Write()
    return path


def array(values, name="values"):
    from vtkmodules.util.numpy_support import numpy_to_vtk

    result = numpy_to_vtk(np.array(values), deep=True)
    result.SetName(name)
    return result


def image(layers=2):
    grid = make("CommonDataModel", "ImageData", Dimensions=(7, 3, layers + 1), Spacing=[0.5] * 3)
    tags = np.tile([5, 5, 7, 7, 7, 7], 2 * max(layers, 1)).astype(np.int32)
    grid.GetCellData().AddArray(array(tags, "material"))
    return grid


def rectilinear():
    grid = make("CommonDataModel", "RectilinearGrid", Dimensions=(4, 2, 2))
    grid.SetXCoordinates(array([0, 0.3, 1, 3]))
    grid.SetYCoordinates(array([0.0, 1]))
    grid.SetZCoordinates(array([0.0, 1]))
    grid.GetCellData().AddArray(array([5, 5, 7], "material"))
    return grid


def curvilinear(layers=2):
    return output("FiltersGeneral", "ImageDataToPointSet", image(layers))


def unstructured():
    return output("FiltersCore", "AppendFilter", curvilinear())


def with_unrelated_arrays(grid):
    notes = make("CommonCore", "StringArray", Name="a note", NumberOfValues=24)
    bits = make("CommonCore", "BitArray", Name="flags", NumberOfValues=24)
    bits.Fill(1)
    for unrelated in (notes, bits, array(np.full((24, 9), np.nan), "stress")):
        grid.GetCellData().AddArray(unrelated)
    grid.GetFieldData().AddArray(notes)
    grid.GetPointData().SetNormals(array(np.ones((63, 3))))
    return grid


@pytest.mark.parametrize(
    ("name", "grid"), [("a.vti", image), ("a.vtr", rectilinear), ("a.vts", lambda: curvilinear(0))]
)
def test_structured_grids(tmp_path, capfd, name, grid):
    assert measures(*read_mesh(save(tmp_path / name, "XMLDataSet", grid()))) == EXACT
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("grid", "version", "binary"),
    [
        (image, 42, False),
        (rectilinear, 42, True),
        (lambda: with_unrelated_arrays(unstructured()), 51, True),
        (lambda: output("FiltersGeometry", "GeometryFilter", image(0)), 42, False),
    ],
    ids=["old image", "old rectilinear", "unrelated arrays", "flat polydata"],
)
def test_legacy_files(tmp_path, grid, version, binary):
    settings = {"FileVersion": version, "FileType": 1 + binary}
    path = save(tmp_path / "a.vtk", "DataSet", grid(), "IOLegacy", **settings)
    assert measures(*read_mesh(path)) == EXACT


@pytest.mark.parametrize("compressor", range(4), ids=["none", "zlib", "lz4", "lzma"])
def test_compression(tmp_path, compressor):
    settings = {"CompressorType": compressor, "EncodeAppendedData": False, "HeaderType": 64}
    path = save(tmp_path / "a.vtu", "XMLUnstructuredGrid", unstructured(), **settings)
    assert measures(*read_mesh(path)) == EXACT


def test_voxels_among_unrelated_arrays(tmp_path):
    grid = with_unrelated_arrays(output("FiltersCore", "AppendFilter", image()))
    assert measures(*read_mesh(save(tmp_path / "a.vtu", "XMLDataSet", grid))) == EXACT


def test_vtkhdf(tmp_path):
    path = save(tmp_path / "a.vtkhdf", "HDF", unstructured(), "IOHDF", CompressionLevel=4)
    assert measures(*read_mesh(path)) == EXACT


def test_structured_xdmf(tmp_path):
    pytest.importorskip("vtkmodules.vtkIOXdmf2", reason="VTK with XDMF is not installed")
    assert measures(*read_mesh(save(tmp_path / "a.xmf", "Xdmf", image(), "IOXdmf2"))) == EXACT


def pieces():
    return make("FiltersParallel", "ExtractUnstructuredGridPiece", unstructured())


@pytest.mark.filterwarnings("ignore:.*coincident nodes")
def test_pieces_in_one_file(tmp_path):
    path = save(tmp_path / "a.vtu", "XMLUnstructuredGrid", pieces(), NumberOfPieces=3)
    mesh, tags = read_mesh(path)
    assert measures(mesh, tags) == EXACT
    assert boundary_facets(mesh) == 56


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore:.*coincident nodes")
def test_pieces_with_ghosts_in_several_files(write, comm, shared_path):
    source, settings = pieces(), {"NumberOfPieces": 3, "EndPiece": 2, "GhostLevel": 1}
    if comm.rank == 0:
        save(shared_path / "a.pvtu", "XMLPUnstructuredGrid", source, "IOParallelXML", **settings)
    steps = '<DataSet timestep="0" file="a.pvtu"/><DataSet timestep="1" file="later.pvtu"/>'
    mesh, tags = read_mesh(write("a.pvd", f"<VTKFile><Collection>{steps}</Collection></VTKFile>"))
    assert measures(mesh, tags) == EXACT
    assert boundary_facets(mesh) == 56

    if comm.rank == 0:
        (shared_path / "a_1.vtu").unlink()
    assert_refused(shared_path / "a.pvtu", "piece 1")


def test_named_blocks_are_tags(tmp_path):
    blocks = make("CommonDataModel", "MultiBlockDataSet")
    for index, name in enumerate(["core", "steel"]):
        box = {"Dimensions": (2 + index, 2, 2), "Origin": (index, 0, 0)}
        blocks.SetBlock(index, make("CommonDataModel", "ImageData", **box))
        blocks.GetMetaData(index).Set(blocks.NAME(), name)
    with pytest.warns(UserWarning, match="merged 4 "):
        mesh, tags = read_mesh(save(tmp_path / "a.vtm", "XMLMultiBlockData", blocks))
    assert tags.names == {"core": 1, "steel": 2}
    assert measures(mesh, tags) == pytest.approx({1: 1, 2: 2})


@pytest.mark.parametrize("version", [42, 51], ids=["by meshio", "by VTK"])
def test_blanked_cells_are_left_out(tmp_path, version):
    grid = curvilinear()
    grid.BlankPoint(0)
    grid.BlankCell(5)
    path = save(tmp_path / "a.vtk", "DataSet", grid, "IOLegacy", FileVersion=version)
    assert measures(*read_mesh(path)) == pytest.approx({5: 7 / 8, 7: 15 / 8})


def cells_of_type(number, order=2):
    settings = {"CellType": number, "CellOrder": order, "OutputPrecision": 1}
    source = make("FiltersSources", "CellTypeSource", **settings)
    source.SetBlocksDimensions(2, 1, 1)
    source.Update()
    return source.GetOutput()


def test_polyhedra_meet_face_to_face(tmp_path):
    prisms = cells_of_type(16)
    polyhedra = output("FiltersCore", "ConvertToPolyhedra", prisms, OutputAllCells=True)
    meshes = [
        read_mesh(save(tmp_path / "a.vtu", "XMLDataSet", grid))[0] for grid in (prisms, polyhedra)
    ]
    assert [measure(mesh) for mesh in meshes] == pytest.approx([2, 2])
    assert boundary_facets(meshes[0]) == boundary_facets(meshes[1])


def test_polygons_and_strips(write):
    require_vtk()
    text = TEXTS["legacy.vtk"].partition("CELLS")[0].replace("6 double\n", "7 double\n")
    text += "2.5 0.5 0\nCELLS 2 11\n4 0 3 1 4\n5 1 2 6 5 4\nCELL_TYPES 2\n6 7\n"
    mesh, _ = read_mesh(write("a.vtk", text))
    assert measure(mesh) == pytest.approx(2.25)
    assert boundary_facets(mesh) == 7


@pytest.mark.parametrize(
    ("name", "number"),
    [("a.vtu", 72), ("a.vtu", 73), ("a.exo", 24), ("a.exo", 25), ("a.exo", 26), ("a.exo", 29)],
)
def test_second_order_cells_stay_curved(tmp_path, name, number):
    grid = cells_of_type(number)
    points = np.array([grid.GetPoint(i) for i in range(grid.GetNumberOfPoints())])
    grid.GetPoints().SetData(array(bend(points)))
    kind, module = ("XMLDataSet", "IOXML") if name == "a.vtu" else ("IOSS", "IOIOSS")
    if number == 24:
        # In conda-forge's VTK, IOSS takes these tetrahedra for its own of 11 nodes, and aborts.
        kind, module = "ExodusII", "IOExodus"
    mesh, _ = read_mesh(save(tmp_path / name, kind, grid, module))
    assert measure(mesh) == pytest.approx(3, rel=1e-13)


def test_third_order_cells_are_refused(tmp_path):
    path = save(tmp_path / "a.vtu", "XMLDataSet", cells_of_type(71, order=3))
    assert_refused(path, "type 71 with 20 nodes")


@pytest.mark.parametrize(("binary", "lost"), [(False, 20), (True, 2)])
def test_a_cut_file_is_refused(tmp_path, capfd, binary, lost):
    path = save(tmp_path / "a.vtk", "DataSet", unstructured(), "IOLegacy", FileType=1 + binary)
    path.write_bytes(path.read_bytes()[:-lost])
    assert_refused(path, "vtk cannot read the file")
    assert capfd.readouterr() == ("", "")


@pytest.mark.parallel
def test_the_error_names_the_missing_extra(write, monkeypatch):
    monkeypatch.setitem(sys.modules, "vtk", None)
    assert_refused(write("a.vti", "<VTKFile></VTKFile>"), re.escape("fdal_dolfinx[vtk]"))
    assert measure(read_mesh(write("a.vtu", TEXTS["grid.vtu"]))[0]) == pytest.approx(2)


@pytest.mark.parametrize(("name", "layers"), [("a.vti", 2), ("a.vtk", 1)])
def test_labels_on_an_images_points_make_voxels(tmp_path, name, layers):
    grid = make("CommonDataModel", "ImageData", Dimensions=(6, 2, layers), Origin=[0.25] * 3)
    grid.SetSpacing([0.5] * 3)
    labels = np.tile([5, 5, 7, 7, 7, 7], 2 * layers).astype(np.int32)
    grid.GetPointData().SetScalars(array(labels, "Scalars"))
    writer = ("XMLImageData", "IOXML") if name == "a.vti" else ("StructuredPoints", "IOLegacy")
    with pytest.warns(UserWarning, match="centre of a voxel"):
        mesh, tags = read_mesh(save(tmp_path / name, writer[0], grid, writer[1]))
    assert measures(mesh, tags) == EXACT
    centres = dolfinx.mesh.compute_midpoints(mesh, tags.dim, tags.find(5))
    assert centres[:, :2].mean(axis=0) == pytest.approx([0.5, 0.5])


def test_labels_on_other_points_draw_a_warning(tmp_path):
    points = np.eye(3)[:, :2]
    meshio.write_points_cells(
        tmp_path / "a.vtu", points, [("triangle", [[0, 1, 2]])], {"material": [1, 1, 2]}
    )
    with pytest.warns(UserWarning, match="'material' belong to points and are ignored"):
        assert read_mesh(tmp_path / "a.vtu")[1] is None
