"""read_mesh, on small files that the tests write."""

import sys

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.reading import read_mesh
from helpers.common import ROOT
from helpers.mesh_files import (
    HEX,
    POINTS,
    QUAD,
    TET,
    TEXTS,
    TRIANGLE,
    TRIANGLES,
    WEDGE,
    assert_refused,
    bend,
    boundary_facets,
    glued,
    measure,
    measures,
    nodes_of,
)


@pytest.mark.parallel
@pytest.mark.parametrize("name", TEXTS)
def test_text_formats(write, comm, capfd, name):
    mesh, tags = read_mesh(write(name, TEXTS[name]), comm)
    assert measures(mesh, tags) == pytest.approx({1: 0.5, 2: 1.5})
    assert mesh.topology.index_map(2).size_global == 4
    assert mesh.geometry.index_map().size_global == 6
    assert tags.names == ({"Stahl ü": 1, "rest": 2} if "Stahl" in TEXTS[name] else {})
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", TEXTS)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_files_from_windows(write, name, encoding):
    data = (TEXTS[name] + "\n").replace("\n", " \r\n").encode(encoding)
    mesh, tags = read_mesh(write(f"Ä {name.upper()}", data))
    assert measures(mesh, tags) == pytest.approx({1: 0.5, 2: 1.5})
    assert ("Stahl ü" in tags.names) == ("Stahl" in TEXTS[name])


def test_code_page_matters_only_in_names(write):
    deck = TEXTS["deck.inp"]
    assert_refused(write("a.inp", deck.encode("cp1252")), "not UTF-8")
    comment = deck.replace(" ü", "").replace("A comment", "Größe")
    assert read_mesh(write("b.inp", comment.encode("cp1252")))[1].names == {"Stahl": 1, "rest": 2}


@pytest.mark.parametrize(
    ("name", "key", "options"),
    [
        ("a.msh", "gmsh:physical", {"file_format": "gmsh22", "binary": True}),
        ("a.vtk", "MaterialIDs", {"binary": True}),
        ("a.vtu", "gmsh:physical", {"compression": "zlib"}),
        ("a.xdmf", "name_to_read", {}),
        ("a.meshb", "medit:ref", {}),
    ],
)
def test_binary_formats(write, name, key, options):
    data = {key: [np.array([1, 2, 2, 2], dtype=np.int32)]}
    source = meshio.Mesh(POINTS, [("triangle", TRIANGLES)], cell_data=data)
    assert measures(*read_mesh(write(name, source, **options))) == pytest.approx({1: 0.5, 2: 1.5})


def test_binary_vtk_without_final_newline(write):
    data = {"CellEntityIds": [np.array([1, 2, 2, -1], dtype=np.int32)]}
    source = meshio.Mesh(POINTS, [("triangle", TRIANGLES)], cell_data=data)
    path = write("b.vtk", write("a.vtk", source, binary=True).read_bytes().removesuffix(b"\n"))
    assert measures(*read_mesh(path)) == pytest.approx({1: 0.5, 2: 1})


def test_binary_gmsh_41(write):
    def section(name, *runs):
        body = b"".join(np.array(values, dtype=kind).tobytes() for kind, values in runs)
        return b"$%s\n%s\n$End%s\n" % (name, body, name)

    surface = [("i4", 1), ("f8", [0] * 6), ("u8", 1), ("i4", 8), ("u8", 0)]
    nodes = [("u8", [1, 6, 1, 6]), ("i4", [2, 1, 0]), ("u8", [6, *range(1, 7)]), ("f8", POINTS)]
    cells = np.column_stack([np.arange(4), TRIANGLES]) + 1
    data = (
        b"$MeshFormat\n4.1 1 8\n\1\0\0\0\n$EndMeshFormat\n"
        + section(b"Entities", ("u8", [0, 0, 1, 0]), *surface)
        + section(b"Nodes", *nodes)
        + section(b"Elements", ("u8", [1, 4, 1, 4]), ("i4", [2, 1, 2]), ("u8", 4), ("u8", cells))
    )
    assert measures(*read_mesh(write("a.msh", data))) == pytest.approx({8: 2})


@pytest.mark.parametrize("suffix", [".vtu", ".inp", ".xdmf"])
def test_no_groups_give_no_tags(write, suffix):
    mesh, tags = read_mesh(write(f"a{suffix}", meshio.Mesh(POINTS, [("triangle", TRIANGLES)])))
    assert tags is None
    assert measure(mesh) == pytest.approx(2)


def test_cells_outside_the_groups_are_kept_untagged(write):
    text = TEXTS["v41.msh"].replace("2 1 0 1 2 0", "2 1 0 0 0")
    mesh, tags = read_mesh(write("a.msh", text))
    assert measure(mesh) == pytest.approx(2)
    # The two groups are now equal, so the lower tag wins.
    assert measures(mesh, tags) == pytest.approx({1: 0.5})
    assert tags.names == {"Stahl ü": 1}


def test_ambiguous_tag_arrays_warn(write):
    data = {"a": [np.arange(4)], "b": [np.arange(4)]}
    path = write("a.vtu", meshio.Mesh(POINTS, [("triangle", TRIANGLES)], cell_data=data))
    with pytest.warns(UserWarning, match="a, b"):
        assert read_mesh(path)[1] is None


@pytest.mark.parallel
@pytest.mark.parametrize("encoding", ["HDF5", "ASCII"])
@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_xdmf_from_dolfinx(comm, shared_path, encoding, cell):
    path = shared_path / "cube.xdmf"
    if comm.rank == 0:
        cube = dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 3, 2, 2, dolfinx.mesh.to_type(cell))
        cube.topology.create_connectivity(2, 3)
        with dolfinx.io.XDMFFile(
            cube.comm, path, "w", getattr(dolfinx.io.XDMFFile.Encoding, encoding)
        ) as file:
            file.write_mesh(cube)
            for dim in (2, 3):
                left = dolfinx.mesh.locate_entities(cube, dim, lambda x: x[0] < 0.4)
                marks = dolfinx.mesh.meshtags(cube, dim, left, dim)
                marks.name = f"marks{dim}"
                file.write_meshtags(marks, cube.geometry)
    mesh, tags = read_mesh(path, comm)
    assert measure(mesh) == pytest.approx(1, rel=1e-13)
    assert measures(mesh, tags) == pytest.approx({3: 1 / 3}, rel=1e-13)
    assert (dolfinx.mesh.compute_midpoints(mesh, 3, tags.indices)[:, 0] < 1 / 3).all()


def test_abaqus_assembly(write):
    write("square.txt", "*Node\n1,0,0\n2,1,0\n3,1,1\n4,0,1\n*Element, type=CPE4R\n1,1,2,3,4\n")
    deck = """*Part, name=Square
*Include, input=square.txt
*Elset, elset=Set-1
1
*Solid Section, elset=SET-1, material=steel
*End Part
*Assembly, name=Assembly
*Instance, name=A, part=Square
*End Instance
*Instance, name=B, part=Square
3., 0., 0.
0., 0., 0., 0., 0., 1., 90.
*End Instance
*Elset, elset=load, instance=B
1
*Elset, elset=both
A.1, B.Set-1
*End Assembly
"""
    mesh, tags = read_mesh(write("a.inp", deck))
    assert tags.names == {"A.Set-1": 1, "B.Set-1": 2}
    centre = dolfinx.mesh.compute_midpoints(mesh, 2, tags.find(2))
    assert centre == pytest.approx(np.array([[-0.5, 3.5, 0]]))

    mesh, tags = read_mesh(write("b.inp", deck.replace("*Solid", "**").replace("Set-1\n", "1\n")))
    assert measures(mesh, tags)[tags.names["load"]] == pytest.approx(1)


@pytest.mark.parametrize("suffix", [".msh", ".vtu", ".xdmf"])
@pytest.mark.parametrize("mirror", [1, -1])
@pytest.mark.parametrize(
    ("kind", "text", "count", "exact"),
    [
        ("triangle6", TRIANGLE, 6, 1 / 2 + 1 / 12),
        ("quad8", QUAD, 8, 5 / 4),
        ("quad9", QUAD, 9, 5 / 4),
        ("tetra10", TET, 10, 1 / 6 + 1 / 48),
        ("hexahedron20", HEX, 20, 5 / 4),
        ("hexahedron27", HEX, 27, 5 / 4),
    ],
    ids=["tri6", "quad8", "quad9", "tet10", "hex20", "hex27"],
)
def test_second_order_cells_stay_curved(write, suffix, mirror, kind, text, count, exact):
    def move(x):
        return bend(x) * [mirror, 1, 1][: x.shape[1]]

    options = {"file_format": "gmsh22"} if suffix == ".msh" else {}
    source = glued((kind, nodes_of(text, count)), move=move)
    mesh, _ = read_mesh(write(f"a{suffix}", source, **options))
    assert measure(mesh) == pytest.approx(exact, rel=1e-13)


def test_second_order_wedge_is_split_and_stays_curved(write):
    mesh, _ = read_mesh(write("a.vtu", glued(("wedge18", nodes_of(WEDGE, 18)), move=bend)))
    assert measure(mesh) == pytest.approx(1 / 2 + 1 / 12, rel=1e-13)


GMSH_WEDGE = "000 200 020 002 202 022 100 010 001 110 201 021 102 012 112 101 011 111"
GMSH_PYRAMID = "000 200 220 020 002 100 010 001 210 101 120 111 011 110"


@pytest.mark.parametrize(
    ("code", "text", "count", "exact"),
    [
        (18, GMSH_WEDGE, 15, 1 / 2 + 1 / 12),
        (13, GMSH_WEDGE, 18, 1 / 2 + 1 / 12),
        (19, GMSH_PYRAMID, 13, 1 / 3 + 1 / 16),
        (14, GMSH_PYRAMID, 14, 1 / 3 + 1 / 16),
    ],
    ids=["wedge15", "wedge18", "pyramid13", "pyramid14"],
)
def test_gmsh_order_of_wedges_and_pyramids(write, code, text, count, exact):
    nodes = [f"{i} {x} {y} {z}" for i, (x, y, z) in enumerate(bend(nodes_of(text, count)), 1)]
    cell = " ".join(map(str, [1, code, 0, *range(1, count + 1)]))
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", str(count), *nodes]
    lines += ["$EndNodes", "$Elements", "1", cell, "$EndElements"]
    mesh, tags = read_mesh(write("a.msh", "\n".join(lines)))
    assert measure(mesh) == pytest.approx(exact, rel=1e-13)
    assert tags is None


@pytest.mark.parallel
def test_one_cell_leaves_ranks_empty(write, comm):
    mesh, tags = read_mesh(write("a.vtu", glued(("tetra", nodes_of(TET, 4)))), comm)
    assert measures(mesh, tags) == pytest.approx({1: 1 / 6})


@pytest.mark.parametrize(("quad", "count"), [("quad", 4), ("quad8", 8), ("quad9", 9)])
def test_triangles_beside_quadrilaterals(write, quad, count):
    curved = count > 4
    triangle = ("triangle6" if curved else "triangle", nodes_of(TRIANGLE, 6 if curved else 3))
    cells = (quad, nodes_of(QUAD, count)), (triangle[0], triangle[1] + [1, 0])
    mesh, tags = read_mesh(write("a.vtu", glued(*cells, move=bend if curved else np.array)))
    assert measures(mesh, tags) == pytest.approx({1: 5 / 4, 2: 5 / 6} if curved else {1: 1, 2: 0.5})
    assert boundary_facets(mesh) == 5


def house(move=np.array):
    """A cube with a wedge on one side, a pyramid on top and a tetrahedron on the pyramid."""
    cube = nodes_of(HEX, 8)
    return glued(
        ("hexahedron", cube),
        ("wedge", nodes_of(WEDGE, 6) + np.array([1, 0, 0])),
        ("pyramid", np.vstack([cube[4:], [0.5, 0.5, 2]])),
        ("tetra", np.array([[0, 0, 1], [1, 0, 1], [0.5, 0.5, 2], [0.5, -1, 1]])),
        move=move,
    )


@pytest.mark.parallel
@pytest.mark.parametrize("seed", range(6))
def test_mixed_solids_split_conformingly_in_any_numbering(write, comm, seed):
    source = house()
    order = np.random.default_rng(seed).permutation(len(source.points))
    source.points = source.points[order]
    for block in source.cells:
        block.data = np.argsort(order)[block.data]
    mesh, tags = read_mesh(write("a.vtu", source), comm)
    assert measures(mesh, tags) == pytest.approx({1: 1, 2: 1 / 2, 3: 1 / 3, 4: 1 / 6})
    assert boundary_facets(mesh) == 8 + 6 + 3 + 3


def test_warped_faces_keep_their_volume(write):
    def warp(x):
        return x + np.outer((x == 1).all(axis=1), [0, 0, 0.2])

    mesh, tags = read_mesh(write("a.vtu", house(warp)))
    assert measures(mesh, tags)[1] == pytest.approx(1.05)
    assert boundary_facets(mesh) == 16 + 10 + 3 + 3


@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (1e6, 0), (1, 1e7), (1e-6, 1)])
def test_size_and_position_do_not_matter(write, scale, shift):
    mesh, _ = read_mesh(write("a.vtu", house(lambda x: x * scale + shift)))
    assert measure(mesh) / scale**3 == pytest.approx(2)
    assert boundary_facets(mesh) == 20

    def plate(moves):
        points = (POINTS + moves) * scale + shift
        return write("b.vtu", meshio.Mesh(points, [("triangle", TRIANGLES)]))

    assert measure(read_mesh(plate(0))[0]) / scale**2 == pytest.approx(2)
    assert_refused(plate(np.outer(np.arange(6) == 3, [0, 0, 0.01])), "surface")
    assert_refused(plate(np.outer(np.arange(6) == 3, [0.3, -0.7, 0])), "degenerate")


def test_thin_cells_are_valid(write):
    cell = ("hexahedron", nodes_of(HEX, 8) * [1, 1e-7, 1e-7])
    assert measure(read_mesh(write("a.vtu", glued(cell)))[0]) * 1e14 == pytest.approx(1)


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        ([("quad", nodes_of("00 20 02 22", 4))], "tangled"),
        ([("quad", nodes_of("00 20 20 00", 4))], "degenerate"),
        ([("tetra", nodes_of(HEX, 4))], "degenerate"),
        ([("triangle6", nodes_of("00 20 02 13 11 01", 6))], "tangled"),
        ([("triangle", nodes_of(t, 3)) for t in ("00 20 02", "00 20 22")], "folded"),
        ([("tetra", nodes_of(f"000 200 020 {top}", 4)) for top in ("002", "112")], "folded"),
        ([("quad", nodes_of("00 20 02 22", 4)), ("triangle", nodes_of("50 70 52", 3))], "tangled"),
        ([("line", nodes_of(QUAD, 2))], "no 2D or 3D cells"),
    ],
)
def test_bad_cells_are_refused(write, cells, cause):
    assert_refused(write("a.vtu", glued(*cells)), cause)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("v22.msh", "4 0 1 5", "4 nan 1 5", "NaN"),
        ("medit.mesh", "0 1 0", "nan 1 0", "NaN"),
        ("deck.inp", "4, 0., 1.", "4, inf, 1.", "NaN or infinite"),
        ("v22.msh", "4 0 1 5", "4 0 1 6", "surface mesh"),
        ("v22.msh", "2 3 60", "2 3 59", "does not define"),
        ("deck.inp", "60, 5", "61, 5", "does not define"),
        ("v22.msh", "$Elements\n6", "$Elements\n5", "wrong number"),
        ("v41.msh", "$EndNodes", "", r"add \$EndNodes"),
        ("deck.inp", "CPE3", "U1", "U1 are not supported"),
        ("deck.inp", "*NODE", "*NGEN", "NGEN is not supported"),
        ("grid.vtu", "</VTKFile>", "", "truncated"),
        ("bare.xmf", '"6 2">0 0 1 0 2 0 0 1 1 1 2 1', '"6 2" Format="HDF">x.h5:/x', "x.h5 is miss"),
    ],
)
def test_bad_files_are_refused(write, name, old, new, cause):
    assert old in TEXTS[name]
    assert_refused(write(name, TEXTS[name].replace(old, new)), cause)


@pytest.mark.parallel
def test_files_without_a_mesh_are_refused(write, shared_path):
    assert_refused(shared_path / "missing.msh", "No such file")
    assert_refused(shared_path, "directory")
    assert_refused(write("empty.vtu", "\n"), "empty")
    assert_refused(write("part.OBJ", "v 0 0 0\n"), "surface mesh")
    assert_refused(write("part.dat", "1 2 3"), "unknown extension")


@pytest.mark.parametrize("name", TEXTS)
def test_a_truncated_file_never_loses_cells_silently(write, capfd, monkeypatch, name):
    # A process for each cut would be slow; test_read_vtk.py gives VTK a few.
    monkeypatch.setitem(sys.modules, "vtk", None)
    data = TEXTS[name].encode()
    for length in range(0, len(data), 5):
        try:
            mesh, _ = read_mesh(write(name, data[:length]))
        except InputError as error:
            assert name in str(error)
        else:
            assert measure(mesh) == pytest.approx(2)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parallel
def test_the_sample_meshes(comm):
    mesh, tags = read_mesh(ROOT / "meshes/bracket.msh", comm)
    assert tags.names == {"steel": 1, "copper": 2}
    steel = 0.4 - (4 - np.pi) * 0.12**2 - np.pi * (2 * 0.07**2 + 0.14**2)
    assert measures(mesh, tags) == pytest.approx({1: steel, 2: np.pi * 0.016}, rel=0.01)

    mesh, tags = read_mesh(ROOT / "meshes/pin.msh", comm)
    assert tags.names == {"shank": 1, "head": 2}
    exact = {1: np.pi * 0.15**2 * 0.8, 2: np.pi * 0.28**2 * 0.2}
    assert measures(mesh, tags) == pytest.approx(exact, rel=0.03)
