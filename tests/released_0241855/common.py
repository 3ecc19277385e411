"""The problems, the reports' keys and the file readers that these tests share."""

import json
import warnings
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import meshio
import numpy as np

import fdal_dolfinx as fdal

COMM = MPI.COMM_WORLD
DATA = Path(__file__).parent / "data"
PROGRAMS = Path(__file__).parent / "programs"
PNG = b"\x89PNG"

REPORT_KEYS = {
    *("method", "dofs", "ranks", "preconditioner", "multigrid", "reason", "iterations", "cycles"),
    *("converged", "residual", "true_residual", "rounding_floor", "u_max", "bodies"),
    *("body_measure", "mesh_ratio", "seconds", "warnings", "error_estimate", "facet_error"),
    *("estimate_basis", "estimate_seconds", "peak_stress_converged", "notes"),
}
FILE_KEYS = REPORT_KEYS | {
    *("body_centres", "body_flux", "body_mean", "body_min", "body_max"),
    *("side_flux", "sources", "tag_values", "peak_stress"),
}

# The conductivity of `disks.csv`, with glass = 10 and pore = 0, by multipoles and collocation.
TRUE_CELL = np.diag([0.807402, 0.850762])

# The laminate: steel in 0 < x < 0.3 and copper in 0.3 < x < 0.6, across the box of `wall.msh`.
LOWER, UPPER, CELLS = [-0.45, 0], [1.05, 1], [12, 4]
OUTSIDE, LAYER = 0.9, 0.3


def assert_close(found, true, rel=1e-6):
    """Of one shape, and equal to within `rel` of the largest true value. NaN fails."""
    true = np.asarray(true, dtype=float)
    assert np.shape(found) == true.shape
    np.testing.assert_allclose(found, true, rtol=0, atol=rel * np.abs(true).max(), equal_nan=False)


def solve(problem, **options):
    with problem:
        return problem.solve(**options)


def laminate():
    """Its background, body and tags."""
    parts = [
        fdal.Part(DATA / "layer.msh", name="steel"),
        fdal.Part(DATA / "layer.msh", position=(LAYER, 0), name="copper"),
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The reader tells of the nodes that it merges.
        return fdal.box_mesh(COMM, LOWER, UPPER, CELLS), *fdal.read_mesh(parts, COMM)


def disk_in_box(cells=16, refinements=2):
    """A curved disk of radius 0.4 in the middle of [-1, 1]²."""
    background = fdal.box_mesh(COMM, [-1, -1], [1, 1], cells)
    return background, fdal.disk_mesh(COMM, [0, 0], 0.4, refinements, order=2)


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


def is_png(path):
    return Path(path).read_bytes().startswith(PNG)
