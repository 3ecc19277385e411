"""Inputs that announce more than the machine has, and faults of the machine itself."""

import importlib.util
import re
import sys
import tempfile
import tracemalloc

from mpi4py import MPI

import h5py
import meshio
import numpy as np
import pytest

import fdal_dolfinx as fdal
from fdal_dolfinx.cli import main
from fdal_dolfinx.meshes.round import close_pairs
from fdal_dolfinx.support import machine
from helpers.common import ROOT

TRIANGLES = "*Node\n1,0,0\n2,1,0\n3,0,1\n4,1,1\n*Element,type=CPS3\n7,1,2,3\n8,2,4,3\n"
MIB = 2**20


def needs(library):
    return pytest.mark.skipif(not importlib.util.find_spec(library), reason=f"needs {library}")


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def peak():
    """Gives the most bytes that Python and NumPy have held during the test."""
    fdal.read_mesh(ROOT / "meshes/bracket.msh")
    tracemalloc.start()
    yield lambda: tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()


def read(name, text):
    with open(name, "w") as file:
        file.write(text)
    return fdal.read_mesh(name)


def lattice(count, dim):
    return (np.indices([count] * dim).reshape(dim, -1).T + 0.5) / count


@pytest.mark.parametrize(
    ("line", "members"),
    [("1,4000000000000,1", [7, 8]), ("2,1e30,2", [8]), ("1,400000000,3", [7]), ("1,7", [7])],
)
def test_a_generated_set_is_not_expanded(peak, line, members):
    mesh, tags = read("a.inp", f"{TRIANGLES}*Elset,elset=A,generate\n{line}\n")
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0][tags.find(tags.names["A"])]]
    assert sorted(np.where(corners.sum(axis=(1, 2)) == 2, 7, 8)) == members
    assert peak() < 20 * MIB


def test_sets_of_sets_do_not_double(peak):
    sets = "".join(f"*Elset,elset=S{k + 1}\nS{k},S{k}\n" for k in range(20))
    _, tags = read("a.inp", f"{TRIANGLES}*Elset,elset=S0\n8\n{sets}")
    assert len(tags.indices) == 1 and peak() < 5 * MIB


def test_instances_are_counted_before_they_are_copied(monkeypatch):
    monkeypatch.setattr(machine, "available_memory", lambda _: 1e4)
    instances = "".join(f"*Instance,name=I{k},part=P\n{k},0,0\n*End Instance\n" for k in range(50))
    with pytest.raises(fdal.InputError, match="100 elements would take"):
        read("a.inp", f"*Part,name=P\n{TRIANGLES}*End Part\n{instances}")


@needs("gmsh")
@pytest.mark.parametrize(
    "text",
    [
        "2.2 0 8\n$EndMeshFormat\n$Nodes\n3\n1 0 0 0\n2 1 0 0\nLAST 0 1 0\n$EndNodes\n"
        "$Elements\n1\n1 2 2 1 1 1 2 LAST\n",
        "4.1 0 8\n$EndMeshFormat\n$Nodes\n1 3 1 LAST\n2 1 0 3\n1\n2\nLAST\n0 0 0\n1 0 0\n0 1 0\n"
        "$EndNodes\n$Elements\n1 1 1 1\n2 1 2 1\n1 1 2 LAST\n",
    ],
    ids=["2.2", "4.1"],
)
def test_a_long_node_number_takes_no_memory(peak, text):
    mesh, _ = read("a.msh", f"$MeshFormat\n{text}$EndElements\n".replace("LAST", "200000000"))
    assert sorted(mesh.geometry.x[:, :2].tolist()) == [[0, 0], [0, 1], [1, 0]]
    assert peak() < 20 * MIB


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        (
            "a.vtk",
            "# vtk DataFile Version 3.0\na\nASCII\nDATASET STRUCTURED_POINTS\n"
            "DIMENSIONS 10001 10001 10001\nORIGIN 0 0 0\nSPACING 1 1 1\n",
            "1,000,000,000,000 cells would take",
        ),
        pytest.param(
            "a.vti",
            '<VTKFile type="ImageData"><ImageData WholeExtent="0 9999 0 9999 0 9999">'
            '<Piece Extent="0 9999 0 9999 0 9999"/></ImageData></VTKFile>',
            "lacks the memory.*999,700,029,999 cells",
            marks=needs("vtk"),
        ),
        ("a.msh", "(2 2)\n(10 (1 1 ffff 1 2)(\n0 0\n1 0\n", "announces more than it holds"),
    ],
    ids=["legacy grid", "image", "ANSYS"],
)
def test_a_count_that_cannot_be_met_is_refused(name, text, cause):
    with pytest.raises(fdal.InputError, match=cause):
        read(name, text)


@pytest.mark.parametrize("name", ["a.med", "a.exo", "a.xdmf"])
def test_an_unwritten_hdf5_array_is_not_filled(name):
    mesh = meshio.Mesh(np.eye(3) * [1, 1, 0], [("triangle", [[0, 1, 2]])])
    if name != "a.exo":
        meshio.write(name, mesh)
    store, array = {
        "a.med": (name, "ENS_MAA/mesh/-0000000000000000001-0000000000000000001/NOE/COO"),
        "a.exo": (name, "coord"),
        "a.xdmf": ("a.h5", "data0"),
    }[name]
    with h5py.File(store, "a") as file:
        file.pop(array, None)
        file.create_dataset(array, (3 * 10**12,), float, chunks=(8,))
    with pytest.raises(fdal.InputError, match=r"shape \(3000000000000,\) would take"):
        fdal.read_mesh(name)


@pytest.mark.parametrize("name", ["a.vtu", "a.vtk", "a.msh", "a.meshb"])
@pytest.mark.parametrize("fault", ["TMPDIR", "does not load", "ran out of memory"])
def test_a_sound_file_is_not_blamed_for_the_machine(monkeypatch, name, fault):
    module = {"a.msh": "gmsh", "a.meshb": "medit"}.get(name, name[2:])
    mesh = meshio.Mesh(np.eye(3) * [1, 1, 0], [("triangle", [[0, 1, 2]])])
    meshio.write(name, mesh, module)
    if fault == "TMPDIR":
        monkeypatch.setattr(tempfile, "tempdir", "missing")
    elif fault == "does not load":
        monkeypatch.setitem(sys.modules, f"meshio.{module}", None)
    else:
        monkeypatch.setattr(getattr(meshio, module), "read", lambda _: bytes(2**60))
    with pytest.raises(fdal.FdalError, match=fault) as caught:
        fdal.read_mesh(name)
    assert "export it again" not in str(caught.value)


@pytest.mark.parametrize("period", [None, np.ones(2)])
def test_close_pairs_are_those_of_a_full_search(period):
    rng = np.random.default_rng(0)
    centres = (lattice(12, 2) + rng.uniform(0.03, 0.05, (144, 2))) % 1
    radii = 0.06 * rng.random(144) ** 0.5
    offsets = centres[:, None] - centres
    offsets -= 0 if period is None else np.rint(offsets)
    gaps = np.linalg.norm(offsets, axis=2) / (radii[:, None] + radii) - 1
    expected = np.argwhere(np.triu(gaps < 0.01, 1))
    pairs, found = close_pairs(centres, radii, period)
    assert len(expected) > 20 and pairs[found < 0.01].tolist() == expected.tolist()
    assert found == pytest.approx(gaps[tuple(pairs.T)])


@pytest.mark.parametrize(("small", "overlap"), [(0.001, False), (0.3, True)])
def test_large_particles_do_not_make_the_pairs_quadratic(small, overlap):
    centres = lattice(40, 2)
    centres = np.vstack([[0.5, 0.5], centres[np.hypot(*(centres - 0.5).T) > 0.31]])
    pairs, gaps = close_pairs(centres, np.append(0.3, np.full(len(centres) - 1, small)))
    assert len(pairs) < 3 * len(centres) and (gaps < 0).any() == overlap


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("0.5 0.5 1e-200", "radius of 1e-200"),
        ("0.5 0.5 1e-15", "radius of 1e-15"),
        ("0.5 0.5 1e200", r"2e\+200 wide"),
        ("1e200 0.5 0.1", r"coordinates of 1e\+200"),
    ],
)
def test_an_absurd_particle_is_named(comm, tmp_path, capsys, row, cause):
    (tmp_path / "a.txt").write_text(f"0.2 0.2 0.1\n{row}\n")
    with pytest.raises(fdal.InputError, match=f"line 2.*{cause}"):
        fdal.read_particles("a.txt", fdal.box_mesh(comm, [0, 0], [1, 1], 4))
    assert main(["homogenize", "a.txt", "--beta2", "2", "--box", "0,0,1,1"]) == 1
    assert re.match(r"error: Particle 2 \(line 2\).*double precision", capsys.readouterr().err)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("centre", "radius", "refinements", "cause"),
    [(0, 1e-200, 1, "1e-200"), (0, 1e200, 1, "1e.200"), (1, 1e-17, 1, "1e-17"), (0, 1, 30, "GiB")],
)
def test_an_absurd_disk_is_refused(comm, centre, radius, refinements, cause):
    with pytest.raises(fdal.InputError, match=cause):
        fdal.disk_mesh(comm, [centre, centre], radius, refinements)


def test_too_many_particles_are_refused_before_they_are_cut(monkeypatch, capsys):
    np.savetxt("a.txt", np.column_stack([lattice(10, 3), np.full(1000, 0.03)]))
    monkeypatch.setattr(machine, "available_memory", lambda _: machine.GIB / 2)
    monkeypatch.setattr("fdal_dolfinx.geometry.shapes.body.ShapeCut", None)
    assert main(["homogenize", "a.txt", "--beta2", "2", "--box", "0,0,0,1,1,1"]) == 1
    assert "unknowns would take" in capsys.readouterr().err


def test_both_commands_count_the_interface(monkeypatch, capsys):
    """The 46,683 unknowns alone take 0.27 GiB, which would fit."""
    part = fdal.box_mesh(MPI.COMM_SELF, [0.1] * 3, [0.9] * 3, 10)
    cells = part.geometry.dofmaps[0][:, [0, 1, 3, 2, 4, 5, 7, 6]]
    meshio.write("a.vtu", meshio.Mesh(part.geometry.x, [("hexahedron", cells)]))
    monkeypatch.setattr(machine, "available_memory", lambda _: 0.5 * machine.GIB)
    options = ["a.vtu", "--E2", "2", "--box", "0,0,0,1,1,1", "--cells", "8", "--degree", "2"]
    assert main(["solve", *options]) == 1 and main(["homogenize", *options]) == 1
    first, second = capsys.readouterr().err.splitlines()
    assert first == second and "600 facets" in first
