"""Gives a problem's solves their error estimate, and refines both meshes to a tolerance."""

from __future__ import annotations

import math
import os
from collections.abc import Callable

from fdal_dolfinx.errors import FdalError, InputError, Unresolved
from fdal_dolfinx.problem import Progress
from fdal_dolfinx.results.solution import Refinement, Solution
from fdal_dolfinx.studies.accuracy.comparison import Samples, record_estimate
from fdal_dolfinx.studies.accuracy.estimate import estimate_error, facet_error
from fdal_dolfinx.studies.accuracy.recipe import Recipe
from fdal_dolfinx.support.machine import GIB, available_memory

_MARGIN = 1.5
# The least factor by which a refinement is taken to reduce the error.
_SLOWEST = 1.3
# Below this share of the facets' error, finer cells gain nothing.
_BELOW_FACETS = 0.1
# How often to refine for a thin body's sake alone. A film may never be resolved.
_FOR_THIN_BODIES = 3


class ErrorControl:
    """Decides which solves of a problem get an estimate, and refines them to a tolerance."""

    def __init__(self, recipe: Recipe, wish: object) -> None:
        """`wish` is the user's `estimate_error`."""
        if wish not in (None, True, False, "cheap"):
            raise InputError(f"estimate_error must be True, False, 'cheap' or None; got {wish!r}.")
        switched_off = recipe.comm.bcast(os.environ.get("FDAL_ESTIMATE") == "0")
        self._recipe, self._forced = recipe, wish != "cheap" and bool(wish)
        self._if_cheap = (wish == "cheap" or (wish is None and recipe.sharp)) and not switched_off

    def solve(
        self, once: Callable[[], Solution], tolerance: float | None, progress: Progress
    ) -> Solution:
        """What `once` gives, with its estimate where one is wanted, or a finer solution."""
        recipe = self._recipe
        if tolerance is not None:
            if not isinstance(tolerance, float | int) or not 0 < tolerance < 1:
                raise InputError(f"The tolerance must lie between 0 and 1; got {tolerance!r}.")
            if obstacle := recipe.obstacle:
                raise InputError(f"A tolerance needs finer meshes, but {obstacle}.")
        solution = once()
        if self._forced or self._if_cheap or tolerance:
            self._if_cheap = False  # Only the first solve gets an estimate unasked.
            # A refinement gives an estimate too, so a costly one is needed only if none can follow.
            last = tolerance is not None and memory_obstacle(recipe) is not None
            estimate_error(recipe, solution, self._forced or last, progress)
        return solution if tolerance is None else refine_to(recipe, solution, tolerance, progress)


def refine_to(recipe: Recipe, solution: Solution, tolerance: float, progress: Progress) -> Solution:
    """From a first solution with its estimate, the first that is accurate enough. Collective.

    If there is none within reach, the last, whose report warns why.
    """
    steps: list[Refinement] = []
    changes: list[float] = []
    within = 0
    while True:
        estimate, unknowns = solution.report["error_estimate"], sum(solution.report["dofs"])
        steps.append({"unknowns": unknowns, "error_estimate": estimate})
        reached = "no error estimate" if estimate is None else f"estimated error {estimate:.1e}"
        progress(f"{unknowns:,} unknowns: {reached}, tolerance {tolerance:.1e}")
        small = estimate is not None and estimate <= tolerance
        within += small
        met = small and not any(isinstance(t, Unresolved) for t in solution.report["warnings"])
        if met:
            break
        if not small:
            obstacle = _obstacle(recipe, solution, tolerance, changes)
        elif within > _FOR_THIN_BODIES:
            obstacle = "a body is too thin for the grid, so the estimate cannot be trusted"
        else:
            obstacle = memory_obstacle(recipe)
        if obstacle:
            break
        progress("Refining both meshes")
        samples = Samples(solution)
        try:
            refined, nearer_shape = recipe.refined()
            finer = refined.solved()
            # The changes hold the facets' error only if the body has come nearer its shape.
            facets = 0.0 if nearer_shape else solution.report["facet_error"]
            if facets is None:
                facets = facet_error(recipe, samples)
        except FdalError as error:
            obstacle = f"the next solve failed: {error}".rstrip(".")
            break
        changes.append(samples.distance_to(finer))
        record_estimate(
            finer,
            solution,
            samples,
            mesh_error=_changes_to_come(recipe, changes),
            facet_error=facets,
            basis="the change under the last refinement",
            other_is_finer=False,
        )
        recipe, solution = refined, finer

    report = solution.report
    report["refinements"], report["tolerance_met"] = steps, met
    if not met:
        report["warnings"].append(
            f"The tolerance {tolerance:.1e} is not met ({reached}): {obstacle}."
        )
    return solution


def _changes_to_come(recipe: Recipe, changes: list[float]) -> float:
    """The error as the sum of all further changes, if they fall as so far."""
    # Less than the 4 or 8 of a smooth field: a corner's rate can seem that fast for one step.
    fastest = 2.0**recipe.degree + 1 if recipe.sharp else 2.0
    ratio = changes[-2] / changes[-1] if len(changes) > 1 and changes[-1] else 2.0
    return _MARGIN * changes[-1] / (min(max(ratio, _SLOWEST), fastest) - 1)


def _obstacle(
    recipe: Recipe, solution: Solution, tolerance: float, changes: list[float]
) -> str | None:
    """Why refining once more would not help, or is not possible."""
    estimate, facets = solution.report["error_estimate"], solution.report["facet_error"] or 0.0
    cells = math.inf if estimate is None else estimate - facets
    if changes and cells < max(_BELOW_FACETS * facets, tolerance * (facets > tolerance)):
        return (
            f"the body's facets cause {facets:.1e} of it, if they stand for a curved surface. "
            "Give a finer or a curved mesh of the body"
        )
    if len(changes) > 2 and changes[-1] > changes[-3] / _SLOWEST:
        return "refining no longer reduces it. Check the data for singularities, or lower rtol"
    return memory_obstacle(recipe)


def memory_obstacle(recipe: Recipe) -> str | None:
    """What to say if one more refinement would not fit in memory. Collective."""
    needed, free = recipe.bytes_needed(recipe.degree, 2, 2), available_memory(recipe.comm)
    if needed <= free:
        return None
    hint = ". Degree 2 needs fewer unknowns" if recipe.sharp and recipe.degree == 1 else ""
    return (
        f"the next refinement needs about {needed / GIB:.3g} GiB of memory, and "
        f"{free / GIB:.3g} GiB are free{hint}"
    )
