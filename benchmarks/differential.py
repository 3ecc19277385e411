"""Random problems, solved by the library and on a fitted mesh: does the error estimate hold?

python benchmarks/differential.py                    # 500 problems in 2D and 50 in 3D
python benchmarks/differential.py --resume           # goes on with an interrupted run
python benchmarks/differential.py --shapes           # the same bodies as shapes, with no mesh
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
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
from differential_cases import draw
from differential_meshes import body_cells, cells_apart, unstructured_box
from differential_reference import LEVELS, Answer, errors_of, reference
from differential_shapes import shapes_of

import fdal_dolfinx as fdal

COMM = MPI.COMM_SELF
COUNTS = {2: 500, 3: 50}
CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "fdal_differential"
# Raise this when a change to the reference alters its answers.
REFERENCE_REVISION = 1
# What the iterative solver's tolerance and rounding may leave of an exact solution.
NOISE = 1e-6
# The reference is refined until its error is below this share of ours, or of the estimate.
WELL_BELOW = 0.25
# Warnings that begin so do not excuse an error in u.
ON_FLUXES = ("side_flux[", "The flux or stress")


def background_of(problem, choice):
    if choice.background == "unstructured":
        mesh = unstructured_box(problem.extent, 1.2 / choice.cells.max()).mesh()
    else:
        simplex, cells = choice.background == "simplices", choice.cells.tolist()
        mesh = fdal.box_mesh(COMM, 0 * problem.extent, problem.extent, cells, simplex=simplex)
    x = mesh.geometry.x[:, : problem.dim]
    if choice.background == "graded":
        x += 0.08 * problem.extent * np.sin(2 * np.pi * x / problem.extent)
    x[:] = problem.placed(x)
    return mesh


def body_of(problem, choice):
    """The mesh and its tags: from the library's own generators where they apply, else from Gmsh."""
    size, (shape, *others) = choice.body_size / choice.cells.max(), problem.shapes
    alone, simplex = not others and not problem.reaches_wall, choice.body_simplex
    if alone and shape.kind == "round" and np.ptp(shape.half) == 0:
        make = fdal.disk_mesh if problem.dim == 2 else fdal.ball_mesh
        splits = max(4 - problem.dim, round(np.log2(np.pi / 2 * shape.half[0] / size)))
        mesh = make(
            COMM, shape.centre, shape.half[0], splits, simplex=simplex, order=choice.body_order
        )
        tags = None
    elif not others and shape.kind == "block" and (alone or not shape.turn.any()):
        lower, upper = -shape.half, shape.half
        if not alone:
            lower = np.maximum(lower, -shape.centre)
            upper = np.minimum(upper, problem.extent - shape.centre)
        cells = np.ceil((upper - lower) / size).astype(int).tolist()
        mesh, tags = fdal.box_mesh(COMM, lower, upper, cells, simplex=simplex), None
        x = mesh.geometry.x[:, : problem.dim]
        x[:] = shape.centre + x @ shape.axes.T
    else:
        cells = (cells_apart if choice.apart else body_cells)(
            problem, size, simplex, choice.body_order
        )
        mesh = cells.mesh()
        tags = cells.tags[mesh.topology.original_cell_index]
    x = mesh.geometry.x[:, : problem.dim]
    x[:] = problem.placed(x)
    every = np.arange(mesh.topology.index_map(problem.dim).size_local, dtype=np.int32)
    values = np.ones_like(every) if tags is None else tags.astype(np.int32)
    return mesh, dolfinx.mesh.meshtags(mesh, problem.dim, every, values)


def as_given(problem, datum, sampled=False):
    """A datum as a user would give it: numbers, or a callable of x."""
    if not datum.slope.any():
        return datum.offset + datum.value
    slope, middle = datum.slope.tolist(), problem.middle.tolist()
    pairs = np.column_stack(np.broadcast_arrays(*np.atleast_1d(datum.offset, datum.value))).tolist()

    def function(x):
        rise = 1 + sum(slope[axis] * (x[axis] - middle[axis]) for axis in range(problem.dim))
        profile = np.square(rise) if sampled else rise**2
        values = [offset + value * profile for offset, value in pairs]
        return values if np.ndim(datum.value) else values[0]

    return function


def condition_of(problem, condition):
    value = as_given(problem, condition.value)
    match condition.kind:
        case "flux":
            return fdal.Flux(value)
        case "convection":
            return fdal.Convection(condition.transfer, value)
        case "traction":
            return fdal.Traction(value)
        case "pressure":
            return fdal.Traction(pressure=value)
    if all(condition.held):
        return value
    return [
        (lambda x, k=k: value(x)[k]) if held and callable(value) else value[k] if held else None
        for k, held in enumerate(condition.held)
    ]


def posed(problem, choice, background, body, tags):
    """The library's problem, with its default solver and, if it has one, its default estimate."""
    layout = problem.layout
    present = sorted({s.tag for s in problem.shapes} if tags is None else set(tags.values.tolist()))

    def both(name, read):
        inner = {tag: read(problem.materials[tag]) for tag in present}
        lone = len(inner) == 1 and layout.inner != "uniform"
        return {name: read(problem.materials[0]), f"{name}2": inner[present[0]] if lone else inner}

    def data(name, field):
        sampled = layout.outer == "sampled"
        return both(name, lambda material: as_given(problem, getattr(material, field), sampled))

    arguments = data("f", "source") | {"tags": tags, "method": choice.method}
    arguments["bcs"] = {name: condition_of(problem, c) for name, c in problem.conditions.items()}
    if choice.method == "sharp":
        arguments["degree"] = choice.degree
    else:
        arguments["estimate_error"] = True
    if any(material.resistance for material in problem.materials.values()):
        arguments["contact_resistance"] = {t: problem.materials[t].resistance for t in present}
    if problem.physics == "diffusion":
        arguments |= data("reaction", "extra") if layout.extra else {}
        return fdal.diffusion(background, body, **data("beta", "modulus"), **arguments)
    arguments |= data("thermal_strain", "extra") if layout.extra else {}
    arguments |= data("E", "modulus") | both("nu", lambda material: material.poisson)
    return fdal.elasticity(background, body, plane_stress=problem.plane_stress, **arguments)


def cached_reference(problem, seed, level):
    with np.printoptions(precision=12):
        key = repr((problem, LEVELS[problem.dim][level], REFERENCE_REVISION))
    digest = hashlib.sha256(key.encode()).hexdigest()[:12]
    path = CACHE / f"{problem.dim}d-{seed}-{level}-{digest}.pickle"
    if not path.exists():
        partial = path.with_suffix(f".{os.getpid()}")
        partial.write_bytes(pickle.dumps(reference(problem, level)))
        partial.replace(path)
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


def compared(problem, solution, true, tags):
    """The errors, and how much larger u is than its variation."""
    same = in_same_material(problem, true, solution.u2.function_space.mesh, tags)
    true = Answer(*(values[same] for values in true[:-1]), true.totals)
    elastic, count = problem.physics == "elasticity", len(true.points)
    flux = solution.stress_at(true.points) if elastic else -solution.flux_at(true.points)
    totals = {
        name: solution.body_flux.sum(axis=0) if name == "bodies" else solution.side_flux[name]
        for name in true.totals
    }
    u = solution.at(true.points).reshape(count, -1)
    ours = true._replace(u=u, flux=flux.reshape(count, -1), totals=totals)
    varying = true.u - np.average(true.u, axis=0, weights=true.weights)
    squares = [true.weights @ (values**2).sum(axis=1) for values in (true.u, varying)]
    return errors_of(ours, true), float(np.sqrt(squares[0] / squares[1]))


def run(dim, seed, verbose=False, as_shapes=False):
    """What is measured on one problem."""
    problem, choice = draw(dim, seed)
    choice = replace(choice, method="sharp") if as_shapes else choice
    record = {"dim": dim, "seed": seed, "physics": problem.physics, "method": choice.method}
    if verbose:
        pprint.pp((problem, choice), width=100)
    background = background_of(problem, choice)
    body, tags = (shapes_of(problem), None) if as_shapes else body_of(problem, choice)
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            posed(problem, choice, background, body, tags) as interface_problem,
        ):
            solution = interface_problem.solve()
    except fdal.FdalError as error:
        return record | {"refusal": f"{type(error).__name__}: {error}"}
    report = solution.report
    record |= {key: report[key] for key in ("error_estimate", "estimate_basis", "warnings")}
    for level in range(len(LEVELS[dim])):
        true, doubts = cached_reference(problem, seed, level)
        errors, flattery = compared(problem, solution, true, tags)
        trusted = doubts.u <= max(WELL_BELOW * max(errors.u, report["error_estimate"] or 0), NOISE)
        if trusted:
            break
    if verbose:
        print(fdal.summary(solution), f"\nThe reference's totals: {true.totals}")
    measured = {"errors": errors._asdict(), "doubts": doubts._asdict(), "flattery": flattery}
    return record | measured | {"level": level, "trusted": bool(trusted)}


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
    return "off" if "u" in beyond else "fluxes off" if beyond else "right"


def line_of(record):
    text = f"{record['dim']}D {record['seed']:3} {record['physics']:10} {record['method']:5} "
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


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--dim", type=int, choices=COUNTS, help="only 2D, or only 3D")
    parser.add_argument("--count", type=int, help="the number of problems in each dimension")
    parser.add_argument("--seed", type=int, nargs="+", help="these alone; they are not recorded")
    parser.add_argument("--shapes", action="store_true", help="give the bodies as shapes")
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
            for seed in args.seed or range(args.count or COUNTS[dim]):
                if (dim, seed) not in done:
                    records.append(timed_run(dim, seed, args.seed == [seed], args.shapes))
                    print(json.dumps(records[-1]), file=results, flush=True)
                    print(line_of(records[-1]), flush=True)
    summarise(records)
    return int(any(outcome(record) in ("off", "fluxes off", "crashed") for record in records))


def timed_run(dim, seed, verbose, as_shapes):
    """A crash, of either solver, is recorded and does not end the run."""
    start = time.process_time()
    try:
        record = run(dim, seed, verbose, as_shapes)
    except Exception as error:
        traceback.print_exc()
        record = {"dim": dim, "seed": seed, "physics": "", "method": "", "crash": repr(error)}
    return record | {"seconds": time.process_time() - start}


if __name__ == "__main__":
    raise SystemExit(main())
