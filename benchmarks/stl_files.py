"""Solves a diffusion problem around each STL file of a folder, in a process of its own.

    python benchmarks/stl_files.py FOLDER [--cells 24] [--limit 60]

The body conducts ten times better than the box around it, and has a unit source. The heat that
leaves the box is thus the volume that the solver saw. For a sound file, it is compared with the sum
of the tetrahedra on the file's triangles. For a mended one, it is compared with the share of
quasi-random points where their generalised winding number exceeds 1/2; ± is that count's error.
Flipped triangles and large gaps spoil that number, so it is then only a rough guide.
"""

import argparse
import json
import resource
import subprocess
import sys
import time
from pathlib import Path

MARGIN = 0.1
SAMPLES = 2**16


def solve(path, cells):
    """The result of one file. MPI must not start in the parent, so the imports are here."""
    from mpi4py import MPI

    import numpy as np

    import fdal_dolfinx as fdal
    from fdal_dolfinx.geometry.shapes.files import read_corners

    try:
        shape = fdal.read_shape(path)
        lower, upper = shape.bounds()
        margin = MARGIN * (upper - lower).max()
        sides = upper - lower + 2 * margin
        counts = np.rint(cells * sides / sides.max()).astype(int).tolist()
        background = fdal.box_mesh(MPI.COMM_WORLD, lower - margin, upper + margin, counts)
        with fdal.diffusion(background, shape, 1, 10, f=0, f2=1, estimate_error=False) as problem:
            solution = problem.solve()
            volume = abs(sum(solution.side_flux.values()))
    except fdal.FdalError as error:
        outcome = "refused" if isinstance(error, fdal.InputError) else "failed"
        return {"outcome": outcome, "text": str(error).removeprefix(f"{path}: ")}
    return {
        "outcome": "solved",
        "text": " ".join(shape.notes),
        "volume": volume,
        "iterations": solution.iterations,
        "seconds": time.process_time(),
        "GiB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
        "triangles": len(read_corners(path)),
    }


def reference(path, is_sound):
    """The volume of the triangles as the file lists them, and its uncertainty."""
    import igl
    import numpy as np
    from scipy.stats import qmc

    from fdal_dolfinx.geometry.shapes.files import read_corners

    corners = read_corners(path)
    corners -= corners.min(axis=(0, 1))
    if is_sound:
        return np.linalg.det(corners).sum() / 6, 0
    sides = corners.max(axis=(0, 1))
    points, triangles = corners.reshape(-1, 3), np.arange(3 * len(corners)).reshape(-1, 3)
    samples = qmc.Sobol(3, seed=0).random(SAMPLES)
    numbers = igl.fast_winding_number(
        points / sides.max(), triangles, samples * sides / sides.max()
    )
    volumes = (np.abs(numbers) > 0.5).reshape(8, -1).mean(axis=1) * sides.prod()
    return volumes.mean(), volumes.std(ddof=1) / 8**0.5


def in_a_process(limit, *arguments):
    command = [sys.executable, __file__, *map(str, arguments)]
    try:
        run = subprocess.run(command, capture_output=True, text=True, timeout=limit)
    except subprocess.TimeoutExpired:
        return {"outcome": "too slow", "text": f"Stopped after {limit:g} s."}
    if run.returncode:
        last = run.stderr.strip().rpartition("\n")[2]
        return {"outcome": "failed", "text": f"Status {run.returncode}: {last}"}
    return json.loads(run.stdout.splitlines()[-1])


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--cells", type=int, default=24, help="along the box's longest side")
    parser.add_argument("--limit", type=float, default=60, help="seconds for each file")
    parser.add_argument("--step", choices=["solve", "sound", "mended"], help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.step == "solve":
        return print(json.dumps(solve(options.folder, options.cells)))
    if options.step:
        return print(json.dumps({"exact": reference(options.folder, options.step == "sound")}))

    paths = sorted(path for path in options.folder.iterdir() if path.suffix.lower() == ".stl")
    outcomes = []
    print("| file | outcome | triangles | volume's error | iterations | CPU s | GiB | notes |")
    print("|---" * 8 + "|")
    for path in paths:
        found = in_a_process(options.limit, path, "--step=solve", f"--cells={options.cells}")
        figures = [""] * 5
        if found["outcome"] == "solved":
            step = "mended" if found["text"] else "sound"
            exact, spread = in_a_process(None, path, f"--step={step}").get("exact", (0, 0))
            error = f"{found['volume'] / exact - 1:.1e}" if exact else "no reference"
            error += f" ± {spread / exact:.0e}" if spread else ""
            costs = (f"{found[name]:.1f}" for name in ("seconds", "GiB"))
            figures = [found["triangles"], error, found["iterations"], *costs]
        row = [path.name, found["outcome"], *figures, found["text"]]
        print("|", " | ".join(map(str, row)), "|", flush=True)
        outcomes.append(found["outcome"])
    print("\n" + ", ".join(f"{outcomes.count(kind)} {kind}" for kind in dict.fromkeys(outcomes)))


if __name__ == "__main__":
    main()
