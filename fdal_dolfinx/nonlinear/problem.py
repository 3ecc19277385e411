"""An interface problem from the user's own nonlinear UFL forms."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.algorithms.analysis import extract_coefficients

from fdal_dolfinx.data.copies import Copies
from fdal_dolfinx.errors import InputError, SharpMethodError, SolverError
from fdal_dolfinx.forms.spaces import check_spaces
from fdal_dolfinx.forms.subdomains import Subdomain
from fdal_dolfinx.geometry.cut.background import Cut
from fdal_dolfinx.methods.base import Assembler
from fdal_dolfinx.methods.sharp.assembler import SharpAssembler
from fdal_dolfinx.methods.sharp.own_forms import set_resistance, whole_form
from fdal_dolfinx.nonlinear.state import State
from fdal_dolfinx.nonlinear.tangent import checked_residual, linearised, nonlinear_on_facets
from fdal_dolfinx.problem import InterfaceProblem, SolverOptions
from fdal_dolfinx.results.field import Field
from fdal_dolfinx.results.solution import Solution, with_materials
from fdal_dolfinx.solvers.fixed_point import FixedPoint, Image
from fdal_dolfinx.support.linalg import weakly

# Each linear solve is one of Newton's steps already, and mixing them would only slow that down.
_NEWTON = {"type": "nrichardson"}
_REMEDY = (
    "A stable solution may not exist. If it does, start u and u2 nearer to it, or raise the loads "
    "over several solves."
)


class NonlinearInterfaceProblem(InterfaceProblem):
    """Find u and u₂ for which the residuals vanish, in the manner of DOLFINx's `NonlinearProblem`:

        F(u; v) + (λ, v) = 0,    F2(u₂; v₂) - (λ, v₂) = 0,    (μ, u - u₂) = 0.

    `F` describes the surrounding material over the whole background, and `F2` is what the body
    *adds*. `solve` starts from the values of `u` and `u2`, and writes the solution into them. If it
    fails, they stay as they were.
    """

    def __init__(
        self,
        F: ufl.Form,
        F2: ufl.Form,
        u: fem.Function,
        u2: fem.Function,
        *,
        bcs: Sequence[fem.DirichletBC] | None = None,
        multiplier_space: fem.FunctionSpace | None = None,
        method: str = "dlm",
        **solver: Unpack[SolverOptions],
    ) -> None:
        """Differentiate and compile the forms.

        Args:
            F: The residual on the background, in `u` and a test function.
            F2: What the body adds to it, in `u2` and a test function.
            u: The unknown on the background.
            u2: The unknown on the body.
            bcs: Dirichlet conditions on the background, which `u` need not meet at the start.
            multiplier_space: As in `InterfaceProblem`.
            method: "dlm" or "sharp".
            **solver: As in `InterfaceProblem`; `petsc_options` may hold those of SNES.
        """
        if not (isinstance(u, fem.Function) and isinstance(u2, fem.Function)):
            raise InputError("u and u2 must be Functions. The order is F, F2, u, u2.")
        space, body_space, sharp = u.function_space, u2.function_space, method == "sharp"
        check_spaces(body_space, space)
        self._check_body(body_space.mesh)
        outer, inner = checked_residual(F, u, u2, "F"), checked_residual(F2, u2, u, "F2")
        if u not in outer.coefficients():
            raise InputError("F does not depend on u. Give the Function that F is written in.")
        resistance = solver.get("contact_resistance")
        if isinstance(resistance, ufl.core.expr.Expr) and {u, u2} & {
            *extract_coefficients(resistance)
        }:
            raise InputError("contact_resistance cannot depend on u or u2. Give it other data.")

        self._unknowns, self._state = (u, u2), State(space, body_space, sharp)
        self._copies = Copies(body_space.mesh, in_body=True)
        whole = whole_form(outer, inner, body_space, self._copies, "F", {u: u2}) if sharp else inner
        state = self._state
        a, L = linearised(outer, u, state.outer.value, state.outer.gradient)
        a2, L2 = linearised(whole, u2, state.inner.value, state.inner.gradient)
        self._nonlinear_sides = [Subdomain.of(i) for i in nonlinear_on_facets(outer, u) if sharp]
        self._nonlinear_walls = [Subdomain.of(i) for i in nonlinear_on_facets(inner, u2) if sharp]
        super().__init__(
            a, a2, L, L2, bcs=bcs, multiplier_space=multiplier_space, method=method, **solver
        )
        state.start(u, u2)

    def solve_once(self, reuse_operator: bool = False) -> Solution:
        if reuse_operator:
            raise InputError("A nonlinear problem needs new matrices. Leave out reuse_operator.")
        state, seconds, solves = self._state, Counter[str](), 0
        solve_linear = super().solve_once
        solution: Solution

        def step(vector: NDArray | None) -> Image:
            nonlocal solution, solves
            if vector is not None:
                state.take(vector)
            solution, solves = solve_linear(), solves + 1
            seconds.update(solution.report["seconds"])
            return state.image(with_materials(solution))

        state.start(*self._unknowns)
        with self._options.inserted():
            try:
                image = step(None)
            except (InputError, SolverError) as error:
                if isinstance(error, SharpMethodError) or self._destroyed:
                    raise
                raise type(error)(
                    f"{error} This is at the start of a nonlinear solve, where a and L stand for "
                    "the tangent of F. If a law causes it, give u and u2 other values first."
                ) from None
            self._check_walls(with_materials(solution))
            iteration = FixedPoint(self._forms.comm, self._options, step, _REMEDY, _NEWTON)
            iteration.solve(state.vector, image, self._rtol)

        report, field = solution.report, with_materials(solution)
        report["nonlinear_solves"], report["nonlinear_residual"] = solves, iteration.residual
        report["seconds"] = dict(seconds)
        for target, found in zip(self._unknowns, (field.u, field.u2), strict=True):
            target.x.array[:] = found.x.array
        state.finish(field)
        super()._remember(field)
        return solution

    def _remember(self, field: Field) -> None:
        """Newton's iterates would push the earlier solutions out of the record."""

    def _sharp_assembler(self, resistance: Any) -> Assembler:
        """The body's forms hold its whole material already."""
        forms = self._forms
        set_resistance(forms, self._copies, resistance)
        forms.note_cut, forms.materials.outer.is_tangent = weakly(self._note_cut), True
        return SharpAssembler(forms, self._stopwatch, summed=True)

    def _note_cut(self, cut: Cut) -> None:
        """Where the body lies in a side, a law there would be linearised around the wrong field."""
        if self._reaches(self._nonlinear_sides, cut.boundary.cells):
            raise SharpMethodError(
                "The body lies in a side on which F has a nonlinear integral, which the sharp "
                "method cannot pass to it",
                "Use method='dlm', or fdal.diffusion, whose conditions may be nonlinear there.",
            )
        self._state.note_cut(cut)

    def _check_walls(self, field: Field) -> None:
        """On the wall of a hole, u2 is not the field."""
        if field.solid is not None and self._reaches(
            self._nonlinear_walls, np.flatnonzero(~field.solid)
        ):
            raise InputError(
                "F2 has a nonlinear integral on the wall of a hole, where u2 has no value. Use "
                "fdal.diffusion, whose conditions may be nonlinear there."
            )

    def _reaches(self, regions: list[Subdomain], cells: NDArray) -> bool:
        """Whether any of these sets of facets has one on some cells. Collective."""
        found = [
            cells if r.entities is None else np.isin(r.entities[:, 0], cells).nonzero()[0]
            for r in regions
        ]
        return bool(self._forms.comm.allreduce(sum(map(len, found))))
