"""`fdal homogenize`, on tables of particles and on files that are cut at the cell's faces."""

import json

import meshio
import numpy as np
import pytest

from fdal_dolfinx.cli import main


@pytest.fixture
def homogenize(comm, shared_path, monkeypatch):
    monkeypatch.chdir(shared_path)

    def run(command, table=None):
        if table and comm.rank == 0:
            (shared_path / command.split()[0]).write_text(table)
        status = main(["homogenize", *command.split(), "--json", "cell.json"])
        return json.loads((shared_path / "cell.json").read_text()) if status == 0 else None

    return run


@pytest.fixture
def gmsh():
    try:
        import gmsh
    except (ImportError, OSError) as error:
        pytest.skip(f"needs the extra fdal_dolfinx[gmsh], and OpenGL and X libraries: {error}")
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    yield gmsh
    gmsh.finalize()


def save(gmsh, path, dim, size, order):
    """Mesh ever more coarsely along the diagonal, so that no two opposite faces match."""
    gmsh.model.occ.synchronize()
    gmsh.model.mesh.setSizeCallback(lambda _, __, x, y, z, ___: size * (1 + 0.3 * (x + y + z)))
    gmsh.model.mesh.generate(dim)
    gmsh.model.mesh.setOrder(order)
    gmsh.write(str(path))


def test_a_table_gives_a_report_fields_and_pictures(homogenize, shared_path, capsys):
    table = f"x,y,radius,phase\n0.1,0.8,{np.sqrt(0.5 / np.pi)},pore\n"
    options = "--box 0 0 1 1 --cells 8 --beta 2 --beta2 pore=0 --output fields --plot u.png"
    report = homogenize(f"disk.csv {options}", table)
    error = np.abs(np.array(report["tensor"]) * 3.080198 / 2 - np.eye(2)).max()
    assert error < report["error_estimate"] < 3e-3
    assert report["method"] == "sharp" and report["warnings"] == []
    assert report["volume_fractions"] == pytest.approx({"matrix": 0.5, "pore": 0.5})
    assert "conductivity from 0 to 0.666667" in capsys.readouterr().out
    assert (shared_path / "u-y.png").read_bytes().startswith(b"\x89PNG")
    drawn = meshio.read(next((shared_path / "fields/y").rglob("background-0.vtu")))
    distances = np.linalg.norm((drawn.points[:, :2] - [0.1, 0.8] + 0.5) % 1 - 0.5, axis=1)
    assert distances.min() == pytest.approx(np.sqrt(0.5 / np.pi), 1e-3)


@pytest.mark.parallel
def test_disks_that_overlap_their_images_stand_alone(homogenize, comm, capsys):
    """From benchmarks/fitted_necks.py."""
    report = homogenize("foam.txt --box 0 0 1 1 --cells 16 --beta 0 --beta2 1", "0.51 0.48 0.52")
    assert report["constants"]["conductivity"] == pytest.approx(0.610778, rel=5e-3)
    words = (
        "taken as a shape",
        "Solving load case y",
        "overlap each other or their images, by 1.8",
    )
    printed = capsys.readouterr().out
    assert comm.rank or all(word in printed for word in words)


def test_stiffness_with_one_shear_modulus_has_hills_bulk_modulus(homogenize):
    """Hill (1963): whatever the geometry, 1/(λ + 2μ) is then the mean of the phases'."""
    options = "--box -1 -1 1 2 --cells 12x18 --mu 1 --lmbda 1 --mu2 1 --lmbda2 8"
    report = homogenize(f"disks.txt {options}", "0.9 0 0.5\n0 1.9 0.4\n")
    share = np.pi * 0.41 / 6
    exact = 1 / ((1 - share) / 3 + share / 10) - 1
    assert report["constants"]["bulk"] == pytest.approx(exact, 1e-4)
    assert report["hashin_shtrikman"]["bulk"] == pytest.approx([exact, exact], 1e-4)


def test_a_coated_disk_that_is_cut_at_a_corner(homogenize, gmsh, shared_path):
    """Hashin's coated disk disturbs no field in a matrix of its own effective conductivity."""
    occ = gmsh.model.occ
    disks = [
        [(2, occ.addDisk(x, y, 0, r, r)) for x in (0.1, 1.1) for y in (0, 1)] for r in (0.2, 0.4)
    ]
    parts = occ.intersect(occ.fragment(*disks)[0], [(2, occ.addRectangle(0, 0, 0, 1, 1))])[0]
    occ.synchronize()
    core = [
        tag
        for _, tag in parts
        if occ.getBoundingBox(2, tag)[4] - occ.getBoundingBox(2, tag)[1] < 0.21
    ]
    gmsh.model.addPhysicalGroup(2, core, name="core")
    gmsh.model.addPhysicalGroup(2, [tag for _, tag in parts if tag not in core], name="coating")
    save(gmsh, shared_path / "coated.msh", 2, 0.04, order=2)
    matrix = 3 * 1.25 / 0.75
    report = homogenize(
        f"coated.msh --box 0 0 1 1 --cells 12 --beta {matrix} --beta2 core=1e10 coating=3"
    )
    assert report["tensor"] == pytest.approx(matrix * np.eye(2), abs=2e-4)
    expected = {"matrix": 1 - 0.16 * np.pi, "core": 0.04 * np.pi, "coating": 0.12 * np.pi}
    assert report["volume_fractions"] == pytest.approx(expected, 1e-4) and report["bodies"] == 1


def test_a_stiff_fibre_whose_ends_do_not_match(homogenize, gmsh, shared_path):
    gmsh.model.occ.addCylinder(0.9, 0.2, 0, 0, 0, 0.25, np.sqrt(0.5 / np.pi))
    save(gmsh, shared_path / "fibre.msh", 3, 0.15, order=2)
    options = "--box 0 0 0 1 1 0.25 --cells 6 6 1 --no-estimate --beta2 1e8,1e8,2e8"
    report = homogenize(f"fibre.msh {options}")
    assert np.diag(report["tensor"]) == pytest.approx([3.080198, 3.080198, 1e8], 2e-3)
    assert report["warnings"] == []


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        ("0.5 0.5 0.8", "", "Particle 1 (line 1) is 1.6 wide"),
        ("0.5 0.5 0.1", "--mesh-size 0.1", "--mesh-size needs a mesh"),
        ("0.5 0.5 0.5 0.1", "", "columns 3 and 4 could both be the radius"),
        ("0.5 0.5 0.1", "--cells 2 3 4", "--cells takes 1 or 2"),
        ("0.5 0.5 0.1", "--cells 1e6", "GiB"),
        ("0.5 0.5 0.1", "--beta 1 2 3", "--beta takes one number, 2 for the axes"),
    ],
)
def test_bad_input_is_refused(homogenize, comm, capsys, table, options, message):
    assert homogenize(f"disks.txt --box 0 0 1 1 --beta2 5 {options}", table) is None
    assert comm.rank or message in capsys.readouterr().err


@pytest.mark.parallel
def test_a_dump_gives_its_box_and_flags_give_the_rest(homogenize, comm, capsys):
    dump = "ITEM: NUMBER OF ATOMS\n2\nITEM: BOX BOUNDS pp pp pp\n-1 1\n0 1\n-.5 .5\n"
    dump += "ITEM: ATOMS id a b c\n1 -0.5 0.5 0\n2 0.5 0.5 0\n"
    options = "--cells 8 4 --beta2 5 --no-estimate"
    report = homogenize(f"dump.100 --columns id x y z --radius 0.25 {options}", dump)
    assert report["box"] == [[-1, 0], [1, 1]]
    assert report["volume_fractions"]["body"] == pytest.approx(np.pi / 16)
    assert homogenize(f"disk.txt {options}", "0.5 0.5 0.1") is None
    assert comm.rank or "disk.txt gives no box, so --box is required" in capsys.readouterr().err
