"""What refinement and the error estimate know of the files that a body came from."""

import numpy as np
import pytest

import fdal_dolfinx as fdal
from fdal_dolfinx.meshes.cells import points_of
from fdal_dolfinx.meshes.faceting import shifts_to_smooth_surface
from fdal_dolfinx.meshes.refine import remeshed
from helpers.mesh_files import measure, write_binary, write_step


def test_a_step_body_is_meshed_again_unless_it_was_moved(comm, gmsh, tmp_path):
    path = write_step(gmsh, tmp_path / "disk.step", lambda occ: occ.addDisk(0, 0, 0, 1, 1))
    coarse, tags = fdal.read_mesh(path, comm, mesh_size=3)
    fine, fine_tags = remeshed(coarse, tags)
    assert abs(measure(fine) - np.pi) < abs(measure(coarse) - np.pi) / 8
    assert set(fine_tags.values) == set(tags.values)
    points_of(coarse)[:] += 1
    assert remeshed(coarse, tags) is None


@pytest.mark.usefixtures("gmsh")
def test_fine_cells_do_not_hide_the_facets_of_an_stl_file(comm, tmp_path):
    """A cylinder of twelve long strips, as a CAD program writes it."""
    angles = np.arange(12) * np.pi / 6
    low = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    top, after = np.array([0, 0, 0.5]), np.roll(low, -1, axis=0)
    faces = [
        (low, after, after + top),
        (low, after + top, low + top),
        (0 * low, after, low),
        (0 * low + top, low + top, after + top),
    ]
    path = write_binary(tmp_path / "rod.stl", *(np.stack(face, axis=1) for face in faces))
    mesh, tags = fdal.read_mesh(path, comm, mesh_size=0.12)
    before = measure(mesh)
    points_of(mesh)[:] += shifts_to_smooth_surface(mesh, tags)
    assert measure(mesh) - before == pytest.approx(np.pi / 2 - before, rel=0.3)
