"""`auto` beside `mal` wherever users leave the paper's meshes, materials and units.

    [mpirun -n 2] python benchmarks/robustness.py [PATTERN] [--method sharp] [--no-mal]

Counts multigrid cycles on the background and compares u with `direct`. The exit status is 1 if
`auto` misses a target. `--compare` merges the JSON files of several runs into a table and a plot.
"""

import argparse
import json
import re
import sys
from pathlib import Path

import numpy as np
from robustness_cases import cases, comm

import fdal_dolfinx as fdal

# By method, then by whether the case is elastic.
MOST_CYCLES = {"dlm": {False: 35, True: 50}, "sharp": {False: 25, True: 25}}
LARGEST_ERROR = 1e-5
# Beyond Poisson's ratio 0.45 the study only measures.
NO_TARGET = re.compile(r"ν = 0\.49")
MAL_CAP = 150
MAL_OPTIONS = {
    "ksp_max_it": MAL_CAP,
    "fieldsplit_background_ksp_max_it": 50,
    "fieldsplit_body_ksp_max_it": 50,
}


def largest(values):
    return max(comm.allgather(float(np.abs(values).max(initial=0))))


def measure(case, reference, **options):
    try:
        with case.make(estimate_error=False, **options) as problem:
            solution = problem.solve()
    except fdal.SolverError as error:
        return {"failed": str(error)}
    kept = {key: solution.report[key] for key in ("preconditioner", "multigrid", "cycles")}
    fields = ("u", "u2") if solution.report["method"] == "sharp" else ("u",)
    pairs = [[getattr(s, name).x.array for s in (solution, reference)] for name in fields]
    return {**kept, "error": max(largest(x - y) / (largest(y) or 1) for x, y in pairs)}


def cell(result):
    return "fails" if "failed" in result else f"{result['cycles']} ({result['error']:.0e})"


def study(pattern, method, with_mal, multigrid):
    for case in cases(method):
        if not re.search(pattern, f"{case.axis}: {case.label}"):
            continue
        with case.make(method=method, preconditioner="direct", estimate_error=False) as problem:
            reference = problem.solve()
        auto = measure(case, reference, method=method, petsc_options={"fdal_multigrid": multigrid})
        row = {"axis": case.axis, "case": case.label, "auto": auto}
        if with_mal:
            row["mal"] = measure(case, reference, preconditioner="mal", petsc_options=MAL_OPTIONS)
        row["met"] = auto.get("error", np.inf) <= LARGEST_ERROR and (
            auto["cycles"] <= MOST_CYCLES[method][case.elastic]
            or bool(NO_TARGET.search(case.label))
        )
        yield row


def table(runs):
    """Markdown with a column for each solver of each run."""
    first = next(iter(runs.values()))
    columns = [(name, s) for s in ("auto", "mal") for name in runs if s in runs[name][0]]
    head = ["axis", "case", "choice", *(f"`{solver}`, {name}" for name, solver in columns)]
    lines = [head, ["---"] * len(head)]
    for k, row in enumerate(first):
        axis = row["axis"] if k == 0 or first[k - 1]["axis"] != row["axis"] else ""
        choice = ", ".join(filter(None, map(row["auto"].get, ("preconditioner", "multigrid"))))
        lines.append([axis, row["case"], choice, *(cell(runs[n][k][s]) for n, s in columns)])
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def plot(runs, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 4.2), layout="constrained")
    axes, first = figure.subplots(), next(iter(runs.values()))
    top = 2 * max(
        r[s].get("cycles", 0)
        for rows in runs.values()
        for r in rows
        for s in r
        if s in ("auto", "mal")
    )
    for (name, rows), marker in zip(runs.items(), "o+x1", strict=False):
        for solver, colour in (("auto", "tab:blue"), ("mal", "tab:orange")):
            if solver in rows[0]:
                cycles = [row[solver].get("cycles", top) for row in rows]
                axes.plot(cycles, marker, color=colour, mfc="none", label=f"{solver}, {name}")
    starts = [k for k, row in enumerate(first) if k == 0 or first[k - 1]["axis"] != row["axis"]]
    for start in starts[1:]:
        axes.axvline(start - 0.5, color="0.85", lw=0.8)
    middles = (np.array(starts) + np.append(starts[1:], len(first)) - 1) / 2
    axes.set_xticks(middles, [first[k]["axis"] for k in starts], rotation=25, ha="right")
    axes.set(yscale="log", ylabel="multigrid cycles on the background", xlim=(-1, len(first)))
    axes.set_yticks([10, 35, 100, 1000, top], ["10", "35", "100", "1000", "fails"])
    axes.axhline(35, color="0.5", ls=":")
    figure.legend(loc="outside upper center", ncols=5, frameon=False)
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("pattern", nargs="?", default="", help="run the cases that match")
    parser.add_argument("--output", type=Path, default=Path("results/robustness"))
    parser.add_argument("--name", default="run", help="what the table calls this run")
    parser.add_argument("--multigrid", default="auto", help="or gamg, boomeramg for all cases")
    parser.add_argument("--method", choices=MOST_CYCLES, default="dlm")
    parser.add_argument("--no-mal", action="store_true")
    parser.add_argument("--compare", nargs="+", type=Path, metavar="JSON")
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)

    runs = {path.stem: json.loads(path.read_text()) for path in args.compare or []}
    if not runs:
        rows = runs[args.name] = []
        for row in study(
            args.pattern, args.method, args.method == "dlm" and not args.no_mal, args.multigrid
        ):
            rows.append(row)
            if comm.rank == 0:
                results = "".join(f"{s} {cell(row[s]):16}" for s in ("auto", "mal") if s in row)
                verdict = "" if row["met"] else "MISSED"
                print(
                    f"{row['axis']:16}{row['case']:32}{results}{verdict}",
                    flush=True,
                )
                (args.output / f"{args.name}.json").write_text(json.dumps(rows, indent=1))
    if comm.rank == 0:
        (args.output / "robustness.md").write_text(table(runs), encoding="utf-8")
        plot(runs, args.output / "robustness.png")
    return int(not all(row["met"] for rows in runs.values() for row in rows))


if __name__ == "__main__":
    sys.exit(main())
