"""Time to a given true error: the sharp method against FD-DLM, a fitted mesh and ngsxfem.

    python benchmarks/equal_accuracy.py [CASE ...] [--xfem PYTHON] [--output DIR]

Each time runs from the geometry to the solution on one core, meshing included, after a small run
that compiles the forms. The fitted mesh needs the extra [gmsh]. Run nothing else meanwhile.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

from mpi4py import MPI

import numpy as np
import threadpoolctl
import ufl
from dolfinx import fem
from peers_fitted import fitted_mesh, solve_fitted

import fdal_dolfinx as fdal
from fdal_dolfinx.coupling.points import evaluate

sys.path.append(str(Path(__file__).resolve().parent.parent / "tests"))
import exact

comm = MPI.COMM_SELF
BALL, ELASTIC = exact.Inclusion(3, 1e4), exact.SwollenBall(3, 1e4)
# 64 perfectly conducting balls in a simple cubic array (McPhedran and McKenzie 1978).
ARRAY_FRACTION, ARRAY_CONDUCTIVITY = 0.3, 2.333
ARRAY_CENTRES = np.indices((4, 4, 4)).reshape(3, -1).T / 2 - 0.75
ARRAY_RADIUS = 0.5 * np.cbrt(3 * ARRAY_FRACTION / (4 * np.pi))
STEPS, STEP = 20, np.array([0.01, 0.004, 0.0])
QUIET = {"estimate_error": False}


def points_around(case):
    y = np.random.default_rng(0).uniform(-0.6, 0.6, (4000, 3)) - case.centre
    return y[np.linalg.norm(y, axis=1) > exact.RADIUS]


def field_error(case, values_at):
    y = points_around(case)
    truth = case.outside(y)
    return np.linalg.norm(values_at(y + case.centre) - truth) / np.linalg.norm(truth - case.far(y))


def graded_box(cells, grading):
    mesh = fdal.box_mesh(comm, [-1] * 3, [1] * 3, cells)
    if grading:
        mesh.geometry.x[:] = np.sinh(grading * mesh.geometry.x) / np.sinh(grading)
    return mesh


def ours(case, method, cells, degree, grading, refinements, order):
    body = fdal.ball_mesh(comm, case.centre, exact.RADIUS, refinements, order=order)
    options = {"method": method, "degree": degree, **QUIET}
    with case.problem(graded_box(cells, grading), body, **options) as problem:
        solution = problem.solve()
    if case is ELASTIC:
        return lambda: exact.errors_of(case, solution, 4000).inside
    return partial(field_error, case, solution.at)


def on_boundary(points):
    return np.abs(points).max(axis=1) > 1 - 1e-9


def fitted(case, size, growth):
    mesh, inside = fitted_mesh([case.centre], exact.RADIUS, size, growth)
    lmbda = case.lmbda if case is ELASTIC else None
    u, _ = solve_fitted(
        mesh, inside, 1e4, on_boundary, lambda x: case.outside(x - case.centre), lmbda
    )
    if case is not ELASTIC:
        return partial(field_error, case, partial(evaluate, u))

    def stress_error():
        stress = 1e4 * (ufl.grad(u) + ufl.grad(u).T + lmbda * ufl.div(u) * ufl.Identity(3))
        cells = np.flatnonzero(inside).astype(np.int32)
        points = np.random.default_rng(0).dirichlet(np.ones(4), 8)[:, :3].copy()
        misses = fem.Expression(stress, points).eval(mesh, cells) - case.inner_stress
        return np.sqrt(np.square(misses).sum(axis=(2, 3)).mean()) / np.linalg.norm(
            case.inner_stress
        )

    return stress_error


def our_array(method, cells, degree, refinements, order):
    body = fdal.ball_mesh(comm, ARRAY_CENTRES, ARRAY_RADIUS, refinements, order=order)
    options = {"bcs": {"xmin": 0, "xmax": 2}, "method": method, "degree": degree, **QUIET}
    with fdal.diffusion(graded_box(cells, 0), body, 1, 1e6, **options) as problem:
        conductivity = problem.solve().side_flux["xmax"] / 4
    return lambda: abs(conductivity / ARRAY_CONDUCTIVITY - 1)


def fitted_array(size):
    mesh, inside = fitted_mesh(ARRAY_CENTRES, ARRAY_RADIUS, size, 0)
    _, energy = solve_fitted(
        mesh, inside, 1e6, lambda x: np.abs(x[:, 0]) > 1 - 1e-9, lambda x: x[:, 0]
    )
    return lambda: abs(energy / 8 / ARRAY_CONDUCTIVITY - 1)


def moving_ball():
    return exact.Inclusion(3, 1e4, centre=exact.CENTRE - STEP * STEPS / 2)


def our_steps(cells, degree, grading, refinements, order):
    case = moving_ball()
    body = fdal.ball_mesh(comm, case.centre, exact.RADIUS, refinements, order=order)
    with case.problem(graded_box(cells, grading), body, degree=degree, **QUIET) as problem:
        for _ in range(STEPS):
            body.geometry.x[:] += STEP
            case.centre += STEP
            solution = problem.solve()
    return partial(field_error, case, solution.at)


def remeshed_steps(size, growth):
    case = moving_ball()
    for _ in range(STEPS):
        case.centre += STEP
        error = fitted(case, size, growth)
    return error


def timed(run, *settings):
    """The least time of a few runs, and the error, whose measuring is not timed."""
    times = []
    while len(times) < 3 and sum(times) < 3:
        start = time.perf_counter()
        error = run(*settings)
        times.append(time.perf_counter() - start)
    return min(times), float(error())


def timed_xfem(python, *settings):
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "points.npy"), points_around(BALL) + BALL.centre)
        script = Path(__file__).with_name("peers_xfem.py")
        command = [python, script, *map(str, settings), path]
        printed = subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout
    result = json.loads(printed.splitlines()[-1])
    return result["seconds"], field_error(BALL, lambda _: np.array(result["values"]))


def cases(xfem):
    """For each case its target errors, and for each route a function and its ladder of settings."""
    # Cells, degree, grading, and the ball's refinements and order.
    sharp = [(18, 1, 2, 2, 2), (24, 1, 2, 3, 1), (9, 2, 2, 1, 2), (12, 2, 2, 1, 2)]
    finer = [(16, 2, 2, 1, 2), (18, 2, 2, 1, 2), (20, 2, 2, 1, 2)]
    # The size on the ball, and the power with which it grows.
    sizes = [(0.1, 1), (0.08, 1), (0.07, 1.1), (0.06, 1.2), (0.05, 1.1), (0.045, 1), (0.04, 1)]
    inclusion = {
        "sharp": (partial(timed, ours, BALL, "sharp"), sharp + finer),
        "FD-DLM": (
            partial(timed, ours, BALL, "dlm"),
            [(n, 1, 0, r, 1) for n, r in ((24, 1), (48, 2))],
        ),
        "fitted": (partial(timed, fitted, BALL), sizes),
    }
    if xfem:
        inclusion["ngsxfem"] = (
            partial(timed_xfem, xfem),
            [(8, 2), (12, 2), (8, 3), (12, 3)],
        )
    yield "inclusion", (1e-2, 2e-3), inclusion
    yield (
        "array",
        (5e-3,),
        {
            "sharp": (
                partial(timed, our_array, "sharp"),
                [(12, 2, 0, 2), (12, 2, 1, 2)],
            ),
            "FD-DLM": (partial(timed, our_array, "dlm"), [(24, 1, 1, 1), (48, 1, 2, 1)]),
            "fitted": (partial(timed, fitted_array), [(0.13,), (0.1,), (0.085,)]),
        },
    )
    yield (
        "elastic",
        (1e-2,),
        {
            "sharp": (
                partial(timed, ours, ELASTIC, "sharp"),
                [(7, 2, 2, 1, 2), (8, 2, 2, 1, 2), (10, 2, 2, 1, 2)],
            ),
            "fitted": (partial(timed, fitted, ELASTIC), sizes[1:6]),
        },
    )
    yield (
        "moving",
        (1e-2,),
        {
            "sharp": (partial(timed, our_steps), [(10, 2, 2, 1, 2)]),
            "fitted": (partial(timed, remeshed_steps), sizes[1:3]),
        },
    )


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
        axes.xaxis.set_minor_formatter("")
    figure.axes[0].set_ylabel("true error")
    figure.axes[0].legend(frameon=False)
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "cases", nargs="*", metavar="CASE", help="inclusion, array, elastic or moving"
    )
    parser.add_argument("--xfem", metavar="PYTHON", help="an interpreter that has ngsxfem")
    parser.add_argument("--output", type=Path, default=Path("results/equal-accuracy"))
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", UserWarning)
    threadpoolctl.threadpool_limits(1)

    results = {}
    for name, targets, routes in cases(args.xfem):
        if args.cases and name not in args.cases:
            continue
        runs = {route: [] for route in routes}
        for route, (measure, ladder) in routes.items():
            for settings in ladder:
                seconds, error = measure(*settings)
                runs[route].append({"settings": settings, "seconds": seconds, "error": error})
                print(f"{name}, {route}, {settings}: {seconds:.2f} s, {error:.1e}", flush=True)
        results[name] = {"targets": targets, "runs": runs}
        (args.output / "results.json").write_text(json.dumps(results, indent=1))
    print(table(results))
    plot(results, args.output / "equal-accuracy.png")


if __name__ == "__main__":
    main()
