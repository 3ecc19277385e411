"""STEP and STL files, several files at once, and the facet groups of a background."""

import json
import re
import subprocess
import sys
import warnings

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from scipy.spatial import ConvexHull

import fdal_dolfinx as fdal
from fdal_dolfinx.cli import main
from fdal_dolfinx.meshes.triangles import area_vectors, edges_of
from fdal_dolfinx.reading.formats import libraries, stl
from fdal_dolfinx.reading.formats.libraries.refine_triangles import refined
from helpers.common import ROOT, integral, solve
from helpers.mesh_files import mesh_bar, write_binary, write_step

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SQUARES = [[0, 1, 3, 2], [4, 6, 7, 5], [0, 4, 5, 1], [2, 3, 7, 6], [0, 2, 6, 4], [1, 5, 7, 3]]


def brick(lower, upper):
    """The corners of a brick's twelve triangles."""
    corners = np.where(np.indices((2, 2, 2)).reshape(3, -1).T, upper, lower).astype(float)
    return corners[np.array(SQUARES)[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)]


def write_ascii(path, **solids):
    facet = "facet normal 0 0 0\nouter loop\n" + "vertex %e %e %e\n" * 3 + "endloop\nendfacet\n"
    text = "".join(
        f"solid {name}\n{''.join(facet % tuple(t.ravel()) for t in triangles)}endsolid {name}\n"
        for name, triangles in solids.items()
    )
    path.write_text(text)
    return path


def volumes(mesh, tags):
    dx = ufl.dx(mesh, subdomain_data=tags)
    present = sorted(set().union(*mesh.comm.allgather(tags.values.tolist())))
    return [integral(1 * dx(tag)) for tag in present]


def longest_edge(mesh):
    return mesh.h(3, np.arange(mesh.topology.index_map(3).size_local, dtype=np.int32)).max()


def surface(mesh):
    return integral(1 * ufl.ds(mesh))


def test_step_solids_get_curved_cells_and_share_their_contact(gmsh, tmp_path):
    def pin(occ):
        occ.addCylinder(0, 0, 0, 0, 0, 8, 1.5)
        occ.addCylinder(0, 0, 8, 0, 0, 2, 3)

    part = fdal.Part(write_step(gmsh, tmp_path / "pin.step", pin), scale=1e-6, position=(1, 2, 3))
    mesh, tags = fdal.read_mesh(part)
    assert mesh.geometry.cmaps[0].degree == 2
    assert volumes(mesh, tags) == pytest.approx([18e-18 * np.pi] * 2, rel=3e-4, abs=0)
    assert surface(mesh) == pytest.approx(54e-12 * np.pi, rel=3e-4, abs=0)
    assert mesh.geometry.x[:, 2].max() == pytest.approx(3 + 1e-5, abs=1e-12)
    finer = fdal.read_mesh(part, mesh_size=0.5e-6)[0]
    assert longest_edge(finer) < 2.5 * 0.5e-6 < longest_edge(mesh)


def test_a_flat_step_face_is_a_2d_part(gmsh, tmp_path):
    path = write_step(gmsh, tmp_path / "disk.stp", lambda occ: occ.addDisk(0, 0, 0, 2, 1))
    mesh, tags = fdal.read_mesh(path)
    assert mesh.geometry.dim == 2 and volumes(mesh, tags) == pytest.approx([2 * np.pi], rel=1e-5)


@pytest.mark.parametrize("depth", [1e-4, 2.0])
def test_the_smaller_solid_keeps_an_overlap(gmsh, tmp_path, depth):
    def sunk(occ):
        occ.addBox(0, 0, 0, 10, 10, 10)
        occ.addBox(10 - depth, 0, 0, 5, 10, 10)

    path, notes = write_step(gmsh, tmp_path / "two.step", sunk), []
    with warnings.catch_warnings(record=True, action="always") as caught:
        mesh, tags = fdal.read_mesh(path, mesh_size=5, progress=notes.append)
    assert volumes(mesh, tags) == pytest.approx([1000 - 100 * depth, 500], rel=1e-9)
    assert surface(mesh) == pytest.approx(800 - 40 * depth, rel=1e-9)
    text = f"solid 2 overlaps solid 1 by {100 * depth:g}, or {20 * depth:g}% of itself"
    told = [any(text in str(line) for line in lines) for lines in (notes, caught)]
    assert told == [depth < 1, depth > 1]


def test_a_press_fit_is_one_body(gmsh, tmp_path):
    def pressed(occ):
        block, hole = occ.addBox(0, 0, 0, 10, 10, 10), occ.addCylinder(0, 5, 5, 10, 0, 0, 2)
        occ.cut([(3, block)], [(3, hole)])
        occ.addCylinder(0, 5, 5, 10, 0, 0, 2.002)

    mesh, tags = fdal.read_mesh(write_step(gmsh, tmp_path / "fit.step", pressed), mesh_size=3)
    pin = 10 * np.pi * 2.002**2
    assert volumes(mesh, tags) == pytest.approx([1000 - pin, pin], rel=5e-4)
    assert surface(mesh) == pytest.approx(600)


def test_a_thin_ring_is_untangled_and_shows_progress(gmsh, tmp_path, monkeypatch):
    """Beside the dish, the ring's cells are so large that some fold when they are curved."""

    def dish_and_ring(occ):
        occ.addCylinder(0, 0, -10, 0, 0, 10, 110)
        occ.addTorus(0, 0, 3.3, 110, 1, angle=1.5)

    monkeypatch.setattr(libraries, "_SECONDS_BETWEEN_LINES", 0.01)
    path, lines = write_step(gmsh, tmp_path / "ring.step", dish_and_ring), []
    found = volumes(*fdal.read_mesh(path, progress=lines.append))
    assert found == pytest.approx([np.pi * 110**2 * 10, np.pi * 1.5 * 110], rel=0.01)
    assert any(re.match(r"Meshing: (\d+% of the|filling|curving)", line) for line in lines)


def test_cells_that_miss_a_volume_are_warned_of(gmsh, tmp_path):
    path = write_step(gmsh, tmp_path / "bead.step", lambda occ: occ.addSphere(0, 0, 0, 1))
    with pytest.warns(UserWarning, match="solid 1 miss its volume by -"):
        mesh, tags = fdal.read_mesh(path, mesh_size=100)
    assert volumes(mesh, tags)[0] < 0.98 * 4 / 3 * np.pi


def test_a_step_name_keeps_its_slash(gmsh, tmp_path):
    text = (ROOT / "meshes/chip.step").read_text()
    (path := tmp_path / "bolt.step").write_text(
        re.sub("Open CASCADE STEP tr[^']*", "Bolt 1/4", text)
    )
    assert fdal.read_mesh(path, mesh_size=5)[1].names == {"Bolt 1/4": 1}


def test_an_attempt_that_crashes_or_never_ends_only_fails():
    program = """if True:
        import os
        from attempts import Failure, allow, attempt
        endless = lambda: allow(0.5) or sum(iter(int, 1))
        for work in (os.abort, endless, lambda: 1 / 0, lambda: "done"):
            try:
                print(attempt(work), flush=True)
            except Failure as failure:
                print(failure, flush=True)
    """
    output = subprocess.check_output(
        [sys.executable, "-Bc", program], cwd=libraries.__path__[0], text=True
    )
    assert output.splitlines() == ["it crashes", "it does not finish", "division by zero", "done"]


def faulty_cubes():
    cube = brick([0, 0, 0], [1, 1, 1])
    a, b, c = cube[0]
    m, n = (2 * a + b) / 3, (a + 3 * b) / 4
    seam = [[a, m, c], [m, n, c], [n, b, c]]
    return {
        "reversed": {"a": np.vstack([cube[:2], cube[2:5, ::-1], cube[5:]])},
        "needles": {"a": np.vstack([cube[1:], seam, [[a, b, m], [m, b, n]]])},
        "open seam": {"a": np.vstack([cube[1:], seam])},
        "repeated": {"a": np.vstack([cube, cube[3:4]])},
        "rounded": {"a": np.vstack([cube[:1] + 4e-6, cube[1:]])},
        "patches": {"inlet": cube[:2, ::-1], "wall": cube[2:]},
    }


@pytest.mark.parametrize("fault", faulty_cubes())
def test_stl_surfaces_are_mended(tmp_path, fault):
    (solid,) = stl.parse(write_ascii(tmp_path / "a.stl", **faulty_cubes()[fault]).read_bytes())
    (shell,) = solid.shells
    edges = edges_of(shell).tolist()
    assert sorted(edges) == sorted(edge[::-1] for edge in edges)
    assert abs(np.linalg.det(solid.points[shell]).sum()) / 6 == pytest.approx(1, rel=1e-4)
    assert np.linalg.norm(area_vectors(solid.points[shell]), axis=1).min() > 0.1


def test_a_reversed_triangle_leaves_the_mesh_size(gmsh, tmp_path):
    path = write_ascii(tmp_path / "a.stl", **faulty_cubes()["reversed"])
    mesh, tags = fdal.read_mesh(path, mesh_size=0.2)
    assert volumes(mesh, tags) == pytest.approx([1]) and longest_edge(mesh) < 0.5


def test_a_thin_shell_keeps_its_own_triangles(gmsh, tmp_path):
    """New, coarser triangles on its two surfaces cross each other."""
    steps = np.arange(200) + 0.5
    z, turn = 1 - steps / 100, steps * np.pi * (1 + 5**0.5)
    hull = ConvexHull(np.column_stack([*np.sqrt(1 - z**2) * [np.cos(turn), np.sin(turn)], z]))
    outer = hull.points[hull.simplices]
    path = write_binary(tmp_path / "shell.stl", outer, 0.99 * outer)
    found = volumes(*fdal.read_mesh(path, mesh_size=0.6))
    assert found == pytest.approx([hull.volume * (1 - 0.99**3)], rel=1e-4)


def test_own_triangles_are_refined_without_changing_the_shape():
    """A cone on a disk, which is a fan of thin triangles from a point on its rim."""
    rim, angles = np.arange(60), np.arange(60) * np.pi / 30
    given = np.vstack([np.column_stack([np.cos(angles), np.sin(angles), 0 * rim]), [0, 0, 1]])
    disk = np.column_stack([0 * rim[2:], rim[2:], rim[1:-1]])
    cone = np.column_stack([rim, np.roll(rim, -1), 0 * rim + 60])
    points, triangles = refined(given, np.vstack([disk, cone]), 0.5)
    edges = edges_of(triangles)
    assert sorted(edges.tolist()) == sorted(edges[:, ::-1].tolist())
    assert np.linalg.norm(np.diff(points[edges], axis=1), axis=2).max() <= 0.5
    assert np.linalg.det(points[triangles]).sum() / 6 == pytest.approx(10 * np.sin(np.pi / 30))
    # Halving alone leaves 396 in the disk.
    assert (points[triangles, 2] == 0).all(axis=1).sum() < 360


def test_a_folded_triangle_is_swapped_away(gmsh, tmp_path):
    """In one face, a corner lies just beyond the diagonal that it is joined across."""
    cube = brick([0, 0, 0], [1, 1, 1])
    (a, b, c), inner = cube[0], [0, 0.6, 0.4]
    path = write_binary(
        tmp_path / "a.stl", cube[1:], np.array([[a, b, inner], [b, c, inner], [c, a, inner]])
    )
    mesh, tags = fdal.read_mesh(path, mesh_size=0.5)
    assert volumes(mesh, tags) == pytest.approx([1]) and surface(mesh) == pytest.approx(6)


def test_a_round_stl_surface_keeps_its_volume(gmsh, tmp_path):
    """As CAD programs write it: long, thin triangles around a cylinder."""
    angles = np.arange(49) % 48 * np.pi / 24
    low, high = (np.column_stack([np.cos(angles), np.sin(angles), [z] * 49]) for z in (0, 3))
    a, b, c, d = low[:-1], low[1:], high[1:], high[:-1]
    faces = [(a, b, c), (a, c, d), (0 * a, b, a), (0 * a + [0, 0, 3], d, c)]
    path = write_binary(tmp_path / "rod.stl", *(np.stack(face, axis=1) for face in faces))
    mesh, tags = fdal.read_mesh(path)
    assert volumes(mesh, tags) == pytest.approx([72 * np.sin(np.pi / 24)], rel=5e-3)
    assert longest_edge(mesh) < 0.5


@pytest.mark.parametrize("binary", [False, True])
def test_stl_solids_may_touch_or_have_cavities(gmsh, tmp_path, binary):
    hollow = np.vstack([brick([5, 0, 0], [8, 3, 3]), brick([6, 1, 1], [7, 2, 2])[:, ::-1]])
    solids = {"a": brick([0, 0, 0], [1, 1, 1]), "b": brick([1, 0, 0], [3, 1, 1]), "c": hollow}
    path = tmp_path / "three.stl"
    write_binary(path, *solids.values()) if binary else write_ascii(path, **solids)
    mesh, tags = fdal.read_mesh(path, mesh_size=0.7)
    assert volumes(mesh, tags) == pytest.approx([1, 2, 26])
    assert surface(mesh) == pytest.approx(14 + 54 + 6)
    assert tags.names == ({} if binary else {"a": 1, "b": 2, "c": 3})


def test_files_of_two_kinds_conduct_where_they_touch(gmsh, comm, shared_path):
    """Three layers across the box, of which the last is a copy."""
    step, stl = shared_path / "first.step", shared_path / "second.stl"
    if comm.rank == 0:
        write_step(gmsh, step, lambda occ: occ.addBox(0, 0, 0, 300, 1000, 1000))
        write_ascii(stl, any=brick([0, 0, 0], [0.2, 1, 1]))
    parts = [fdal.Part(step, scale=1e-3), *(fdal.Part(stl, position=(x, 0, 0)) for x in (0.3, 0.5))]
    body, tags = fdal.read_mesh(parts, comm, mesh_size=0.5)
    assert tags.names == {"first": 1, "second.1": 2, "second.2": 3}
    background = fdal.box_mesh(comm, [-1, 0, 0], [1, 1, 1], [7, 2, 2])
    given = {"tags": tags, "bcs": {"xmin": 1, "xmax": 0}, "method": "sharp"}
    beta2 = {"first": 3, "second.2": 20, "second": 10}
    solution = solve(fdal.diffusion(background, body, 1, beta2, **given))
    assert solution.side_flux["xmin"] == pytest.approx(1 / (1.3 + 0.1 + 0.02 + 0.01), rel=1e-6)


def test_faulty_shapes_are_refused(gmsh, tmp_path):
    def open_box(occ):
        occ.remove([(3, occ.addBox(0, 0, 0, 1, 1, 1))])
        occ.remove([(2, 1)])

    cube = brick([0, 0, 0], [1, 1, 1])
    crossing = np.where((cube == 1).all(axis=2, keepdims=True), [0.5, 0.5, -0.5], cube)
    whole = write_step(gmsh, tmp_path / "cube.step", lambda occ: occ.addBox(0, 0, 0, 1, 1, 1))
    (tmp_path / "cut.step").write_bytes(whole.read_bytes()[:2000])
    (tmp_path / "cut.stl").write_bytes(write_binary(tmp_path / "a.stl", cube).read_bytes()[:-9])
    for source, options, cause in [
        (write_step(gmsh, tmp_path / "open.step", open_box), {}, "open.step: .* not closed"),
        (write_ascii(tmp_path / "open.stl", a=cube[1:]), {}, "open.stl: .* not closed: 3 edges"),
        (tmp_path / "cut.step", {}, "truncated"),
        (tmp_path / "cut.stl", {}, "truncated"),
        ([whole, tmp_path / "a.stl"], {"mesh_size": 1}, "a.stl: other parts overlap all of it"),
        (write_binary(tmp_path / "x.stl", crossing), {}, "x.stl: Gmsh cannot fill"),
        (write_binary(tmp_path / "sheet.stl", cube * [1, 1, 0]), {}, "sheet.stl"),
        ([ROOT / "meshes/pin.msh"] * 2, {}, "overlap"),
        ([ROOT / "meshes/pin.msh", ROOT / "meshes/bracket.msh"], {}, "is 3D, but .* is 2D"),
        (whole, {"mesh_size": 1e-4}, "would make over"),
        (whole, {"mesh_size": -1}, "positive"),
    ]:
        with pytest.raises(fdal.InputError, match=cause):
            fdal.read_mesh(source, MPI.COMM_SELF, **options)


@pytest.mark.parametrize(("cell", "version"), [("triangle", 2.2), ("prism", 4.1), ("brick", 4.0)])
def test_a_background_file_names_its_sides_and_materials(gmsh, tmp_path, cell, version):
    """The bar [0, 3] of two materials, with a neutral body in the second."""
    mesh_bar(gmsh, cell)
    dim = gmsh.model.getDimension()
    for name, x in (("cold", 0), ("hot", 3), ("seam", 1)):
        faces = gmsh.model.getEntitiesInBoundingBox(x - 0.1, -1, -1, x + 0.1, 2, 2, dim - 1)
        gmsh.model.addPhysicalGroup(dim - 1, [tag for _, tag in faces], name=name)
    gmsh.option.setNumber("Mesh.MshFileVersion", version)
    gmsh.write(str(background := tmp_path / "bar.msh"))
    body = ROOT / "meshes" / ("bracket.msh" if dim == 2 else "pin.msh")
    place = f"--scale {body.stem}=0.5 --position 2{',0.5' * (dim - 1)}"
    line = f"solve {body} {place} --background {background} --beta core=2 steel=8 --beta2 8".split()
    report = tmp_path / "report.json"
    # The body is thinner than the bar's cells.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        assert main([*line, "--bc", "COLD=1", "--flux", "hot=4", "--json", str(report)]) == 0
    found = json.loads(report.read_text())
    assert found["u_max"] == pytest.approx(1 + 4 / 2 + 8 / 8)
    assert [found["side_flux"][side] for side in ("cold", "hot")] == pytest.approx([-4, 4])
    assert main([*line, "--bc", "seam=1"]) == 1
