"""Tables of disks and balls, as spreadsheets and packing programs write them."""

import numpy as np
import pytest

import fdal_dolfinx as fdal
from fdal_dolfinx.reading.tables import is_table, read_table

# 27 balls that nearly touch, in a box of side 3.
_RANDOM = np.random.default_rng(0)
CENTRES = np.indices((3, 3, 3)).reshape(3, -1).T + _RANDOM.uniform(0.48, 0.52, (27, 3))
RADII = _RANDOM.uniform(0.46, 0.48, 27)
BOX = [[0, 0, 0], [3, 3, 3]]
COLUMNS = dict(zip("xyz", CENTRES.T, strict=True)) | {"r": RADII, "d": 2 * RADII}
COLUMNS |= {f"{axis}s": COLUMNS[axis] / 3 for axis in "xyz"}
COLUMNS |= {"id": np.arange(1, 28), "type": 1 + np.arange(27) % 2, "rho": np.full(27, 2500.5)}
COLUMNS |= {"v": _RANDOM.normal(size=27), "name": np.full(27, "glass")}

DUMP = "ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n27\nITEM: BOX BOUNDS pp pp pp\n0 3\n0 3\n0 3\n"
DATA = "A packing\n\n27 atoms\n2 atom types\n0 3 xlo xhi\n0 3e0 ylo yhi\n0 3 zlo zhi # top\n\n"


def rows(names):
    columns = [COLUMNS[name].astype(str) for name in names.split()]
    return "".join(" ".join(row) + "\n" for row in zip(*columns, strict=True))


def read(tmp_path, text, dim=None, **options):
    (path := tmp_path / "packing.out").write_text(text)
    assert is_table(path)
    return read_table(path, dim, **options)


def check(table, box=BOX, radii=RADII):
    assert table.centres == pytest.approx(CENTRES) and table.radii == pytest.approx(radii)
    assert table.box is None if box is None else table.box.tolist() == box


@pytest.mark.parametrize(
    "content",
    [
        b"0.25 0.5 0.125\n-1.5\t1e-1  2.5D-1\n",
        b"x,y,r\n[mm],[mm],[mm]\n0.25,0.5,0.125\n-1.5,0.1,0.25",
        b"0,25 0,5 0,125\r-1,5 0,1 0,25\r",
        b"id x y r\n- m m mm\n7 0.25 0.5 125\n3 -1.5 0.1 250",
        b"Number of Disks: 2\nMean No. 2.0\nA loose packing\n0.25 0.5 0.125\n-1.5 0.1 0.25",
        b"2\n4.0 4.0\n1 0.25 0.5 0.125\n2 -1.5 0.1 0.25",
        b"0.25 0.5 0.125 3 -0.2\n-1.5 0.1 0.25 3 0.7",
        b"#format x_y_z_r\n0.25\t0.5\t0\t0.125\n-1.5\t0.1\t0\t0.25",
        b'"radius","Points:0","Points:1"\n0.125,0.25,0.5\n0.25,-1.5,0.1',
        b'"x" "y" "r"\n"1" 0.25 0.5 0.125\n"2" -1.5 0.1 0.25',
        b"# x y r\n\n0.25, 0.5, 0.125,\n-1.5, 0.1, 0.25,\n,,,\n",
        "sep=;\r\nMy cell, 2024;;\r\nNo;Y [µm];X [µm];Diameter [µm]\r\n1;0,5;0,25;0,25\r\n"
        "2;0,1;-1,5;0,5\r\n".encode("cp1252"),
        '"center_x"\t"center_y"\t"R"\n0.25\t0.5\t0.125\n\u22121.5\t.1\t+0.25'.encode("utf-16"),
        b'\xef\xbb\xbf,x,y,radius\n0,"0,25","0,5","0,125"\n1,"-1,5","0,1","0,25"\n',
    ],
)
def test_tables_as_people_save_them(tmp_path, content):
    (tmp_path / "disks.csv").write_bytes(content)
    table = read_table(tmp_path / "disks.csv", 2)
    assert table.centres.tolist() == [[0.25, 0.5], [-1.5, 0.1]]
    assert table.radii.tolist() == [0.125, 0.25]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "lists no particle"),
        ("x,y,z,r\n0,0,0,1", "a 2D box needs x, y and radius"),
        ("a,b,c\n0,0,1", "heading 'a,b,c' is unknown"),
        ("x (mm),y (mm),r (px)\n0,0,1", "in mm and px"),
        ("x;y;r\n1.250;0,5;1", "another decimal mark"),
        ("x,y,r\n0,25,0,5,0,1", "line 2 has 6 entries"),
        ("\n0,nan,1\n0,0,1", "line 2: 'nan' is not a number"),
        ("x,y,r\n#N/A,0,1\n0,0,1", "line 2: '#N/A' is not a number"),
        ("0.5 0.5\n0.1 0.1", "give one --radius"),
        ("0.5 0.5\n0.1 0.1 0.1\n0.3 0.3 0.1", "line 2 has 3 entries, not 2"),
        ("x pos_x y r\n0 0 0 1", "both 'x' and 'pos_x' could be the x"),
        ("0,0,1\n3,3,-1", "line 2: the radius must be positive"),
    ],
)
def test_doubtful_tables_are_refused(tmp_path, content, message):
    (tmp_path / "disks.csv").write_text(content)
    with pytest.raises(fdal.InputError, match=message):
        read_table(tmp_path / "disks.csv", 2)


@pytest.mark.parametrize("dim", [None, 3])
@pytest.mark.parametrize(
    "names",
    ["x y z r", "id x y z r", "id type x y z r", "name x y z r", "x y z r type", "x y z r rho v"],
)
def test_columns_without_a_heading(tmp_path, names, dim):
    check(read(tmp_path, rows(names), dim), box=None)


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ("x y z d", "diameters touch.*--columns x,y,z,radius or --columns x,y,z,diameter"),
        ("x y z d r", "columns 4 and 5 could both be the radius"),
        ("r x y z", "column 4 is too large for a radius"),
        ("x y z v d", "column"),
    ],
)
def test_doubtful_columns_must_be_named(tmp_path, names, message):
    with pytest.raises(fdal.InputError, match=message):
        read(tmp_path, rows(names), 3)
    check(read(tmp_path, rows(names), 3, columns=names), box=None)


@pytest.mark.parametrize("names", ["x y z", "id x y z", "x y z r"])
def test_one_radius_for_all(tmp_path, names):
    check(read(tmp_path, rows(names), 3, radius=0.3), box=None, radii=np.full(27, 0.3))


def test_a_radius_before_a_flat_packing_is_named(tmp_path):
    with pytest.raises(fdal.InputError, match="--columns radius,x,y,z"):
        read(tmp_path, rows("r x y").replace("\n", " 0\n"))


def test_lammps_columns_are_not_taken_for_image_flags(tmp_path):
    with pytest.raises(fdal.InputError, match="style is not stated"):
        read(tmp_path, f"{DATA}Atoms\n\n{rows('id id type d rho x y z')}", radius=0.3)


def test_rows_that_count_a_block_are_no_balls(tmp_path):
    lines = rows("x y z r").splitlines(keepends=True)
    blocks = ["1 1 1 20\n", *lines[:20], "2 1 1 0\n", "3 1 1 7\n", *lines[20:]]
    check(read(tmp_path, "".join(blocks)), box=None)


def test_an_id_is_not_taken_for_x(tmp_path):
    with pytest.raises(fdal.InputError, match="--columns"):
        read(tmp_path, rows("id x y z"), 3)
    with pytest.raises(fdal.InputError, match="If that is z, give one --radius"):
        read(tmp_path, rows("id x y z"))


@pytest.mark.parametrize(
    "text",
    [
        "Number of Spheres: 27\nDomain Length (x,y,z):  3, 3, 3\n" + rows("x y z r"),
        "##PERIODIC:: 3 3 3\n" + rows("x y z r type"),
        "0 3.\n0 3.\n0 3.\n" + rows("x y z r").replace(" ", " \t "),
        "3.0 3.0 3.0\n1 1 0\n" + rows("id x y z r"),
        f"{DUMP}ITEM: ATOMS id type x y z radius\n{rows('id type z y x d')}"
        f"{DUMP}ITEM: ATOMS id type xs ys zs diameter \n{rows('id type xs ys zs d')}",
        f"{DATA}Atoms # sphere\n\n{rows('id type d rho x y z')}\nVelocities\n\n{rows('id v v v')}",
        f"{DATA}Atoms\n\n{rows('id type d rho x y z type type type')}",
        f"{DATA}Atoms\n\n{rows('id type x y z d rho type')}",
        '27\nLattice="3 0 0 0 3 0 0 0 3" Properties=species:S:1:pos:R:3:radius:R:1\n'
        + rows("name x y z r"),
    ],
    ids=[
        "titles",
        "Yade",
        "bare limits",
        "bare sides",
        "dump",
        "data",
        "data without a style",
        "hybrid",
        "extended XYZ",
    ],
)
def test_packings_that_give_their_box(tmp_path, text):
    check(read(tmp_path, text))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (DUMP.replace("27", "28") + "ITEM: ATOMS x y z radius\n", "announces 28 particles"),
        (DUMP.replace("0 3", "0 3 1") + "ITEM: ATOMS x y z radius\n", "sheared"),
        (DATA + "Atoms # ellipsoid\n", "atom style is ellipsoid.*--columns"),
        (DATA.replace("27 atoms", "") + "Atoms\n", "damaged"),
        ("1.5 1.5 1.5\n", "above line 2 are shorter than the others, and give no box"),
    ],
    ids=["short", "sheared", "style", "no count", "a ball without its radius"],
)
def test_faulty_packings(tmp_path, text, message):
    with pytest.raises(fdal.InputError, match=message):
        read(tmp_path, text + rows("x y z r"))


@pytest.mark.parametrize("kind", ["<f8", "<f4"])
@pytest.mark.parametrize("stored", [1.0, 1.1])
def test_xyzd_gets_its_final_diameters(tmp_path, kind, stored):
    """PackingGeneration stores the diameters that it started from; some users rescale them."""
    path = tmp_path / "packing.xyzd"
    np.column_stack([CENTRES, 2 * RADII * stored]).astype(kind).tofile(path)
    check(read_table(path), box=None, radii=RADII * stored)
    solid = 4 / 3 * np.pi * np.sum(RADII**3) / 27
    path.with_suffix(".nfo").write_text(
        f"N: 27\n Dimensions: 3 3 3\n Theoretical Porosity: {1 - solid * 1.1**3}\n"
        f"Final Porosity: {1 - solid} (Tolerance: 1.000100)\n"
    )
    check(read_table(path))


def test_other_files_are_no_tables(tmp_path):
    for name, content in {"a.msh": b"1 2 3", "a.foo": b"some words", "a.bin": bytes(99)}.items():
        (tmp_path / name).write_bytes(content)
        assert not is_table(tmp_path / name)
    assert not is_table(tmp_path / "missing.foo")


def test_plain_xyz_has_a_type_and_no_radius(tmp_path):
    text = "27\n3 3 3\n" + "".join(f"0 {row}\n" for row in rows("x y z").splitlines())
    with pytest.raises(fdal.InputError, match="give one --radius"):
        read(tmp_path, text)
    table = read(tmp_path, text, radius=0.4)
    assert table.centres == pytest.approx(CENTRES) and table.box == pytest.approx(np.array(BOX))
