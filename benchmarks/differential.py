"""Random problems, solved by the library and on a fitted mesh: does the error estimate hold?

python benchmarks/differential.py                    # 500 problems in 2D and 50 in 3D
python benchmarks/differential.py --resume           # goes on with an interrupted run
python benchmarks/differential.py --shapes           # the same bodies as shapes, with no mesh
python benchmarks/differential.py --heat             # time, nonlinear laws, flow, thermal stress
python benchmarks/differential.py --dim 2 --seed 17  # one problem, with its data and its report

docs/accuracy.md defines the outcomes. The exit status is 1 if any problem is off or crashes.
"""

import argparse
import hashlib
import json
import os
import pickle
import pprint
import time
import traceback
import warnings
from collections import Counter
from dataclasses import replace
from functools import partial
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
from differential_cases import draw
from differential_heat_cases import draw_heat
from differential_heat_posed import solved_heat
from differential_heat_reference import fitted_heat
from differential_posed import meshes_of, posed
from differential_reference import LEVELS, Answer, errors_of, reference

import fdal_dolfinx as fdal

COUNTS = {2: 500, 3: 50}
HEAT_COUNTS = {2: 88, 3: 1}
CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "fdal_differential"
# Raise this when a change to the reference alters its answers.
REFERENCE_REVISION = 1
# What the iterative solver's tolerance and rounding may leave of an exact solution.
NOISE = 1e-6
# The reference is refined until its error is below this share of ours, or of the estimate.
WELL_BELOW = 0.25
# Warnings that begin so do not excuse an error in u.
ON_FLUXES = ("side_flux[", "The flux or stress")
# Two levels that differ by this share of u's variation are too coarse to confirm anything.
UNRESOLVED = 0.1


def cached_reference(problem, heat, seed, level):
    with np.printoptions(precision=12):
        key = repr((problem, LEVELS[problem.dim][level], REFERENCE_REVISION))
        key += repr(heat) if heat else ""
    digest = hashlib.sha256(key.encode()).hexdigest()[:12]
    path = CACHE / f"{problem.dim}d-{seed}-{level}-{digest}.pickle"
    if not path.exists():
        solve = heat and partial(fitted_heat, problem, heat)
        unfinished = path.with_suffix(f".{os.getpid()}")
        unfinished.write_bytes(pickle.dumps(reference(problem, level, solve)))
        unfinished.replace(path)
    return pickle.loads(path.read_bytes())


def in_same_material(problem, true, body, tags):
    """Which points do not lie between a true curved surface and the body's facets."""
    curved = [shape for shape in problem.shapes if shape.kind in ("round", "cylinder")]
    if not curved or tags is None:
        return _clear_of(curved, problem, true.points)
    x = np.pad(true.points, [(0, 0), (0, 3 - problem.dim)])
    tree = dolfinx.geometry.bb_tree(body, problem.dim)
    candidates = dolfinx.geometry.compute_collisions_points(tree, x)
    cells = dolfinx.geometry.compute_colliding_cells(body, candidates, x)
    inside, found = np.diff(cells.offsets) > 0, np.zeros_like(true.tags)
    found[inside] = tags.values[cells.array[cells.offsets[:-1][inside]]]
    # DOLFINx's search takes a curved cell for the hull of its nodes.
    return _clear_of(curved, problem, true.points) & (found == true.tags)


def _clear_of(curved, problem, points):
    same = np.ones(len(points), bool)
    for shape in curved:
        local = (points - problem.placed(shape.centre)) @ shape.axes / shape.half
        radius = np.linalg.norm(local[:, : 2 if shape.kind == "cylinder" else 3], axis=1)
        same &= np.abs(radius / problem.length - 1) > (0.002 if problem.dim == 2 else 0.01)
    return same


def answer_of(problem, solution, true):
    """The library's answer at the reference's points."""
    elastic, count = problem.physics == "elasticity", len(true.points)
    flux = solution.stress_at(true.points) if elastic else -solution.flux_at(true.points)
    totals = {"bodies": solution.body_flux.sum(axis=0), **solution.side_flux}
    if "stored" in true.totals:
        totals["stored"] = solution.report["heat"]["stored"] / solution.time
    u, totals = solution.at(true.points), {name: totals[name] for name in true.totals}
    return true._replace(u=u.reshape(count, -1), flux=flux.reshape(count, -1), totals=totals)


def compared(problem, solved, true):
    """The last solution's errors, and how much larger u is than its variation.

    Of two solutions, the change in u between them stands for the estimate.
    """
    same = [in_same_material(problem, true, s.u2.function_space.mesh, tags) for s, tags in solved]
    true = Answer(*(values[np.all(same, axis=0)] for values in true[:-1]), true.totals)
    *coarser, ours = (answer_of(problem, solution, true) for solution, _ in solved)
    varying = true.u - np.average(true.u, axis=0, weights=true.weights)
    squares = [true.weights @ (values**2).sum(axis=1) for values in (true.u, varying)]
    measured = {
        "errors": errors_of(ours, true)._asdict(),
        "flattery": float(np.sqrt(squares[0] / squares[1])),
    }
    for coarse in coarser:
        change = true.weights @ ((coarse.u - ours.u) ** 2).sum(axis=1)
        measured["error_estimate"] = float(np.sqrt(change / squares[0]))
        measured["coarse_error"] = errors_of(coarse, true).u
    return measured


def solved_once(problem, choice, as_shapes):
    background, body, tags = meshes_of(problem, choice, as_shapes)
    with posed(problem, choice, background, body, tags) as interface_problem:
        return [(interface_problem.solve(), tags)]


def run(dim, seed, verbose=False, as_shapes=False, with_heat=False):
    """What is measured on one problem."""
    problem, choice, heat = draw_heat(dim, seed) if with_heat else (*draw(dim, seed), None)
    choice = replace(choice, method="sharp") if as_shapes else choice
    physics = heat.kind if heat else problem.physics
    record = {"dim": dim, "seed": seed, "physics": physics, "method": choice.method}
    if verbose:
        pprint.pp((problem, choice, heat), width=100)
    try:
        with warnings.catch_warnings(action="ignore"):
            solve = partial(solved_heat, heat) if heat else solved_once
            solved = solve(problem, choice, as_shapes)
    except fdal.FdalError as error:
        return record | {"refusal": f"{type(error).__name__}: {error}"}
    solution = solved[-1][0]
    record |= {k: solution.report[k] for k in ("error_estimate", "estimate_basis", "warnings")}
    for level in range(len(LEVELS[dim])):
        true, doubts = cached_reference(problem, heat, seed, level)
        record |= compared(problem, solved, true)
        ours = max(record["errors"]["u"], record["error_estimate"] or 0)
        if trusted := doubts.u <= max(WELL_BELOW * ours, NOISE):
            break
    if verbose:
        print(fdal.summary(solution), f"\nThe reference's totals: {true.totals}")
    return record | {"doubts": doubts._asdict(), "level": level, "trusted": bool(trusted)}


def beyond_limits(record):
    """The names of the errors that exceed what the estimate allows."""
    estimate = record["error_estimate"]
    of_variation = estimate * record["flattery"]
    limits = {
        "u": 2 * estimate + NOISE,
        "flux": 3 * of_variation**0.5 + 0.01,
        "totals": 10 * of_variation + 0.01,
    }
    errors, doubts = record["errors"], record["doubts"]
    return [name for name in limits if not errors[name] <= limits[name] + doubts[name]]


def outcome(record):
    if "crash" in record:
        return "crashed"
    if "refusal" in record:
        return "refused"
    if np.isnan(list(record["errors"].values())).any():
        return "off"
    if record["error_estimate"] is None:
        return "warned, no estimate" if record["warnings"] else "no estimate"
    beyond = beyond_limits(record)
    excuses_u = any(not text.startswith(ON_FLUXES) for text in record["warnings"])
    if record["warnings"] and (excuses_u or "u" not in beyond):
        fine = not beyond and record["errors"]["u"] < 0.05
        return "warned, but fine" if fine else "warned, rightly"
    if beyond:
        return "off" if "u" in beyond else "fluxes off"
    change = record["error_estimate"] * record["flattery"] if "coarse_error" in record else 0
    return "right" if change < UNRESOLVED else "unresolved"


def line_of(record):
    text = f"{record['dim']}D {record['seed']:3} {record['physics']:14} {record['method']:5} "
    text += f"{record['seconds']:5.1f} s  {outcome(record):19}"
    if "errors" not in record:
        return f"{text} {record.get('refusal') or record['crash']:.110}"
    estimate = record["error_estimate"]
    text += " estimate " + ("none   " if estimate is None else f"{estimate:.1e}")
    for name, error in record["errors"].items():
        text += f"  {name} {error:.1e} ± {record['doubts'][name]:.0e}"
    return text + "  (reference too coarse)" * (not record["trusted"])


def summarise(records):
    for dim in sorted({record["dim"] for record in records}):
        own = [record for record in records if record["dim"] == dim]
        print(f"\n{len(own)} problems in {dim}D, {sum(r['seconds'] for r in own):.0f} CPU seconds")
        for name, count in Counter(map(outcome, own)).most_common():
            seeds = [record["seed"] for record in own if outcome(record) == name]
            print(f"{count:5} {name}", *seeds * (name in ("off", "fluxes off", "crashed")))
        solved = [record for record in own if "errors" in record]
        print(f"The reference is too coarse in {sum(not r['trusted'] for r in solved)}.")
        quiet = [r for r in solved if not r["warnings"]]
        if blind := [r["errors"]["u"] for r in quiet if r["error_estimate"] is None]:
            print(f"With no estimate and no warning, the largest error is {max(blind):.1e}.")
        judged = [r for r in quiet if r["error_estimate"] and r["errors"]["u"] > NOISE]
        if ratios := [r["errors"]["u"] / r["error_estimate"] for r in judged]:
            median, high, most = np.quantile(ratios, [0.5, 0.95, 1])
            print(f"True error / estimate: median {median:.2f}, 95% {high:.2f}, most {most:.2f}.")
        for physics in sorted({record["physics"] for record in own}):
            counts = Counter(outcome(r) for r in own if r["physics"] == physics)
            twice = [r for r in judged if r["physics"] == physics and "coarse_error" in r]
            falls = [r["coarse_error"] / r["errors"]["u"] for r in twice]
            fall = f"; halving divides the error by {np.median(falls):.1f}" if falls else ""
            print(f"{physics}: {dict(counts)}{fall}")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--dim", type=int, choices=COUNTS, help="only 2D, or only 3D")
    parser.add_argument("--count", type=int, help="the number of problems in each dimension")
    parser.add_argument("--seed", type=int, nargs="+", help="these alone; they are not recorded")
    parser.add_argument("--shapes", action="store_true", help="give the bodies as shapes")
    parser.add_argument("--heat", action="store_true", help="draw the problems of docs/heat.md")
    parser.add_argument("--resume", action="store_true", help="keep the results so far")
    parser.add_argument("--results", type=Path, default=CACHE / "results.jsonl")
    args = parser.parse_args()
    if MPI.COMM_WORLD.size > 1:
        parser.error("run it on one rank")
    # This would turn the default estimate off.
    os.environ.pop("FDAL_ESTIMATE", None)
    CACHE.mkdir(parents=True, exist_ok=True)

    records = []
    if args.resume and not args.seed and args.results.exists():
        records = [json.loads(line) for line in args.results.read_text().splitlines()]
    done = {(record["dim"], record["seed"]) for record in records}
    with open(os.devnull if args.seed else args.results, "a" if args.resume else "w") as results:
        for dim in [args.dim] if args.dim else COUNTS:
            for seed in args.seed or range(
                args.count or (HEAT_COUNTS if args.heat else COUNTS)[dim]
            ):
                if (dim, seed) not in done:
                    records.append(
                        timed_run(dim, seed, args.seed == [seed], args.shapes, args.heat)
                    )
                    print(json.dumps(records[-1]), file=results, flush=True)
                    print(line_of(records[-1]), flush=True)
    summarise(records)
    return int(any(outcome(record) in ("off", "fluxes off", "crashed") for record in records))


def timed_run(dim, seed, verbose, as_shapes, with_heat):
    """A crash, of either solver, is recorded and does not end the run."""
    start = time.process_time()
    try:
        record = run(dim, seed, verbose, as_shapes, with_heat)
    except Exception as error:
        traceback.print_exc()
        record = {"dim": dim, "seed": seed, "physics": "", "method": "", "crash": repr(error)}
    return record | {"seconds": time.process_time() - start}


if __name__ == "__main__":
    raise SystemExit(main())
