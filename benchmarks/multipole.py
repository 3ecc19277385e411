"""Checks demos/random_balls.py against Rayleigh's multipole method, and measures its cost.

    python benchmarks/multipole.py [the demo's options]

The multipole method shares no code with the library: each ball scatters the field of all the
others and of their periodic images, in solid harmonics.
"""

import itertools
import math
import resource
import runpy
import time
from pathlib import Path

import numpy as np


def irregular_harmonics(points, most):
    """Yields l, m ≥ 0 and (l - m)! P_l^m e^{imφ} / r^{l+1} at points; zero at the origin."""
    x, y, z = np.moveaxis(points, -1, 0)
    squares = x**2 + y**2 + z**2
    inverse = np.divide(1, squares, out=np.zeros_like(squares), where=squares > 0)
    sectoral = np.sqrt(inverse) + 0j
    for m in range(most + 1):
        before, value = 0, sectoral
        for n in range(m, most + 1):
            yield n, m, value
            before, value = value, ((2 * n + 1) * z * value - (n**2 - m**2) * before) * inverse
        sectoral = (2 * m + 1) * (x + 1j * y) * inverse * sectoral


def lattice_sums(offsets, most, shells):
    """The harmonics at offsets in the unit cube, summed over a cube of images, by l² + l + m."""
    sums = np.zeros(((most + 1) ** 2, *offsets.shape[:-1]), complex)
    for step in itertools.product(range(-shells, shells + 1), repeat=3):
        # Far images matter to the lowest orders alone.
        distance = max(map(abs, step))
        orders = min(most, most if distance < 2 else 6 if distance == 2 else 4)
        for n, m, value in irregular_harmonics(offsets + step, orders):
            sums[n * n + n + m] += value
    for n in range(most + 1):
        for m in range(1, n + 1):
            sums[n * n + n - m] = (-1) ** m * sums[n * n + n + m].conj()
    return sums


def conductivity(centres, radius, beta2, orders=8, shells=3):
    """The tensor of equal balls in a periodic unit cube of conductivity 1."""
    sums = lattice_sums((centres[:, None] - centres + 0.5) % 1 - 0.5, 2 * orders, shells)
    n, m = np.array([(n, m) for n in range(1, orders + 1) for m in range(-n, n + 1)]).T
    norms = np.array(
        [math.factorial(a + b) * math.factorial(a - b) for a, b in zip(n, m, strict=True)], float
    )
    response = -n * (beta2 - 1) / (n * beta2 + n + 1) * radius ** (2 * n + 1) / norms
    total = n[:, None] + n
    entry = total * (total + 1) + m - m[:, None]

    # A load is the field in a cubic cavity of the composite: one of the harmonics of order 1.
    dipoles = np.empty((3, 3), complex)
    for load in range(3):
        strengths = np.zeros((len(centres), len(n)), complex)
        change = np.inf
        while change > 1e-7 * np.abs(strengths[:, :3]).max():
            scattered = (sums @ strengths)[entry, :, np.arange(len(n))].sum(axis=1).T
            before, strengths = (
                strengths,
                response * ((-1.0) ** (n + m) * scattered + (np.arange(len(n)) == load)),
            )
            change = (np.abs(strengths - before) * np.sqrt(norms) / radius ** (n - 1)).max()
        dipoles[:, load] = norms[:3] * strengths[:, :3].sum(axis=0)
    gradients = np.array([[-0.5, 0.5j, 0], [0, 0, 1], [0.5, 0.5j, 0]]).T
    polarisation = -4 * np.pi * (gradients @ dipoles @ np.linalg.inv(gradients)).real
    return np.eye(3) + polarisation @ np.linalg.inv(np.eye(3) - polarisation / 3)


if __name__ == "__main__":
    demo = runpy.run_path(str(Path(__file__).parent.parent / "demos/random_balls.py"))
    comm = demo["comm"]
    seconds = comm.allreduce(time.process_time())
    memory = comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 2**20
    if comm.rank == 0:
        print(f"{seconds:.0f} CPU seconds and {memory:.1f} GiB on {demo['cells']}^3 cells")
        exact = conductivity(demo["centres"], demo["radius"], demo["args"].beta2)
        error = np.abs(demo["result"].tensor - exact) / np.sqrt(np.outer(*[np.diag(exact)] * 2))
        print(f"multipoles:\n{exact}\nlargest relative error of an entry: {error.max():.1e}")
