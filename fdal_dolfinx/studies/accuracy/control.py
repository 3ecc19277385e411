"""Gives the problems of `diffusion` and `elasticity` their error estimate and their refinement."""

from __future__ import annotations

import functools
import inspect
import os
from collections.abc import Callable
from typing import ParamSpec

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.problem import InterfaceProblem, Progress
from fdal_dolfinx.results.solution import Solution
from fdal_dolfinx.studies.accuracy.estimate import estimate_error
from fdal_dolfinx.studies.accuracy.recipe import Recipe
from fdal_dolfinx.studies.accuracy.tolerance import check_tolerance, memory_obstacle, refine_to

_P = ParamSpec("_P")


def with_error_control(make: Callable[_P, InterfaceProblem]) -> Callable[_P, InterfaceProblem]:
    """Let a function's problems remember its arguments, and take `estimate_error` among them."""

    @functools.wraps(make)
    def wrapper(*args: _P.args, **kwargs: _P.kwargs) -> InterfaceProblem:
        wish = kwargs.pop("estimate_error", None)
        if wish not in (None, True, False, "cheap"):
            raise InputError(f"estimate_error must be True, False, 'cheap' or None; got {wish!r}.")
        arguments = dict(zip(inspect.signature(make).parameters, args, strict=False)) | kwargs
        kwargs["error_control"] = lambda space: _Control(
            Recipe(make, arguments, space.value_size), wish
        )
        return make(*args, **kwargs)

    return wrapper


class _Control:
    """Decides which solves get an estimate."""

    def __init__(self, recipe: Recipe, wish: object) -> None:
        self._recipe, self._first = recipe, True
        if wish is None:
            wish = "cheap" if recipe.sharp else False
        switched_off = recipe.body.comm.bcast(os.environ.get("FDAL_ESTIMATE") == "0")
        self._forced = wish != "cheap" and bool(wish)
        self._if_cheap = wish == "cheap" and not switched_off

    def solve(
        self, once: Callable[[], Solution], tolerance: float | None, progress: Progress
    ) -> Solution:
        recipe = self._recipe
        if tolerance is not None:
            check_tolerance(recipe, tolerance)
        if not (self._forced or (self._if_cheap and self._first) or tolerance):
            return once()
        solution = once()
        self._first = False
        # A refinement gives an estimate too, so a costly one is needed only if none can follow.
        last = tolerance is not None and memory_obstacle(recipe) is not None
        estimate_error(recipe, solution, self._forced or last, progress)
        return solution if tolerance is None else refine_to(recipe, solution, tolerance, progress)
