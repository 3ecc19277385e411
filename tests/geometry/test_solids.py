"""Solids from triangles keep their volume, and flawed ones are mended."""

from mpi4py import MPI

import meshio
import numpy as np
import pytest
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

import fdal_dolfinx as fdal
from fdal_dolfinx.geometry.shapes.cut import ShapeCut
from fdal_dolfinx.geometry.shapes.files import read_shape
from fdal_dolfinx.geometry.shapes.solid import Solid
from fdal_dolfinx.meshes import triangles as surfaces
from fdal_dolfinx.meshes.periodic import PeriodicCell

COMM = MPI.COMM_WORLD


def hull(points):
    """Its outward triangles as (triangle, corner, axis), and its volume."""
    found = ConvexHull(points)
    corners = found.points[found.simplices]
    inward = (surfaces.area_vectors(corners) * found.equations[:, :3]).sum(axis=1) < 0
    return np.where(inward[:, None, None], corners[:, ::-1], corners), found.volume


def polyhedron(seed, count=40, radius=0.4):
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(count, 3))
    points *= radius * rng.uniform(0.7, 1, 3) / np.linalg.norm(points, axis=1, keepdims=True)
    return hull(0.5 + Rotation.random(rng=rng).apply(points))


def brick(lower, upper):
    unit = hull(np.indices((2, 2, 2)).reshape(3, -1).T)[0]
    return np.where(unit, upper, lower).astype(float)


def quartered(corners, times=1):
    for _ in range(times):
        six = np.hstack([corners, (corners + np.roll(corners, -1, axis=1)) / 2])
        corners = six[:, [[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]]].reshape(-1, 3, 3)
    return corners


def askew(corners, seed=0):
    """Turned about the middle of the unit cube, and rounded as in a binary STL file."""
    return ((corners - 0.5) @ Rotation.random(rng=seed).as_matrix() + 0.5).astype(np.float32)


def cut(solid, cells=4, simplex=False, periodic=False):
    background = fdal.box_mesh(COMM, [0, 0, 0], [1, 1, 1], cells, simplex=simplex)
    return ShapeCut(background, [solid], 1, PeriodicCell.of(background) if periodic else None)


def measures(solid, *arguments, **options):
    """The volume and the area that the cutter finds."""
    found = cut(solid, *arguments, **options)
    pieces, scales = found.pieces, found.maps.scales
    parts = pieces.weights.sum(axis=1) * scales[pieces.cells]
    whole = scales[found.labels >= 0].sum() / (6 if options.get("simplex") else 1)
    area = np.linalg.norm(found.patches.area, axis=1).sum()
    return COMM.allreduce(parts[pieces.labels >= 0].sum() + whole), COMM.allreduce(area)


def exactly(*values):
    return pytest.approx(values, rel=1e-6)


def area_of(corners):
    return surfaces.areas_of(corners).sum()


def test_a_soup_is_welded_and_turned_one_way():
    rng, (corners, volume) = np.random.default_rng(0), polyhedron(0)
    flipped = rng.random(len(corners)) < 0.2
    soup = np.where(flipped[:, None, None], corners[:, ::-1], corners)
    soup = np.concatenate([soup, soup[:5], soup[7:9, ::-1], soup[:3, [0, 0, 1]]])
    points, triangles = surfaces.welded(soup + rng.uniform(-1e-7, 1e-7, soup.shape))
    triangles, is_turned = surfaces.oriented(points, surfaces.without_repeats(triangles))
    assert len(points) == 40
    assert np.array_equal(is_turned, flipped)
    assert np.linalg.det(points[triangles]).sum() / 6 == pytest.approx(volume, rel=1e-5)


def test_a_shared_wall_is_no_repeat():
    left = brick(0, 1)
    right = (left * [-1, 1, 1])[:, ::-1]
    triangles = surfaces.welded(np.concatenate([left, right, left + 2, left + 2]))[1]
    kept = surfaces.without_repeats(triangles)
    assert np.array_equal(kept, triangles[:36])
    assert np.bincount(surfaces.shells_of(kept)).tolist() == [24, 12]


@pytest.mark.parallel
@pytest.mark.parametrize("seed", range(4))
def test_a_polyhedron_keeps_its_volume(seed):
    corners, volume = polyhedron(seed, count=10 * 4**seed)
    solid = Solid(corners)
    assert solid.notes == ()
    assert measures(solid, 3 + seed, simplex=seed == 1) == exactly(volume, area_of(corners))


@pytest.mark.parametrize("noise", [0, 1e-13, 1e-11, 1e-10, 1e-9, 1e-8])
@pytest.mark.parametrize("is_askew", [False, True])
def test_faces_that_are_nearly_flat_or_on_grid_planes(noise, is_askew):
    points, triangles = surfaces.welded(quartered(brick(0.25, 0.75), 2))
    if is_askew:
        points = 0.5 + Rotation.random(rng=1).apply(points - 0.5)
    points += np.random.default_rng(0).normal(0, noise, points.shape)
    solid = Solid(points[triangles])
    volume, area = measures(solid)
    assert volume == pytest.approx(0.125, rel=1e-6)
    # Noise near the cutter's slack folds the surface, in layers without thickness.
    assert 1e-12 < noise < 1e-8 or area == pytest.approx(1.5, rel=1e-6)


def test_needles():
    angles = np.linspace(0, 2 * np.pi, 300, endpoint=False)
    rim = [np.column_stack([np.cos(angles), np.sin(angles), 0 * angles + z]) for z in (-1, 1)]
    corners, volume = hull(0.5 + 0.3 * np.vstack(rim))
    found = measures(Solid(askew(corners)))
    assert found[0] == pytest.approx(volume, rel=1e-6)
    assert found[1] == pytest.approx(area_of(corners), rel=1e-5)


OUTER, INNER = brick(0.25, 0.75), brick(0.375, 0.625)
FINE = quartered(OUTER, 2)
ON_TOP = (FINE[..., 2] == 0.75).all(axis=1)
MIDDLE = (np.abs(FINE[..., :2] - 0.5) <= 0.125).all(axis=(1, 2))
FLIPPED = np.random.default_rng(0).random((len(FINE), 1, 1)) < 0.3
LOW = [0.75, 0.75, 0.3]
# The groups of triangles, the volume and the area, and a word of the notes.
FILES = {
    "cavity": ([OUTER, INNER[:, ::-1]], 7 / 64, 1.875, None),
    "island": ([OUTER, INNER[:, ::-1], brick(0.45, 0.55)], 7 / 64 + 1e-3, 1.935, None),
    "inside out": ([OUTER[:, ::-1], INNER], 7 / 64, 1.875, "2 shells that had the inside out"),
    "embedded": ([OUTER, INNER], 1 / 8, 1.5, "overlap"),
    "overlapping": ([brick(0.25, 0.55), brick(0.45, 0.75)], 0.053, 1.02, "overlap"),
    "one reversed": ([brick(0.25, 0.55), brick(0.45, 0.75)[:, ::-1]], 0.053, 1.02, "1 shell"),
    "flush": (
        [brick(0.25, [0.6, 0.75, 0.75]), brick([0.4, 0.25, 0.25], 0.75)],
        1 / 8,
        1.5,
        "overlap",
    ),
    "face to face": ([brick(0.25, LOW), brick(0.3, 0.6)], 0.0395, 0.96, None),
    "flipped": ([np.where(FLIPPED, FINE[:, ::-1], FINE)], 1 / 8, 1.5, f"{FLIPPED.sum()} triangles"),
    "repeated": ([FINE, FINE[::3]], 1 / 8, 1.5, "Dropped 64"),
    "holes": ([FINE[~MIDDLE]], 1 / 8, 1.5, "16 open edges"),
    "no lid": ([FINE[~ON_TOP]], 1 / 8, 1.5, "adds 20%"),
    "hanging corners": ([FINE[~ON_TOP], quartered(FINE[ON_TOP])], 1 / 8, 1.5, "Closed gaps"),
    "stray sheet": ([OUTER, brick(0.2, 0.22)[:1]], 1 / 8, 1.5, "1 sheet"),
}


@pytest.mark.parametrize("name", FILES)
def test_cavities_and_flaws(name):
    groups, volume, area, word = FILES[name]
    solid = Solid(askew(np.concatenate(groups)))
    assert word in " ".join(solid.notes) if word else solid.notes == ()
    found = measures(solid)
    assert found[0] == pytest.approx(volume, rel=1e-6)
    assert found[1] == pytest.approx(area, rel=1e-5)


def test_triangles_that_share_no_corner_are_bridged():
    corners, volume = polyhedron(0)
    shrunk = corners + 1e-4 * (corners.mean(axis=1, keepdims=True) - corners)
    assert measures(Solid(shrunk))[0] == pytest.approx(volume, rel=1e-4)


def test_a_doubled_surface_does_not_cancel():
    # The same vertices on the rim, and others between them.
    walls = FINE[~ON_TOP]
    rim = (walls[..., 2:] == 0.75) * walls
    doubled = np.concatenate([walls, np.where(rim, walls, 0.5 + 1.001 * (walls - 0.5))])
    assert measures(Solid(doubled))[0] == pytest.approx(1 / 8, rel=0.01)


@pytest.mark.parallel
def test_the_heat_of_a_mended_solid_leaves_the_box():
    background = fdal.box_mesh(COMM, [0, 0, 0], [1, 1, 1], 5)
    solid = Solid(askew(np.concatenate([FINE[~MIDDLE], brick(0.3, 0.4)[:, ::-1]])))
    with fdal.diffusion(background, solid, 1, 10, f=0, f2=1, estimate_error=False) as problem:
        assert sum(problem.solve().side_flux.values()) == pytest.approx(-0.124, rel=1e-6)


def test_a_solid_moves_and_repeats():
    corners, volume = polyhedron(0)
    solid = Solid(corners)
    before = cut(solid)
    assert not before.is_stale()
    solid.rotation, solid.position = Rotation.random(rng=0).as_matrix(), [2.3, 0.1, -0.7]
    assert before.is_stale()
    assert measures(solid, periodic=True) == exactly(volume, area_of(corners))
    solid.position = [0, 1]
    with pytest.raises(fdal.InputError, match="position must be 3"):
        solid.bounds()


@pytest.mark.parametrize(
    ("corners", "cause"),
    [
        (FINE[ON_TOP], "open sheet"),
        (np.concatenate([FINE[ON_TOP], FINE[ON_TOP][:, ::-1]]), "encloses nothing"),
        (askew(brick(0, [1, 1, 1e-9])), "encloses nothing"),
        (FINE[:0], "no triangles"),
        (0 * FINE, "none of its triangles"),
        (FINE * np.nan, "NaN"),
        (FINE[0], "triangle, corner, axis"),
    ],
)
def test_what_encloses_nothing_is_refused(corners, cause):
    with pytest.raises(fdal.InputError, match=cause):
        Solid(corners)


@pytest.mark.parametrize("suffix", ["stl", "obj", "ply"])
def test_surface_files(suffix, tmp_path):
    points, triangles = surfaces.welded(brick(0, [1, 2, 3]))
    meshio.write_points_cells(
        tmp_path / f"a.{suffix}", points, {"triangle": triangles.astype("i4")}
    )
    solid = read_shape(tmp_path / f"a.{suffix}", tag="brick", scale=0.2, position=[0.1, 0.1, 0.1])
    assert solid.distinct_tags == ["brick"]
    assert np.allclose(solid.bounds(), [[0.1, 0.1, 0.1], [0.3, 0.5, 0.7]])
    assert measures(solid) == exactly(0.048, 0.88)


def test_an_obj_file_with_polygons_and_normals(tmp_path):
    points = "v 0 0 0\nv 1 0 0\nv 1 1 0\nv 0 1 0\nv 0 0 1 # the apex\nvn 0 0 1\n"
    faces = "f 4//1 3//1 2//1 1//1\nf 1 2 5\nf 2 3 5\nf 3 4 5\nf 4 1 5\n"
    (tmp_path / "a.obj").write_text(points + faces)
    assert measures(read_shape(tmp_path / "a.obj"))[0] == pytest.approx(1 / 3, rel=1e-6)


def test_a_table_gives_balls(tmp_path):
    (tmp_path / "a.csv").write_text("x,y,diameter,tag\n1,2,1,7\n3,2,2,4\n")
    balls = read_shape(tmp_path / "a.csv", scale=2, position=[1, 0])
    assert balls.centres.tolist() == [[3, 4], [7, 4]]
    assert (balls.radii.tolist(), balls.distinct_tags) == ([1, 2], [7, 4])


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.stl", "", "a.stl: the file is empty"),
        ("a.stl", "solid a\nendsolid a\n", "no triangles"),
        ("a.ply", "ply\nformat ascii 1.0\n", "export it again"),
        ("a.obj", "v 0 0 0\nv 1 0 0\nv 0 1 0\n", "point cloud"),
        ("a.obj", "v 0 0 0\nv 1 0 0\nv 0 1 0\nf -1 -2 -3\n", "absolute indices"),
        ("a.msh", "$MeshFormat", "use read_mesh"),
    ],
)
def test_faults_of_files_reach_every_rank(name, text, cause, tmp_path):
    (tmp_path / name).write_text(text)
    with pytest.raises(fdal.InputError, match=cause):
        read_shape(tmp_path / name)
