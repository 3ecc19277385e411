"""`fdal homogenize` on the pore space of many touching balls: its time and its peak memory.

python benchmarks/packing.py [--balls 10000] [--ranks 2] [options of fdal homogenize]
"""

import argparse
import runpy
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--balls", type=int, default=10_000)
    parser.add_argument("--ranks", type=int, default=2)
    args, options = parser.parse_known_args()
    demo = runpy.run_path(str(Path(__file__).parents[1] / "demos/sintered_packing.py"))
    centres, radius = demo["jammed"](args.balls)
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder, "packing.txt")
        np.savetxt(table, np.insert(centres, 3, radius, axis=1), header="x y z radius")
        command = [sys.executable, "-m", "fdal_dolfinx", "homogenize", table, "--beta2", "0"]
        command += ["--box", "0,0,0,1,1,1", *options]
        start, peak = time.perf_counter(), 0
        with psutil.Popen(["mpirun", "-n", str(args.ranks), *command]) as run:
            while run.poll() is None:
                peak = max(peak, resident(run))
                time.sleep(0.2)
    print(f"{time.perf_counter() - start:.0f} s, and {peak / 2**30:.1f} GiB on all ranks together")
    return run.returncode


def resident(process):
    try:
        return sum(child.memory_info().rss for child in process.children(recursive=True))
    except psutil.NoSuchProcess:
        return 0


if __name__ == "__main__":
    raise SystemExit(main())
