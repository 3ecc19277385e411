"""The paper's tables: which run fills each column, and which published figures stand beside it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.paper import cases, measure, published
from fdal_dolfinx.paper.measure import OF_ELASTICITY, Run
from fdal_dolfinx.paper.published import Figures, ModifiedTable


@dataclass(frozen=True)
class Column:
    """One quantity of one run, over the levels."""

    label: str
    run: Run
    figures: Figures = ()
    quantity: str = "iterations"

    def published(self, level: int) -> float | str | None:
        """The published figure, if there is one."""
        return self.figures[level] if level < len(self.figures) else None


@dataclass(frozen=True)
class Experiment:
    """A table with a row for each level."""

    name: str
    title: str
    columns: list[Column]
    source: str = "the paper's"
    """Whose figures stand beside ours."""

    @property
    def levels(self) -> range:
        """The rows that the paper has."""
        return range(max(len(column.figures) for column in self.columns))


def _short(number: float) -> str:
    """10, 1e3 and 1e-2, as the paper's powers of ten are usually typed."""
    mantissa, exponent = f"{number:.0e}".split("e")
    return f"{number:g}" if 1 <= number < 1000 else f"{mantissa}e{int(exponent)}"


def _solve(case: Callable, measured: Callable = measure.solved, **options: Any) -> Run:
    """A run of one of the paper's preconditioners, with the W and the restart of its tables."""
    default = "al-ideal" if case is cases.manufactured else "mal"
    return Run(case, options, measured, options.get("preconditioner", default))


def _by_jump(
    case: Callable, table: dict[float, Figures], label: str = "", **options: Any
) -> list[Column]:
    return [
        Column(f"{label}β₂ = {_short(beta2)}", _solve(case, beta2=beta2, **options), figures)
        for beta2, figures in table.items()
    ]


def _modified(case: Callable, table: ModifiedTable, **options: Any) -> list[Column]:
    first, *others = _by_jump(case, table.outer, **options)
    small = _solve(case, **first.run.options, gamma2=1e-3)
    return [
        first,
        Column("β₂ = 10, γ₂ = 1e-3", small, table.small_gamma2),
        *others,
        Column("inner, β₂ = 1e7", others[-1].run, table.inner, "inner"),
    ]


def _wall_time(case: Callable) -> list[Column]:
    body, columns = case.__name__, []
    counts = {"al": published.IDEAL[body][1e7], "mal": published.MODIFIED[body].outer[1e7]}
    for name, seconds in published.SECONDS[body].items():
        run = _solve(case, measure.timed, beta2=1e7, preconditioner=name)
        inner = published.MODIFIED[body].inner if name == "mal" else ()
        columns += [
            Column(f"{name} outer", run, counts[name]),
            Column(f"{name} inner", run, inner, "inner"),
            Column(f"{name} set-up, s", run, (), "setup"),
            Column(f"{name} solve, s", run, seconds, "solve"),
        ]
    return columns


def _baseline() -> list[Column]:
    first, *others = _by_jump(cases.disk, published.BASELINE_MODIFIED, "mal, ")
    small = _solve(cases.disk, **first.run.options, gamma2=1e-3)
    return [
        Column(f"{first.label}, γ₂ = 1e-3", small, first.figures),
        *others,
        *_by_jump(cases.disk, published.BASELINE, "baseline, ", preconditioner="block-triangular"),
    ]


def _mesh_ratio() -> list[Column]:
    return [
        Column(f"h/h₂ = {ratio:.2f}", _solve(cases.manufactured, finer=finer), figures)
        for finer, (ratio, figures) in enumerate(published.MESH_RATIO.items(), start=1)
    ]


def _elasticity() -> list[Column]:
    def run(ratio: float) -> Run:
        return Run(cases.elasticity, {"ratio": ratio}, solver="mal", table_setting=OF_ELASTICITY)

    columns = [
        Column(f"ratio {ratio:g}", run(ratio), figures)
        for ratio, figures in published.ELASTICITY.items()
    ]
    inner = Column("inner, ratio 20", columns[1].run, published.ELASTICITY_INNER, "inner")
    return [*columns, inner]


def _manufactured() -> list[Column]:
    run = _solve(cases.manufactured, measure.errors)
    sharp = Run(cases.manufactured, {"method": "sharp"}, measure.errors)
    return [
        Column("L² error", run, published.L2_ERRORS, "L2"),
        Column("H¹ error", run, published.H1_ERRORS, "H1"),
        Column("sharp, L² error", sharp, (), "L2"),
        Column("sharp, H¹ error", sharp, (), "H1"),
    ]


def _spectra() -> list[Column]:
    def column(label: str, figures: Figures, quantity: str, **options: Any) -> Column:
        return Column(label, Run(cases.spectral, options, measure.spectrum), figures, quantity)

    return [
        column(f"AL, β₂ = {_short(beta2)}, γ = {gamma}", (), "least", beta2=beta2, gamma=gamma)
        for beta2 in (100, 1e6)
        for gamma in (1, 10, 100)
    ] + [
        column(
            f"MAL, {body}, γ₁ = {gamma1}, γ₂ = {_short(gamma2)}",
            figures,
            "greatest",
            beta2=100,
            geometry=geometry,
            gamma1=gamma1,
            gamma2=gamma2,
        )
        for geometry, body in (("text", "[0.2, 0.5]²"), ("outliers", "[-0.14, 0.44]²"))
        for (gamma1, gamma2), figures in published.OUTLIERS.items()
    ]


def _for_both(name: str, title: str, columns: Callable[[Any], list[Column]]) -> list[Experiment]:
    return [
        Experiment(f"{name}-{case.__name__}", f"{title}, {case.__name__}", columns(case))
        for case in (cases.square, cases.disk)
    ]


EXPERIMENTS = [
    *_for_both(
        "ideal",
        "Ideal AL",
        lambda case: _by_jump(case, published.IDEAL[case.__name__], preconditioner="al-ideal"),
    ),
    Experiment("mesh-ratio", "Ideal AL and the mesh ratio", _mesh_ratio()),
    *_for_both(
        "mal", "Inexact MAL", lambda case: _modified(case, published.MODIFIED[case.__name__])
    ),
    *_for_both("time", "AL against MAL in wall time", _wall_time),
    Experiment("baseline", "MAL against the block-triangular baseline", _baseline()),
    Experiment("neumann", "Neumann boundary", _modified(cases.neumann, published.NEUMANN)),
    *_for_both(
        "discontinuous",
        "Discontinuous multiplier",
        lambda case: _modified(case, published.DISCONTINUOUS[case.__name__], element="Q1-Q1B-Q0"),
    ),
    Experiment("elasticity", "3D elasticity", _elasticity()),
    Experiment("manufactured", "Manufactured solution", _manufactured(), "the authors' program's"),
    Experiment("spectra", "Least AL and greatest MAL eigenvalue", _spectra()),
]


def select(name: str | None) -> list[Experiment]:
    """The experiment of this name, its variants for the square and the disk, or all for None."""
    chosen = [
        experiment
        for experiment in EXPERIMENTS
        if name is None or experiment.name in (name, f"{name}-square", f"{name}-disk")
    ]
    if not chosen:
        names = ", ".join(experiment.name for experiment in EXPERIMENTS)
        raise InputError(f"Unknown experiment {name!r}. Choose one of: {names}.")
    return chosen
