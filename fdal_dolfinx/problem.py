"""An interface problem from the user's own UFL forms."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, Literal, TypedDict

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fdal_dolfinx.assembly.system import Parts, System, check_balance
from fdal_dolfinx.assembly.vectors import set_owned
from fdal_dolfinx.data.copies import Copies
from fdal_dolfinx.data.history import remember
from fdal_dolfinx.data.misread import misreadings
from fdal_dolfinx.errors import InputError, SolverError
from fdal_dolfinx.forms.given import Forms, Snapshot
from fdal_dolfinx.geometry.boundary import Boundary
from fdal_dolfinx.meshes.origin import origin_of
from fdal_dolfinx.methods.base import Assembler, Result
from fdal_dolfinx.methods.dlm.assembler import SaddleAssembler
from fdal_dolfinx.methods.registry import METHODS, check_method, check_symmetry, is_published
from fdal_dolfinx.methods.seams import background_warnings
from fdal_dolfinx.methods.sharp.assembler import SharpAssembler
from fdal_dolfinx.methods.sharp.own_forms import make_whole
from fdal_dolfinx.methods.sharp.transfers import linear_space
from fdal_dolfinx.results.field import Description, Field
from fdal_dolfinx.results.reactions import Reactions, SideFlux, side_totals
from fdal_dolfinx.results.solution import Report, Solution
from fdal_dolfinx.results.totals import Averages
from fdal_dolfinx.solvers.base import Context, Outcome, Solver
from fdal_dolfinx.support.lifetime import Belongings, free_when_dropped
from fdal_dolfinx.support.linalg import Owner, weakly
from fdal_dolfinx.support.machine import one_thread_per_rank
from fdal_dolfinx.support.options import Options
from fdal_dolfinx.support.parallel import global_max
from fdal_dolfinx.support.timing import Stopwatch

Progress = Callable[[str], None]
_NEEDS_MODEL = (
    "needs the problem on finer meshes, which forms of your own do not give. Use fdal.diffusion or "
    "fdal.elasticity, or compare two solves yourself."
)


class SolverOptions(TypedDict, total=False):
    """The arguments of `InterfaceProblem` that every kind of problem passes on."""

    preconditioner: str
    rtol: float | None
    quadrature_degree: int | None
    gamma: float | None
    gamma1: float | None
    gamma2: float | None
    weight: Literal["full", "diagonal", "mixed"] | None
    petsc_options: Mapping[str, Any] | None
    petsc_options_prefix: str
    contact_resistance: Any
    estimate_error: bool | Literal["cheap"] | None


class ProblemOptions(SolverOptions, total=False):
    """Those that `diffusion` and `elasticity` pass on."""

    u: fem.Function | None
    u2: fem.Function | None


class InterfaceProblem:
    """Find u on a background and u₂ on an immersed body, tied together by a multiplier λ:

        a(u, v) + (λ, v) = L(v),    a2(u₂, v₂) - (λ, v₂) = L2(v₂),    (μ, u - u₂) = 0.

    `a` and `L` describe the surrounding material, extended over the whole background. `a2` and
    `L2` are what the body *adds*: for diffusion, β₂ - β and f₂ - f. The sharp method takes the
    same forms, adds them up on the body, and joins the two fields on the interface alone.
    """

    _description = Description()
    _given_conditions: Any = None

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
        weight: Literal["full", "diagonal", "mixed"] | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str = "",
        method: str = "dlm",
        contact_resistance: Any = None,
        estimate_error: bool | Literal["cheap"] | None = None,
    ) -> None:
        """Compile the forms; assembly waits for the first solve.

        Args:
            a: A positive bilinear form on the background.
            a2: A bilinear form on the body.
            L: The load on the background, or None.
            L2: The additional load on the body, or None.
            bcs: Dirichlet conditions on the background.
            multiplier_space: A space on the body; by default that of `a2`.
            u: A function to write each solution into; by default each solve makes a new one.
            u2: The same for the body.
            preconditioner: "auto", "al-factor", "al-smooth", "direct", or the paper's "al-ideal",
                "al", "mal-ideal", "mal" and "block-triangular". The sharp method has "auto" and
                "direct".
            rtol: The relative residual to reach: 1e-8 by default, 1e-10 for the paper's methods.
            quadrature_degree: The degree of the coupling's Gauss rule; 3 is the paper's. By
                default the rule follows the ratio of the cell sizes.
            gamma: The augmentation of "al" and "al-ideal".
            gamma1: The augmentation of the background in "mal" and "mal-ideal".
            gamma2: The augmentation of the body in "mal" and "mal-ideal".
            weight: Their matrix W: "full" is M², the default of the ideal forms, and "diagonal"
                is diag(M²), that of "al" and "mal". In the modified forms, "mixed" takes M² in
                the body's equation alone.
            petsc_options: Options for the outer and inner solvers, without the prefix.
            petsc_options_prefix: The prefix of this problem's PETSc options.
            method: "dlm", the paper's, or "sharp", which is far more accurate.
            contact_resistance: With the sharp method, the jump of u across the interface over the
                flux through it: a number or a UFL expression.
            estimate_error: For `diffusion` and `elasticity`: whether to estimate the error by a
                second solve. "cheap", the sharp method's default, does so for the first solve of
                a small problem.
        """
        if estimate_error:
            raise InputError(f"estimate_error {_NEEDS_MODEL}")
        augmentation = {"gamma": gamma, "gamma1": gamma1, "gamma2": gamma2, "weight": weight}
        coupling = {"multiplier_space": multiplier_space, "quadrature_degree": quadrature_degree}
        check_method(method, preconditioner, coupling | augmentation, contact_resistance)
        if rtol is not None and not 0 < rtol < 1:
            raise InputError(f"rtol must lie between 0 and 1; got {rtol}.")
        given = {f"fdal_{name}": value for name, value in augmentation.items() if value is not None}
        self._options = Options(petsc_options_prefix or "", {**given, **(petsc_options or {})})
        self._method, self._preconditioner, self._rtol = method, preconditioner, rtol
        self._quadrature_degree = quadrature_degree

        self._stopwatch = Stopwatch()
        with self._stopwatch.phase("assembly"):
            self._forms = forms = Forms(a, a2, L, L2, bcs or [], multiplier_space)
            self._check_body(forms.body_space.mesh)
            self.assembler: Assembler  # Internal.
            if method == "sharp":
                forms.multiplier_space = linear_space(forms.body_space)
                self.assembler = self._sharp_assembler(contact_resistance)
            else:
                self.assembler = self._saddle_assembler(forms)
        for space in (forms.space, forms.body_space):
            self._stopwatch.add("mesh", origin_of(space.mesh).seconds)
        for name, target, space in (("u", u, forms.space), ("u2", u2, forms.body_space)):
            if target is not None and target.function_space != space:
                raise InputError(f"{name} must be a Function in the space of a{name[1:]}.")
        self._u, self._u2 = u, u2

        self._context: Context | None = None
        self._solver: Solver | None = None
        self._averages: Averages | None = None
        self._own = Owner()
        self._destroyed = False
        self._belongings = Belongings(forms.space.mesh, self._own, self.assembler)
        free_when_dropped(self, self._belongings)

    def solve(
        self,
        reuse_operator: bool = False,
        *,
        tolerance: float | None = None,
        progress: Progress | None = None,
    ) -> Solution:
        """Solve with the current constants, functions, boundary values and mesh positions.

        Only what has changed is assembled again, and a new load alone repeats no set-up.

        Args:
            reuse_operator: Keep the matrices and the preconditioner of the last solve, even if
                their coefficients or the meshes have changed.
            tolerance: Refine copies of both meshes until the estimated relative error of u is at
                most this, or warn why it cannot be. For `diffusion` and `elasticity`.
            progress: Is given a line of text for each step of that, on every rank.

        Raises:
            InputError: If the problem is not well posed.
            SolverError: If the solver does not converge.
        """
        solution = self._solve_to(tolerance, reuse_operator, progress or (lambda _: None))
        for text in [*self.option_warnings(), *solution.report["warnings"]]:
            warnings.warn(text, stacklevel=2)
        return solution

    @property
    def blocks(self) -> Any:
        """The PETSc matrices, which last until they are assembled again.

        FD-DLM has A, A2, C, C2 and M, and the sharp method A, A2 and `interface`.
        """
        self._belongings.lent = True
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
        self.assembler.destroy()
        self._destroyed = True

    def __enter__(self) -> InterfaceProblem:
        return self

    def __exit__(self, *_: object) -> None:
        self.destroy()

    def solve_once(self, reuse_operator: bool = False) -> Solution:
        """Internal. A solve without an estimate, whose warnings are only in its report."""
        forms = self._forms
        with one_thread_per_rank(), self._options.inserted():
            solver = self._prepared_solver(reuse_operator)
            with self._stopwatch.phase("assembly"):
                load = self.assembler.load()
                check_balance(solver.system, load)
            with self._stopwatch.phase("solve"), self._dropping_solver(unless=SolverError):
                forces = np.concatenate(load.forces)
                outcome = solver.solve(forces)
                unbalanced = solver.balance_warnings(forces, outcome)
        with self._stopwatch.phase("assembly"):
            result = self.assembler.result(load.completed(outcome.x))
            # These read the loads, which may depend on the functions that are written next.
            side_flux = self._side_flux(result.reactions, result.unknowns or result.values)
            sources = self._sources()
            doubts = self._copies.warnings(result.solid)
            doubts += misreadings(forms, bool(self._copies), self._given_conditions)
            u, u2, multiplier = self._fields(result.values)
            physical = Field(
                u,
                u2,
                result.solid,
                lambda: forms.materials,
                self._snapshot(),
                self._description,
                result.pieces,
                result.void_outside,
            )
            self._remember(physical)
            self._averages = self._averages or Averages(
                forms.body_space, solver.system.modes, result.solid, self._description.body_tags
            )
            body_values, tag_values = self._averages.of(u2)
        return Solution(
            u=u,
            u2=u2,
            multiplier=multiplier,
            report=self._report(solver.system, outcome, result, doubts + unbalanced),
            body_flux=result.totals.flux,
            body_centres=result.totals.centres,
            side_flux=side_flux,
            physical=physical,
            body_values=body_values,
            tag_values=tag_values,
            sources=sources,
        )

    def unknowns(self) -> int:
        """Internal. How many there are; this assembles the matrices."""
        with one_thread_per_rank(), self._options.inserted():
            return sum(self._prepared_context(reuse=False).scaled.system.sizes)

    def option_warnings(self) -> list[str]:
        """Internal. A warning of the PETSc options that nothing has read, if not given before."""
        unused, self._options.unused = self._options.unused, set()
        text = (
            f"Nothing read these options: {', '.join(sorted(unused))}. Check their spelling, "
            f"and that they apply to the preconditioner {self._preconditioner!r}."
        )
        return [text] if unused else []

    def _solve_to(self, tolerance: float | None, reuse: bool, progress: Progress) -> Solution:
        if tolerance is not None:
            raise InputError(f"A tolerance {_NEEDS_MODEL}")
        return self.solve_once(reuse)

    @cached_property
    def _copies(self) -> Copies:
        """What carries the data of other meshes to the body."""
        return Copies(self._forms.body_space.mesh, in_body=True)

    def _check_body(self, body: Mesh) -> None:
        if origin_of(body).shape:
            raise InputError(
                "Forms of your own need a mesh of the body, not that of a solution on shapes. "
                "Make one with disk_mesh, ball_mesh or read_mesh."
            )

    def _remember(self, field: Field) -> None:
        """Record a solution, so that later problems can read it as data."""
        if self._method == "sharp":
            remember(field)

    def _sources(self) -> NDArray | None:
        """The integral of f over all material; users' own forms do not set it apart."""
        return None

    def _snapshot(self) -> Snapshot:
        """The data with which a solution's fluxes are found."""
        return self._forms.snapshot()

    def _refresh(self) -> None:
        """Bring the forms' data up to date."""
        self._copies.refresh()

    def _saddle_assembler(self, forms: Forms) -> SaddleAssembler:
        share, take_offset = weakly(self._background_share), not is_published(self._preconditioner)
        return SaddleAssembler(forms, self._quadrature_degree, self._stopwatch, share, take_offset)

    def _sharp_assembler(self, resistance: Any) -> Assembler:
        """The user's forms hold what the body adds; the sharp method needs its whole material."""
        make_whole(self._forms, self._copies, resistance)
        return SharpAssembler(self._forms, self._stopwatch, summed=True)

    @cached_property
    def _boundary(self) -> Boundary:
        return Boundary(self._forms.space.mesh)

    def _side_flux(self, reactions: Reactions, values: Parts[NDArray]) -> SideFlux:
        """What enters through each side; of users' own forms, only the reactions are known."""
        return side_totals(self._forms.space, self._boundary, reactions)

    def _background_share(self, u2: NDArray) -> NDArray | float:
        """The nodal forces of `a` less `L` on the body, where they are known."""
        return 0.0

    def _drop_solver(self) -> None:
        self._context = self._solver = None
        self._own.destroy()
        self._options.forget_defaults()

    @contextmanager
    def _dropping_solver(self, unless: Any = ()) -> Iterator[None]:
        """What was half done when a block failed must not serve the next solve."""
        try:
            yield
        except unless:
            raise
        except BaseException:
            self._drop_solver()
            raise

    def _prepared_context(self, reuse: bool) -> Context:
        if self._destroyed:
            raise InputError("This problem has been destroyed. Create a new one.")
        with self._stopwatch.phase("assembly"):
            self._refresh()
            if self._context and reuse:
                return self._context
            with self._forms.changes() as changes:
                if self._context and not any(changes):
                    return self._context
                self._drop_solver()
                if changes.body_mesh or self._method == "sharp":
                    # In the sharp method, a changed material may have become a hole.
                    self._averages = None
                if changes.background_mesh:
                    self._mesh_warnings = background_warnings(self._forms.space)
                system = self.assembler.assemble(changes)
                system.warnings = [*self._mesh_warnings, *system.warnings]
        with self._stopwatch.phase("setup"):
            scaled = METHODS[self._method].scale(system)
            self._context = Context(self._own(scaled), self._options, self._stopwatch, self._rtol)
        return self._context

    def _prepared_solver(self, reuse: bool) -> Solver:
        context = self._prepared_context(reuse)
        if self._solver is None:
            method = METHODS[self._method]
            check_symmetry(context.scaled.system, self._preconditioner)
            with self._stopwatch.phase("setup"), self._dropping_solver():
                solver = self._own(method.solvers[self._preconditioner](context))
                method.check(context)
                solver.set_up()
                self._solver = solver
        return self._solver

    def _fields(self, values: Parts[NDArray]) -> Parts[fem.Function]:
        """The user's functions, or new ones, with these values."""
        forms = self._forms
        fields = Parts(
            self._u or fem.Function(forms.space, name="u"),
            self._u2 or fem.Function(forms.body_space, name="u2"),
            fem.Function(forms.multiplier_space, name="multiplier"),
        )
        for field, coefficients in zip(fields, values, strict=True):
            set_owned(field, coefficients)
        return fields

    def _report(
        self, system: System, outcome: Outcome, result: Result, doubts: list[str]
    ) -> Report:
        values = result.values.background if result.physical is None else result.physical
        values = values.reshape(-1, system.block_size)
        magnitudes = values if system.block_size == 1 else np.linalg.norm(values, axis=1)
        return {
            "method": self._method,
            "dofs": system.sizes,
            "ranks": system.comm.size,
            **outcome.details,
            "iterations": outcome.iterations,
            "converged": True,
            "residual": outcome.residual,
            "u_max": global_max(system.comm, magnitudes),
            "bodies": system.modes.bodies,
            "body_measure": float(result.totals.measures.sum()),
            "mesh_ratio": system.mesh_ratio,
            "seconds": self._stopwatch.take(system.comm),
            "warnings": [*system.warnings, *doubts],
            # An estimate fills these in.
            "error_estimate": None,
            "facet_error": None,
            "estimate_basis": None,
            "estimate_seconds": 0.0,
            "peak_stress_converged": None,
            "notes": [],
        }
