"""read_mesh merges coincident nodes, and resolves collapsed cells."""

import itertools
import warnings

import meshio
import numpy as np
import pytest

from fdal_dolfinx.reading import read_mesh
from helpers.mesh_files import (
    HEX,
    QUAD,
    TRIANGLE,
    assert_refused,
    bend,
    boundary_facets,
    glued,
    measure,
    measures,
    nodes_of,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def apart(kind, cells, dtype=np.float64):
    """A meshio mesh in which each cell has its own nodes and its own tag."""
    points = np.vstack(cells)
    points = np.pad(points, ((0, 0), (0, 3 - points.shape[1]))).astype(dtype)
    nodes = np.arange(len(points)).reshape(len(cells), -1)
    return meshio.Mesh(points, [(kind, nodes)], cell_data={"region": [1 + np.arange(len(cells))]})


def block_of(text, count):
    """Two cells along each axis."""
    cell = nodes_of(text, count)
    return [cell + corner for corner in itertools.product((0, 1), repeat=cell.shape[1])]


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("kind", "text", "count", "merged", "facets"),
    [
        ("quad", QUAD, 4, 16 - 9, 8),
        ("quad8", QUAD, 8, 32 - 21, 8),
        ("hexahedron", HEX, 8, 64 - 27, 24),
        ("hexahedron27", HEX, 27, 216 - 125, 24),
    ],
    ids=["quad4", "quad8", "hex8", "hex27"],
)
def test_cells_with_their_own_nodes_are_joined(write, comm, kind, text, count, merged, facets):
    cells = block_of(text, count)
    path = write("a.vtu", apart(kind, cells))
    with pytest.warns(UserWarning, match=f"a.vtu: merged {merged} coincident nodes") as caught:
        mesh, tags = read_mesh(path, comm)
    assert [warning.filename for warning in caught] == [__file__]
    assert boundary_facets(mesh) == facets
    assert measures(mesh, tags) == pytest.approx(dict.fromkeys(range(1, len(cells) + 1), 1))

    mesh, _ = read_mesh(path, comm, merge_nodes=False)
    assert boundary_facets(mesh) == 2 * facets


@pytest.mark.parallel
def test_many_cells_that_share_no_node_are_read(write, comm):
    cells = np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) + 2.0 * np.arange(100)[:, None, None]
    mesh, _ = read_mesh(write("a.vtu", apart("quad", cells)), comm)
    assert boundary_facets(mesh) == 400


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-9, 0), (1e9, 0), (1, 1e6)])
def test_noise_is_merged_and_a_gap_is_not(write, scale, shift):
    cells = np.array(block_of(HEX, 8))
    noisy = cells + np.random.default_rng(0).uniform(-1e-6, 1e-6, cells.shape)
    with pytest.warns(UserWarning, match="merged 37 "):
        mesh, _ = read_mesh(write("a.vtu", apart("hexahedron", noisy * scale + shift)))
    assert boundary_facets(mesh) == 24

    spread = cells + 1e-4 * cells[:, :1]
    mesh, _ = read_mesh(write("b.vtu", apart("hexahedron", spread * scale + shift)))
    assert boundary_facets(mesh) == 48


def test_the_tolerance_follows_the_smaller_cell(write):
    square = nodes_of(QUAD, 4)
    cells = [square, square * 1e-6 + [1 + 1e-8, 0], square * [1, 1e-7] + [0, 2]]
    assert boundary_facets(read_mesh(write("a.vtu", apart("quad", cells)))[0]) == 12


def test_the_tolerance_allows_for_single_precision(write):
    square = nodes_of(QUAD, 4) + 1000
    cells = [square, square + np.array([1 + 2.0**-14, 0])]
    with pytest.warns(UserWarning, match="merged 2 "):
        assert boundary_facets(read_mesh(write("a.vtu", apart("quad", cells, np.float32)))[0]) == 6


def test_a_corner_is_not_merged_into_an_edge(write):
    cells = [nodes_of(TRIANGLE, 6), nodes_of(TRIANGLE, 6) + np.array([0.5, -1])]
    mesh, _ = read_mesh(write("a.vtu", apart("triangle6", cells)))
    assert mesh.geometry.index_map().size_global == 12


@pytest.mark.parallel
def test_a_warning_made_an_error_on_one_rank_leaves_none_waiting(write, comm):
    path = write("a.vtu", apart("quad", block_of(QUAD, 4)))
    with warnings.catch_warnings(action="error" if comm.rank == 0 else "ignore"):
        try:
            outcome = len(read_mesh(path, comm))
        except UserWarning:
            outcome = "raised"
    assert comm.allgather(outcome) == ["raised"] + [2] * (comm.size - 1)


def test_abaqus_instances_that_touch_are_joined(write):
    deck = """*Part, name=P
*Node
1,0,0
2,1,0
3,1,1
4,0,1
*Element, type=CPE4, elset=all
1,1,2,3,4
*End Part
*Assembly
*Instance, name=A, part=P
*End Instance
*Instance, name=B, part=P
0,0,0
0,0,0, 0,0,1, 90
*End Instance
*End Assembly
"""
    with pytest.warns(UserWarning, match="merged 2 "):
        mesh, tags = read_mesh(write("a.inp", deck))
    assert tags.names == {"A.all": 1, "B.all": 2}
    assert boundary_facets(mesh) == 6


def collapsed(text, count, corners):
    """The nodes of a quadrilateral or brick whose corners are moved to these places."""
    reference = nodes_of(text, count)
    targets = nodes_of(corners, 8)
    at_corner = reference[: len(targets)]
    weights = np.prod(1 - np.abs(reference[:, None] - at_corner), axis=2)
    return weights @ targets


@pytest.mark.parametrize("turns", range(4))
@pytest.mark.parametrize(
    ("corners", "exact"),
    [
        ("000 200 020 020 002 202 022 022", 1 / 2),
        ("000 200 220 020 002 202 202 002", 1 / 2),
        ("000 200 220 020 002 002 002 002", 1 / 3),
        ("000 200 020 020 002 002 002 002", 1 / 6),
        ("000 200 220 020 002 202 220 022", 3 / 4),
    ],
    ids=["wedge", "lying wedge", "pyramid", "tetrahedron", "seven nodes"],
)
def test_collapsed_bricks(write, corners, exact, turns):
    brick = np.roll(nodes_of(corners, 8).reshape(2, 4, 3), turns, axis=1).reshape(8, 3)
    mesh, tags = read_mesh(write("a.vtu", glued(("hexahedron", brick))))
    assert measures(mesh, tags) == pytest.approx({1: exact}, rel=1e-13)


@pytest.mark.parametrize(
    ("kind", "text", "count", "corners", "exact"),
    [
        ("quad8", QUAD, 8, "00 20 02 02", 1 / 2 + 1 / 12),
        ("quad9", QUAD, 9, "00 00 20 02", 1 / 2 + 1 / 12),
        ("hexahedron20", HEX, 20, "000 200 020 020 002 202 022 022", 1 / 2 + 1 / 12),
        ("hexahedron27", HEX, 27, "000 200 020 020 002 202 022 022", 1 / 2 + 1 / 12),
        ("hexahedron20", HEX, 20, "000 200 220 020 002 002 002 002", 1 / 3 + 1 / 16),
        ("hexahedron20", HEX, 20, "000 200 020 020 002 002 002 002", 1 / 6 + 1 / 48),
    ],
    ids=["triangle6", "from quad9", "wedge15", "wedge18", "pyramid13", "tet10"],
)
def test_collapsed_second_order_cells_stay_curved(write, kind, text, count, corners, exact):
    source = glued((kind, collapsed(text, count, corners)), move=bend)
    assert measure(read_mesh(write("a.vtu", source))[0]) == pytest.approx(exact, rel=1e-13)


def test_a_collapsed_brick_meets_its_neighbours_face_to_face(write):
    wedge = nodes_of("200 400 220 220 202 402 222 222", 8)
    tetrahedron = nodes_of("202 402 222 204", 4)
    source = glued(("hexahedron", nodes_of(HEX, 8)), ("hexahedron", wedge), ("tetra", tetrahedron))
    mesh, tags = read_mesh(write("a.vtu", source))
    assert measures(mesh, tags) == pytest.approx({1: 1, 2: 1 / 2, 3: 1 / 6})
    assert boundary_facets(mesh) == 10 + 5 + 3


def test_a_brick_collapses_when_its_nodes_are_merged(write):
    path = write("a.vtu", apart("hexahedron", [nodes_of("000 200 020 020 002 202 022 022", 8)]))
    with pytest.warns(UserWarning, match="merged 2 "):
        assert measure(read_mesh(path)[0]) == pytest.approx(1 / 2)


def test_a_brick_collapsed_to_a_face_is_refused(write):
    flat = np.vstack([nodes_of(HEX, 4)] * 2)
    assert_refused(write("a.vtu", glued(("hexahedron", flat))), "degenerate")
