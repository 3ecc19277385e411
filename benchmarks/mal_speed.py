"""Times `mal`, with each AMG that PETSc has, against the authors' program, on one core.

    python benchmarks/mal_speed.py path/to/elliptic_interface [--level 6] [--rounds 3]

The solvers take turns, so that a drifting machine slows them alike. The exit status is 1 if a
solve is less than 1.5 times as fast as theirs, or its outer count is more than one from theirs.
"""

import argparse
import sys
from statistics import median

from mpi4py import MPI
from petsc4py import PETSc

from peer import BODIES, run_peer

from fdal_dolfinx.paper import cases
from fdal_dolfinx.paper.measure import OF_THE_TABLES

LEAST_RATIO = 1.5


def run_ours(multigrid, shape, level, beta2):
    options = {"fdal_multigrid": multigrid, **OF_THE_TABLES["mal"].petsc_options()}
    with getattr(cases, shape)(MPI.COMM_SELF, level, beta2, petsc_options=options) as problem:
        return problem.solve().report


def seconds(runs, phase):
    return median(run["seconds"][phase] for run in runs)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("peer", help="the authors' elliptic_interface")
    parser.add_argument("--shape", choices=BODIES, default="square")
    parser.add_argument("--level", type=int, default=6)
    parser.add_argument("--beta2", type=float, default=1e7)
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    case = args.shape, args.level, args.beta2
    multigrids = ["gamg", "boomeramg"] if PETSc.Sys.hasExternalPackage("hypre") else ["gamg"]
    for multigrid in multigrids:
        # So that no figure includes compiling forms or loading libraries.
        run_ours(multigrid, args.shape, 2, args.beta2)

    theirs, ours = [], {multigrid: [] for multigrid in multigrids}
    for _ in range(args.rounds):
        theirs.append(run_peer(args.peer, *case, probes=[[0, 0]]))
        for multigrid, runs in ours.items():
            runs.append(run_ours(multigrid, *case))

    print("| solver | outer | inner | set-up, s | solve, s | theirs over ours | with our set-up |")
    print("|---|---|---|---|---|---|---|")
    their_count, their_solve = theirs[0]["iterations"], seconds(theirs, "solve")
    print(f"| the authors' | {their_count} | | not timed | {their_solve:.1f} | | |")
    met = True
    for multigrid, runs in ours.items():
        count, setup, solve = runs[0]["iterations"], seconds(runs, "setup"), seconds(runs, "solve")
        inner = runs[0]["cycles"] / count
        print(
            f"| {multigrid} | {count} | {inner:.1f} | {setup:.1f} | {solve:.1f} "
            f"| {their_solve / solve:.2f} | {their_solve / (setup + solve):.2f} |"
        )
        met &= their_solve / solve >= LEAST_RATIO and abs(count - their_count) <= 1
    for name, runs in {"the authors'": theirs, **ours}.items():
        print(f"{name}, each solve:", *(f"{run['seconds']['solve']:.1f}" for run in runs))
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
