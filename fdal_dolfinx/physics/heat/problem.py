"""The problem that `diffusion` returns, which can also march in time."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import replace
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from fdal_dolfinx.assembly.system import Parts
from fdal_dolfinx.assembly.vectors import dirichlet_values, free_unknowns
from fdal_dolfinx.errors import InputError
from fdal_dolfinx.forms.given import Snapshot, data_of
from fdal_dolfinx.methods.registry import METHODS
from fdal_dolfinx.physics.heat.flow import Flow
from fdal_dolfinx.physics.heat.marching import check_steps, march, unheard
from fdal_dolfinx.physics.heat.nonlinear import NonlinearSolve
from fdal_dolfinx.physics.heat.storage import Storage
from fdal_dolfinx.physics.model import Dial, Integrands, Model
from fdal_dolfinx.physics.model_problem import ModelProblem
from fdal_dolfinx.physics.values.coefficients import Value
from fdal_dolfinx.results.reactions import Reactions, SideFlux
from fdal_dolfinx.results.solution import Solution
from fdal_dolfinx.support.parallel import global_sum

_BELOW_ZERO = (
    "u falls below 0, but radiation needs it in kelvin. Check the units, and whether more heat is "
    "taken out than can enter."
)


class HeatProblem(ModelProblem):
    """An `InterfaceProblem` of diffusion. `solve` gives the steady state."""

    def __init__(
        self,
        make: Callable[..., HeatProblem],
        model: Model,
        integrands: Integrands,
        storage: Storage | None,
        tangents: Dial,
        flow: Flow | None,
        **terms: Any,
    ) -> None:
        """`tangents` scales the linearisation of the source; `terms` go to `ModelProblem`."""
        if flow:
            terms["on_gradients"], terms["doubts"] = flow.linear(terms["load"]), flow.doubts()
            terms["carried"] = flow.carried
        self._flow, terms["load_holds_field"] = flow, bool(storage or model.iterate)
        super().__init__(make, model, integrands, **terms)
        if flow and model.sharp:
            self._forms.note_cut = lambda cut: flow.note_cut(cut.cells)
        if model.iterate.enters(self._forms.resistance):
            raise InputError("contact_resistance cannot be Nonlinear, since u jumps across it.")
        self._make, self._storage, self._tangents = make, storage, tangents
        self._has_iterate = False
        self._last_data: list[NDArray] = []
        self._marches = 0

    def march(
        self,
        dt: float,
        steps: int,
        initial: Value = 0.0,
        initial2: Value | None = None,
        *,
        clock: fem.Constant | None = None,
    ) -> Iterator[Solution]:
        """Step in time, and give the solution at the end of each step, with its `time`.

        The scheme is second order and L-stable. Data that you change between two steps hold
        throughout the next one.

        Args:
            dt: The length of a step.
            steps: How many to take.
            initial: u at the start, in any form that a coefficient may have, such as a `Solution`.
            initial2: The same in the body, if it differs.
            clock: A Constant that holds the time at the start, and is kept up to date within each
                step. Data that vary smoothly in time keep the second order if they read it.
        """
        check_steps(dt, steps, clock)
        if (now := self._as_placed()) is not self:
            return now.march(dt, steps, initial, initial2, clock=clock)
        if self._storage is None:
            # A problem without a capacity has no term for one, which keeps its forms cheap.
            arguments = self._model.arguments | self._model.options | {"capacity": 1.0}
            return self._make(**arguments).march(dt, steps, initial, initial2, clock=clock)
        doubts = self._storage.start_from(initial, initial2)
        self._marches += 1
        if self._model.iterate:
            self._start_iterate(*self._storage.mean_past())
        self._check_steady_operator()
        solutions = march(self, self._storage, dt, steps, clock)
        return self._watched(solutions, steps, doubts, self._marches)

    def solve_once(self, reuse_operator: bool = False) -> Solution:
        if not self._model.iterate:
            return super().solve_once(reuse_operator)
        if reuse_operator:
            raise InputError("A nonlinear problem needs new matrices. Leave out reuse_operator.")
        try:
            with self._options.inserted():
                solve = NonlinearSolve(self._model.iterate, super().solve_once)
                solution = solve.run(self._options, self._rtol, self._active_nodes)
                solution = replace(solution, side_flux=super()._side_flux(*self._for_side_flux))
        except BaseException:
            self._has_iterate = False
            raise
        solve.finish()
        if self._model.iterate.radiates and self._model.iterate.least < 0:
            solution.report["warnings"].append(_BELOW_ZERO)
        return solution

    def solve_from_past(self, rate: float) -> Solution:
        """Internal. One backward Euler solve of length 1 / rate."""
        assert self._storage is not None
        with self._storage.rate.at(rate):
            return self.solve_once()

    def stored_since_past(self, solution: Solution) -> float:
        """Internal. The heat that a solution holds beyond the past. Collective."""
        assert self._storage is not None
        return self._storage.heat_beyond_past(solution, self._total_load)

    def data_changed(self) -> bool:
        """Internal. Whether any of the user's data differ from those at the last call."""
        held = dirichlet_values(self._forms.space, self._forms.bcs)
        before, self._last_data = self._last_data, [*map(np.copy, self._given_data), held]
        same = all(map(np.array_equal, before, self._last_data))
        return not self._model.comm.allreduce(same, MPI.LAND)

    @cached_property
    def _given_data(self) -> list[NDArray]:
        """The arrays of the forms, but for the library's own fields."""
        assert self._storage is not None
        forms, own = self._forms, [past.x.array for past in self._storage.past]
        own += self._model.iterate.arrays
        arrays = data_of(forms.a, forms.a2, forms.L, forms.L2, forms.resistance)
        return [a for a in arrays if not any(np.may_share_memory(a, b) for b in own)]

    def _watched(
        self, solutions: Iterator[Solution], steps: int, doubts: list[str], number: int
    ) -> Iterator[Solution]:
        """The steps of a march, while its past still holds. Each warning is raised once."""
        places = Snapshot(space.mesh.geometry.x for space in self._model.spaces[:2])
        raised: list[str] = []
        for _ in range(steps):
            if self._marches != number:
                raise InputError(
                    "Another march has started on this problem. Give each a problem of its own."
                )
            if self._model.comm.allreduce(places.edited, MPI.LOR) or self._shapes_moved():
                raise InputError(
                    "A mesh has moved during a march. Start a new march after each move, with "
                    "initial=solution and initial2=solution.u2."
                )
            solution = next(solutions)
            solution.report["warnings"] += doubts
            for text in unheard([*self.option_warnings(), *solution.report["warnings"]], raised):
                warnings.warn(text, stacklevel=2)
                raised.append(text)
            yield solution

    def _check_steady_operator(self) -> None:
        """In FD-DLM a soft body's unstable modes would hide behind the capacity, and then grow."""
        if not self._model.sharp:
            with self._options.inserted(), self._dropping_solver():
                METHODS[self._method].check(self._prepared_context(reuse=False))

    def _refresh(self) -> None:
        if self._model.iterate and not self._has_iterate:
            space, bcs = self._forms.space, self._forms.bcs
            held = dirichlet_values(space, bcs)[~free_unknowns(space, bcs)]
            total, count = global_sum(self._model.comm, np.array([held.sum(), len(held)]))
            levels = self._conditions.levels() + ([total / count] if count else [])
            level = float(np.mean(self._model.iterate.starts or levels or 0))
            self._start_iterate(level, level)
        super()._refresh()

    def _side_flux(self, reactions: Reactions, values: Parts[NDArray]) -> SideFlux:
        """It can cost more than the solve, so of a nonlinear one's passes only the last has it."""
        if not self._model.iterate:
            return super()._side_flux(reactions, values)
        self._for_side_flux = reactions, values
        return SideFlux()

    def _snapshot(self) -> Snapshot:
        with self._flow.stabilisation.at(0.0) if self._flow else nullcontext():
            return super()._snapshot()

    def _start_iterate(self, outside: float, inside: float) -> None:
        self._model.iterate.start(outside, inside)
        self._has_iterate = True

    def _active_nodes(self) -> NDArray:
        """The background's owned nodes that have a value of the outer material."""
        given = ~free_unknowns(self._forms.space, self._forms.bcs)
        return given | self._prepared_context(reuse=True).scaled.system.free[: len(given)]

    def _sources(self) -> NDArray:
        rate = self._storage.rate.at(0.0) if self._storage else nullcontext()
        with rate, self._tangents.at(0.0):
            return self._total_load()

    def _total_load(self) -> NDArray:
        return super()._sources()
