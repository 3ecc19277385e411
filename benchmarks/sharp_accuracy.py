"""The sharp method against exact solutions, as Markdown tables.

    [mpirun -n 2] python benchmarks/sharp_accuracy.py [PART ...]

The exit status is 1 if a target is missed. The problems are those of tests/helpers/exact.py.
"""

import argparse
import os
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np

sys.path.append(str(Path(__file__).resolve().parent.parent / "tests"))
from helpers import exact

comm = MPI.COMM_WORLD
# The errors are known here, so no second solve need estimate them.
os.environ["FDAL_ESTIMATE"] = "0"


def jumps():
    """The disk on 64² cells, degree 1: field error / flux error in the body."""
    ratios = 1, 0.5, 0.25
    yield ["β₂/β", *(f"body cells {ratio:g}" for ratio in ratios)], True
    for jump in (0, 1e-10, 1e-2, 10, 1e4, 1e10):
        errors = [exact.measure(exact.Inclusion(2, jump), comm, 64, ratio=r) for r in ratios]
        cells = [f"{e.field:.1e}" + f" / {e.inside:.2%}" * bool(jump) for e in errors]
        yield [f"{jump:g}", *cells], all(e.field < 2.5e-3 and not e.inside > 0.01 for e in errors)


def orders():
    """The field error as both meshes are halved; the body is curved for degree 2."""
    yield ["problem", "degree", "cells a side", "field errors", "order"], True
    plane = {1: (32, 64, 128, 256), 2: (16, 32, 64, 128)}
    solid = {1: (16, 32, 64), 2: (8, 16, 32)}
    for name, case, sizes, options in (
        ("disk, β₂ = 1e4", exact.Inclusion(2, 1e4), plane, {}),
        ("the same on triangles", exact.Inclusion(2, 1e4), plane, {"triangles": True}),
        ("disk with contact resistance", exact.Inclusion(2, 10, 0.05), plane, {}),
        ("elastic disk, 1e4", exact.ElasticInclusion(1e4), plane, {}),
        ("Kirsch's hole", exact.ElasticInclusion(0), plane, {}),
        ("ball, β₂ = 1e4", exact.Inclusion(3, 1e4), solid, {}),
        ("elastic ball, 10", exact.SwollenBall(3, 10), {1: (16, 32)}, {}),
    ):
        for degree, counts in sizes.items():
            errors = [exact.measure(case, comm, n, degree, **options).field for n in counts]
            order = -np.polyfit(np.log(counts), np.log(errors), 1)[0]
            listed = ", ".join(f"{error:.1e}" for error in errors)
            row = [name, str(degree), f"{counts[0]} to {counts[-1]}", listed, f"{order:.2f}"]
            yield row, order >= {1: 1.9, 2: 2.5}[degree]


def array():
    """Disks in a square array on 64² cells, degree 2: the error of the effective conductivity."""
    yield ["area fraction", "conductors", "holes"], True
    for fraction, value, target in (
        (0.5, 3.080198, 1e-4),
        (0.7, 7.432709, 1e-4),
        (0.78, 35.93392, 2e-3),
    ):
        conductors, holes = (exact.square_array(comm, fraction, beta2) for beta2 in (1e10, 0))
        errors = abs(conductors / value - 1), abs(holes * value - 1)
        yield [f"{fraction:g}", *(f"{error:.0e}" for error in errors)], max(errors) < target


def sliding():
    """A disk slides through a cell in 24 steps: the least and the greatest field error."""
    yield ["β₂/β", "degree", "least", "greatest"], True
    for jump in (0, 1e4):
        for degree in (1, 2):
            cells, errors = 64 // degree, []
            for step in range(24):
                case = exact.Inclusion(2, jump, centre=np.array([2, 1]) / cells * step / 24)
                errors.append(exact.measure(case, comm, cells, degree).field)
            row = [f"{jump:g}", str(degree), f"{min(errors):.1e}", f"{max(errors):.1e}"]
            yield row, max(errors) < 3 * min(errors)


PARTS = {part.__name__: part for part in (jumps, orders, array, sliding)}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of: {', '.join(PARTS)}")
    names = parser.parse_args().parts or list(PARTS)
    if set(names) - set(PARTS):
        parser.error(f"the parts are: {', '.join(PARTS)}")

    def say(text):
        if comm.rank == 0:
            print(text, flush=True)

    missed = False
    for name in names:
        say(f"\n{PARTS[name].__doc__}\n")
        for number, (cells, met) in enumerate(PARTS[name]()):
            say(f"| {' | '.join(cells)} |" + " MISSED" * (not met))
            if number == 0:
                say("|---" * len(cells) + "|")
            missed |= not met
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
