"""read_mesh, on the files of all formats that Gmsh writes."""

import re
import sys

import pytest

from fdal_dolfinx.reading import read_mesh
from helpers.mesh_files import TEXTS, assert_refused, measure, measures, mesh_bar

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
VERSION_1 = "$NOD\n4\n1 0 0 0\n2 1 0 0\n3 1 1 0\n4 0 3 0\n$ENDNOD\n"
VERSION_1 += "$ELM\n2\n1 2 5 1 3 1 2 3\n2 2 7 1 3 1 3 4\n$ENDELM\n"


def save(gmsh, path, **options):
    for name, value in options.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    gmsh.write(str(path))
    return path


@pytest.mark.parametrize(
    ("version", "binary", "parametric", "partitions"),
    [
        (2.2, False, True, 0),
        (2.2, False, False, 3),
        (2.2, True, False, 3),
        (4.0, False, False, 3),
        (4.1, True, True, 0),
        (4.1, False, False, 3),
        (4.1, True, False, 3),
    ],
)
def test_versions_and_partitions(gmsh, tmp_path, version, binary, parametric, partitions):
    exact = mesh_bar(gmsh, "tetrahedron")
    if partitions:
        gmsh.option.setNumber("Mesh.PartitionCreateGhostCells", 1)
        gmsh.model.mesh.partition(partitions)
    options = {"MshFileVersion": version, "Binary": binary, "SaveParametric": parametric}
    path = save(gmsh, tmp_path / "a.msh", **options)
    before = gmsh.model.list(), gmsh.model.getEntities()

    mesh, tags = read_mesh(path)
    assert measures(mesh, tags) == pytest.approx(exact, rel=1e-13)
    assert version == 2.2 or tags.names == {"core": 5, "steel": 7}
    assert (gmsh.model.list(), gmsh.model.getEntities()) == before


def test_a_single_partition_warns(gmsh, tmp_path):
    mesh_bar(gmsh, "tetrahedron")
    gmsh.model.mesh.partition(2)
    save(gmsh, tmp_path / "a.msh", PartitionSplitMeshFiles=1)
    with pytest.warns(UserWarning, match="1 of 2 partitions"):
        halves = [measure(read_mesh(tmp_path / f"a_{i}.msh")[0]) for i in (1, 2)]
    assert sum(halves) == pytest.approx(3)


@pytest.mark.parametrize("cell", ["tetrahedron", "wedge", "brick"])
def test_second_order_cells_in_an_old_version(gmsh, tmp_path, cell):
    exact = mesh_bar(gmsh, cell, order=2)
    path = save(gmsh, tmp_path / "a.msh", MshFileVersion=4.0)
    assert measures(*read_mesh(path)) == pytest.approx(exact, rel=1e-13)


@pytest.mark.parallel
@pytest.mark.usefixtures("gmsh")
def test_cells_of_one_entity_keep_their_own_groups(write, capfd):
    assert measures(*read_mesh(write("a.msh", VERSION_1))) == pytest.approx({5: 0.5, 7: 1.5})
    assert_refused(write("b.msh", VERSION_1.replace("1 3 4\n", "1 3 9\n")), "gmsh c")
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(("order", "incomplete"), [(1, False), (2, True), (2, False)])
@pytest.mark.parametrize("cell", ["triangle", "quad", "tetrahedron", "wedge", "brick"])
def test_other_formats(gmsh, tmp_path, cell, order, incomplete):
    exact = mesh_bar(gmsh, cell, order, incomplete)
    # Gmsh calls an 18-node wedge C3D6, which is no valid deck.
    is_valid_deck = (cell, order, incomplete) != ("wedge", 2, False)
    for suffix in [".med", ".unv"] + [".inp"] * is_valid_deck:
        mesh, tags = read_mesh(save(gmsh, tmp_path / f"a{suffix}", SaveGroupsOfElements=1))
        sizes = {name: measures(mesh, tags)[tag] for name, tag in tags.names.items()}
        assert sizes == pytest.approx({"core": exact[5], "steel": exact[7]}, rel=1e-12), suffix
    # Fields of eight characters round the coordinates.
    for fields in range(3):
        path = save(gmsh, tmp_path / "a.bdf", BdfFieldFormat=fields, SaveElementTagType=2)
        assert measures(*read_mesh(path)) == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_second_order_medit(gmsh, tmp_path, cell):
    exact = mesh_bar(gmsh, cell, order=2)
    path = save(gmsh, tmp_path / "a.mesh", SaveElementTagType=2)
    assert measures(*read_mesh(path)) == pytest.approx(exact, rel=1e-12)


def test_a_script_is_never_run(write):
    assert_refused(write("a.msh", "Point(1) = {0, 0, 0};\n"), "not a Gmsh mesh")


def test_the_error_names_the_missing_extra(write, monkeypatch):
    monkeypatch.setitem(sys.modules, "gmsh", None)
    assert_refused(write("a.msh", VERSION_1), re.escape("fdal_dolfinx[gmsh]"))
    assert measure(read_mesh(write("b.msh", TEXTS["v41.msh"]))[0]) == pytest.approx(2)


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("raise OSError('libGLU.so.1: not found')", "libGLU.so.1.*apt install libglu1-mesa"),
        ("import os; os._exit(11)", "gmsh crashed"),
    ],
)
def test_a_broken_library_gives_an_error(write, monkeypatch, source, cause):
    monkeypatch.syspath_prepend(write("gmsh.py", source).parent)
    assert_refused(write("a.msh", VERSION_1), cause)
