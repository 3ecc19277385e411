"""read_mesh, on Abaqus, Nastran, UNV, MED, Exodus and XDMF files. None needs an extra."""

import h5py
import meshio
import numpy as np
import pytest
from scipy.io import netcdf_file

from fdal_dolfinx.reading import read_mesh
from fdal_dolfinx.reading.tables import is_table
from helpers.mesh_files import (
    POINTS,
    TET,
    TRIANGLE,
    TRIANGLES,
    assert_refused,
    bend,
    glued,
    measure,
    measures,
    nodes_of,
)

# A row of four unit squares.
NODES = "".join(f"{1 + i + 5 * j}, {i}., {j}.\n" for j in (0, 1) for i in range(5))
SQUARES = "".join(f"{i}, {i}, {i + 1}, {i + 6}, {i + 5}\n" for i in range(1, 5))
DECK = f"""*Part, name=P
*Node
{NODES}*Element, type=CPS4
{SQUARES}*Elset, elset=Set-1, generate
1, 3
*End Part
*Assembly, name=A
*Instance, name=P-1, part=P
*End Instance
*Elset, elset=SET-1, instance=P-1
4
*End Assembly
"""


def named_measures(path):
    mesh, tags = read_mesh(path)
    return {name: measures(mesh, tags)[tag] for name, tag in tags.names.items()}


@pytest.mark.parametrize(
    ("full", "short"),
    [
        ("generate", "gen"),
        ("*Element, type", "*ELEM, T Y"),
        ("*Elset, elset", "*els, el"),
        ("*Node", "*NOD, SYS=R"),
        ("*Part, name", "*Par, na"),
        ("*End Instance", "*ENDINS"),
        ("*Instance, name=P-1, part", "*Inst, n=P-1, p"),
        ("instance=P-1", "inst=p-1"),
        (", instance=P-1\n4", "\nA.P-1.4"),
        (", instance=P-1\n4", '\n"P-1".4'),
        (NODES, "*Incl,\n inp=nodes.txt\n"),
    ],
)
def test_abaqus_shortened_words_and_scoped_sets(write, full, short):
    write("nodes.txt", NODES)
    assert full in DECK
    path = write("a.inp", DECK.replace(full, short))
    assert named_measures(path) == pytest.approx({"P-1.Set-1": 3, "SET-1": 1})


def test_abaqus_sections_name_the_sets_of_instances(write):
    sections = "*Elset, elset=load\nP-1.1\n*Solid Sec, els=P-1.Set-1\n*Solid Sec, els=set-1\n"
    path = write("a.inp", DECK + sections)
    assert named_measures(path) == pytest.approx({"P-1.Set-1": 3, "SET-1": 1})


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("*Node", "*Node, sys=C", "Cartesian"),
        ("*Element", "*El", "could mean ELEMENT or ELSET"),
        ("*End Part", "*NFi\n*End Part", "NFILL is not supported"),
        ("*End Part", "*Sys\n1, 0, 0\n*End Part", "SYSTEM is not supported"),
        ("*End Assembly", "*End Assembly\n*Imperfection\n1, 0.1", "IMPERFECTION"),
        ("part=P\n", "library=old, instance=Q\n", "imported instances"),
        ("part=P\n", "part=P\n\n1,1,0, 1,1,1, 90\n", "rotation but no translation"),
        ("instance=P-1", "instance=Q", "unknown instance Q"),
        ("type=CPS4", "type=CPS4, offset=10", "OFFSET"),
        ("Element, type=CPS4", "Element", "lacks its TYPE"),
    ],
)
def test_abaqus_skips_nothing_that_changes_the_mesh(write, old, new, cause):
    assert_refused(write("a.inp", DECK.replace(old, new)), cause)


@pytest.mark.parallel
def test_abaqus_warns_of_changes_during_the_analysis(write):
    with pytest.warns(UserWarning, match="MODELCHANGE is not applied"):
        mesh, _ = read_mesh(write("a.inp", DECK + "*Step\n*Model Change, remove\nSET-1\n"))
    assert measure(mesh) == pytest.approx(4)


def fixed(*fields, width=8):
    return f"{fields[0]:8}" + "".join(f"{field:>{width}}" for field in fields[1:]) + "\n"


# A unit cube with a tetrahedron on it, whose top is given in a tilted cylindrical system.
BULK = (
    "SOL 101\nCEND\nTITLE = GRID, 1\nBEGIN BULK\n$ A comment\n"
    + fixed("GRID", 1)
    + fixed("GRID", 2, "", "10.-1", ".0", "0.")
    + fixed("GRID*", 3, 0, "1.D0", ".1+1", width=16)
    + fixed("*", "0.", width=16)
    + "GRID\t4\t\t0.\t1.\t0.\ngrid,5,,0.,0.,1.\nGRID*,6,,1.,0.,*A\n*A,1.\n"
    + "INCLUDE 'more/\n   nodes.blk'\nGRID,90,2,2.,90.,0.\n"
    + "CORD2R,1,,0.,0.,1.,0.,0.,2.\n,1.,0.,1.\nCORD2C,2,1,0.,0.,0.,1.,0.,0.,0.,1.,0.\n"
    + fixed("CHEXA", 1, 5, 1, 2, 3, 4, 5, 6, "+H1")
    + fixed("+H1", 7, 8)
    + "CTETRA,2,7,5,6,8,90\nCQUAD4,3,9,1,2,3,4,30.,0.1\nCBAR,4,9,1,2,0.,0.,1.\n"
    + "PSOLID,5,1\nENDDATA\n"
)


@pytest.fixture
def write_bulk(write, shared_path):
    (shared_path / "more").mkdir(exist_ok=True)
    write("more/nodes.blk", "GRID,7,,1.,1.,1.\nGRID,8,,0.,1.,1.\n")
    return lambda text: write("a.bdf", text)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"\n": " \r\n"},
        {"CORD2C": "CORD2S", "2.,90.,0.": "2.,90.,90."},
        {"GRID,90,2,": "GRID,90,3,", "ENDDATA": "CORD2C,3,2,,,,,,1.\n,1.\nENDDATA"},
        {"     +H1\n+H1": "HH1\n# The top\n// face\n+H1"},
        {"CEND": "INCLUDE 'absent.v2005'\nCEND"},
        {"5,6,8,90": "5,6,8,90,,91\nGRID,91,,.5,.5,1."},
    ],
    ids=["cylindrical", "windows", "spherical", "nested", "marks", "alter", "one edge node"],
)
def test_nastran(write_bulk, changes):
    text = BULK
    for old, new in changes.items():
        text = text.replace(old, new)
    mesh, tags = read_mesh(write_bulk(text))
    assert measures(mesh, tags) == pytest.approx({5: 1, 7: 1 / 3})
    assert mesh.geometry.x[mesh.geometry.x[:, 2].argmax()] == pytest.approx([0, 0, 3])


def test_nastran_as_dat(write):
    path = write("a.dat", "GRID,1,,0.,0.\nGRID,2,,2.,0.\nGRID,3,,0.,1.\nCTRIA3,1,,1,2,3\n")
    assert measure(read_mesh(path)[0]) == pytest.approx(1)
    assert not is_table(path)


@pytest.mark.parametrize("name", ["scan.tif", "scan.npy", "scan.H5"])
def test_images_are_refused_with_advice(write, name):
    assert_refused(write(name, "1 2 3\n4 5 6\n"), "an image .* as .vti")


def test_nastran_default_coordinate_system(write):
    text = "GRDSET,,1\nCORD2C,1,,,,,,,1.\n,1.\nGRID,1,0,0.,0.\nGRID,2,,2.,0.\nGRID,3,,1.,90.\n"
    mesh, tags = read_mesh(write("a.nas", text + "CTRIA3,1,,1,2,3\n"))
    assert (measure(mesh), tags) == (pytest.approx(1), None)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("ENDDATA", "", "ENDDATA"),
        ("CORD2C", "CORD1C", "coordinate system 2"),
        ("CTETRA", "CIHEX1", "CIHEX1 cards"),
        ("PSOLID", "=,*1,=\nPSOLID", "= cards"),
        ("5,6,8,90", "5,6,,90,,1", "CTETRA 2 has 4 nodes"),
        ("5,6,8,90", "5,6,8,91", "does not define"),
        ("\n+H1", "\n+H2", "continuation"),
        ("PSOLID", "BEGIN SUPER=1\nPSOLID", "superelements"),
        ("nodes.blk", "other.blk", "other.blk is missing"),
    ],
)
def test_nastran_skips_nothing_that_changes_the_mesh(write_bulk, old, new, cause):
    assert_refused(write_bulk(BULK.replace(old, new)), cause)


def universal(group_set=2467):
    """As Salome writes it, with groups numbered from 0 that overlap."""

    def lines(numbers):
        return "".join(
            fixed("", *numbers[i : i + 8], width=10)[8:] for i in range(0, len(numbers), 8)
        )

    nodes = [f"{i} 1 1 11\n{x}D+00 {y}E0 {z}\n" for i, (x, y, z) in enumerate(POINTS, 1)]
    cells = [lines([i, 41, 2, 1, 7, 3]) + lines(row) for i, row in enumerate(TRIANGLES + 1, 1)]
    beam = "9 11 2 1 7 2\n0 1 1\n1 2\n"
    padding = [0, 0] if group_set > 2432 else []
    groups = [
        lines([number, 0, 0, 0, 0, 0, 0, len(members)])
        + f"{name}\n"
        + lines([n for member in members for n in (*member, *padding)])
        for number, (name, members) in enumerate(
            {
                "soft core": [(8, 1), (7, 2), (8, 9)],
                "empty": [],
                "2": [(8, 1), (8, 2), (8, 3), (8, 4), (7, 1)],
            }.items()
        )
    ]
    data_sets = {164: ["1 SI\n"], 2411: nodes, 2412: [beam, *cells], group_set: groups}
    return "".join(f"    -1\n{key:6}\n{''.join(body)}    -1\n" for key, body in data_sets.items())


@pytest.mark.parametrize("group_set", [2430, 2467, 2477])
def test_unv_groups(write, group_set):
    path = write("a.unv", universal(group_set))
    assert named_measures(path) == pytest.approx({"soft core": 0.5, "2": 1.5})


def test_bad_unv_files_are_refused(write):
    assert_refused(write("a.unv", universal()[:-40]), "truncated")
    assert_refused(write("b.unv", universal().replace("4        41", "4       312")), "type 312")
    cubic = universal().replace("9 11 2 1 7 2\n0 1 1\n1 2", "9 43 2 1 7 9\n1 2 3 4 1 2 3 4\n1")
    assert_refused(write("c.unv", cubic), "type 43")


@pytest.mark.parametrize("named", [True, False])
def test_med_families(write, named):
    data = {"cell_tags": [np.array([-1, -2, -2, 0])]}
    source = meshio.Mesh(POINTS, [("triangle", TRIANGLES)], cell_data=data)
    if named:
        source.cell_tags = {-1: ["soft core", "all"], -2: ["all"]}
    mesh, tags = read_mesh(write("a.med", source))
    assert measure(mesh) == pytest.approx(2)
    assert tags.names == ({"all": 1, "soft core": 2} if named else {})
    assert measures(mesh, tags) == pytest.approx({1: 1, 2: 0.5} if named else {1: 0.5, 2: 1})


def test_med_with_two_meshes_is_refused(write):
    path = write("a.med", meshio.Mesh(POINTS, [("triangle", TRIANGLES)]))
    with h5py.File(path, "a") as file:
        file.copy("ENS_MAA/mesh", "ENS_MAA/other")
    assert_refused(path, "2 meshes")


@pytest.mark.parametrize("container", ["classic", "hdf5"])
def test_exodus_blocks(write, shared_path, container):
    names = np.array([b"core", b"", b"edge"], dtype="S33").view("S1").reshape(3, 33)
    variables = {
        "coordx": POINTS[:, 0],
        "coordy": POINTS[:, 1],
        "eb_prop1": np.int32([10, 20, 30]),
        "eb_names": names,
        "connect1": np.int32([[1, 2, 5]]),
        "connect2": np.int32([[2, 3, 6, 5]]),
        "connect3": np.int32([[1, 2]]),
    }
    types = {"connect1": "TRI3", "connect2": "quad", "connect3": "BAR2"}
    path = shared_path / "a.exo"
    with netcdf_file(path, "w") if container == "classic" else h5py.File(path, "w") as file:
        for name, values in variables.items():
            if container == "classic":
                axes = [f"{name}{axis}" for axis in range(values.ndim)]
                for axis, length in zip(axes, values.shape, strict=True):
                    file.createDimension(axis, length)
                variable = file.createVariable(name, values.dtype, axes)
                variable[:], variable.elem_type = values, types.get(name, "none")
            else:
                file.create_dataset(name, data=values).attrs["elem_type"] = types.get(name, "")
    mesh, tags = read_mesh(path)
    assert measures(mesh, tags) == pytest.approx({10: 0.5, 20: 1})
    assert tags.names == {"core": 10}
    assert_refused(write("cut.exo", path.read_bytes()[:-8]), "cannot read this Exodus file")


@pytest.mark.parametrize("storage", ["XML", "HDF", "Binary"])
def test_mixed_xdmf_of_second_order(write, storage):
    tetrahedron = nodes_of(TET, 10)
    cells = [
        ("vertex", tetrahedron[:1]),
        ("tetra10", tetrahedron),
        ("line", tetrahedron[:2]),
        ("line3", tetrahedron[[0, 1, 4]]),
        ("triangle6", np.pad(nodes_of(TRIANGLE, 6), ((0, 0), (0, 1)))),
        ("tetra10", tetrahedron * [1, 1, -2]),
    ]
    path = write("a.xdmf", glued(*cells, move=bend), data_format=storage)
    assert measures(*read_mesh(path)) == pytest.approx({2: 3 / 16, 6: 3 / 8}, rel=1e-13)


@pytest.mark.parametrize("suffix", [".msh", ".bdf"])
def test_what_meshio_writes_by_default(write, suffix):
    mesh, tags = read_mesh(write(f"a{suffix}", meshio.Mesh(POINTS, [("triangle", TRIANGLES)])))
    assert (measure(mesh), tags) == (pytest.approx(2), None)
