"""The true error of a shape's effective conductivity, and its estimate over that error.

python benchmarks/shape_accuracy.py
"""

import warnings

from mpi4py import MPI

import fitted_necks
import numpy as np
from equal_accuracy_cases import close_packing
from multipole import conductivity as by_multipoles

import fdal_dolfinx as fdal

OFF_GRID = np.array([0.513, 0.478, 0.531])


def gyroid(x):
    sin, cos = np.sin(2 * np.pi * x), np.cos(2 * np.pi * x)
    return sin[0] * cos[1] + sin[1] * cos[2] + sin[2] * cos[0]


def square(x):
    return np.abs(x[:2].T - OFF_GRID[:2]).max(axis=1) - 0.25


def necked(dim, radius, beta, beta2):
    true = fitted_necks.conductivity(dim, radius, beta, beta2, 1e-5 if dim == 2 else 1e-3)
    return dim, fdal.Balls(OFF_GRID[:dim], radius), beta, beta2, true


def forty_balls(beta2):
    centres, radius = close_packing(40)
    return 3, fdal.Balls(centres, radius), 1, beta2, by_multipoles(centres, radius, beta2)


# The dimension, the shape, β, β₂ and the true value. Those of the first four are from FANS, to the
# digits shown, and that of the square is Obnosov's.
CASES = {
    "touching pores": lambda: (3, fdal.Balls(OFF_GRID, 0.5), 1, 0, 0.343),
    "overlapping pores": lambda: (3, fdal.Balls(OFF_GRID, 0.6), 1, 0, 0.0942),
    "a void gyroid": lambda: (3, fdal.Implicit(gyroid), 1, 0, 0.3329),
    "a gyroid at 10": lambda: (3, fdal.Implicit(gyroid), 1, 10, 4.270),
    "a square at 10": lambda: (2, fdal.Implicit(square), 1, 10, np.sqrt(31 / 13)),
    "40 balls at 10": lambda: forty_balls(10),
    "40 balls at 100": lambda: forty_balls(100),
    "disks with necks, at 100": lambda: necked(2, 0.55, 1, 100),
    "disks with necks, alone": lambda: necked(2, 0.52, 0, 1),
    "balls with necks, at 100": lambda: necked(3, 0.55, 1, 100),
    "balls with necks, alone": lambda: necked(3, 0.52, 0, 1),
}


def main():
    warnings.simplefilter("ignore")
    for name, case in CASES.items():
        dim, shape, beta, beta2, true = case()
        true = true * np.eye(dim) if np.isscalar(true) else true
        cells = []
        for count in (8, 12, 16):
            background = fdal.box_mesh(MPI.COMM_WORLD, [0] * dim, [1] * dim, count)
            result = fdal.effective_conductivity(background, shape, beta, beta2, rtol=1e-6)
            scales = np.sqrt(np.outer(np.diag(true), np.diag(true)))
            error = np.abs((result.tensor - true) / scales).max()
            # The last digit of FANS's values hides our error.
            ratio = "" if name in list(CASES)[:4] else f"{result.error_estimate / error:.1f}"
            cells.append(f"{error:.2%} | {ratio}")
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
