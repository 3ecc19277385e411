"""Fields, pictures and reports, read back from their files."""

import json

import basix.ufl
import dolfinx
import matplotlib
import matplotlib.image
import numpy as np
import pytest
import ufl
from dolfinx import fem

import fdal_dolfinx as fdal
from fdal_dolfinx.output import paraview
from fdal_dolfinx.output.files import check_file, replace_file
from fdal_dolfinx.output.section import Plane, cutting_plane, outline
from fdal_dolfinx.physics.elements import spaces_for
from helpers.written_fields import read

pytestmark = pytest.mark.parallel


def solution_of(background, body, element="Q1-Q1-Q1", shape=(), field=lambda x: x[0]):
    """A solution whose three fields interpolate a function."""
    spaces = spaces_for(background, body, shape, "dlm", element=element)
    fields = [fem.Function(space) for space in spaces]
    for function in fields:
        function.interpolate(field)
    return fdal.Solution(*fields, {}, np.zeros(1), np.zeros((1, background.geometry.dim)))


def boxes(comm, dim=2, simplex=False):
    background = fdal.box_mesh(comm, [-1] * dim, [1] * dim, 3, simplex=simplex)
    return background, fdal.box_mesh(comm, [0] * dim, [0.5] * dim, 2, simplex=simplex)


def signed_measures(piece):
    """Of simplices and parallelepipeds in VTK's vertex order."""
    (block,) = piece.cells
    ends, share = {
        "triangle": ([1, 2], 1 / 2),
        "quad": ([1, 3], 1),
        "tetra": ([1, 2, 3], 1 / 6),
        "hexahedron": ([1, 3, 4], 1),
    }[block.type]
    x = piece.points[block.data][..., : len(ends)]
    return share * np.linalg.det(x[:, ends] - x[:, :1])


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("element", ["Q1-Q1-Q1", "Q1-Q1B-Q0", "Q2-Q2-Q0"])
@pytest.mark.parametrize("simplex", [False, True])
@pytest.mark.parametrize("dim", [2, 3])
def test_fields_read_back(comm, shared_path, dim, simplex, element):
    def field(x):
        return 1 + 2 * x[0] - x[1] + 3 * x[2] + (element == "Q2-Q2-Q0") * x[0] * (x[0] + x[1])

    background, body = boxes(comm, dim, simplex)
    fdal.write_fields(solution_of(background, body, element, field=field), shared_path)

    for mesh, name, measure in (("background", "u", 2**dim), ("body", "u2", 0.5**dim)):
        pieces = read(shared_path / f"{mesh}.pvd")[None]
        measures = np.concatenate([signed_measures(piece) for piece in pieces])
        assert measures.min() > 0 and measures.sum() == pytest.approx(measure)
        for piece in pieces:
            assert piece.point_data[name] == pytest.approx(field(piece.points.T), abs=1e-12)
    if element == "Q1-Q1B-Q0":
        total = sum(signed_measures(p) @ p.cell_data["multiplier"][0] for p in pieces)
        assert total == pytest.approx(measure * field([0.25, 0.25, 0.25 * (dim == 3)]))
    elif element == "Q1-Q1-Q1":
        assert pieces[0].point_data["multiplier"] == pytest.approx(field(pieces[0].points.T))


def test_bubbles_and_jumps_survive(comm, shared_path):
    background, body = boxes(comm)
    plain = solution_of(background, body, "Q1-Q1B-Q0", field=lambda x: 0 * x[0])
    plain.u2.x.array[plain.u2.function_space.dofmap.list[:, -1]] = 1
    jumping = fem.Function(fem.functionspace(body, ("DG", 1)))
    jumping.x.array[jumping.function_space.dofmap.list] = np.c_[body.topology.original_cell_index]
    fdal.write_fields(fdal.Solution(plain.u, plain.u2, jumping, {}, [], []), shared_path)

    pieces = read(shared_path / "body.pvd")[None]
    peaks = np.vstack([p.points[np.abs(p.point_data["u2"]) > 1e-9] for p in pieces])
    assert len(peaks) == 4 and np.abs(peaks[:, :2] - 0.25) == pytest.approx(0.125)
    at_centre = [
        p.point_data["multiplier"][np.isclose(p.points[:, :2], 0.25).all(1)] for p in pieces
    ]
    assert sorted(np.concatenate(at_centre)) == pytest.approx([0, 1, 2, 3])


def test_vectors_on_a_curved_cell_that_one_rank_owns(comm, shared_path):
    x = np.array([[0, 0], [0.5, 0], [0, 0.5], [0.35, 0.35], [0, 0.25], [0.25, 0]])
    cells, first = np.arange(6)[None], comm.rank == 0
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 2, shape=(2,)))
    # ParMETIS fails on fewer cells than ranks.
    to_first = dolfinx.cpp.graph.AdjacencyList_int32(np.zeros((int(first), 1), np.int32))
    cells, x = cells[: int(first)], x[: 6 * first]
    body = dolfinx.mesh.create_mesh(comm, cells, element, x, lambda *_: to_first)
    solution = solution_of(boxes(comm)[0], body, "Q2-Q2-Q0", (2,), lambda x: x[:2])
    fdal.write_fields(solution, shared_path)

    (piece,) = read(shared_path / "body.pvd")[None]
    assert np.isclose(piece.points, [0.35, 0.35, 0]).all(axis=1).any()
    assert piece.point_data["u2"] == pytest.approx(piece.points)
    ends = np.vstack(comm.allgather(outline(body, None).reshape(-1, 2)))
    assert ends.sum(axis=1).max() == pytest.approx(0.7)


def test_series_grows_and_restarts(comm, shared_path):
    background, body = boxes(comm)
    solution = solution_of(background, body)
    for time in (0, 1e-5, np.float64(2)):
        fdal.write_fields(solution, shared_path, time=time)
        body.geometry.x[:, 0] -= 0.25
    steps = read(shared_path / "body.pvd")
    left = {float(t): min(p.points[:, 0].min() for p in pieces) for t, pieces in steps.items()}
    assert left == pytest.approx({0: 0, 1e-5: -0.25, 2: -0.5})

    comm.barrier()
    fdal.write_fields(solution, shared_path, time=1e-5)
    assert list(map(float, read(shared_path / "background.pvd"))) == [0, 1e-5]
    assert len(list(shared_path.glob("fields-*"))) == 2


def test_rewriting_removes_only_our_files(comm, shared_path):
    solution = solution_of(*boxes(comm))
    fdal.write_fields(solution, shared_path)
    theirs = [
        shared_path / name for name in ("body-0.vtu", "fields-0000/a", "fields-0007/body.pvtu")
    ]
    for path in theirs:
        path.parent.mkdir(exist_ok=True)
        path.write_text("theirs")
    comm.barrier()
    fdal.write_fields(solution, shared_path)
    assert [path.read_text() for path in theirs] == ["theirs"] * 3
    assert list((shared_path / "fields-0000").iterdir()) == [theirs[1]]
    assert read(shared_path / "body.pvd")[None]


def test_foreign_index_is_not_replaced(comm, shared_path):
    (shared_path / "body.pvd").write_text("theirs")
    comm.barrier()
    with pytest.raises(fdal.InputError, match="another program"):
        fdal.write_fields(solution_of(*boxes(comm)), shared_path)
    assert contents(shared_path) == {shared_path / "body.pvd": b"theirs"}


def test_failure_on_one_rank_keeps_earlier_output(comm, shared_path, monkeypatch):
    meshes = boxes(comm)
    fdal.write_fields(solution_of(*meshes), shared_path)
    before, write = contents(shared_path), paraview._write_vtu

    def fill_disk(path, piece):
        write(path, piece)
        if path.name == f"body-{comm.size - 1}.vtu":
            raise OSError(28, "No space left on device")

    comm.barrier()
    monkeypatch.setattr(paraview, "_write_vtu", fill_disk)
    with pytest.raises(fdal.InputError, match="No space left"):
        fdal.write_fields(solution_of(*meshes, field=lambda x: x[1]), shared_path)
    comm.barrier()
    assert contents(shared_path) == before


def test_files_are_replaced_through_links(tmp_path):
    (tmp_path / "link").symlink_to("new/file")
    replace_file(tmp_path / "link", b"text")
    assert (tmp_path / "link").is_symlink() and (tmp_path / "new/file").read_bytes() == b"text"
    with pytest.raises(fdal.InputError, match="not a folder"):
        check_file(tmp_path / "link/deeper/file")


@pytest.mark.parametrize("simplex", [False, True])
@pytest.mark.parametrize("plane", [None, Plane(2, 0.1), Plane(0, 0.25)])
def test_outline_is_the_perimeter(comm, simplex, plane):
    segments = outline(boxes(comm, 3 if plane else 2, simplex)[1], plane)
    length = np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1).sum()
    assert comm.allreduce(length) == pytest.approx(2)


def test_slice_cuts_a_body_when_the_middle_is_empty(comm):
    body = fdal.ball_mesh(comm, [[-0.8, -0.8, -0.8], [0.8, 0.8, 0.8]], 0.01, refinements=1)
    assert abs(cutting_plane(body).position) == pytest.approx(0.8, abs=0.01)
    assert cutting_plane(fdal.box_mesh(comm, [0, 0, 0], [4, 1, 4], 4)) == (1, 0.5)


@pytest.mark.parametrize("dim", [2, 3])
def test_picture_shows_the_field_and_the_outline(comm, shared_path, dim):
    fdal.plot(solution_of(*boxes(comm, dim)), shared_path / "u.png")
    image = matplotlib.image.imread(shared_path / "u.png")[..., :3]
    coloured = np.ptp(image, axis=2) > 0.1
    rows = np.flatnonzero(coloured.mean(axis=1) > 0.3)

    def pixels(y):
        """The row of the square picture at this height."""
        row = round(np.interp(y, [-1, 1], rows[[-1, 0]]))
        left = coloured[row].argmax()
        return image[row, left : left + np.ptp(rows)]

    palette = matplotlib.colormaps["viridis"](np.linspace(0, 1, 256))[:, :3]
    shades = np.abs(pixels(-0.6)[:, None] - palette).sum(axis=2).argmin(axis=1) / 255
    assert np.median(np.abs(shades - np.linspace(0, 1, len(shades)))) < 0.03
    white = np.linspace(-1, 1, len(shades))[pixels(0.3).min(axis=1) > 0.9]
    assert set(np.round(white, 1)) == {0, 0.5}


def test_picture_of_zero_and_bad_requests(comm, shared_path):
    solution = solution_of(*boxes(comm, 3), shape=(3,), field=lambda x: 0 * x)
    fdal.plot(solution, shared_path / "u.svg", plane=("x", -0.5), title="a $_$ b")
    assert "slice at x = -0.5" in (shared_path / "u.svg").read_text()
    with pytest.raises(fdal.InputError, match="must end in"):
        fdal.plot(solution, shared_path / "u.msh")
    with pytest.raises(fdal.InputError, match="plane must cut"):
        fdal.plot(solution, shared_path / "u.png", plane=("x", 2))


def test_report_as_text_and_json(comm, shared_path):
    background = fdal.box_mesh(comm, [-1, -1], [1, 1], 8)
    with fdal.diffusion(background, boxes(comm)[1], beta2=10.0, f=2.0) as problem:
        solution = problem.solve()
    text = fdal.summary(solution, {"mine": "42"})
    assert "81 background + 9 body + 9 multiplier" in text and "-0.5 into the body" in text
    assert text.splitlines()[-1].split() == ["mine", "42"]

    path = shared_path / "new/report.json"
    fdal.write_report(solution, path, {"mine": np.arange(2)})
    report = json.loads(path.read_text())
    assert report["mine"] == [0, 1] and report["iterations"] == solution.iterations
    assert report["body_flux"] == pytest.approx([-0.5])
    with pytest.raises((TypeError, RuntimeError), match="JSON"):
        fdal.write_report(solution, path, {"mine": object()})
    assert json.loads(path.read_text()) == report
