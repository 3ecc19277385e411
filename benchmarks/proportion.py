"""Shows that inputs which invite an explosion cost time in proportion to their size.

Each case runs at two sizes about ten times apart, on one rank. Times are CPU seconds.

    OMP_NUM_THREADS=1 python benchmarks/proportion.py [CASE ...]
"""

import sys
import time

from mpi4py import MPI

import numpy as np
from dolfinx import fem

import fdal_dolfinx as fdal

COMM = MPI.COMM_SELF


def coupling(dim, cells, simplex, move):
    """The matrix C for a box in a box, with both meshes moved alike."""
    body = fdal.box_mesh(COMM, [0.2] * dim, [0.8] * dim, cells // 2, simplex=simplex)
    background = fdal.box_mesh(COMM, [0] * dim, [1] * dim, cells, simplex=simplex)
    for mesh in (body, background):
        mesh.geometry.x[:, :dim] = move(mesh.geometry.x[:, :dim])
    spaces = [fem.functionspace(mesh, ("Lagrange", 1)) for mesh in (body, background)]
    start = time.process_time()
    fdal.assemble_coupling(*spaces).destroy()
    return background.topology.index_map(dim).size_global, time.process_time() - start


def soft_body(cells, refinements):
    """Set-up and solve with GAMG, for a soft disk that is much finer than the background."""
    background = fdal.box_mesh(COMM, [-1, -1], [1, 1], cells)
    body = fdal.disk_mesh(COMM, [0, 0], 0.3, refinements)
    data = {"bcs": {"xmin": 0, "xmax": 1}, "petsc_options": {"fdal_multigrid": "gamg"}}
    with fdal.diffusion(background, body, beta2=0.2, **data) as problem:
        start = time.process_time()
        problem.solve()
        return body.topology.index_map(2).size_global, time.process_time() - start


def squeezed(x):
    return x * [1, 1e-4]


def oblique(x):
    return squeezed(x) @ np.array([[0.8, 0.6], [-0.6, 0.8]])


CASES = {
    "tetrahedra": lambda large: coupling(3, 26 if large else 12, True, lambda x: x),
    "graded-tetrahedra": lambda large: coupling(3, 26 if large else 12, True, lambda x: x**1.3),
    "stretched": lambda large: coupling(2, 632 if large else 200, False, squeezed),
    "oblique-triangles": lambda large: coupling(2, 316 if large else 100, True, oblique),
    "soft-body": lambda large: soft_body(128, 6) if large else soft_body(32, 4),
}

if __name__ == "__main__":
    print("| case | cells | seconds | cells | seconds | growth of size | growth of time |")
    print("|---|---|---|---|---|---|---|")
    for name in sys.argv[1:] or CASES:
        CASES[name](False)  # Loads and compiles.
        (small, short), (large, long) = CASES[name](False), CASES[name](True)
        print(
            f"| {name} | {small:,} | {short:.2f} | {large:,} | {long:.2f} | {large / small:.1f} "
            f"| {long / short:.1f} |",
            flush=True,
        )
