"""One run of one of the paper's problems, and what is recorded of it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

from fdal_dolfinx.errors import SolverError
from fdal_dolfinx.paper import cases
from fdal_dolfinx.problem import InterfaceProblem
from fdal_dolfinx.solution import Solution
from fdal_dolfinx.solvers import spectra

Result = dict[str, Any]
"""Plain JSON data. Its `status` is "ok", "unconverged", "inaccurate" or "failed"."""


def solved(
    problem: InterfaceProblem, more: Callable[[Solution], Result] = lambda _: {}, **_: Any
) -> Result:
    """The report of a solve, or how it failed."""
    try:
        ksp = problem.ksp
    except SolverError as error:
        return {"status": "failed", "message": str(error)}
    try:
        solution = problem.solve()
    except SolverError as error:
        status = "inaccurate" if ksp.getConvergedReason() > 0 else "unconverged"
        return {"status": status, "iterations": ksp.getIterationNumber(), "message": str(error)}
    report = solution.report
    return {
        "status": "ok",
        **report,
        "inner": report["cycles"] / max(report["iterations"], 1),
        **more(solution),
    }


def timed(problem: InterfaceProblem, **_: Any) -> Result:
    """A solve, with the seconds of the preconditioner's set-up and of the iterations."""
    return solved(problem, lambda s: {k: s.report["seconds"][k] for k in ("setup", "solve")})


def errors(problem: InterfaceProblem, **_: Any) -> Result:
    """A solve of the manufactured case, with its errors."""
    return solved(
        problem, lambda s: dict(zip(("L2", "H1"), cases.manufactured_errors(s.u), strict=True))
    )


def spectrum(problem: InterfaceProblem, **options: Any) -> Result:
    """The eigenvalues under the ideal preconditioner that the options' gammas belong to."""
    if "gamma" in options:
        values = spectra.al_spectrum(problem.blocks, options["gamma"])
    else:
        values = spectra.mal_spectrum(problem.blocks, options["gamma1"], options["gamma2"])
    others = values[values != 1]
    return {
        "status": "ok",
        "least": float(values[0].real),
        "greatest": float(values[-1].real),
        "eigenvalues": {
            "ones": len(values) - len(others),
            "real": others.real.tolist(),
            "imaginary": others.imag.tolist(),
        },
    }


@dataclass(frozen=True)
class Run:
    """A function of `cases`, its arguments after the level, and what to measure."""

    case: Callable[..., InterfaceProblem]
    options: dict[str, Any]
    measure: Callable[..., Result] = solved

    @property
    def key(self) -> str:
        """Names the run in results and in the progress; tables that share a run agree on it."""
        words = [
            f"{name}={value if isinstance(value, str) else format(value, 'g')}"
            for name, value in sorted(self.options.items())
        ]
        kind = [] if self.measure is solved else [self.measure.__name__]
        return " ".join([self.case.__name__, *words, *kind])

    def __call__(self, comm: MPI.Comm, level: int) -> Result:
        """Do the run on every rank."""
        with self.case(comm, level, **self.options) as problem:
            result = self.measure(problem, **self.options)
            blocks = problem.blocks
            dofs = [matrix.getSize()[0] for matrix in (blocks.A, blocks.A2, blocks.M)]
        return {**result, "dofs": dofs, "ranks": comm.size}
