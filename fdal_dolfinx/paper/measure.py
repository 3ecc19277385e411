"""One run of one of the paper's problems, and what is recorded of it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

from fdal_dolfinx.errors import SolverError
from fdal_dolfinx.methods.dlm.published import spectra
from fdal_dolfinx.paper import cases
from fdal_dolfinx.problem import InterfaceProblem
from fdal_dolfinx.results.solution import Solution

Result = dict[str, Any]
"""Plain JSON data. Its `status` is "ok", "unconverged", "inaccurate" or "failed"."""

_WEIGHTS = {
    "full": "M²",
    "diagonal": "diag(M²)",
    "mixed": "diag(M²), but M² in the body's equation,",
}


class Setting(NamedTuple):
    """The W and the restart behind one of the paper's tables, which may differ from its text."""

    weight: str | None
    """None for the baseline, which has no W."""
    restart: int

    def __str__(self) -> str:
        weight = f"W = {_WEIGHTS.get(self.weight, self.weight)} and " if self.weight else ""
        return f"{weight}restart {self.restart}"

    def overridden(self) -> Setting:
        """With the user's -fdal_weight and -ksp_gmres_restart in place of ours."""
        given = PETSc.Options()
        weight = self.weight and given.getString("fdal_weight", self.weight)
        return Setting(weight, given.getInt("ksp_gmres_restart", self.restart))

    def petsc_options(self) -> dict[str, Any]:
        """The options that select this setting."""
        weight = {"fdal_weight": self.weight} if self.weight else {}
        return {"ksp_gmres_restart": self.restart, **weight}


# The authors' programs restart after 50 iterations, and their inexact AL has W = M².
OF_THE_TABLES = {
    "al-ideal": Setting("full", 50),
    "al": Setting("full", 50),
    "mal": Setting("diagonal", 50),
    "block-triangular": Setting(None, 50),
}
# Their parameter file for elasticity asks for M², but not in the augmented block.
OF_ELASTICITY = Setting("mixed", 50)
# Results that record no setting were made with the library's defaults.
UNRECORDED = {
    "al-ideal": Setting("full", 30),
    "al": Setting("diagonal", 30),
    "mal": Setting("diagonal", 30),
    "block-triangular": Setting(None, 50),
}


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


def errors(problem: InterfaceProblem, **options: Any) -> Result:
    """A solve of the manufactured case, with its errors."""

    def norms(solution: Solution) -> Result:
        sharp = options.get("method") == "sharp"
        L2, H1 = cases.sharp_errors(solution) if sharp else cases.manufactured_errors(solution.u)
        return {"L2": L2, "H1": H1}

    return solved(problem, norms)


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
    solver: str | None = None
    """The paper's preconditioner that the case runs, if it is to have its table's setting."""
    table_setting: Setting | None = None
    """That setting, where it is not the solver's usual one."""

    @property
    def key(self) -> str:
        """Names the run in results and in the progress; tables that share a run agree on it."""
        words = [
            f"{name}={value if isinstance(value, str) else format(value, 'g')}"
            for name, value in sorted(self.options.items())
        ]
        kind = [] if self.measure is solved else [self.measure.__name__]
        return " ".join([self.case.__name__, *words, *kind])

    @property
    def setting(self) -> Setting | None:
        """The W and the restart that the run is made with."""
        if self.solver is None:
            return None
        return (self.table_setting or OF_THE_TABLES[self.solver]).overridden()

    def other_setting(self, result: Result) -> Setting | None:
        """The setting of a stored result, unless making the run again would only repeat it."""
        wanted = self.setting
        if self.solver is None or wanted is None:
            return None
        used = Setting(**result["setting"]) if "setting" in result else UNRECORDED[self.solver]
        restarted = result.get("iterations", 0) > min(used.restart, wanted.restart)
        differs = used.weight != wanted.weight or (restarted and used.restart != wanted.restart)
        return used if differs else None

    def __call__(self, comm: MPI.Comm, level: int) -> Result:
        """Do the run on every rank."""
        setting = self.setting
        given = {"petsc_options": setting.petsc_options()} if setting else {}
        with self.case(comm, level, **self.options, **given) as problem:
            result = self.measure(problem, **self.options)
            dofs = [size for size in problem.blocks.sizes if size]
        recorded = {"setting": setting._asdict()} if setting else {}
        return {**result, "dofs": dofs, "ranks": comm.size, **recorded}
