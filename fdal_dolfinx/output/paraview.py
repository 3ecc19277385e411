"""Writes both meshes' fields as VTU files, with a PVD file each for ParaView to open."""

from __future__ import annotations

import math
import re
import shutil
from contextlib import suppress
from pathlib import Path

import meshio
import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.output.drawn_meshes import DrawnMesh, drawn_meshes
from fdal_dolfinx.output.files import StrPath, check_folder, replace_file, writing
from fdal_dolfinx.results.solution import Solution
from fdal_dolfinx.support.parallel import fail_together

_MESHES = ("background", "body")
_HEADER = '<?xml version="1.0"?>\n<!-- Written by fdal_dolfinx -->\n'
_ENTRY = re.compile(r'<DataSet (?:timestep="([-+.\de]+)" )?file="(fields-\d+)/')
_OUR_FILE = re.compile(r"(background|body)(\.pvtu|-\d+\.vtu)")
# By dimension and number of vertices: meshio's name, and VTK's order of the vertices.
_CELLS = {
    (2, 3): ("triangle", [0, 1, 2]),
    (2, 4): ("quad", [0, 1, 3, 2]),
    (3, 4): ("tetra", [0, 1, 2, 3]),
    (3, 8): ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6]),
}

_Steps = dict[str, float | None]
"""The time of each subfolder of VTU files."""


def write_fields(solution: Solution, folder: StrPath, time: float | None = None) -> None:
    """Write u to `background.pvd`, and u2 and the multiplier to `body.pvd`. Collective.

    Both get the heat flux, or the stress and the von Mises stress, in each cell.
    Each rank writes its own cells to a new subfolder. Earlier output goes only once that is
    complete, and other files in the folder are left alone.

    Args:
        solution: The fields. FD-DLM's are drawn where their meshes are now, and the sharp
            method's where they were solved for.
        folder: Where to write; it is made if need be.
        time: Add a step to the folder's series, in place of any steps from this time on.
    """
    folder, comm = Path(folder), solution.u.function_space.mesh.comm
    if time is not None and not math.isfinite(time):
        raise InputError(f"time must be finite; got {time}.")
    meshes = drawn_meshes(solution)
    step = None
    with fail_together(comm), writing(folder):
        if comm.rank == 0:
            check_fields_folder(folder)
            step = _new_step(folder)
    step = Path(comm.bcast(step))
    try:
        for name, drawn in meshes.items():
            filled = np.flatnonzero(comm.allgather(len(drawn.cells)))
            with fail_together(comm), writing(folder):
                if comm.rank in filled:
                    _write_vtu(step / f"{name}-{comm.rank}.vtu", drawn)
                if comm.rank == 0:
                    (step / f"{name}.pvtu").write_text(_index(name, drawn, filled))
    except Exception:
        if comm.rank == 0:
            shutil.rmtree(step, ignore_errors=True)
        raise
    with fail_together(comm), writing(folder):
        if comm.rank == 0:
            _publish(folder, step.name, None if time is None else float(time))


def check_fields_folder(folder: Path) -> None:
    """Raise unless `write_fields` can write here without replacing someone else's file."""
    check_folder(folder)
    with writing(folder):
        for name in _MESHES:
            _steps(folder / f"{name}.pvd")


def _steps(path: Path) -> _Steps:
    if not path.exists():
        return {}
    text = path.read_text(errors="replace")
    if not text.startswith(_HEADER):
        raise InputError(f"{path} was written by another program. Move it, or use another folder.")
    return {step: float(time) if time else None for time, step in _ENTRY.findall(text)}


def _new_step(folder: Path) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    numbers = (path.name.removeprefix("fields-") for path in folder.glob("fields-*"))
    last = max((int(number) for number in numbers if number.isdecimal()), default=-1)
    step = folder / f"fields-{last + 1:04d}"
    step.mkdir()
    return step


def _publish(folder: Path, step: str, time: float | None) -> None:
    """Point the PVD files at the new step, then remove the steps that it replaces."""
    before = _steps(folder / "body.pvd") | _steps(folder / "background.pvd")
    steps: _Steps = {
        s: t for s, t in before.items() if t is not None and time is not None and t < time
    }
    steps[step] = time
    for name in _MESHES:
        lines = [
            "<DataSet " + ("" if t is None else f'timestep="{t}" ') + f'file="{s}/{name}.pvtu"/>'
            for s, t in steps.items()
        ]
        replace_file(folder / f"{name}.pvd", _document("Collection", lines).encode())
    for old in before.keys() - steps.keys():
        # A subfolder stays if it holds someone else's file.
        with suppress(OSError):
            for path in (folder / old).iterdir():
                if _OUR_FILE.fullmatch(path.name):
                    path.unlink()
            (folder / old).rmdir()


def _document(kind: str, lines: list[str]) -> str:
    opening = f'<VTKFile type="{kind}" version="0.1" byte_order="LittleEndian">'
    return _HEADER + "\n".join([opening, f"<{kind}>", *lines, f"</{kind}>", "</VTKFile>\n"])


def _index(name: str, drawn: DrawnMesh, ranks: NDArray) -> str:
    lines = ['<PPoints><PDataArray type="Float64" NumberOfComponents="3"/></PPoints>']
    for kind, data in (("PPointData", drawn.point_data), ("PCellData", drawn.cell_data)):
        arrays = [
            f'<PDataArray type="Float64" Name="{field}" NumberOfComponents="{_width(values)}"/>'
            for field, values in data.items()
        ]
        lines += [f"<{kind}>", *arrays, f"</{kind}>"]
    lines += [f'<Piece Source="{name}-{rank}.vtu"/>' for rank in ranks]
    return _document("PUnstructuredGrid", lines)


def _width(values: NDArray) -> int:
    """ParaView takes only three components for a point or a vector."""
    return 3 if values.shape[1] == 2 else values.shape[1]


def _padded(values: NDArray) -> NDArray:
    width = _width(values)
    return values[:, 0] if width == 1 else np.pad(values, [(0, 0), (0, width - values.shape[1])])


def _write_vtu(path: Path, drawn: DrawnMesh) -> None:
    kind, order = _CELLS[drawn.points.shape[1], drawn.cells.shape[1]]
    mesh = meshio.Mesh(
        _padded(drawn.points),
        [(kind, drawn.cells[:, order])],
        point_data={name: _padded(values) for name, values in drawn.point_data.items()},
        cell_data={name: [_padded(values)] for name, values in drawn.cell_data.items()},
    )
    meshio.vtu.write(path, mesh)
