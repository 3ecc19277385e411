"""The small problem, the report's keys and the file readers that these tests share."""

import json
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import meshio
import numpy as np
import pytest

import fdal_dolfinx as fdal

COMM = MPI.COMM_WORLD
DATA = Path(__file__).parent / "data"
PROGRAMS = Path(__file__).parent / "programs"
POINTS = [[0, 0], [-0.5, 0.5]]
AREA = 0.61**2
PNG = b"\x89PNG"

REPORT_KEYS = {
    *("dofs", "ranks", "preconditioner", "multigrid", "reason", "iterations", "cycles"),
    *("converged", "residual", "true_residual", "rounding_floor", "u_max", "bodies"),
    *("body_measure", "mesh_ratio", "seconds"),
}
FILE_KEYS = REPORT_KEYS | {"body_centres", "body_flux"}
PHASES = {"mesh", "assembly", "coupling", "setup", "solve", "total"}
PRECONDITIONERS = [
    *("auto", "al-factor", "al-smooth", "direct"),
    *("al", "al-ideal", "mal", "mal-ideal", "block-triangular"),
]

# u at POINTS on `meshes()`, with β = 1, β₂ = 10, f = 1, f₂ = 2 and u = 0 on the boundary.
SQUARE = [0.315397765, 0.200375622]
# The same with the paper's 2×2 Gauss rule in the coupling.
SQUARE_GAUSS = [0.315220748, 0.200116029]


def close(expected, rel=1e-6):
    """Equal to within `rel` of the largest expected value."""
    expected = np.asarray(expected, dtype=float)
    tolerance = rel * np.abs(expected).max()
    return pytest.approx(expected if expected.ndim else float(expected), rel=0, abs=tolerance)


def meshes():
    """The same background and body as `data/box.msh` and `data/square.msh`."""
    background = fdal.box_mesh(COMM, [-1, -1], [1, 1], 16)
    return background, fdal.box_mesh(COMM, [-0.14, -0.14], [0.47, 0.47], 4)


def solve(problem):
    with problem:
        return problem.solve()


def solve_square(**options):
    return solve(fdal.diffusion(*meshes(), 1.0, 10.0, 1.0, 2.0, **options))


def read_json(path):
    return json.loads(Path(path).read_bytes())


def read_series(path):
    """The time of each step of a PVD file, or None, and the step's first piece."""
    steps = {}
    for entry in ElementTree.parse(path).iter("DataSet"):
        index, time = Path(path).parent / entry.get("file"), entry.get("timestep")
        piece = next(ElementTree.parse(index).iter("Piece"))
        steps[time and float(time)] = meshio.read(index.parent / piece.get("Source"))
    return steps
