"""Steps in time. Each is a few backward Euler solves of one length, so all share one matrix.

A solve starts from the *past*, and then moves the past some share of the way to its own result.
The shares make the scheme.
"""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from numbers import Real
from typing import Protocol

import numpy as np
from dolfinx import fem

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.physics.heat.storage import Storage
from fdal_dolfinx.results.solution import HeatTotals, Solution

SOLVE_LENGTH = 1 - math.sqrt(0.5)
"""As a share of the step. It makes the usual step second order and L-stable."""

# Alexander's (1977) two-stage scheme.
_USUAL = (1 / SOLVE_LENGTH - 1, 1.0)
# After a jump that scheme overshoots, and reverses the flux at a held side. This one lies between
# three and four steps of backward Euler, which cannot. One such step keeps the second order.
_AFTER_JUMP = (1.0, 1.0, 1 / SOLVE_LENGTH - 3, 1.0)
_NUMBER = re.compile(r"\d[\d.,]*(e[+-]\d+)?")


class Stepped(Protocol):
    """What a march asks of its problem."""

    def solve_from_past(self, rate: float) -> Solution:
        """One backward Euler solve of length 1 / rate."""

    def stored_since_past(self, solution: Solution) -> float:
        """The heat that this solution holds beyond the past."""

    def data_changed(self) -> bool:
        """Whether the last solve had other data than at the last such question."""


def check_steps(dt: float, steps: int, clock: fem.Constant | None) -> None:
    """Raise `InputError` unless these arguments describe a march."""
    if not isinstance(dt, Real) or not 0 < dt < math.inf:
        raise InputError(f"dt must be a positive number; got {dt!r}.")
    if not isinstance(steps, int | np.integer) or steps < 1:
        raise InputError(f"steps must be a whole number, 1 or more; got {steps!r}.")
    if clock is not None and not (isinstance(clock, fem.Constant) and not clock.ufl_shape):
        raise InputError("clock must be a scalar Constant, such as fem.Constant(background, 0.0).")


def march(
    problem: Stepped, storage: Storage, dt: float, steps: int, clock: fem.Constant | None
) -> Iterator[Solution]:
    """The solution at the end of each step, from the past that `storage` holds. Collective."""
    start, length = 0.0 if clock is None else float(clock.value), SOLVE_LENGTH * dt
    totals: HeatTotals = {"stored": 0.0, "sources": 0.0, "sides": {}}
    was_steady = True
    for step in range(steps):
        past_time, shares = start + step * dt, list(_USUAL)
        seconds, warnings = Counter[str](), list[str]()
        for stage in range(len(_AFTER_JUMP)):
            if clock is not None:
                clock.value = past_time + length
            solution = problem.solve_from_past(1 / length)
            changed = problem.data_changed() and (step, stage) != (0, 0)
            if stage == 0:
                # Data that change at every step are taken to be smooth.
                shares = list(_AFTER_JUMP if step == 0 or (changed and was_steady) else _USUAL)
                was_steady = True
            was_steady &= not changed
            share = shares[stage]
            stored = problem.stored_since_past(solution)
            totals = _added(totals, solution, share * length, share * stored)
            storage.advance(solution, share)
            past_time += share * length
            seconds.update(solution.report["seconds"])
            warnings += unheard(solution.report["warnings"], warnings)
            if stage == len(shares) - 1:
                break
        report = solution.report
        report["time"] = time = start + (step + 1) * dt
        report["heat"], report["seconds"] = totals, dict(seconds)
        report["warnings"] = warnings
        yield replace(solution, time=time)


def unheard(warnings: list[str], earlier: list[str]) -> list[str]:
    """Those that are new in more than their numbers, which change with a material."""
    known = {_NUMBER.sub("", text) for text in earlier}
    return [text for text in dict.fromkeys(warnings) if _NUMBER.sub("", text) not in known]


def _added(totals: HeatTotals, solution: Solution, duration: float, stored: float) -> HeatTotals:
    """The totals after a solution's fluxes have acted for so long."""
    sides = {
        side: totals["sides"].get(side, 0.0) + duration * float(flux)
        for side, flux in solution.side_flux.items()
    }
    sources = totals["sources"] + duration * float(np.asarray(solution.sources))
    return {"stored": totals["stored"] + stored, "sources": sources, "sides": sides}
