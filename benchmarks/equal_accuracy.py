"""Time to a given true error: the sharp method against FD-DLM, a fitted mesh and ngsxfem.

    python benchmarks/equal_accuracy.py [CASE ...] [--xfem PYTHON] [--output DIR]

Each time runs from the geometry to the solution on one core, meshing included. Repeats leave
out the compiling of forms. The fitted mesh needs Gmsh, and is solved with each AMG that PETSc
has. Run nothing else meanwhile.
"""

import argparse
import json
import subprocess
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import bond_line
import equal_accuracy_cases as problems
import numpy as np
import threadpoolctl
from equal_accuracy_cases import ARRAY, BALL, ELASTIC, RANDOM, Fitted, Unfitted
from peers_fitted import AMG

# The machine's speed drifts, so all runs of a case take turns, and the least time of each counts.
# A run is repeated this often, or until it has had this long.
ROUNDS, SECONDS_EACH = 8, 10


def timed(run, settings):
    """The seconds of a run, and how to measure its error, which is not timed."""
    start = time.perf_counter()
    error = run(settings)
    return time.perf_counter() - start, error


def timed_xfem(python, settings):
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "points.npy"), problems.points_around(BALL) + BALL.centre)
        script = Path(__file__).with_name("peers_xfem.py")
        command = [python, script, *map(str, settings), path]
        printed = subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout
    result = json.loads(printed.splitlines()[-1])
    return result["seconds"], partial(
        problems.field_error, BALL, lambda _: np.array(result["values"])
    )


def routes(ours, theirs, sharp, dlm, fitted):
    """For each route, how to measure it, and its ladder of settings."""
    return {
        "sharp": (partial(timed, ours), [Unfitted("sharp", *settings) for settings in sharp]),
        "FD-DLM": (partial(timed, ours), [Unfitted("dlm", n, 1, r, 1) for n, r in dlm]),
        "fitted": (partial(timed, theirs), [Fitted(*s, amg=amg) for s in fitted for amg in AMG]),
    }


def cases(xfem):
    """Each case's name, its target errors, and its routes."""
    ball = [partial(solve, BALL) for solve in (problems.our_ball, problems.fitted_ball)]
    sharp = [(n, 2, 1, 2, 2) for n in (8, 9, 10, 12, 14)] + [(16, 2, 2, 2, 2)]
    sizes = [(0.1, 1), (0.08, 1.1), (0.07, 1.1), (0.06, 1), (0.05, 1)]
    inclusion = routes(*ball, sharp, [(24, 1), (48, 2)], sizes)
    if xfem:
        inclusion["ngsxfem"] = partial(timed_xfem, xfem), [(8, 2), (8, 3), (11, 3)]
    yield "inclusion", (1e-2, 2e-3), inclusion

    composite = problems.our_composite, problems.fitted_composite
    array = [partial(solve, ARRAY) for solve in composite]
    sharp = [(n, 2, 1, 2) for n in (10, 12, 13)]
    yield "array", (5e-3,), routes(*array, sharp, [(24, 1), (36, 1)], [(0.13,), (0.1,), (0.09,)])

    random = [partial(solve, RANDOM) for solve in composite]
    sharp = [(33, 2, 1, 2)]
    yield "random", (5e-3,), routes(*random, sharp, [(40, 0)], [(0.035,)])

    elastic = [partial(solve, ELASTIC) for solve in (problems.our_ball, problems.fitted_ball)]
    sharp = [(n, 2, 1, 2, 2) for n in (6, 7, 8)]
    yield (
        "elastic",
        (1e-2,),
        routes(*elastic, sharp, [(24, 1)], [(0.1, 1), (0.085, 1), (0.075, 1), (0.07, 1.1)]),
    )

    moving = problems.our_steps, problems.remeshed_steps
    sharp = [(n, 2, 1, 2, 1.8) for n in (8, 9)]
    yield "moving", (1e-2,), routes(*moving, sharp, [(24, 1)], [(0.1, 1.1), (0.08, 1.1)])

    grids = [bond_line.Grid(*g) for g in ((8, 2, 4, 1), (12, 2, 4, 1), (4, 2, 2, 2), (6, 2, 2, 2))]
    sizes = (2, 1, 2), (1.5, 1, 2), (1, 1, 2), (3, 1, 3), (0.4, 2, 1)
    meshes = [bond_line.Extruded(*s, solver) for s in sizes for solver in ("direct", *AMG)]
    sharp_route, fitted_route = partial(timed, bond_line.unfitted), partial(timed, bond_line.fitted)
    yield "bond-line", (1e-2,), {"sharp": (sharp_route, grids), "fitted": (fitted_route, meshes)}


def measured(by_route):
    """For each route, a row for each of its settings."""
    runs = {
        route: [{"settings": settings, "times": []} for settings in ladder]
        for route, (_, ladder) in by_route.items()
    }
    for turn in range(ROUNDS):
        for route, (measure, _) in by_route.items():
            for run in runs[route]:
                if sum(run["times"]) < SECONDS_EACH:
                    seconds, error = measure(run["settings"])
                    run["times"].append(seconds)
                    run["seconds"] = min(run["times"])
                    if turn == 0:
                        run["error"] = float(error())
                        print(f"{route}, {tuple(run['settings'])}: {run['error']:.1e}", flush=True)
                    del error
    return runs


def table(results):
    """The least time with which each route met each target."""
    routes = list(dict.fromkeys(route for case in results.values() for route in case["runs"]))
    lines = [["case", "error", *routes], ["---"] * (2 + len(routes))]
    for name, case in results.items():
        for target in case["targets"]:
            cells = []
            for runs in map(case["runs"].get, routes):
                met = [run["seconds"] for run in runs or () if run["error"] <= target]
                cells.append(f"{min(met):.2f}" if met else "not reached" if runs else "")
            lines.append([name, f"{target:g}", *cells])
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def plot(results, path):
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator

    figure = Figure(figsize=(3.2 * len(results), 3.4), layout="constrained")
    colours = {
        "sharp": "tab:blue",
        "FD-DLM": "tab:orange",
        "fitted": "tab:green",
        "ngsxfem": "tab:gray",
    }
    for axes, (name, case) in zip(
        figure.subplots(1, len(results), squeeze=False)[0], results.items(), strict=True
    ):
        for route, runs in case["runs"].items():
            points = [(run["seconds"], run["error"]) for run in runs]
            axes.loglog(*np.array(points).T, "o", color=colours[route], label=route)
        for target in case["targets"]:
            axes.axhline(target, color="0.6", ls=":")
        axes.set(title=name, xlabel="seconds")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter("")
    figure.axes[0].set_ylabel("true error")
    labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(*labels, loc="outside upper center", ncols=len(colours), frameon=False)
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "cases",
        nargs="*",
        metavar="CASE",
        help="inclusion, array, random, elastic, moving or bond-line",
    )
    parser.add_argument("--xfem", metavar="PYTHON", help="an interpreter that has ngsxfem")
    parser.add_argument("--output", type=Path, default=Path("results/equal-accuracy"))
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", UserWarning)
    threadpoolctl.threadpool_limits(1)

    results = {}
    for name, targets, by_route in cases(args.xfem):
        if args.cases and name not in args.cases:
            continue
        print(name, flush=True)
        results[name] = {"targets": targets, "runs": measured(by_route)}
        (args.output / "results.json").write_text(json.dumps(results, indent=1))
    print(table(results))
    plot(results, args.output / "equal-accuracy.png")


if __name__ == "__main__":
    main()
