"""STEP and STL files, several files at once, and the facet groups of a background."""

import json
import warnings

from mpi4py import MPI

import numpy as np
import pytest
import ufl

import fdal_dolfinx as fdal
from fdal_dolfinx.cli import main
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
    whole = write_step(gmsh, tmp_path / "cube.step", lambda occ: occ.addBox(0, 0, 0, 1, 1, 1))
    (tmp_path / "cut.step").write_bytes(whole.read_bytes()[:2000])
    (tmp_path / "cut.stl").write_bytes(write_binary(tmp_path / "a.stl", cube).read_bytes()[:-9])
    for source, options, cause in [
        (write_step(gmsh, tmp_path / "open.step", open_box), {}, "open.step: .* not closed"),
        (write_ascii(tmp_path / "open.stl", a=cube[1:]), {}, "open.stl: .* not closed: 3 edges"),
        (tmp_path / "cut.step", {}, "truncated"),
        (tmp_path / "cut.stl", {}, "truncated"),
        ([whole, fdal.Part(tmp_path / "a.stl", position=(0.75, 0, 0))], {}, "overlap.* 25.00%"),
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
