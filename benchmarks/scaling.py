"""How the cost grows with the unknowns and the bodies, and falls with a second rank.

    python benchmarks/scaling.py [PART ...] [--repeats 3]

Each run has a process of its own, follows a small one that compiles the forms, and is timed from
the finished meshes to the solution. Runs that are compared take turns, and the least time of each
counts. Run nothing else meanwhile.
"""

import argparse
import json
import os
import resource
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple


class Case(NamedTuple):
    """Stiff disks or balls, about `bodies` in a lattice, in a uniform box."""

    method: str
    dim: int
    cells: int
    refinements: int
    bodies: int = 1


def meshes(comm, case):
    import numpy as np

    import fdal_dolfinx as fdal

    centres, radius = np.array([0.013, -0.021, 0.017][: case.dim]), 0.3
    if case.bodies > 1:
        side = int(np.ceil(case.bodies ** (1 / case.dim) - 1e-9))
        places = np.indices([side] * case.dim).reshape(case.dim, -1).T
        places = places[np.random.default_rng(0).permutation(len(places))[: case.bodies]]
        centres, radius = (2 * places + 1) / side - 1, 0.6 * case.bodies ** (-1 / case.dim)
    make = fdal.disk_mesh if case.dim == 2 else fdal.ball_mesh
    background = fdal.box_mesh(comm, [-1] * case.dim, [1] * case.dim, case.cells)
    return background, make(comm, centres, radius, case.refinements)


def solve_poisson(background):
    import dolfinx.fem.petsc
    import ufl
    from dolfinx import fem

    from fdal_dolfinx.geometry.boundary import Boundary

    space = fem.functionspace(background, ("Lagrange", 1))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    boundary = Boundary(background)
    held = boundary.nodes_on(space, boundary.zones["all"]).astype("int32")
    options = {"ksp_type": "cg", "ksp_rtol": 1e-8, "pc_type": "gamg"}
    dolfinx.fem.petsc.LinearProblem(
        ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx(degree=2),
        v * ufl.dx(degree=2),
        bcs=[fem.dirichletbc(0.0, held, space)],
        petsc_options={**options, "ksp_error_if_not_converged": True},
        petsc_options_prefix="poisson_",
    ).solve()


def measure(case):
    """Print the seconds, and the peak memory of all ranks."""
    from mpi4py import MPI

    import fdal_dolfinx as fdal

    comm = MPI.COMM_WORLD
    for each in (Case(case.method, case.dim, 128 if case.dim == 2 else 24, 1), case):
        background, body = meshes(comm, each)
        comm.barrier()
        start = time.perf_counter()
        if each.method == "poisson":
            solve_poisson(background)
        else:
            options = {"method": each.method, "estimate_error": False}
            fdal.diffusion(background, body, 1, 1e4, 1, **options).solve()
        seconds = max(comm.allgather(time.perf_counter() - start))
    peak = comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    if comm.rank == 0:
        print(json.dumps({"seconds": seconds, "gib": peak / 2**20}))


def run(case, ranks):
    command = [sys.executable, "-Wignore", __file__, "--case", json.dumps(case)]
    if ranks > 1:
        search = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        command = [shutil.which("mpirun", path=search), "-n", str(ranks), *command]
    environment = {**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    printed = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout
    result = json.loads(printed.splitlines()[-1])
    print(*case, ranks, result, file=sys.stderr, flush=True)
    return result


def compared(case, others, repeats):
    """A table's row: a case's seconds and memory, and its time over that of some other runs."""
    runs = {"own": (case, 1), **others}
    rounds = [{name: run(*each) for name, each in runs.items()} for _ in range(repeats)]
    best = {
        name: min((results[name] for results in rounds), key=lambda result: result["seconds"])
        for name in runs
    }
    own = best.pop("own")
    cells = {name: f"{own['seconds'] / other['seconds']:.2f}" for name, other in best.items()}
    if "tenth" in best:
        cells["memory"] = f"{own['gib'] / best['tenth']['gib']:.1f}"
    ratios = [cells.get(name, "") for name in ("poisson", "tenth", "memory", "ranks")]
    return [f"{own['seconds']:.1f}", f"{own['gib']:.1f}", *ratios]


def one_body(method, dim, small, large):
    case = Case(method, dim, *large)
    others = {"tenth": (Case(method, dim, *small), 1), "ranks": (case, 2)}
    if method == "sharp":
        others["poisson"] = case._replace(method="poisson"), 1
    return case, others


def many_bodies(dim, small, large, refinements):
    tenth = Case("sharp", dim, small, refinements, 100)
    return Case("sharp", dim, large, refinements, 1000), {"tenth": (tenth, 1)}


# The cells a side and the body's refinements, for a tenth of the size and for the whole.
PARTS = {
    "sharp-2d": one_body("sharp", 2, (316, 5), (1000, 7)),
    "sharp-3d": one_body("sharp", 3, (46, 3), (99, 4)),
    "dlm-2d": one_body("dlm", 2, (316, 4), (1000, 6)),
    "dlm-3d": one_body("dlm", 3, (46, 2), (99, 3)),
    "poisson-2d": one_body("poisson", 2, (316, 0), (1000, 0)),
    "poisson-3d": one_body("poisson", 3, (46, 0), (99, 0)),
    "disks": many_bodies(2, 158, 500, 2),
    "balls": many_bodies(3, 28, 60, 1),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of: {', '.join(PARTS)}")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--case", type=json.loads, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.case:
        measure(Case(*args.case))
        return
    if set(args.parts) - set(PARTS):
        parser.error(f"the parts are: {', '.join(PARTS)}")
    ratios = "over Poisson | over a tenth the size | the same for memory | one rank over two"
    print(f"| | seconds | GiB | {ratios} |\n{'|---' * 7}|")
    for name in args.parts or PARTS:
        print(f"| {name} | {' | '.join(compared(*PARTS[name], args.repeats))} |", flush=True)


if __name__ == "__main__":
    main()
