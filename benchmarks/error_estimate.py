"""The true error over the estimated one, on problems with known answers.

Each problem is estimated with the full second solve, with the coarsest that the default may take,
and, if it lists a tolerance, after refining to that. The run fails if a true error is above twice
its estimate.

    python benchmarks/error_estimate.py [WORD ...]      # only the problems whose names hold a word
"""

import sys
import warnings
from pathlib import Path
from unittest.mock import patch

from mpi4py import MPI

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))

from fdal_dolfinx.cli.console import say
from fdal_dolfinx.studies.accuracy import estimate
from helpers.exact import ElasticInclusion, Inclusion, SwollenBall
from helpers.known_answers import corner, end_of_held_side, heated, inclusion

# A name, the problem, and a tolerance or None.
PROBLEMS = [
    ("2D stiff disk", inclusion(Inclusion(2, 1e4), 32, 3), 1e-4),
    ("2D soft disk, curved, degree 2", inclusion(Inclusion(2, 0.01), 24, 2, 2, degree=2), 1e-5),
    ("2D hole of 16 facets, degree 2", inclusion(Inclusion(2, 0), 32, 2, degree=2), None),
    ("2D contact resistance, curved", inclusion(Inclusion(2, 10, 0.1), 32, 3, 2), None),
    ("2D heated disk of triangles", heated(2, 32, 3, simplex=True), 2e-3),
    ("2D elastic hole", inclusion(ElasticInclusion(0), 32, 3), 1e-3),
    (
        "2D elastic disk, curved, degree 2",
        inclusion(ElasticInclusion(50), 24, 2, 2, degree=2),
        None,
    ),
    ("2D corner", corner(2, 32), 5e-4),
    ("2D corner, degree 2", corner(2, 24, degree=2), 3e-4),
    ("2D end of a held side", end_of_held_side(32), 5e-3),
    ("2D stiff disk, FD-DLM", inclusion(Inclusion(2, 1e4), 32, 2, method="dlm"), 5e-3),
    ("3D stiff ball", inclusion(Inclusion(3, 1e4), 16, 2), None),
    ("3D hole, curved, degree 2", inclusion(Inclusion(3, 0), 8, 1, 2, degree=2), None),
    ("3D heated ball of tetrahedra", heated(3, 12, 2, simplex=True), None),
    ("3D elastic ball", inclusion(SwollenBall(3, 10), 10, 2), None),
    ("3D corner", corner(3, 16), None),
]


def solved(known, tolerance=None, estimate_error=True):
    with known.problem(MPI.COMM_WORLD, estimate_error=estimate_error) as problem:
        return problem.solve(tolerance=tolerance)


def main(words):
    warnings.simplefilter("ignore")
    say("| problem | true error | true / estimate | with the coarsest second solve | refined |")
    say("|---|---|---|---|---|")
    ratios = []
    for name, known, tolerance in PROBLEMS:
        if words and not any(word in name for word in words):
            continue
        solutions = [solved(known)]
        with patch.object(estimate, "_QUICK_BYTES", 0):
            solutions.append(solved(known, estimate_error="cheap"))
        solutions += [solved(known, tolerance)] if tolerance else []
        errors = [known.error_of(solution) for solution in solutions]
        for solution in solutions:
            assert solution.report["error_estimate"], solution.report["estimate_basis"]
        own = [e / s.report["error_estimate"] for e, s in zip(errors, solutions, strict=True)]
        refined = f"{own[2]:.2f} at {errors[2]:.1e}" if tolerance else ""
        say(f"| {name} | {errors[0]:.1e} | {own[0]:.2f} | {own[1]:.2f} | {refined} |")
        ratios += own
    say(f"{len(ratios)} ratios, from {min(ratios):.2f} to {max(ratios):.2f}")
    return int(max(ratios) > 2)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
