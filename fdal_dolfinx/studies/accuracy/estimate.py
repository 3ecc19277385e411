"""Estimates a solution's error from a finer solve, and from one on a better shape of the body."""

from __future__ import annotations

import time
import warnings
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from fdal_dolfinx.errors import InputError, SharpMethodError
from fdal_dolfinx.geometry.facets import exterior_facets
from fdal_dolfinx.meshes.cells import points_of
from fdal_dolfinx.meshes.faceting import shifts_to_smooth_surface
from fdal_dolfinx.problem import Progress
from fdal_dolfinx.results.solution import Solution, has_pieces
from fdal_dolfinx.studies.accuracy.comparison import Samples, record_estimate
from fdal_dolfinx.studies.accuracy.recipe import Recipe
from fdal_dolfinx.support.machine import GIB, available_memory
from fdal_dolfinx.support.parallel import bounds, global_max

# Time goes with memory, which is known beforehand. A second solve should need no more than the
# first of these, and is cheap up to the second.
_QUICK_BYTES, _CHEAP_BYTES = 0.25 * GIB, 0.75 * GIB
# In 3D, cutting along a curved facet takes as long as this much memory, for each component.
_CURVED_FACET_BYTES = 3e5
# By degree, the choices of `Plan.background`, the best first, and their margins. The finer solve
# has an error too, which at a corner has the same sign; with no more nodes it could be the same.
_MARGINS: dict[int, dict[float, float]] = {1: {1: 1.5, 2 / 3: 2.5}, 2: {2: 1.5, 3 / 2: 2.5}}
# At the tip of a thin body both sides share a cell's unknowns, which only smaller cells can mend.
_MARGINS_WITH_PIECES: dict[int, dict[float, float]] = {
    1: {2: 2, 1: 4, 2 / 3: 4},
    2: {2: 3, 3 / 2: 4},
}
_DLM_MARGIN = 2.5


class Plan(NamedTuple):
    """The second solve: of degree 2, with so many times the cells along an edge of each mesh."""

    background: float
    body: int
    margin: float
    """The estimate over the distance between the two solutions."""
    bytes_needed: float


def estimate_error(recipe: Recipe, solution: Solution, forced: bool, progress: Progress) -> None:
    """Put the estimate in the solution's report, or the reason why there is none. Collective.

    Args:
        recipe: The problem.
        solution: Its solution.
        forced: Whether to go on even if it is not cheap.
        progress: Is told when the work begins.
    """
    start, recipe, report = time.perf_counter(), recipe.aside(), solution.report
    plan = _plan(recipe, solution, forced)
    if obstacle := recipe.obstacle:
        report["estimate_basis"] = obstacle
    elif not forced and plan.bytes_needed + _curved_cost(recipe, plan) > _CHEAP_BYTES:
        report["estimate_basis"] = (
            "a finer solve is not cheap; --estimate or estimate_error=True asks for one"
        )
    elif plan.bytes_needed > available_memory(recipe.comm):
        report["estimate_basis"] = "a finer solve would not fit in memory"
    else:
        progress("Estimating the error")
        # The user's own solve has succeeded, and nothing here may take its result away.
        try:
            with warnings.catch_warnings(action="ignore"):
                _compare(recipe, plan, solution)
        except Exception as error:
            report["estimate_basis"] = f"a second solve failed: {error}".rstrip(".")
    report["estimate_seconds"] = max(recipe.comm.allgather(time.perf_counter() - start))


def facet_error(recipe: Recipe, samples: Samples) -> float:
    """How much u changes when the body's facets move onto the smooth surface, on average."""
    if recipe.has_shapes:
        return 0.0  # Their tiles follow the grid, so a finer solve sees their error too.
    body, x = recipe.body, points_of(recipe.body)
    shifts = shifts_to_smooth_surface(body, recipe.arguments.get("tags"))
    # What lies in the outer boundary must stay in it.
    lower, upper = bounds(body.comm, points_of(recipe.background))
    shifts[np.minimum(x - lower, upper - x) < 1e-9 * (upper - lower)] = 0
    if not global_max(body.comm, np.abs(shifts)) > 0:
        return 0.0
    original = x.copy()

    def change(share: float) -> float:
        try:
            # In place, so that the user's tags and functions on the body still apply.
            x[:] = np.clip(original + share * shifts, lower, upper)
            smoothed = recipe.aside().solved()
        finally:
            x[:] = original
        return samples.distance_to(smoothed) / abs(share)

    # Bodies may collide as they grow. To first order, any multiple of the move tells as much.
    for share in (1, 1 / 8):
        with suppress(InputError):
            return change(share)
    return change(-1)


def _plan(recipe: Recipe, solution: Solution, forced: bool) -> Plan:
    """Twice the nodes along each edge of both meshes; fewer on a box, to save time or memory."""
    choices = (_MARGINS_WITH_PIECES if has_pieces(solution) else _MARGINS)[min(recipe.degree, 2)]
    any_grid = recipe.plain_grid() is not None
    body = 1 if recipe.body_degree == 1 else 2
    plans = [
        Plan(
            background=factor,
            body=body,
            margin=margin,
            bytes_needed=recipe.bytes_needed(degree=2, background=factor, body=body),
        )
        for factor, margin in choices.items()
        if any_grid or factor in (1, 2)
    ]
    budget = available_memory(recipe.comm) if forced else _QUICK_BYTES
    return next((plan for plan in plans if plan.bytes_needed <= budget), plans[-1])


def _curved_cost(recipe: Recipe, plan: Plan) -> float:
    """The time that the second solve spends on a curved surface, in the units of its memory."""
    body = recipe.body
    if recipe.has_shapes or body.geometry.dim == 2 or body.geometry.cmaps[0].degree == 1:
        return 0.0
    facets = plan.body**2 * body.comm.allreduce(len(exterior_facets(body)))
    return _CURVED_FACET_BYTES * recipe.components * facets


def _compare(recipe: Recipe, plan: Plan, solution: Solution) -> None:
    finer, margin = _finer_solution(recipe, plan)
    samples = Samples(solution)
    basis = f"a second solve with {sum(finer.report['dofs']):,} unknowns"
    mesh_error = margin * samples.distance_to(finer)
    facets = facet_error(recipe, samples)
    record_estimate(
        solution, finer, samples, mesh_error=mesh_error, facet_error=facets, basis=basis
    )


def _finer_solution(recipe: Recipe, plan: Plan) -> tuple[Solution, float]:
    """The sharp method's, which is also the best judge of FD-DLM; and its margin."""
    finer = recipe.with_background(plan.background)
    finer = finer.with_body_halved() if plan.body == 2 else finer
    try:
        return finer.sharp_of_degree_2().solved(), plan.margin
    except SharpMethodError:
        if recipe.sharp:
            raise
    # FD-DLM's error falls no faster than the cell size.
    return recipe.with_background(2).with_body_halved().solved(), _DLM_MARGIN
