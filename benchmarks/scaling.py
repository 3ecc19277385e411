"""The sharp method around one stiff body, against plain Poisson, size and ranks.

    python benchmarks/sharp_scaling.py

Each run has a process of its own, follows a small one that compiles the forms, and is timed from
the finished meshes to the solution. Run nothing else meanwhile.
"""

import json
import os
import resource
import shutil
import subprocess
import sys
import time
from pathlib import Path

# By dimension: the cells a side and the body's refinements for 1e5 unknowns, and for 1e6.
SIZES = {2: ((316, 5), (1000, 7)), 3: ((46, 3), (99, 4))}


def solve(method, dim, cells, refinements):
    from mpi4py import MPI

    import dolfinx.fem.petsc
    import ufl
    from dolfinx import fem

    import fdal_dolfinx as fdal
    from fdal_dolfinx.physics.boundary import side_conditions

    comm = MPI.COMM_WORLD
    background = fdal.box_mesh(comm, [-1] * dim, [1] * dim, cells)
    round_mesh = fdal.disk_mesh if dim == 2 else fdal.ball_mesh
    body = round_mesh(comm, [0.013, -0.021, 0.017][:dim], 0.3, refinements)
    start = time.perf_counter()
    if method == "poisson":
        space = fem.functionspace(background, ("Lagrange", 1))
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        options = {"ksp_type": "cg", "ksp_rtol": 1e-8, "pc_type": "gamg"}
        dolfinx.fem.petsc.LinearProblem(
            ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx(degree=2),
            v * ufl.dx(degree=2),
            bcs=side_conditions(space, {"all": 0}),
            petsc_options={**options, "ksp_error_if_not_converged": True},
            petsc_options_prefix="poisson_",
        ).solve()
    else:
        fdal.diffusion(background, body, 1, 1e4, 1, method=method, estimate_error=False).solve()
    seconds = max(comm.allgather(time.perf_counter() - start))
    memory = comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 2**20
    return {"seconds": seconds, "gib": memory} if comm.rank == 0 else None


def run(method, dim, size, ranks=1):
    command = [sys.executable, __file__, method, *map(str, (dim, *size))]
    if ranks > 1:
        search = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        command = [shutil.which("mpirun", path=search), "-n", str(ranks), *command]
    environment = {**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    printed = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout
    return json.loads(printed.splitlines()[-1])


def main():
    print("| | seconds | GiB | over Poisson | over a tenth the size | one rank over two |")
    print("|---" * 6 + "|")
    for dim, (small, large) in SIZES.items():
        ours, poisson = (run(method, dim, large) for method in ("sharp", "poisson"))
        others = poisson, run("sharp", dim, small), run("sharp", dim, large, ranks=2)
        ratios = " | ".join(f"{ours['seconds'] / other['seconds']:.2f}" for other in others)
        print(f"| {dim}D | {ours['seconds']:.1f} | {ours['gib']:.1f} | {ratios} |", flush=True)


if __name__ == "__main__" and len(sys.argv) > 1:
    method, dim, cells, refinements = sys.argv[1], *map(int, sys.argv[2:])
    solve(method, dim, 128 if dim == 2 else 24, 2)
    if result := solve(method, dim, cells, refinements):
        print(json.dumps(result))
elif __name__ == "__main__":
    main()
