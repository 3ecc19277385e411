"""An interface problem from the user's own UFL forms."""

from __future__ import annotations

import warnings
import weakref
from collections.abc import Mapping, Sequence
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError, SolverError
from fdal_dolfinx.meshes.clock import seconds_to_make
from fdal_dolfinx.solution import Solution
from fdal_dolfinx.solvers.base import Context, Solver
from fdal_dolfinx.solvers.registry import SOLVERS
from fdal_dolfinx.solvers.saddle.scaling import ScaledSystem
from fdal_dolfinx.solvers.saddle.stability import check_load, check_operator
from fdal_dolfinx.support.linalg import Owner
from fdal_dolfinx.support.machine import one_thread_per_rank
from fdal_dolfinx.support.options import Options
from fdal_dolfinx.support.parallel import global_max
from fdal_dolfinx.support.timing import Stopwatch
from fdal_dolfinx.system.dlm.assembler import Assembler
from fdal_dolfinx.system.dlm.blocks import Blocks
from fdal_dolfinx.system.dlm.totals import body_totals
from fdal_dolfinx.system.forms import Forms
from fdal_dolfinx.system.vectors import set_owned


class InterfaceProblem:
    """Find u on a background and u₂ on an immersed body, tied together by a multiplier λ:

        a(u, v) + (λ, v) = L(v),    a2(u₂, v₂) - (λ, v₂) = L2(v₂),    (μ, u - u₂) = 0.

    `a` and `L` describe the surrounding material, extended over the whole background. `a2` and
    `L2` are what the body *adds*: for diffusion, β₂ - β and f₂ - f.
    """

    def __init__(
        self,
        a: ufl.Form,
        a2: ufl.Form,
        L: ufl.Form | None,
        L2: ufl.Form | None = None,
        *,
        bcs: Sequence[fem.DirichletBC] | None = None,
        multiplier_space: fem.FunctionSpace | None = None,
        u: fem.Function | None = None,
        u2: fem.Function | None = None,
        preconditioner: str = "auto",
        rtol: float | None = None,
        quadrature_degree: int | None = None,
        gamma: float | None = None,
        gamma1: float | None = None,
        gamma2: float | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str = "",
    ) -> None:
        """Compile the forms; assembly waits for the first solve.

        Args:
            a: A symmetric, positive bilinear form on the background.
            a2: A symmetric bilinear form on the body.
            L: The load on the background, or None.
            L2: The additional load on the body, or None.
            bcs: Dirichlet conditions on the background.
            multiplier_space: A space on the body; by default that of `a2`.
            u: A function to write each solution into; by default each solve makes a new one.
            u2: The same for the body.
            preconditioner: "auto", "al-factor", "al-smooth", "direct", or the paper's "al-ideal",
                "al", "mal-ideal", "mal" and "block-triangular".
            rtol: The relative residual to reach: 1e-8 by default, 1e-10 for the paper's methods.
            quadrature_degree: The degree of the coupling's Gauss rule; 3 is the paper's. By
                default the rule follows the ratio of the cell sizes.
            gamma: The augmentation of "al" and "al-ideal".
            gamma1: The augmentation of the background in "mal" and "mal-ideal".
            gamma2: The augmentation of the body in "mal" and "mal-ideal".
            petsc_options: Options for the outer and inner solvers, without the prefix.
            petsc_options_prefix: The prefix of this problem's PETSc options.
        """
        if preconditioner not in SOLVERS:
            raise InputError(
                f"Unknown preconditioner {preconditioner!r}. Choose one of: {', '.join(SOLVERS)}."
            )
        if rtol is not None and not 0 < rtol < 1:
            raise InputError(f"rtol must lie between 0 and 1; got {rtol}.")
        gammas = {"fdal_gamma": gamma, "fdal_gamma1": gamma1, "fdal_gamma2": gamma2}
        given = {name: value for name, value in gammas.items() if value is not None}
        self._options = Options(petsc_options_prefix or "", {**given, **(petsc_options or {})})
        self._preconditioner, self._rtol = preconditioner, rtol

        self._stopwatch = Stopwatch()
        with self._stopwatch.phase("assembly"):
            self._forms = forms = Forms(a, a2, L, L2, bcs or [], multiplier_space)
            self._assembler = Assembler(forms, quadrature_degree, self._stopwatch)
        for space in (forms.space, forms.body_space):
            self._stopwatch.add("mesh", seconds_to_make(space.mesh))
        self._targets = [u, u2, None]
        self._spaces = [forms.space, forms.body_space, forms.multiplier_space]
        for name, target, space in zip(("u", "u2"), self._targets, self._spaces, strict=False):
            if target is not None and target.function_space != space:
                raise InputError(f"{name} must be a Function in the space of a{name[1:]}.")

        self._context: Context | None = None
        self._solver: Solver | None = None
        self._own = Owner()
        self._destroyed = False
        if forms.comm.size == 1:
            # The paper's solvers form cycles that Python cannot collect. In parallel, destruction
            # is collective and cannot be left to the collector.
            weakref.finalize(self, self._own.destroy).atexit = False

    def solve(self, reuse_operator: bool = False) -> Solution:
        """Solve with the current constants, functions, boundary values and mesh positions.

        Only what has changed is assembled again, and a new load alone repeats no set-up.

        Args:
            reuse_operator: Keep the matrices and the preconditioner of the last solve, even if
                their coefficients or the meshes have changed.

        Raises:
            InputError: If the problem is not well posed.
            SolverError: If the solver does not converge.
        """
        with one_thread_per_rank(), self._options.inserted():
            solver = self._prepared_solver(reuse_operator)
            system = solver.system
            with self._stopwatch.phase("assembly"):
                load = self._assembler.load()
                check_load(system, *load.blocks[:2])
            with self._stopwatch.phase("solve"):
                outcome = solver.solve(np.concatenate(load.blocks))
        self._warn_of_unused_options()

        with self._stopwatch.phase("assembly"):
            parts = np.split(outcome.x, np.cumsum([len(block) for block in load.blocks[:2]]))
            parts[0] = np.where(load.free, parts[0], load.boundary_values)
            if system.singular:
                self._assembler.remove_null_modes(system, parts)
            self._refuse_loose_body(solver, parts)
            totals = body_totals(
                system, self._spaces[1], parts[2], self._background_share(parts[1])
            )
            fields = [
                t or fem.Function(s) for t, s in zip(self._targets, self._spaces, strict=True)
            ]
            for name, target, field, part in zip(
                ("u", "u2", "multiplier"), self._targets, fields, parts, strict=True
            ):
                set_owned(field, part)
                if target is None:
                    field.name = name

        values = parts[0].reshape(-1, system.block_size)
        magnitudes = values if system.block_size == 1 else np.linalg.norm(values, axis=1)
        report = {
            "dofs": system.sizes,
            "ranks": system.comm.size,
            **outcome.details,
            "iterations": outcome.iterations,
            "converged": True,
            "residual": outcome.residual,
            "u_max": global_max(system.comm, magnitudes),
            "bodies": system.modes.bodies,
            "body_measure": float(totals.measures.sum()),
            "mesh_ratio": system.mesh_ratio,
            "seconds": self._stopwatch.take(system.comm),
        }
        return Solution(fields[0], fields[1], fields[2], report, totals.flux, totals.centres)

    @property
    def blocks(self) -> Blocks:
        """The PETSc matrices A, A2, C, C2 and M. They last until they are assembled again."""
        with self._options.inserted():
            return self._prepared_context(reuse=False).scaled.system

    @property
    def ksp(self) -> PETSc.KSP:
        """The outer Krylov solver. It lasts until the operator changes."""
        with one_thread_per_rank(), self._options.inserted():
            return self._prepared_solver(reuse=self._solver is not None).ksp

    def destroy(self) -> None:
        """Free the matrices and solvers; solutions stay valid. Call it on every rank."""
        self._drop_solver()
        self._assembler.destroy()
        self._destroyed = True

    def __enter__(self) -> InterfaceProblem:
        return self

    def __exit__(self, *_: object) -> None:
        self.destroy()

    def _refresh(self) -> None:
        """Bring the forms' data up to date."""

    def _background_share(self, u2: NDArray) -> NDArray | float:
        """The nodal forces of `a` less `L` on the body, where they are known."""
        return 0.0

    def _drop_solver(self) -> None:
        self._own.destroy()
        self._context = self._solver = None
        self._options.forget_defaults()

    def _prepared_context(self, reuse: bool) -> Context:
        if self._destroyed:
            raise InputError("This problem has been destroyed. Create a new one.")
        with self._stopwatch.phase("assembly"):
            self._refresh()
            if self._context and reuse:
                return self._context
            changes = self._forms.changes()
            if self._context and not changes:
                return self._context
            self._drop_solver()
            try:
                system = self._assembler.assemble(changes)
            except Exception:
                self._forms.forget()
                raise
        with self._stopwatch.phase("setup"):
            scaled = self._own(ScaledSystem(system))
            self._context = Context(scaled, self._options, self._stopwatch, self._rtol)
        return self._context

    def _prepared_solver(self, reuse: bool) -> Solver:
        context = self._prepared_context(reuse)
        if self._solver is None:
            with self._stopwatch.phase("setup"):
                solver = self._own(SOLVERS[self._preconditioner](context))
                try:
                    check_operator(context)
                    solver.set_up()
                except Exception:
                    self._drop_solver()
                    raise
                self._solver = solver
        return self._solver

    def _warn_of_unused_options(self) -> None:
        unused, self._options.unused = self._options.unused, set()
        if unused:
            warnings.warn(
                f"Nothing read these options: {', '.join(sorted(unused))}. Check their spelling, "
                f"and that they apply to the preconditioner {self._preconditioner!r}.",
                stacklevel=3,
            )

    def _refuse_loose_body(self, solver: Solver, parts: list[NDArray]) -> None:
        """A smaller multiplier space leaves part of u₂ to a2 alone, which may be too weak."""
        system = solver.system
        outer, inner = (global_max(system.comm, np.abs(part)) for part in parts[:2])
        if system.sizes[2] < system.sizes[1] and inner > 100 * outer > 0:
            raise SolverError(
                "u2 is far larger than u: with a piecewise constant multiplier and almost no "
                "jump, nothing carries a load that varies within the body's cells. Use the "
                "element Q1-Q1-Q1."
            )
