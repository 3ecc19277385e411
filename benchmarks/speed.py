"""Time to solution of `auto` against `mal`, `direct`, plain Poisson and the authors' program.

    python benchmarks/speed.py [PART ...] [--peer EXECUTABLE] [--level 6] [--output DIR]

Every solve runs alone in a new process with one BLAS thread. Run nothing else meanwhile.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
from peer import run_peer

PARTS = ("main", "sizes", "ranks", "next-level", "elasticity", "large-body", "eight-ranks")
MAIN_CASES = [(shape, jump) for shape in ("square", "disk") for jump in (10.0, 1e7)]
PHASES = ("mesh", "assembly", "coupling", "setup", "solve", "total")
SHORT_SECONDS = 8
PROBES = np.indices((15, 15)).reshape(2, -1).T / 8 - 7 / 8


class Runs:
    """Makes each measurement once, and saves all of them as they arrive."""

    def __init__(self, folder, peer, resume):
        self.results, self._folder, self._peer = {}, folder, peer
        if resume:
            for row in json.loads((folder / "speed.json").read_text()):
                self.results[tuple(row.pop("case"))] = row

    def __call__(self, shape, level, jump, solver, ranks=1):
        key = shape, level, jump, solver, ranks
        if key not in self.results:
            if solver == "peer":
                self.results[key] = run_peer(self._peer, shape, level, jump, PROBES)
            else:
                # Short runs are the noisy ones, so they take the median of three.
                tries = [self._run(*key)]
                if ranks <= 2 and solving(tries[0]) < SHORT_SECONDS:
                    tries += [self._run(*key), self._run(*key)]
                self.results[key] = sorted(tries, key=total)[len(tries) // 2]
            print(*key, self.results[key]["seconds"], file=sys.stderr, flush=True)
            rows = [{"case": key, **result} for key, result in self.results.items()]
            (self._folder / "speed.json").write_text(json.dumps(rows))
        return self.results[key]

    def _run(self, shape, level, jump, solver, ranks):
        script = Path(__file__).with_name("speed_case.py")
        command = [sys.executable, script, shape, str(level), str(jump), solver]
        if (shape, solver, ranks) == ("square", "auto", 1):
            command.append("--again")
        if ranks > 1:
            search = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
            command = [shutil.which("mpirun", path=search), "-n", str(ranks), *command]
        environment = {**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        done = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE)
        return json.loads(done.stdout.splitlines()[-1])

    def table(self):
        lines = [["case", "solver", "unknowns", "its", *PHASES, "GiB", "error"]]
        lines.append(["---"] * len(lines[0]))
        for (shape, level, jump, solver, ranks), result in sorted(self.results.items()):
            case = f"{shape} {level}" + (f", {jump:g}" if jump else "")
            seconds = [
                f"{result['seconds'][p]:.2f}" if p in result["seconds"] else "" for p in PHASES
            ]
            reference, error = self.results.get((shape, level, jump, "direct", 1)), ""
            if reference and "values" in result and solver != "direct":
                exact = np.array(reference["values"])
                error = f"{np.abs(result['values'] - exact).max() / np.abs(exact).max():.0e}"
            name = solver + (f", {ranks} ranks" if ranks > 1 else "")
            memory = f"{result['peak_gib']:.1f}" if "peak_gib" in result else ""
            size = f"{sum(result['dofs']):,}"
            lines.append([case, name, size, str(result["iterations"]), *seconds, memory, error])
        return "".join(f"| {' | '.join(line)} |\n" for line in lines)

    def plot(self, path):
        from matplotlib.figure import Figure

        figure = Figure(figsize=(6.4, 4.2), layout="constrained")
        axes = figure.subplots()
        names = {"peer": "authors' program (solve only)", "gamg": "plain Poisson, CG and GAMG"}
        for solver in ("peer", "mal", "direct", "gamg", "auto"):
            points = sorted(
                (sum(result["dofs"]), solving(result))
                for (shape, _, jump, name, ranks), result in self.results.items()
                if (shape, jump) in (("square", 1e7), ("poisson", 0))
                and (name, ranks) == (solver, 1)
            )
            if points:
                axes.loglog(*np.array(points).T, "o-", label=names.get(solver, solver))
        axes.set(xlabel="unknowns", ylabel="seconds for set-up and solve", title="Square, β₂ = 1e7")
        axes.grid(alpha=0.3)
        axes.legend(frameon=False)
        figure.savefig(path, dpi=110)


def solving(result):
    return result["seconds"].get("setup", 0) + result["seconds"]["solve"]


def total(result):
    return result["seconds"].get("total", solving(result))


def has_hypre():
    command = [sys.executable, "-m", "fdal_dolfinx", "info"]
    return "BoomerAMG" in subprocess.run(command, capture_output=True, text=True).stdout


def ratios(run, parts, level, peer):
    """Measure, and yield each figure that the project holds itself to."""
    if "main" in parts:
        floors = ["gamg", "geometric", *(["boomeramg"] if has_hypre() else [])]
        floor, *_ = (run("poisson", level, 0, multigrid) for multigrid in floors)
        for shape, jump in MAIN_CASES:
            auto, name = run(shape, level, jump, "auto"), f"{shape}, β₂ = {jump:g}"
            run(shape, level, jump, "direct")
            yield f"{name}: set-up and solve over Poisson's", solving(auto) / solving(floor)
            yield f"{name}: coupling's share", auto["seconds"]["coupling"] / total(auto)
            if peer:
                theirs = run(shape, level, jump, "peer")
                yield f"{name}: peer's solve over set-up and solve", solving(theirs) / solving(auto)
                yield f"{name}: peer's total over ours", total(theirs) / total(auto)
        run("square", level, 1e7, "mal")
        yield (
            "second solve: seconds of set-up",
            run("square", level, 1e7, "auto")["second_solve"]["setup"],
        )
    if "sizes" in parts:
        for coarser in range(max(level - 3, 0), level):
            run("poisson", coarser, 0, "gamg")
            for solver in ("auto", "mal", "direct", *(["peer"] if peer else [])):
                run("square", coarser, 1e7, solver)
        for shape, jump in MAIN_CASES if peer else []:
            for solver in ("auto", "direct", "peer"):
                run(shape, level - 1, jump, solver)
    if "ranks" in parts:
        for shape, jump in MAIN_CASES:
            one, two = (run(shape, level, jump, "auto", ranks) for ranks in (1, 2))
            yield f"{shape}, β₂ = {jump:g}: one rank over two", total(one) / total(two)
    if "eight-ranks" in parts:
        for shape in ("square", "disk"):
            one, eight = (run(shape, level, 1e7, "auto", ranks)["iterations"] for ranks in (1, 8))
            yield f"{shape}, β₂ = 1e+07: iterations on 8 ranks over 1", eight / one
    if "next-level" in parts:
        for shape, jump in MAIN_CASES:
            name = f"{shape}, β₂ = {jump:g}, level {level + 1}"
            this, following = (run(shape, each, jump, "auto") for each in (level, level + 1))
            yield f"{name}: total over level {level}'s", total(following) / total(this)
            if peer and (shape, jump) == ("square", 1e7):
                theirs = run(shape, level + 1, jump, "peer")
                yield f"{name}: peer's total over ours", total(theirs) / total(following)
    if "elasticity" in parts:
        auto, mal = (run("elasticity", level - 2, 20.0, solver) for solver in ("auto", "mal"))
        yield "3D elasticity: mal's total over auto's", total(mal) / total(auto)
    if "large-body" in parts:
        yield "large 3D body: cycles", run("large-body", level - 1, 1e7, "auto")["cycles"]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of: {', '.join(PARTS)}")
    parser.add_argument("--peer", type=Path, help="the authors' executable")
    parser.add_argument("--level", type=int, default=6, help="of the main 2D cases")
    parser.add_argument("--output", type=Path, default=Path("results/speed"))
    parser.add_argument("--resume", action="store_true", help="keep what speed.json holds")
    args = parser.parse_args()
    if set(args.parts) - set(PARTS):
        parser.error(f"the parts are: {', '.join(PARTS)}")
    args.output.mkdir(parents=True, exist_ok=True)

    run = Runs(args.output, args.peer and args.peer.resolve(), args.resume)
    text = "| figure | value |\n| --- | --- |\n"
    for name, value in ratios(run, args.parts or PARTS, args.level, bool(args.peer)):
        text += f"| {name} | {value:.2f} |\n"
        (args.output / "speed.md").write_text(f"{text}\n{run.table()}", encoding="utf-8")
    print(f"{text}\n{run.table()}")
    run.plot(args.output / "speed.png")


if __name__ == "__main__":
    main()
