"""Assembles FD-DLM's system and its right-hand side, again only where the forms have changed."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from fdal_dolfinx.assembly import modes
from fdal_dolfinx.assembly.body_forces import BodyForces, Force, unresisted_by_body
from fdal_dolfinx.assembly.grid_transfers import prolongations
from fdal_dolfinx.assembly.offset import beyond_rounding, body_resistance, find_offset, with_offset
from fdal_dolfinx.assembly.stiffness import (
    assemble_checked,
    assemble_uniform,
    checked_matrix,
    constrain,
    has_uniform_cells,
    is_symmetric,
)
from fdal_dolfinx.assembly.system import Load, Parts
from fdal_dolfinx.assembly.vectors import (
    assemble_vector,
    dirichlet_values,
    free_unknowns,
    mass_times,
    owned_points,
    require_finite,
)
from fdal_dolfinx.errors import InputError, SolverError
from fdal_dolfinx.forms.given import Changes, Forms
from fdal_dolfinx.forms.spaces import check_spaces
from fdal_dolfinx.geometry.locate import Locator
from fdal_dolfinx.geometry.overlap import refuse_overlap
from fdal_dolfinx.geometry.points import interpolation_matrix
from fdal_dolfinx.meshes.components import label_bodies
from fdal_dolfinx.meshes.grid import find_grid
from fdal_dolfinx.methods.base import Result
from fdal_dolfinx.methods.dlm.coupling import integrate
from fdal_dolfinx.methods.dlm.gaps import Layout
from fdal_dolfinx.methods.dlm.limits import accuracy_warnings, material_jumps
from fdal_dolfinx.methods.dlm.system import SaddleSystem
from fdal_dolfinx.results.reactions import Reactions
from fdal_dolfinx.results.totals import body_totals
from fdal_dolfinx.support.linalg import Owner, diagonal, rescale, scaled, times
from fdal_dolfinx.support.parallel import global_max, global_min, global_sum, low_percentile
from fdal_dolfinx.support.timing import Stopwatch


@dataclass
class _Background:
    """What follows from the form a."""

    A: PETSc.Mat
    dirichlet_rows: PETSc.Mat
    """The rows that were cleared in A."""
    dirichlet_columns: PETSc.Mat
    """The columns, transposed."""
    symmetric: bool
    diagonal: NDArray
    whole_diagonal: NDArray
    """The diagonal before those rows were cleared."""
    frame: modes.Frame
    modes: NDArray
    unresisted: NDArray
    """Columns that combine the modes into those that A does not resist."""


@dataclass
class _Coupling:
    """What follows from where the two meshes lie."""

    C: PETSc.Mat
    whole_C: PETSc.Mat
    """C with its Dirichlet columns."""
    C2: PETSc.Mat
    M: PETSc.Mat
    interpolation: PETSc.Mat
    mesh_ratios: NDArray
    """For each owned body cell, its size over the background's."""


class SaddleAssembler:
    """Owns the matrices of one FD-DLM problem."""

    def __init__(
        self,
        forms: Forms,
        quadrature_degree: int | None,
        stopwatch: Stopwatch,
        background_share: Callable[[NDArray], NDArray | float],
        take_offset: bool,
    ) -> None:
        """Check the arguments; assembly waits.

        Args:
            forms: The forms, with what the body adds.
            quadrature_degree: The degree of the coupling's Gauss rule.
            stopwatch: Takes the time of the coupling.
            background_share: From u₂, the nodal forces of `a` less `L` on the body, if known.
            take_offset: Whether to solve for the field less a constant or a rigid motion.
        """
        least = 2 * forms.multiplier_space.element.basix_element.embedded_superdegree
        if isinstance(quadrature_degree, int | np.integer) and quadrature_degree < least:
            raise InputError(
                f"quadrature_degree={quadrature_degree} leaves the multiplier's mass matrix "
                f"singular. Use at least {least}, or None."
            )
        self._forms, self._degree, self._stopwatch = forms, quadrature_degree, stopwatch
        self._comm, self._background_share = forms.comm, background_share
        self._a, self._a2, self._L, self._L2 = map(fem.form, (forms.a, forms.a2, forms.L, forms.L2))
        self._take_offset = take_offset
        self._size = forms.space.dofmap.index_map_bs
        self._free = free_unknowns(forms.space, forms.bcs)
        self._bodies = label_bodies(forms.body_space)
        self._body_forces = BodyForces(forms.a2, self._bodies)
        self._own_background, self._own_coupling, self._own_body = Owner(), Owner(), Owner()
        self._transfers: list[PETSc.Mat] = []

    def assemble(self, changes: Changes) -> SaddleSystem:
        """The system, with all that depends on these changes assembled again."""
        forms = self._forms
        if changes.background_mesh or changes.body_mesh:
            with self._stopwatch.phase("coupling"):
                check_spaces(forms.body_space, forms.space)
                refuse_overlap(forms.body_space, self._bodies)
                if changes.background_mesh:
                    self._grid = find_grid(forms.space.mesh)
                    self._locator = Locator(forms.space, self._grid)
                self._coupling = self._assemble_coupling()
        if changes.background_mesh or changes.a:
            self._background = self._assemble_background()
        if changes.body_mesh or changes.a2:
            self._own_body.destroy()
            self._A2 = self._own_body(assemble_checked(self._a2, "a2"))

        background, coupling = self._background, self._coupling
        self._forces = forces = self._body_forces.choose(self._A2, background.diagonal)
        rigid = modes.rigid_modes(
            forms.body_space, self._bodies, background.frame, background.modes, forces.on_modes
        )
        jumps = material_jumps(
            forms.body_space,
            self._bodies,
            self._locator,
            coupling.interpolation,
            background.whole_diagonal,
            diagonal(self._A2),
        )
        self._system = SaddleSystem(
            A=background.A,
            A2=self._A2,
            C=coupling.C,
            C2=coupling.C2,
            M=coupling.M,
            interpolation=coupling.interpolation,
            free=self._free,
            comm=self._comm,
            dimension=forms.space.mesh.geometry.dim,
            modes=rigid,
            body_force=forces.on_deformations,
            null_modes=self._null_modes(rigid, forces.on_modes),
            mesh_ratio=low_percentile(self._comm, coupling.mesh_ratios),
            material_jump=float(jumps.max()),
            warnings=accuracy_warnings(self._layout(), jumps, coupling.mesh_ratios),
            prolongations=self._prolongations if self._grid else None,
            outer_symmetric=background.symmetric,
            body_symmetric=is_symmetric(self._A2),
        )
        return self._system

    def load(self) -> Load:
        """The current right-hand side; the Dirichlet columns of A and C move into it."""
        forms, free = self._forms, self._free
        given = dirichlet_values(forms.space, forms.bcs)
        f, g = np.split(self.nodal_loads(), [len(free)])
        require_finite(self._comm, {"Dirichlet data": given, "load L": f, "load L2": g})
        h = np.zeros(self._coupling.C2.getLocalSize()[0])
        self._offset, resisted = None, np.zeros(len(f) + len(g))
        if self._take_offset:
            stiffness = np.pad(self._background.whole_diagonal * ~free, (0, len(g)))
            data = np.pad(given, (0, len(g))), stiffness, np.append(f, g)
            self._offset = find_offset(self._system, *data, self._resistance)
        if self._offset is not None:
            resisted = self._resistance(self._offset)
            given -= self._offset[: len(f)] * ~free
            f, g = np.split(np.append(f, g) - resisted, [len(f)])
            h -= self._gap(self._offset)
            resisted[: len(f)] *= free
        self._load_on_held = f[~free]
        f -= times(self._background.dirichlet_columns, given[~free], transpose=True)
        h -= times(self._coupling.whole_C, given)
        after_u = (0, len(g) + len(h))
        return Load(
            forces=Parts(f * free, g, h),
            given=np.pad(given, after_u),
            free=np.pad(free, after_u, constant_values=True),
            offset=0.0 if self._offset is None else self._offset,
            offset_forces=resisted,
        )

    def nodal_loads(self) -> NDArray:
        """The current loads on the background, then the body, before any Dirichlet condition."""
        f = assemble_vector(self._forms.space, self._L)
        return np.append(f, assemble_vector(self._forms.body_space, self._L2))

    def result(self, values: Parts[NDArray]) -> Result:
        """The fields, and each body's totals; the flux is the integral of the multiplier."""
        held = ~self._free
        supplied = times(self._background.dirichlet_rows, values.background) - self._load_on_held
        supplied += times(self._coupling.whole_C, values.multiplier, transpose=True)[held]
        if self._offset is not None:
            values = with_offset(values, self._offset)
        if self._system.singular:
            values = self._without_null_modes(values)
        self._refuse_loose_body(values)
        C2 = self._coupling.C2
        measures = times(C2, np.ones(len(values.multiplier)), transpose=True)[:: self._size]
        forces = times(C2, values.multiplier, transpose=True) + self._background_share(values.body)
        totals = body_totals(self._forms.body_space, self._bodies, measures, forces)
        return Result(values, totals, Reactions.of(self._forms.space, held, supplied))

    def destroy(self) -> None:
        """Free the matrices."""
        for owner in (self._own_background, self._own_coupling, self._own_body):
            owner.destroy()

    def _resistance(self, motion: NDArray) -> NDArray:
        """The forces with which both meshes resist a rigid motion."""
        outer, inner = np.split(motion, [len(self._free)])
        background, held = self._background, ~self._free
        forces = times(background.A, outer)
        forces += times(background.dirichlet_columns, outer[held], transpose=True)
        forces[held] = times(background.dirichlet_rows, outer)
        forces = beyond_rounding(self._comm, forces, background.whole_diagonal, motion)
        return np.append(forces, body_resistance(self._system, self._forces, inner))

    def _gap(self, motion: NDArray) -> NDArray:
        """How far a rigid motion breaks the constraint; not at all if both spaces hold it."""
        outer, inner = np.split(motion, [len(self._free)])
        gap = times(self._coupling.whole_C, outer) - times(self._coupling.C2, inner)
        return beyond_rounding(self._comm, gap, diagonal(self._coupling.M), motion)

    def _assemble_coupling(self) -> _Coupling:
        forms, own = self._forms, self._own_coupling
        own.destroy()
        spaces = [forms.body_space]
        if forms.multiplier_space != forms.body_space:
            spaces.append(forms.multiplier_space)
        matrices, ratios = integrate(forms.multiplier_space, self._locator, spaces, self._degree)
        whole_C, C2, *mass = map(own, matrices)
        interpolation = own(interpolation_matrix(forms.body_space, self._locator))
        rescale(interpolation, 1.0, self._free)
        return _Coupling(
            C=own(scaled(whole_C, 1.0, self._free)),
            whole_C=whole_C,
            C2=C2,
            M=mass[0] if mass else own(C2.copy()),
            interpolation=interpolation,
            mesh_ratios=ratios,
        )

    def _assemble_background(self) -> _Background:
        own = self._own_background
        own.destroy()
        self._transfers = []
        if has_uniform_cells(self._forms.a, self._grid):
            A = own(checked_matrix(assemble_uniform(self._forms.a), "a"))
        else:
            A = own(assemble_checked(self._a, "a"))
        whole_diagonal, symmetric = diagonal(A), is_symmetric(A)
        rows, columns = map(own, constrain(A, self._free, symmetric))
        points = owned_points(self._forms.space)
        frame = modes.Frame.around(self._comm, points)
        rigid, entries = frame.modes(points, self._size), diagonal(A)
        responses = modes.multiply(A, rigid) / entries[:, None]
        unresisted = modes.null_combinations(self._comm, rigid, responses)
        return _Background(
            A, rows, columns, symmetric, entries, whole_diagonal, frame, rigid, unresisted
        )

    def _layout(self) -> Layout:
        first_nodes = self._forms.body_space.dofmap.list[: len(self._coupling.mesh_ratios), 0]
        return Layout(
            forms=self._forms,
            locator=self._locator,
            grid=self._grid,
            labels=self._bodies.labels[first_nodes],
            A=self._background.A,
            whole_C=self._coupling.whole_C,
            interpolation=self._coupling.interpolation,
            free=self._free,
        )

    def _prolongations(self) -> list[PETSc.Mat]:
        if not self._transfers and self._grid:
            points, free = owned_points(self._forms.space), self._free.reshape(-1, self._size)
            transfers = prolongations(self._comm, self._grid, points, free, self._background.A)
            self._transfers = [self._own_background(transfer) for transfer in transfers]
        return self._transfers

    def _null_modes(self, rigid: modes.RigidModes, force: Force) -> NDArray:
        """The modes that neither A nor A₂ resists."""
        softest = global_min(self._comm, self._background.diagonal)
        return unresisted_by_body(self._background.unresisted, rigid.body, self._A2, force, softest)

    def _without_null_modes(self, values: Parts[NDArray]) -> Parts[NDArray]:
        """Of the solutions of a singular problem, the one orthogonal in L² to the modes."""
        rigid, combinations = self._system.modes, self._system.null_modes
        null = rigid.background @ combinations
        weighted = mass_times(self._forms.space, null)
        gram = global_sum(self._comm, weighted.T @ null)
        overlap = global_sum(self._comm, weighted.T @ values.background)
        amounts = combinations @ np.linalg.solve(gram, overlap)
        return values._replace(
            background=values.background - self._free * (rigid.background @ amounts),
            body=values.body - rigid.body @ amounts,
        )

    def _refuse_loose_body(self, values: Parts[NDArray]) -> None:
        """A smaller multiplier space leaves part of u₂ to a2 alone, which may be too weak."""
        sizes = Parts(*self._system.sizes)
        outer = global_max(self._comm, np.abs(values.background))
        inner = global_max(self._comm, np.abs(values.body))
        if sizes.multiplier < sizes.body and inner > 100 * outer > 0:
            raise SolverError(
                "u2 is far larger than u: with a piecewise constant multiplier and almost no "
                "jump, nothing carries a load that varies within the body's cells. Use the "
                "element Q1-Q1-Q1."
            )
