"""Runs the authors' program, `elliptic_interface`, with the paper's settings for `mal`."""

import os
import re
import subprocess
import tempfile
from pathlib import Path

import meshio
import numpy as np
import scipy.spatial

BODIES = {
    "square": ("hyper_cube", "-0.14: 0.47: true", 2),
    "disk": ("hyper_ball", "0.,0. : 0.3 : false", 0),
}
TIMERS = {
    "mesh": ["Grid generation"],
    "assembly": ["System setup", "Assemble matrices"],
    "coupling": ["Coupling setup"],
    "solve": ["Solve system"],
}


def parameters(shape, level, beta2):
    generator, arguments, refinements = BODIES[shape]
    settings = {
        "Beta_1": 1,
        "Beta_2": beta2,
        "Homogeneous Dirichlet boundary ids": "0,1,2,3",
        "Output directory": "fields",
        "Perform convergence study": "false",
        "Perform sanity checks": "false",
        "Use fixed (inner) iterations": "false",
        "Right hand side f_1": {"Function expression": 1},
        "Right hand side f_2 - f": {"Function expression": 1},
        "AL preconditioner": {
            "Use diagonal inverse": "true",
            "Use modified AL preconditioner": "true",
            "gamma fluid": 10,
            "gamma solid": 1e-2,
        },
        "Grid generation": {
            "Background grid generator": "hyper_cube",
            "Background grid generator arguments": "-1.: 1: true",
            "Immersed grid generator": generator,
            "Immersed grid generator arguments": arguments,
        },
        "Inner solver control": {"Max steps": 100000, "Reduction": 1e-20, "Tolerance": 1e-2},
        "Outer solver control": {"Max steps": 1000, "Reduction": 1e-10, "Tolerance": 1e-10},
        "Refinement and remeshing": {
            "Initial background refinement": 4 + level,
            "Initial immersed refinement": refinements + level,
            "Refinemented cycles": 1,
        },
    }

    def text(name, value):
        if not isinstance(value, dict):
            return f"set {name} = {value}\n"
        return f"subsection {name}\n{''.join(text(*item) for item in value.items())}end\n"

    return text("Elliptic Interface Problem", settings)


def run_peer(executable, shape, level, beta2, probes):
    """Its own timers, which leave out the set-up of AMG, and u if it writes the field."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "case.prm").write_text(parameters(shape, level, beta2))
        threads = {**os.environ, "OMP_NUM_THREADS": "1", "DEAL_II_NUM_THREADS": "1"}
        log = subprocess.run(
            [executable, "case.prm"],
            cwd=folder,
            env=threads,
            check=True,
            capture_output=True,
            text=True,
        ).stdout
        seconds = {
            phase: sum(float(re.search(rf"{n}, wall time: (\S+)s\.", log)[1]) for n in names)
            for phase, names in TIMERS.items()
        }
        background, body = map(int, re.findall(r"N DoF \w+: (\d+)", log))
        result = {
            "dofs": [background, body, body],
            "iterations": int(re.search(r"Solved in (\d+)", log)[1]),
            "seconds": {**seconds, "total": sum(seconds.values())},
        }
        # It writes single precision, and only below a million cells.
        field = Path(folder, "fields", "solution-background-0.vtu")
        if field.exists():
            mesh = meshio.read(field)
            nearest = scipy.spatial.KDTree(mesh.points[:, :2]).query(probes)[1]
            result["values"] = np.ravel(mesh.point_data["u"])[nearest].tolist()
    return result
